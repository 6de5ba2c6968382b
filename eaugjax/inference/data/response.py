"""The user's response: numbers, or the two values of a binary one."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.checks import TableLike, as_array
from eaugjax._base.errors import InputError, listing
from eaugjax.inference.data.predictors import check_row_order, rows_like

# Of two words, the one listed here is the control. Otherwise the first in sorted order is.
_CONTROLS = {"control", "controls", "ctrl", "healthy", "normal", "unaffected", "negative", "no"}
_CONTROLS |= {"false", "absent", "alive", "none"}
_NEGATED = re.compile(
    r"(non|not|no|without|never)[-_ .]|non[a-z]{3}", re.IGNORECASE
)  # as in non-T2D


class Response(NamedTuple):
    """``values`` are numbers. If y has two values, ``case`` is the one with the larger number."""

    values: np.ndarray
    case: Hashable | None


def _is_control(word: str) -> bool:
    return word.casefold() in _CONTROLS or _NEGATED.match(word) is not None


def _two_words(cells: np.ndarray, categories: list | None) -> Response:
    gaps = np.flatnonzero(pd.isna(cells))
    if len(gaps):
        raise InputError(f"y has {len(gaps)} missing value(s), first at y[{gaps[0]}]. Remove them.")
    if categories is None:
        levels = sorted(set(cells.tolist()), key=str)
    else:
        levels = [level for level in categories if level in set(cells.tolist())]
    if len(levels) > 2:
        raise InputError(
            f"y must hold real numbers, or exactly two values, but has {len(levels)}: "
            f"{listing(map(repr, levels))}. Merge them into cases and controls."
        )
    if _is_control(str(levels[-1])) and not _is_control(str(levels[0])):
        levels.reverse()
    return Response((cells == levels[-1]).astype(float), levels[-1])


def _is_named(level: object, case: object) -> bool:
    """Whether they are the same value, if need be as text in any case or as numbers."""
    if level == case or str(level).casefold() == str(case).strip().casefold():
        return True
    try:
        return float(str(level)) == float(str(case))
    except ValueError:
        return False


def read_response(y: TableLike, X: TableLike, case: Hashable = None) -> Response:
    """A checked response, with one value for each row of X. ``case`` chooses a binary one's."""
    response = _read(y, X)
    if case is None:
        return response
    if response.case is None:
        raise InputError(f"case={case!r} needs a response with two values. Leave it out.")
    if _is_named(response.case, case):
        return response
    control = _plain(np.asarray(y).ravel()[response.values.argmin()])
    if not _is_named(control, case):
        raise InputError(f"case must be {response.case!r} or {control!r}, not {case!r}.")
    return Response(1.0 * (response.values == response.values.min()), control)


def _plain(cell: object) -> Hashable:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _read(y: TableLike, X: TableLike) -> Response:
    if len(np.shape(X)) != 2:
        as_array(X, "X", (2,))
    check_row_order(y, X, "y")
    rows = np.shape(X)[0]
    cells = np.asarray(y)
    try:
        cells.astype(complex)
    except (TypeError, ValueError):
        if cells.shape not in ((rows,), (rows, 1)):
            raise InputError(f"y has shape {cells.shape}, but X has {rows} rows.") from None
        kind = getattr(y, "dtype", None)
        if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
            return _two_words(cells.ravel(), list(kind.categories))
        return _two_words(cells.ravel(), None)
    matrix = rows_like(y, X, "y", rows)
    if matrix.shape[1] != 1:
        raise InputError(f"y has {matrix.shape[1]} columns. Give one, or call group_tests.")
    values = matrix[:, 0]
    if len(np.unique(values)) != 2:
        return Response(values, None)
    return Response(values, _plain(cells.ravel()[values.argmax()]))
