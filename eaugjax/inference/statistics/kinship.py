"""Relatedness: errors with covariance ``sigma^2 (h K + (1 - h) I)``, and h by REML."""

import dataclasses

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import ndtri

from eaugjax._base.checks import TableLike, as_array
from eaugjax._base.errors import InputError
from eaugjax.inference.data.predictors import Predictors, check_row_order

_ASYMMETRY = 1e-4  # of the mean diagonal, which allows for the digits that files keep
_MOST_NEGATIVE = (
    0.1  # eigenvalue, likewise; estimates from incomplete genotypes go a little below 0
)
_SHARES = np.linspace(0, 0.99, 34)  # where the search for h starts
_LOCUS_LEVEL = 0.01  # family-wise, for a column to be held out of the estimate of h
_MOST_LOCI = 20


def read_kinship(kinship: TableLike, X: TableLike, rows: int) -> np.ndarray | str | None:
    """A checked ``kinship`` argument: None, "estimate" or a symmetric matrix."""
    if kinship is None:
        return None
    if isinstance(kinship, str):
        if kinship != "estimate":
            raise InputError(f"kinship must be an n by n matrix or 'estimate', not {kinship!r}.")
        return kinship
    check_row_order(kinship, X, "kinship")
    if isinstance(kinship, pd.DataFrame) and set(kinship.columns) == set(kinship.index):
        kinship = kinship[kinship.index]
    matrix = as_array(kinship, "kinship")
    if matrix.shape != (rows, rows):
        raise InputError(
            f"kinship has the wrong size: its shape is {matrix.shape}, but X has {rows} rows. "
            f"Give a {rows} by {rows} matrix in the order of X's rows."
        )
    gaps = np.abs(matrix - matrix.T)
    if gaps.max() > _ASYMMETRY * np.abs(matrix.diagonal()).mean():
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise InputError(
            f"kinship is not symmetric: [{i}, {j}] is {matrix[i, j]:g} but [{j}, {i}] is "
            f"{matrix[j, i]:g}. Give both triangles, with rows and columns in the same order."
        )
    return (matrix + matrix.T) / 2


@dataclasses.dataclass(frozen=True, eq=False)
class KinshipWhitener:
    """The errors have these ``variances`` along the kinship's eigenvectors."""

    vectors: np.ndarray
    variances: np.ndarray

    @property
    def variance(self) -> float:
        return float(self.variances.mean())

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.vectors.T / np.sqrt(self.variances)

    def transpose(self, rows: np.ndarray) -> np.ndarray:
        return rows / np.sqrt(self.variances) @ self.vectors


@dataclasses.dataclass(frozen=True, eq=False)
class Kinship:
    """The eigenvectors (degrees, rows) and eigenvalues of K, beyond the covariates.

    K is scaled to a mean diagonal of 1, so that h is a share of the variance.
    """

    vectors: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, predictors: Predictors, given: np.ndarray | str) -> "Kinship":
        matrix = predictors.columns.T @ predictors.columns if isinstance(given, str) else given
        unit = matrix.diagonal().mean()
        rotate = predictors.rotation
        values, vectors = np.linalg.eigh(rotate(rotate(matrix).T))
        # The covariates may hide a negative direction, of which the constant one is the likeliest.
        lowest = min(values[0], matrix.diagonal().min(), matrix.sum() / len(matrix))
        if unit <= 0 or lowest < -_MOST_NEGATIVE * unit:
            raise InputError(
                f"kinship is indefinite, not positive semi-definite: it has an eigenvalue of "
                f"{lowest:.3g} or less, beside a mean diagonal of {unit:.3g}. Give a covariance "
                "such as a genomic relationship matrix, not distances."
            )
        return cls(rotate.undo(vectors).T, np.maximum(values / unit, 0))

    def whitener(self, share: float) -> KinshipWhitener:
        """Takes the errors to independent ones, of the variance ``sigma^2 (1 - h)``."""
        return KinshipWhitener(self.vectors, 1 + share / (1 - share) * self.values)

    def directions(self, share: float) -> np.ndarray:
        """The eigenvectors, each times its SD over that of the independent errors."""
        return self.vectors * np.sqrt(share / (1 - share) * self.values)[:, None]

    def reml_share(self, y: np.ndarray, fixed: np.ndarray) -> float:
        """Patterson and Thompson's (1971) estimate of h, with the rows of ``fixed`` as effects."""
        features = np.vstack([fixed, y]) @ self.vectors.T
        degrees = len(self.values) - len(fixed)

        def loss(share: float) -> float:
            variances = share * self.values + 1 - share
            pivots = np.abs(np.diagonal(np.linalg.qr((features / np.sqrt(variances)).T, mode="r")))
            logs = np.log(np.maximum(pivots, np.finfo(float).tiny))
            return np.log(variances).sum() / 2 + logs[:-1].sum() + degrees * logs[-1]

        best = int(np.argmin([loss(share) for share in _SHARES]))
        bounds = _SHARES[max(best - 1, 0)], _SHARES[min(best + 1, len(_SHARES) - 1)]
        return float(minimize_scalar(loss, bounds=bounds, method="bounded").x)

    def share_beside_loci(self, y: np.ndarray, predictors: Predictors) -> float:
        """h once the clear loci are fixed effects, as in Segura et al. (2012).

        A strong locus would otherwise raise h, and the kinship would take its signal.
        """
        rotated = predictors.columns @ self.vectors.T
        cut = ndtri(_LOCUS_LEVEL / 2 / predictors.p) ** 2
        loci: list[int] = []
        while True:
            share = self.reml_share(y, predictors.columns[loci])
            weights = 1 / np.sqrt(share * self.values + 1 - share)
            basis = np.linalg.qr((rotated[loci] * weights).T)[0]
            residual = self.vectors @ y * weights
            residual -= basis @ (residual @ basis)
            squares = np.einsum("ij,ij,j->i", rotated, rotated, weights**2)
            left = squares - np.sum((rotated @ (basis * weights[:, None])) ** 2, axis=1)
            gains = (rotated @ (weights * residual)) ** 2 / np.where(left > 1e-8, left, np.inf)
            degrees = len(residual) - len(loci) - 1
            clear = gains.max() * degrees > cut * (residual @ residual - gains.max())
            if not clear or len(loci) >= min(_MOST_LOCI, degrees // 4):
                return share
            loci.append(int(gains.argmax()))
