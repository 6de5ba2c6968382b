"""The package's exception and warning."""

import inspect
import os
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class EaugjaxWarning(UserWarning):
    """A result was returned, but it needs care."""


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


def listing(items: Iterable, most: int = 5) -> str:
    """The first few items, for a message."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
