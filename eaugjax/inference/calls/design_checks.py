"""Warnings about a study's design that the user has not declared, or may not have seen."""

import numpy as np
import pandas as pd
from scipy import stats

from eaugjax._base.checks import TableLike
from eaugjax._base.errors import listing
from eaugjax._base.linalg import column_basis
from eaugjax.inference.data.predictors import RANK_CUTOFF, Predictors
from eaugjax.inference.default.fit import Summary
from eaugjax.inference.statistics.logistic import LogisticModel

_LEVEL = 0.01  # of the test that the residuals of repeats are correlated
_BEYOND_CHANCE = 10  # times the pairs of equal rows that independent groups of columns would give
_FIRST_COLUMNS = 512  # rows that differ in these need not be compared further


def _equal_rows(matrix: np.ndarray) -> np.ndarray:
    return pd.factorize(np.array([hash(row.tobytes()) for row in matrix + 0.0]))[0]


def _share_of_pairs(codes: np.ndarray) -> float:
    counts = np.bincount(codes)
    return float(counts @ (counts - 1) / (len(codes) * (len(codes) - 1)))


def repeats_in(X: TableLike, predictors: Predictors, ids: TableLike = None) -> np.ndarray | None:
    """A number for each row, shared by rows with the same id, or else by equal rows of X.

    None if there are no repeats, or no more than a few factors give by chance.
    """
    if ids is None and isinstance(X, pd.DataFrame):
        ids = X.index
    if ids is not None and pd.Index(ids).has_duplicates:
        return pd.factorize(pd.Index(ids), use_na_sentinel=False)[0]
    matrix = X.toarray() if hasattr(X, "toarray") else np.asarray(X)
    if _share_of_pairs(_equal_rows(matrix[:, :_FIRST_COLUMNS].astype(float))) == 0:
        return None
    codes = _equal_rows(matrix.astype(float))
    seen = _share_of_pairs(codes)
    by_chance = float(_BEYOND_CHANCE)
    for members in predictors.groups.members:
        by_chance *= _share_of_pairs(_equal_rows(matrix[:, members].astype(float)))
        if by_chance < seen:
            return codes
    return None


def repeats_warning(
    predictors: Predictors, codes: np.ndarray, y: np.ndarray, fit: Summary
) -> str | None:
    """By the F test of the variance between repeats, beyond the columns, over that within them.

    It goes beyond all the columns if there are repeats to spare, and otherwise beyond the effects.
    """
    counts = np.bincount(codes)
    every = predictors.p + predictors.covariates.shape[1] < 0.75 * len(counts)
    columns = predictors.columns[:-1] if every else predictors.columns[fit.columns]
    fixed = np.column_stack([predictors.covariates, columns.T])
    both = np.column_stack([fixed, y - y.mean()])
    within = both - (pd.DataFrame(both).groupby(codes).sum().to_numpy() / counts[:, None])[codes]
    varies = np.linalg.norm(within[:, :-1], axis=0) > RANK_CUTOFF

    def left(vector: np.ndarray, matrix: np.ndarray) -> tuple[float, int]:
        basis = column_basis(matrix, RANK_CUTOFF)[0] if matrix.size else matrix
        return float(np.sum((vector - basis @ (vector @ basis)) ** 2)), basis.shape[1]

    total, rank = left(both[:, -1], fixed)
    inside, inner_rank = left(within[:, -1], within[:, :-1][:, varies])
    spare = len(y) - len(counts) - inner_rank
    between = len(y) - rank - spare
    if min(spare, between) < 1:
        return None
    ratio = (total - inside) / between / max(inside / spare, np.finfo(float).eps * total)
    if stats.f.sf(ratio, between, spare) >= _LEVEL:
        return None
    return (
        f"The {len(y):,} rows look like repeats of {len(counts):,} subjects, and their residuals "
        "are correlated within these, so findings may be false. Label them with subjects "
        "(--subjects)."
    )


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
