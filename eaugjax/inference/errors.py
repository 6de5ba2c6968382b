"""The law of the bootstrap's errors, fitted to the residuals."""

import jax
import numpy as np
from jaxtyping import Array
from scipy import stats

from eaugjax.geometry.space import column_basis
from eaugjax.inference.design import Design, Rotation
from eaugjax.inference.tuning import COLLAPSED, Tuned
from eaugjax.sampling.laws import Gaussian, KernelDensity, Laplace, Law, StudentT, Wild

ERRORS = ("gaussian", "t", "laplace", "kernel", "wild")


class _Rotated(Law):
    """Errors drawn row by row, then rotated as the response was."""

    rows: Law
    rotate: Rotation

    def _normals(self) -> int | None:
        return self.rows._normals()

    def _from_normal(self, z: Array) -> Array:
        return self._centre + self.rotate(self.rows._from_normal(z))

    def _draw(self, key: jax.Array) -> Array:
        return self._centre + self.rotate(self.rows._draw(key))


def _row_residuals(design: Design, y: np.ndarray, fit: Tuned) -> np.ndarray:
    """Residuals in the user's rows, freed of leverage and scaled to sigma."""
    residual, leverage = fit.residual, design.leverage
    if design.classical:
        residual = y - design.vectors @ (design.vectors.T @ y)
        leverage = leverage + np.sum(design.rotate.undo(design.vectors) ** 2, axis=1)
    rows = design.rotate.undo(residual) / np.sqrt(np.maximum(1 - leverage, 0.01))
    return rows * fit.sigma / max(np.sqrt(np.mean(rows**2)), 1e-300)


def _degrees(residuals: np.ndarray) -> float:
    """The most likely degrees of freedom of a t law with the residuals' variance."""
    grid = np.geomspace(3, 100, 40)[:, None]
    scale = residuals.std() * np.sqrt(1 - 2 / grid)
    return float(grid[stats.t.logpdf(residuals, grid, scale=scale).sum(1).argmax(), 0])


def error_law(design: Design, y: np.ndarray, fit: Tuned, errors: str) -> Law:
    """A bound law of the working response."""
    mean = design.U @ fit.centre
    if errors == "gaussian":
        return Gaussian(mean=mean, sigma=fit.sigma)
    zero, residuals = np.zeros(design.rows), _row_residuals(design, y, fit)
    makers = {
        "t": lambda: StudentT(mean=zero, sigma=fit.sigma, df=_degrees(residuals)),
        "laplace": lambda: Laplace(mean=zero, sigma=fit.sigma),
        "kernel": lambda: KernelDensity(None, residuals, mean=zero),
        "wild": lambda: Wild(None, residuals, mean=zero),
    }
    return _Rotated(makers[errors](), design.rotate, mean=mean)


def outlier_prone(design: Design, y: np.ndarray, fit: Tuned, bases: list[np.ndarray]) -> list[bool]:
    """For each set's scores, whether normal errors would understate how far its statistic strays.

    Errors of excess kurtosis ``c`` add ``c * sum(h^2)`` to the variance ``2 k`` of a chi-squared,
    where ``h`` holds the rows' leverages in the scores. That is small unless few rows carry them.
    """
    residuals = _row_residuals(design, y, fit)
    testable = design.rows >= 20 and fit.sigma >= COLLAPSED and residuals.std() > 1e-3 * fit.sigma
    if not testable or stats.kurtosistest(residuals, alternative="greater").pvalue > 0.005:
        return [False] * len(bases)
    excess = stats.kurtosis(residuals)
    leverages = (np.sum(design.rotate.undo(column_basis(Q)[0]) ** 2, axis=1) for Q in bases)
    return [bool(excess * np.sum(h**2) > 0.03 * 2 * h.sum()) for h in leverages]


def noise_directions(law: Law, Q: np.ndarray) -> np.ndarray | None:
    """The directions of the law's standard normals that make ``Q'noise``, if it is linear."""
    if not isinstance(law, _Rotated):
        return Q
    if isinstance(law.rows, Wild):
        return column_basis(np.asarray(law.rows.residuals)[:, None] * law.rotate.undo(Q))[0]
    return None
