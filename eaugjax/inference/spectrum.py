"""The columns in the eigenbasis of ``X X'``, where a polygenic background is diagonal."""

import dataclasses

import numpy as np

from eaugjax._base.linalg import svd
from eaugjax.inference.predictors import RANK_CUTOFF, Predictors

_EIGENVALUE_CUTOFF = 1e-11  # of the largest; a Gram matrix resolves no less
_LEAST_SPARE_DEGREES = 3
_LEAST_SPARE_SHARE = 0.25  # of the degrees of freedom, for least squares to be a good test


def row_space(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors (as rows) and eigenvalues of ``matrix' matrix``, without its null space."""
    if len(matrix) > 2 * matrix.shape[1]:
        values, vectors = np.linalg.eigh(matrix.T @ matrix)
        keep = values > _EIGENVALUE_CUTOFF * values.max()
        return vectors.T[keep], values[keep]
    _, singular, vectors = svd(matrix)
    keep = singular > RANK_CUTOFF * singular.max()
    return vectors[keep], singular[keep] ** 2


def suits_least_squares(degrees: int, rank: int) -> bool:
    return degrees - rank >= max(_LEAST_SPARE_DEGREES, _LEAST_SPARE_SHARE * degrees)


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """Coordinates in which the errors are independent and ``X X'`` is diagonal.

    The last coordinate holds the length of whatever lies outside the columns of X.

    Attributes:
        basis: (rank, rows), from a vector of the user's rows to its coordinates.
        whitener: (degrees, rows), which undoes a kinship; None without one.
        columns: (p + 1, rank + 1), the coordinates of the predictors.
        values: (rank + 1,), the eigenvalues, scaled to a mean of 1 over all degrees of freedom.
        column_share: that scale, which is each column's variance in a background of 1.
    """

    basis: np.ndarray
    whitener: np.ndarray | None
    columns: np.ndarray
    values: np.ndarray
    degrees: int
    column_share: float

    @classmethod
    def of(cls, predictors: Predictors, whitener: np.ndarray | None = None) -> "Spectrum":
        columns = predictors.columns if whitener is None else predictors.columns @ whitener.T
        vectors, values = row_space(columns)
        return cls(
            basis=vectors if whitener is None else vectors @ whitener,
            whitener=whitener,
            columns=columns @ np.pad(vectors, [(0, 1), (0, 0)]).T,
            values=np.append(values * predictors.degrees / values.sum(), 0),
            degrees=predictors.degrees,
            column_share=float(predictors.degrees / values.sum()),
        )

    @property
    def rank(self) -> int:
        return len(self.basis)

    def coordinates(self, y: np.ndarray) -> np.ndarray:
        """Those of a vector that is orthogonal to the covariates."""
        within = self.basis @ y
        white = y if self.whitener is None else self.whitener @ y
        return np.append(within, np.sqrt(max(white @ white - within @ within, 0)))
