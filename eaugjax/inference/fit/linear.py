"""Linear models of the response: with normal errors, and with errors of any law."""

import dataclasses

import numpy as np

from eaugjax._base.errors import warn
from eaugjax.inference.fit.null import KNOWN_SCALE, Null, Whitening
from eaugjax.inference.fit.row_law import RowLaw
from eaugjax.inference.fit.search import Effects
from eaugjax.inference.predictors import Predictors
from eaugjax.inference.spectrum import Spectrum

_CLIPPED = 0.05  # of the residuals at each end; this costs normal errors 4% of their information
_LEAST_BOUND = 1e-3  # of the range; the first fits can leave all but the outliers on one side of 0
_BOUND_STEPS = 25  # after these the bounds stay, and the fit is a convex problem
_ROBUST_STEPS = 1000
_ROBUST_ERROR = 3e-3  # of any fitted value, in standard deviations of the clipped residuals
_SCALE_RANGE = (0.4, 2.5)  # of a row's spread over the mean one, so that no row is lost


@dataclasses.dataclass(frozen=True, eq=False)
class NormalModel:
    """Normal errors. ``y`` is orthogonal to the covariates, and ``sigma`` is None if unknown."""

    spectrum: Spectrum
    y: np.ndarray
    sigma: float | None = None

    def null(self, effects: Effects) -> Null:
        spectrum = self.spectrum
        columns, variances = effects.variances()
        weights = 1 / np.sqrt(1 + effects.background * spectrum.values)
        whiten = Whitening(spectrum.columns[columns] * weights * variances[:, None] ** 0.5)
        white = whiten(spectrum.coordinates(self.y) * weights)
        if self.sigma is None:
            sigma = float(np.linalg.norm(white)) / spectrum.degrees**0.5
            degrees = float(spectrum.degrees)
        else:
            sigma = self.sigma
            degrees = KNOWN_SCALE
        return Null(
            columns=spectrum.columns,
            weights=weights,
            whiten=whiten,
            residual=white / sigma,
            sigma=sigma,
            degrees=degrees,
            basis=spectrum.basis,
        )

    def linear_response(self, effects: Effects) -> np.ndarray:
        return self.y


class EmpiricalModel:
    """Errors of any law. The residuals are clipped, and their own law gives the tails.

    The fit is Huber's (1964), by reweighted least squares. Each null model clips its own
    residuals, so a tested set can never absorb an outlier before its law is taken.
    """

    def __init__(self, predictors: Predictors, spectrum: Spectrum, y: np.ndarray):
        self._predictors = predictors
        self._spectrum = spectrum
        self._y, self.scale = predictors.response(y)
        # Where one value fills most rows, the few others are the data and not outliers.
        commonest = np.unique(y, return_counts=True)[1].max() / len(y)
        self._clipped = int(_CLIPPED * (1 - commonest) * len(y))

    def _bounds(self, residuals: np.ndarray) -> tuple[float, float]:
        ordered = np.sort(residuals)
        return ordered[self._clipped], ordered[-1 - self._clipped]

    def _fit(self, effects: Effects) -> tuple[np.ndarray, np.ndarray]:
        """The fitted values, and the clipped residuals."""
        columns, variances = effects.variances()
        covariates = self._predictors.covariates.T
        features = np.vstack([covariates, self._predictors.columns[columns]])
        precision = np.diag(np.append(np.zeros(len(covariates)), 1 / variances))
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
            warn("A robust fit did not converge, so p-values may be wrong. Transform the response.")
        return fitted, clipped

    def null(self, effects: Effects) -> Null:
        fitted, residuals = self._fit(effects)
        modified = self._predictors.adjust(fitted + residuals)
        law = RowLaw.empirical(residuals, _row_scales(fitted, residuals))
        return dataclasses.replace(NormalModel(self._spectrum, modified).null(effects), law=law)

    def linear_response(self, effects: Effects) -> np.ndarray:
        fitted, residuals = self._fit(effects)
        return self._predictors.adjust(fitted + residuals)


def _row_scales(fitted: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Each row's spread as a straight line in its fitted value, since counts vary with the mean."""
    sizes = np.abs(residuals - residuals.mean())
    centred = fitted - fitted.mean()
    # The ridge keeps a fit that is constant but for rounding from getting a slope.
    slope = centred @ sizes / (centred @ centred + residuals.var())
    return np.clip(1 + slope * centred / sizes.mean(), *_SCALE_RANGE)
