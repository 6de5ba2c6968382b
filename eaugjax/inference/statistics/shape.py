"""Whether the errors are far enough from normal to matter for a set of columns."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from eaugjax.inference.data.predictors import Predictors

_LEAST_ROWS = 20  # for the tests of skewness and kurtosis
_LEVEL = 0.005  # of each of three checks, so about 1% of normal responses are taken for others
_FAR_OUT = 4.0  # the z-score at which a tail's distortion is judged
_HARMLESS = 0.3  # a distortion of the log p-value there
_ROUNDING = 1e-6  # residuals below this share of the response have no shape
_RIDGE = 1e-8  # keeps the Gram matrix of copied columns invertible


class Residuals(NamedTuple):
    """Of a ridge fit of each response. All are (responses, rows)."""

    fitted: np.ndarray
    residuals: np.ndarray
    leverages: np.ndarray

    @classmethod
    def of(cls, Y: np.ndarray, features: list[np.ndarray]) -> "Residuals":
        """Each response has its own features, scaled by their prior SDs over the noise's."""
        fitted = np.zeros_like(Y)
        leverages = np.zeros_like(Y)
        for row, own in enumerate(features):
            if len(own):
                smoother = np.linalg.solve(np.linalg.cholesky(own @ own.T + np.eye(len(own))), own)
                fitted[row] = (smoother @ Y[row]) @ smoother
                leverages[row] = np.sum(smoother**2, axis=0)
        return cls(fitted, Y - fitted, leverages)


# SciPy has these two tests, but importing them would add a tenth to the time of a small command.
def skewness_score(third: np.ndarray, n: int) -> np.ndarray:
    """The normal score of the standardised third moment of n normal values (D'Agostino 1970)."""
    standard = third * math.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    its_kurtosis = 3 * (n**2 + 27 * n - 70) / (n - 2)
    its_kurtosis *= (n + 1) * (n + 3) / ((n + 5) * (n + 7) * (n + 9))
    w_squared = math.sqrt(2 * (its_kurtosis - 1)) - 1
    return np.arcsinh(standard * math.sqrt((w_squared - 1) / 2)) / math.sqrt(
        math.log(w_squared) / 2
    )


def kurtosis_score(fourth: np.ndarray, n: int) -> np.ndarray:
    """Likewise of the fourth moment (Anscombe and Glynn 1983)."""
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    standard = (fourth - 3 * (n - 1) / (n + 1)) / math.sqrt(variance)
    its_skewness = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    its_skewness *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    degrees = 6 + 8 / its_skewness * (2 / its_skewness + math.sqrt(1 + 4 / its_skewness**2))
    # The approximation has a least kurtosis, and two-valued residuals can fall below it.
    shifted = np.maximum(1 + standard * math.sqrt(2 / (degrees - 4)), np.finfo(float).eps)
    spread = 2 / (9 * degrees)
    return (1 - spread - np.cbrt((1 - 2 / degrees) / shifted)) / math.sqrt(spread)


class ErrorShape(NamedTuple):
    """The errors' skewness and excess kurtosis; both 0 unless they clearly are not normal."""

    skewness: float = 0.0
    kurtosis: float = 0.0

    @classmethod
    def of(cls, fit: Residuals) -> list["ErrorShape"]:
        """From leave-one-out residuals, which restore the outliers that rare columns absorb."""
        residuals = fit.residuals / (1 - fit.leverages)
        shapes = [cls()] * len(residuals)
        rows = residuals.shape[1]
        rough = np.flatnonzero(residuals.std(1) > _ROUNDING * fit.fitted.std(1))
        if rows < _LEAST_ROWS or len(rough) == 0:
            return shapes
        Z = residuals[rough] - residuals[rough].mean(1, keepdims=True)
        Z /= Z.std(1, keepdims=True)
        squares = Z**2
        odd = (
            (np.abs(Z).max(1) > -ndtri(_LEVEL / 2 / rows))
            | (np.abs(skewness_score(np.mean(squares * Z, axis=1), rows)) > -ndtri(_LEVEL / 2))
            | (kurtosis_score(np.mean(squares**2, axis=1), rows) > -ndtri(_LEVEL))
        )
        for index, z in zip(rough[odd], Z[odd], strict=True):
            shapes[index] = cls(float(np.mean(z**3)), max(float(np.mean(z**4)) - 3, 0))
        return shapes

    def matters(self, predictors: Predictors, columns: np.ndarray) -> bool:
        """Whether a normal tail would be wrong for these columns.

        By Edgeworth's series the log of the tail of ``a'e`` at z, for a unit vector a, is off by
        about ``skewness sum(a^3) z^3 / 6 + kurtosis sum(a^4) z^4 / 24``.
        """
        if self == ErrorShape():
            return False
        for piece in predictors.split(columns):
            third = np.abs(np.einsum("ij,ij,ij->i", *[predictors.columns[piece]] * 3)).max()
            distortion = abs(self.skewness) * third * _FAR_OUT**3 / 6
            distortion += self.kurtosis * concentration(predictors, piece) * _FAR_OUT**4 / 24
            if distortion > _HARMLESS:
                return True
        return False


def concentration(predictors: Predictors, piece: np.ndarray) -> float:
    """About 1 over the number of rows that carry the piece, or its rarest column."""
    block = predictors.columns[piece]
    gram = block @ block.T + _RIDGE * np.eye(len(piece))
    leverages = np.sum(block * np.linalg.solve(gram, block), axis=0)
    return float(max(np.sum(leverages**2) / leverages.sum(), np.sum((block**2) ** 2, axis=1).max()))
