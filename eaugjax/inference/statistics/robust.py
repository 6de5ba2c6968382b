"""The linear model with errors of any law."""

import functools

import numpy as np

from eaugjax._base.errors import InputError
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.statistics.row_fit import RowFit
from eaugjax.inference.statistics.row_law import RowLaw

FLAT_PRIOR = 1e4  # a prior SD, over the noise's, that holds no effect back
_CLIPPED = 0.05  # of the residuals at each end; this costs normal errors 4% of their information
_LEAST_BOUND = 1e-3  # of the range; the first fits can leave all but the outliers on one side of 0
_BOUND_STEPS = 25  # after these the bounds stay, and the fit is a convex problem
_ROBUST_STEPS = 1000
_ROBUST_ERROR = 3e-3  # of any fitted value, in standard deviations of the clipped residuals
_SCALE_RANGE = (0.4, 2.5)  # of a row's spread over the mean one, so that no row is lost


class EmpiricalModel:
    """Errors of any law. The residuals are clipped, and their own law gives the tails.

    The fit is Huber's (1964), by reweighted least squares. Each null model clips its own
    residuals, so a tested set can never absorb an outlier before its law is taken.
    """

    def __init__(self, predictors: Predictors, y: np.ndarray, unequal: bool = False):
        self._predictors = predictors
        self._unequal = unequal
        self._y, self.scale = predictors.response(y)
        # Where one value fills most rows, the few others are the data and not outliers.
        commonest = np.unique(y, return_counts=True)[1].max() / len(y)
        self._clipped = int(_CLIPPED * (1 - commonest) * len(y))

    def _bounds(self, residuals: np.ndarray) -> tuple[float, float]:
        ordered = np.sort(residuals)
        return ordered[self._clipped], ordered[-1 - self._clipped]

    @functools.cached_property
    def _of_covariates(self) -> RowFit:
        return self._fit(self._predictors.columns[:0])

    def fit(self, features: np.ndarray) -> RowFit:
        return self._fit(features) if len(features) else self._of_covariates

    def _fit(self, features: np.ndarray) -> RowFit:
        features = np.vstack([FLAT_PRIOR * self._predictors.covariates.T, features])
        precision = np.eye(len(features))
        weights = np.ones(len(self._y))
        fitted = np.full(len(self._y), np.inf)
        for step in range(_ROBUST_STEPS):
            weighted = features * weights
            new = np.linalg.solve(weighted @ features.T + precision, weighted @ self._y) @ features
            moved = np.abs(new - fitted).max()
            fitted = new
            residuals = self._y - fitted
            if step < _BOUND_STEPS:
                low, high = self._bounds(residuals)
                bounds = (
                    min(low, -_LEAST_BOUND * (high - low)),
                    max(high, _LEAST_BOUND * (high - low)),
                )
            clipped = np.clip(residuals, *bounds)
            if moved <= _ROBUST_ERROR * clipped.std():
                break
            weights = np.divide(clipped, residuals, out=np.ones_like(weights), where=residuals != 0)
        else:
            raise InputError("A robust fit did not converge. Transform the response.")
        law = RowLaw.empirical(clipped, _row_scales(fitted, clipped))
        return RowFit(features, fitted, clipped, np.ones(len(fitted)), law, unequal=self._unequal)

    def clipped_response(self, features: np.ndarray) -> np.ndarray:
        """The fit plus its clipped residuals, beyond the covariates and over ``scale``."""
        fit = self.fit(features)
        return self._predictors.adjust(fit.fitted + fit.residuals)


def _row_scales(fitted: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Each row's spread as a straight line in its fitted value, since counts vary with the mean."""
    sizes = np.abs(residuals - residuals.mean())
    centred = fitted - fitted.mean()
    # The ridge keeps a fit that is constant but for rounding from getting a slope.
    slope = centred @ sizes / (centred @ centred + residuals.var())
    return np.clip(1 + slope * centred / sizes.mean(), *_SCALE_RANGE)
