"""The law of the bootstrap's errors, fitted to the residuals."""

import jax
import numpy as np
import scipy
from jaxtyping import Array

from eaugjax.inference.data.predictors import Rotation
from eaugjax.inference.data.settings import NORMAL_OR_AUTO
from eaugjax.inference.debiased.design import Design
from eaugjax.inference.debiased.initial import InitialFit
from eaugjax.laws.families import Gaussian, KernelDensity, Laplace, StudentT, Wild
from eaugjax.laws.law import Law, bound_mean

_LEAST_FREEDOM = 0.01  # 1 less a row's leverage; below it the residual is only rounding
_T_DEGREES = np.geomspace(3, 100, 40)  # from barely a variance to nearly normal


class _Rotated(Law):
    """Errors drawn row by row, then rotated as the response was."""

    rows: Law
    rotate: Rotation

    def count_normals(self) -> int | None:
        return self.rows.count_normals()

    def response_from_normal(self, z: Array) -> Array:
        return bound_mean(self) + self.rotate(self.rows.response_from_normal(z))

    def draw_response(self, key: jax.Array) -> Array:
        return bound_mean(self) + self.rotate(self.rows.draw_response(key))


def _row_residuals(design: Design, fit: InitialFit) -> np.ndarray:
    """Residuals in the user's rows, freed of leverage and scaled to sigma."""
    residual = fit.residual
    leverage = np.sum(design.predictors.covariates**2, axis=1)
    if design.classical:
        residual = fit.y - design.vectors @ (design.vectors.T @ fit.y)
        leverage = leverage + np.sum(design.rotate.undo(design.vectors) ** 2, axis=1)
    rows = design.rotate.undo(residual) / np.sqrt(np.maximum(1 - leverage, _LEAST_FREEDOM))
    return rows * fit.sigma / max(np.sqrt(np.mean(rows**2)), np.finfo(float).tiny)


def _degrees(residuals: np.ndarray) -> float:
    """The most likely degrees of freedom of a t law with the residuals' variance."""
    grid = _T_DEGREES[:, None]
    scale = residuals.std() * np.sqrt(1 - 2 / grid)
    return float(grid[scipy.stats.t.logpdf(residuals, grid, scale=scale).sum(1).argmax(), 0])


def error_law(design: Design, fit: InitialFit, errors: str) -> Law:
    """A bound law of the working response."""
    mean = design.U @ fit.centre
    if errors in NORMAL_OR_AUTO:
        return Gaussian(mean=mean, sigma=fit.sigma)
    zero = np.zeros(design.rows)
    residuals = _row_residuals(design, fit)
    makers = {
        "t": lambda: StudentT(mean=zero, sigma=fit.sigma, df=_degrees(residuals)),
        "laplace": lambda: Laplace(mean=zero, sigma=fit.sigma),
        "kernel": lambda: KernelDensity(None, residuals, mean=zero),
        "wild": lambda: Wild(None, residuals, mean=zero),
    }
    return _Rotated(makers[errors](), design.rotate, mean=mean)


def noise_directions(law: Law, Q: np.ndarray) -> np.ndarray:
    """About the directions, among the first of the law's normals, that make ``Q'noise``."""
    if not isinstance(law, _Rotated):
        return Q
    scales = np.asarray(law.rows.residuals)[:, None] if isinstance(law.rows, Wild) else 1
    return scales * law.rotate.undo(Q)
