"""Numbers that stand for a missing genotype."""

from collections.abc import Sequence

import numpy as np

from eaugjax._base.errors import InputError

AMBIGUOUS_CODE = -1  # which may also be a real value
_CODES = (AMBIGUOUS_CODE, -9, -99, -127, -128, -999)  # as genotypes' readers give a missing call


def missing_code(values: np.ndarray) -> int | None:
    """That of a column which holds counts or dosages from 0 to 2, and one such code."""
    code = np.nanmin(values, initial=0)
    if code not in _CODES:
        return None
    others = values[values > code]
    if not ((others >= 0) & (others <= 2)).all() or len(others) <= len(values) / 2:
        return None
    counts = set(others.tolist())
    are_calls = counts == {0, 1, 2} if code == AMBIGUOUS_CODE else len(counts) > 1
    return int(code) if are_calls else None


def refuse_missing_codes(columns: np.ndarray, names: Sequence) -> None:
    """``columns`` has a row for each name."""
    for place in np.flatnonzero(np.isin(columns.min(1, initial=0), _CODES)).tolist():
        if (code := missing_code(columns[place])) is not None:
            raise InputError(
                f"Column {names[place]!r} holds genotypes from 0 to 2, and also {code}, which is a "
                "code for a missing call. Fill those in, or in a file write NA. If it is a real "
                f"value, add {-code} to the column, which changes no test."
            )
