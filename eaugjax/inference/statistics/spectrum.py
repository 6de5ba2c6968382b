"""The columns in the eigenbasis of ``X X'``, where a background of small effects is diagonal."""

import dataclasses
from typing import Protocol

import numpy as np

from eaugjax._base.linalg import svd
from eaugjax.inference.data.predictors import RANK_CUTOFF, Predictors

LEAST_SPARE_DEGREES = 3
AMPLE_SPARE_SHARE = 0.25  # of the degrees of freedom, for least squares to be a good test
_EIGENVALUE_CUTOFF = 1e-11  # of the largest; a Gram matrix resolves no less
_MOST_SVD_WORK = 1e9  # rows times columns times the lesser of the two
_MOST_WIDE_ROWS = 2500  # a design with more rows, and yet more columns, is not factorised


def row_space(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors (as rows) and eigenvalues of ``matrix' matrix``, without its null space."""
    count, length = matrix.shape
    if count <= 2 * length and matrix.size * min(count, length) <= _MOST_SVD_WORK:
        _, singular, vectors = svd(matrix)
        keep = singular > RANK_CUTOFF * singular.max()
        return vectors[keep], singular[keep] ** 2
    values, vectors = np.linalg.eigh(matrix.T @ matrix if count > length else matrix @ matrix.T)
    keep = values > _EIGENVALUE_CUTOFF * values.max()
    if count > length:
        return vectors.T[keep], values[keep]
    return (vectors[:, keep] / np.sqrt(values[keep])).T @ matrix, values[keep]


def can_factorise(predictors: Predictors) -> bool:
    return not _MOST_WIDE_ROWS < predictors.degrees < predictors.p


def suits_least_squares(degrees: int, rank: int) -> bool:
    return degrees - rank >= max(LEAST_SPARE_DEGREES, AMPLE_SPARE_SHARE * degrees)


class Whitener(Protocol):
    """A linear map that makes correlated errors independent, and takes the covariates to zero."""

    @property
    def variance(self) -> float:
        """The mean variance of the errors before the map, over that after it."""

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """Map each row, a vector over the user's rows."""

    def transpose(self, rows: np.ndarray) -> np.ndarray:
        """Apply the map's transpose to each row."""


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """Coordinates in which the errors are independent and ``X X'`` is diagonal.

    The last coordinate holds the length of whatever lies outside the columns of X. A design that
    is both wide and large keeps its rows as coordinates, and so has no background.

    Attributes:
        basis: (rank, rows), from a whitened vector to its coordinates; or None.
        columns: (p + 1, rank + 1), the coordinates of the predictors, at unit length.
        lengths: what whitening made of their lengths, by which they were divided.
        values: (rank + 1,), the eigenvalues, scaled to a mean of 1 over all degrees of freedom.
    """

    basis: np.ndarray | None
    whitener: Whitener | None
    columns: np.ndarray
    lengths: np.ndarray
    values: np.ndarray
    degrees: int

    @classmethod
    def of(cls, predictors: Predictors, whitener: Whitener | None = None) -> "Spectrum":
        columns = predictors.columns
        lengths = np.ones(len(columns))
        if whitener is not None:
            columns = whitener.apply(columns)
            lengths[:-1] = np.where(predictors.length > 0, np.linalg.norm(columns[:-1], axis=1), 1)
            columns /= lengths[:, None]
        degrees = predictors.degrees
        if not can_factorise(predictors):
            return cls(None, whitener, columns, lengths, np.zeros(columns.shape[1]), degrees)
        vectors, values = row_space(columns)
        return cls(
            basis=vectors,
            whitener=whitener,
            columns=np.pad(columns @ vectors.T, [(0, 0), (0, 1)]),
            lengths=lengths,
            values=np.append(values * degrees / values.sum(), 0),
            degrees=degrees,
        )

    @property
    def rank(self) -> int:
        return self.degrees if self.basis is None else len(self.basis)

    def coordinates(self, Y: np.ndarray) -> np.ndarray:
        """Those of each row of Y, which must be orthogonal to the covariates."""
        white = Y if self.whitener is None else self.whitener.apply(Y)
        if self.basis is None:
            return white
        within = white @ self.basis.T
        beyond = np.sum(white**2, axis=1) - np.sum(within**2, axis=1)
        return np.column_stack([within, np.sqrt(np.maximum(beyond, 0))])

    def contrasts(self, vectors: np.ndarray) -> np.ndarray:
        """The weights on the user's rows that give the products with these coordinate vectors."""
        if self.basis is not None:
            vectors = vectors[:, :-1] @ self.basis
        return vectors if self.whitener is None else self.whitener.transpose(vectors)
