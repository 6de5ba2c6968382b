"""The user's response: numbers, or the two values of a binary one."""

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


class Response(NamedTuple):
    """``values`` are numbers. If y has two values, ``case`` is the one with the larger number."""

    values: np.ndarray
    case: Hashable | None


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
    if str(levels[-1]).casefold() in _CONTROLS:
        levels.reverse()
    return Response((cells == levels[-1]).astype(float), levels[-1])


def read_response(y: TableLike, X: TableLike) -> Response:
    """A checked response, with one value for each row of X."""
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
        ordered = getattr(getattr(y, "dtype", None), "ordered", False)
        return _two_words(cells.ravel(), list(y.dtype.categories) if ordered else None)
    matrix = rows_like(y, X, "y", rows)
    if matrix.shape[1] != 1:
        raise InputError(f"y has {matrix.shape[1]} columns. Give one, or call group_tests.")
    values = matrix[:, 0]
    if len(np.unique(values)) != 2:
        return Response(values, None)
    case = cells.ravel()[values.argmax()]
    case = case.item() if isinstance(case, np.generic) else case
    return Response(values, int(case) if isinstance(case, float) and case.is_integer() else case)
