"""The package's exception and warning."""

import inspect
import os
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy.

    >>> try:
    ...     ea.BlockLasso(np.eye(2), range(2), lam=-1)
    ... except ea.InputError as error:
    ...     print(error)
    lam must be positive, not -1.
    """


class EaugjaxWarning(UserWarning):
    """A result was returned, but it needs care.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ea.EaugjaxWarning)  # to stop at any doubt
    """


def warn(message: str) -> None:
    """Warn at the line of the first caller outside the package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = inspect.currentframe()
    level = 1
    while (
        frame is not None
        and frame.f_back is not None
        and frame.f_code.co_filename.startswith(package)
    ):
        frame = frame.f_back
        level += 1
    warnings.warn(message, EaugjaxWarning, stacklevel=level)


def times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


def listing(items: Iterable, most: int = 5) -> str:
    """The first few items, for a message."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
