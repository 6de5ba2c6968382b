"""Warnings about a study's design that the user has not declared, or may not have seen."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.special import bdtrc, fdtrc

from eaugjax._base.checks import TableLike
from eaugjax._base.errors import listing, warn
from eaugjax._base.linalg import column_basis
from eaugjax.inference.data.predictors import RANK_CUTOFF, Predictors
from eaugjax.inference.data.streamed import PRODUCT_CELLS
from eaugjax.inference.data.table import CompactTable, runs
from eaugjax.inference.default.fit import Summary
from eaugjax.inference.statistics.logistic import LogisticModel
from eaugjax.inference.statistics.spectrum import suits_least_squares
from eaugjax.solver.groups import Groups

_LEVEL = 0.01  # of the test that the residuals of repeats are correlated
_BATCH_LEVEL = 0.05  # of the test that more responses show it than chance would give
_MOST_FITTED = 256  # columns
_BEYOND_CHANCE = 10  # times the pairs of equal rows that independent groups of columns would give
_HARMLESS = 0.15  # further equal rows for each row, which is the most that they add to a variance
_FIRST_COLUMNS = 512  # rows that differ in these need not be compared further


def _equal_rows(table: CompactTable, columns: np.ndarray) -> np.ndarray:
    """A number for each row, shared by those that agree in these columns."""
    hashes = [0] * table.shape[0]
    for some in runs(len(columns), len(hashes), PRODUCT_CELLS):
        rows = np.ascontiguousarray(table.values[columns[some]].T) + 0  # which has no -0.0
        hashes = [hash((old, row.tobytes())) for old, row in zip(hashes, rows, strict=True)]
    return pd.factorize(np.array(hashes))[0]


def _share_of_pairs(codes: np.ndarray) -> float:
    counts = np.bincount(codes)
    return float(counts @ (counts - 1) / (len(codes) * (len(codes) - 1)))


def repeats_in(X: TableLike, table: CompactTable, groups: Groups) -> np.ndarray | None:
    """A number for each row, shared by rows with the same id, or else by equal rows of X.

    None if the repeats are too few to matter, or no more than a few factors give by chance.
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
            return codes
    return None


class _Bases(NamedTuple):
    """Of the fixed effects: in all, and of what they vary within the repeats."""

    whole: np.ndarray
    within: np.ndarray


class Repeats:
    """Rows that may be of the same subject, by their ``codes``."""

    def __init__(self, predictors: Predictors, codes: np.ndarray):
        self._predictors = predictors
        self._codes = codes
        self.count = int(codes.max()) + 1
        rows = np.arange(len(codes))
        shares = 1 / np.bincount(codes)[codes]
        self._means = scipy.sparse.csr_array((shares, (codes, rows)))

    def _within(self, values: np.ndarray) -> np.ndarray:
        return values - (self._means @ values)[self._codes]

    def _bases(self, columns: np.ndarray) -> _Bases:
        fixed = np.column_stack([self._predictors.covariates, columns.T])
        within = self._within(fixed)
        within = within[:, np.linalg.norm(within, axis=0) > RANK_CUTOFF]
        inner = column_basis(within, RANK_CUTOFF)[0] if within.size else within
        return _Bases(column_basis(fixed, RANK_CUTOFF)[0], inner)

    @functools.cached_property
    def _of_all_columns(self) -> _Bases:
        return self._bases(self._predictors.columns[:-1])

    def correlated(self, y: np.ndarray, fit: Summary) -> bool:
        """By the F test of the residual variance between the repeats over that within them.

        The residuals are those of all the columns if they are few, and otherwise of the effects.
        """
        predictors = self._predictors
        few = predictors.p <= _MOST_FITTED and suits_least_squares(self.count, predictors.p)
        whole, within = (
            self._of_all_columns if few else self._bases(predictors.columns[fit.columns])
        )
        y = predictors.adjust(y - y.mean())
        total = np.sum((y - whole @ (y @ whole)) ** 2)
        y = self._within(y)
        inside = np.sum((y - within @ (y @ within)) ** 2)
        spare = len(y) - self.count - within.shape[1]
        between = len(y) - whole.shape[1] - spare
        if min(spare, between) < 1:
            return False
        ratio = (total - inside) / between / max(inside / spare, np.finfo(float).eps * total)
        return bool(fdtrc(between, spare, ratio) < _LEVEL)

    def warn_if_shown(self, shown: int, responses: int) -> None:
        """Of many responses, a few show a correlation by chance."""
        if shown and bdtrc(shown - 1, responses, _LEVEL) < _BATCH_LEVEL:
            warn(
                f"The {len(self._codes):,} rows look like repeats of {self.count:,} subjects, and "
                "their residuals are correlated within these, so findings may be false. Label them "
                f"with subjects (--subjects).{in_how_many(shown, responses)}"
            )


def in_how_many(shown: int, responses: int) -> str:
    return f" This shows in {shown:,} of {responses:,} responses." if responses > 1 else ""


def separation_warning(
    predictors: Predictors, covariates: pd.DataFrame, y: np.ndarray
) -> str | None:
    """Names the covariates that tell every case from every control, alone or together."""
    cases = y == y.max()

    def separates(values: np.ndarray) -> bool:
        ones, others = values[cases], values[~cases]
        return bool(ones.min() > others.max() or ones.max() < others.min())

    names = [name for name, values in covariates.items() if separates(values.to_numpy())]
    if not names and covariates.shape[1] > 1:
        fit = LogisticModel(predictors, 1.0 * cases, 1.0).fit(predictors.columns[:0])
        names = list(covariates) if separates(fit.fitted) else []
    if not names:
        return None
    return (
        f"The covariate(s) {listing(names)} separate the cases from the controls completely, so "
        "nothing is left for the groups to explain and their p-values mean nothing. Leave out "
        "whatever defines the status."
    )
