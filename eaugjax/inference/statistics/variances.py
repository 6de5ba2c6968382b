"""Errors of unequal variances: noticing them, and fitting the rows by their weights."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from eaugjax._base.linalg import column_basis
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.data.streamed import blocks_of
from eaugjax.inference.statistics.robust import FLAT_PRIOR
from eaugjax.inference.statistics.row_fit import RowFit
from eaugjax.inference.statistics.shape import Residuals

_LEVEL = (
    0.005  # of each of two checks, so 1% of responses with equal variances are taken for others
)
_HARMLESS = 1.15  # a variance that is understated by less leaves a test near its level
_LEAST_ROWS = 20
_SCORING_STEPS = 8
_WIDEST_RATIO = 25.0  # of a row's fitted variance to the typical one, either way
_TINY = 1e-12


class Spread(NamedTuple):
    """Whether the variances differ, and what the covariates and the fit say of each row's.

    ``by_gaps`` is whether they, or the response, follow the number of a row's filled predictors.
    The errors of those guesses then lie in rows of one kind, such as the cases.
    """

    unequal: bool
    by_gaps: bool = False
    variances: np.ndarray | None = None


def _squared_columns(predictors: Predictors) -> Iterator[np.ndarray]:
    """A few columns at a time. A column's squares say which rows' variances its test rests on."""
    return map(np.square, blocks_of(predictors.columns))


def _largest_scores(predictors: Predictors, sizes: np.ndarray) -> np.ndarray:
    """Each response's largest z-score between its centred ``sizes`` and any column's squares."""
    largest = np.zeros(len(sizes))
    for squares in _squared_columns(predictors):
        # The squares of a column add up to 1, so their mean takes this much from their own square.
        variations = np.einsum("ij,ij->i", squares, squares) - 1 / predictors.rows
        lengths = np.sqrt(np.maximum(variations, _TINY))
        largest = np.maximum(largest, (sizes @ squares.T / lengths).max(1))
    return largest


def _matters(predictors: Predictors, variances: np.ndarray) -> bool:
    """Whether some column's score has a clearly larger variance than the rows have on average."""
    largest = max(np.max(squares @ variances) for squares in _squared_columns(predictors))
    return bool(largest > _HARMLESS * variances.mean())


def _log_linear(squares: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Harvey's (1976) variances, whose logs lie in an orthonormal basis and have a mean of 0."""
    bound = np.log(_WIDEST_RATIO)
    logs = np.zeros(len(squares))
    for _ in range(_SCORING_STEPS):
        scaled = squares * np.exp(-logs)
        step = basis @ ((scaled / scaled.mean() - 1) @ basis)
        logs += step / max(np.abs(step).max(), 1)
        logs = np.clip(logs - logs.mean(), -bound, bound)
    return np.exp(logs)


def spreads_of(predictors: Predictors, Y: np.ndarray, fit: Residuals) -> list[Spread]:
    """Test the ranks of the residuals' sizes, as Fligner and Killeen (1976) do.

    One check is against the covariates and the fitted values together, and the other against each
    column's squares. ``Y`` holds the responses before the covariates were taken out.
    """
    if predictors.rows < _LEAST_ROWS:
        return [Spread(False)] * len(Y)
    freedom = 1 - fit.leverages - np.sum(predictors.covariates**2, axis=1)
    squares = fit.residuals**2 / np.maximum(freedom, _TINY)
    ranks = pd.DataFrame(squares.astype(np.float32)).rank(axis=1).to_numpy()
    sizes = ndtri(0.5 + ranks / (2 * predictors.rows + 2))
    sizes -= sizes.mean(1, keepdims=True)
    sizes /= np.maximum(sizes.std(1, keepdims=True), _TINY)
    by_column = _largest_scores(predictors, sizes) > -ndtri(_LEVEL / predictors.p)
    by_gaps = np.zeros(len(Y), bool)
    if predictors.gaps is not None:
        counts = predictors.gaps.sum(axis=0)
        counts = counts - counts.mean()
        scores = np.abs([sizes @ counts, Y @ counts / Y.std(1)]).max(0)
        by_gaps = scores > -ndtri(_LEVEL / 4) * np.linalg.norm(counts)
    spreads = []
    for row, (size, means) in enumerate(zip(sizes, Y - fit.residuals, strict=True)):
        basis = predictors.covariates
        if means.std() > _TINY**0.5:
            means = means - means.mean()
            basis = column_basis(np.column_stack([basis, means, means**2]), _TINY**0.5)[0]
        count = basis.shape[1] - 1
        spread = Spread(bool(by_column[row] or by_gaps[row]), bool(by_gaps[row]))
        if count and chdtrc(count, np.sum((size @ basis) ** 2)) < _LEVEL:
            variances = _log_linear(squares[row], basis)
            if spread.unequal or _matters(predictors, variances):
                spread = Spread(True, spread.by_gaps, variances)
        spreads.append(spread)
    return spreads


class WeightedModel:
    """Weighted least squares. Its tests also allow for what the weights miss of the variances."""

    def __init__(self, predictors: Predictors, y: np.ndarray, variances: np.ndarray | None):
        self._covariates = FLAT_PRIOR * predictors.covariates.T
        self._y = y
        self._weights = np.ones(len(y)) if variances is None else 1 / variances

    def fit(self, features: np.ndarray) -> RowFit:
        features = np.vstack([self._covariates, features])
        weighted = features * self._weights
        gram = weighted @ features.T + np.eye(len(features))
        fitted = np.linalg.solve(gram, weighted @ self._y) @ features
        scores = self._weights * (self._y - fitted)
        return RowFit(features, fitted, scores, self._weights, law=None, unequal=True)
