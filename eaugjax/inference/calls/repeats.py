"""Rows that repeat a subject, although the user has not said so."""

import numpy as np
import pandas as pd

from eaugjax._base.checks import TableLike
from eaugjax.inference.data.streamed import PRODUCT_CELLS
from eaugjax.inference.data.table import CompactTable, runs
from eaugjax.solver.groups import Groups

_BEYOND_CHANCE = 10  # times the pairs of equal rows that independent groups of columns would give
_HARMLESS = 0.15  # further equal rows for each row, which is the most that they add to a variance
_WHOLLY_EQUAL = (
    2 / 3
)  # of the pairs that agree in half of the columns; for relatives it is under 1/2
_FIRST_COLUMNS = 512  # rows that differ in these need not be compared further


def _equal_rows(table: CompactTable, columns: np.ndarray) -> np.ndarray:
    """A number for each row, shared by those that agree in these columns."""
    hashes = [0] * table.shape[0]
    for some in runs(len(columns), len(hashes), PRODUCT_CELLS):
        rows = np.ascontiguousarray(table.values[columns[some]].T) + 0  # which has no -0.0
        hashes = [hash((old, row.tobytes())) for old, row in zip(hashes, rows, strict=True)]
    return pd.factorize(np.array(hashes))[0]


def distinct_rows(table: CompactTable) -> int:
    return int(_equal_rows(table, np.arange(table.shape[1])).max()) + 1


def _share_of_pairs(codes: np.ndarray) -> float:
    counts = np.bincount(codes)
    return float(counts @ (counts - 1) / (len(codes) * (len(codes) - 1)))


def _may_be_relatives(table: CompactTable, codes: np.ndarray) -> bool:
    """Relatives and common haplotypes make equal rows too, but more that agree only in part.

    They also leave some rows with no equal. Rows of a few kinds are the levels of a factor.
    """
    counts = np.bincount(codes)
    if _share_of_pairs(codes) ** -2 < len(codes):
        return True
    halves = np.array_split(np.arange(table.shape[1]), 2)
    in_part = max(_share_of_pairs(_equal_rows(table, half)) for half in halves)
    return counts.min() == 1 and _share_of_pairs(codes) < _WHOLLY_EQUAL * in_part


def repeats_in(X: TableLike, table: CompactTable, groups: Groups) -> np.ndarray | None:
    """A number for each row, shared by rows with the same id, or else by equal rows of X.

    None if the repeats are too few to matter, or no more than chance or relatedness gives.
    """
    if isinstance(X, pd.DataFrame) and X.index.has_duplicates:
        return pd.factorize(X.index, use_na_sentinel=False)[0]
    columns = np.arange(table.shape[1])
    if _share_of_pairs(_equal_rows(table, columns[:_FIRST_COLUMNS])) == 0:
        return None
    codes = _equal_rows(table, columns)
    seen = _share_of_pairs(codes)
    if seen * (len(codes) - 1) < _HARMLESS:
        return None
    by_chance = float(_BEYOND_CHANCE)
    for members in groups.members:
        by_chance *= _share_of_pairs(_equal_rows(table, members))
        if by_chance < seen:
            return None if _may_be_relatives(table, codes) else codes
    return None
