"""The columns in the eigenbasis of ``X X'``, where a background of small effects is diagonal."""

import dataclasses
from typing import Protocol

import jax
import numpy as np

from eaugjax._base.linalg import svd
from eaugjax._base.memory import require_memory
from eaugjax._base.precision import array_module
from eaugjax.inference.data.predictors import RANK_CUTOFF, Predictors
from eaugjax.inference.data.streamed import (
    PRODUCT_CELLS,
    Columns,
    LinearMap,
    StreamedColumns,
    blocks_of,
    gram_of_columns,
    gram_of_coordinates,
    mapped,
)
from eaugjax.inference.data.table import runs

LEAST_SPARE_DEGREES = 3
AMPLE_SPARE_SHARE = 0.25  # of the degrees of freedom, for least squares to be a good test
_EIGENVALUE_CUTOFF = 1e-11  # of the largest; a Gram matrix resolves no less
WELL_RESOLVED = 1e-6  # likewise, from which it gives an eigenvalue to ten digits
_MOST_SVD_WORK = 1e9  # rows times columns times the lesser of the two
_GRAM_COPIES = 6  # that its factorisation holds at once
_MOST_WIDE_WORK = 1e12  # the squared rows times the columns, of a wide design that is factorised
_MOST_WIDE_ROWS = 5000


def _is_doubtful(values: np.ndarray) -> bool:
    """Whether any of a Gram matrix's eigenvalues is too inexact to use, yet too large to drop."""
    shares = values / max(values[-1], np.finfo(float).tiny)
    return bool(np.any((shares > RANK_CUTOFF**2 / 4) & (shares < WELL_RESOLVED)))


def _suits_svd(matrix: np.ndarray) -> bool:
    count, length = matrix.shape
    return count <= 2 * length and matrix.size * min(count, length) <= _MOST_SVD_WORK


def row_space(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors (as rows) and eigenvalues of ``matrix' matrix``, without its null space."""
    count, length = matrix.shape
    if _suits_svd(matrix):
        _, singular, vectors = svd(matrix)
        keep = singular > RANK_CUTOFF * singular.max()
        return vectors[keep], singular[keep] ** 2
    if count > length:
        return _eigenpairs(matrix.T @ matrix)
    vectors, values = _eigenpairs(matrix @ matrix.T)
    return (vectors / np.sqrt(values)[:, None]) @ matrix, values


def can_factorise(predictors: Predictors) -> bool:
    rows, p = predictors.degrees, predictors.p
    return rows >= p or (rows <= _MOST_WIDE_ROWS and rows**2 * p <= _MOST_WIDE_WORK)


def suits_least_squares(degrees: int, rank: int) -> bool:
    return degrees - rank >= max(LEAST_SPARE_DEGREES, AMPLE_SPARE_SHARE * degrees)


class Whitener(LinearMap, Protocol):
    """A linear map that makes correlated errors independent, and takes the covariates to zero."""

    @property
    def variance(self) -> float:
        """The mean variance of the errors before the map, over that after it."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Basis:
    """Orthonormal rows ``mix @ vectors``, and a last coordinate of 0. No mix is the identity."""

    vectors: Columns
    mix: np.ndarray | None = None

    def apply(self, rows: np.ndarray) -> np.ndarray:
        if self.mix is None:
            within = rows @ self.vectors[:].T
        else:
            within = (self.vectors @ rows.T).T @ self.mix.T
        return array_module(rows).pad(within, [(0, 0), (0, 1)])

    def transpose(self, rows: np.ndarray) -> np.ndarray:
        if self.mix is None:
            return rows[:, :-1] @ self.vectors[:]
        weights = rows[:, :-1] @ self.mix
        parts = runs(len(self.vectors), self.vectors.shape[1], PRODUCT_CELLS)
        total = np.zeros((len(rows), self.vectors.shape[1]))
        for some in parts:
            total += weights[:, some] @ self.vectors[some]
        return total


def _eigenpairs(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(gram)
    keep = values > _EIGENVALUE_CUTOFF * values.max()
    return vectors.T[keep], values[keep]


def _quick_row_space(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``row_space`` from a Gram matrix, unless that leaves the rank or a direction in doubt."""
    wide = len(matrix) > matrix.shape[1]
    values, vectors = np.linalg.eigh(matrix.T @ matrix if wide else matrix @ matrix.T)
    if _is_doubtful(values) and _suits_svd(matrix):
        return row_space(matrix)
    keep = values > _EIGENVALUE_CUTOFF * values[-1]
    vectors = vectors.T[keep]
    return vectors if wide else vectors @ matrix / np.sqrt(values[keep, None]), values[keep]


def _factorise(columns: Columns) -> tuple[_Basis, Columns, np.ndarray]:
    """The eigenvectors of ``X X'``, the columns' coordinates, and the eigenvalues."""
    if isinstance(columns, np.ndarray):
        vectors, values = _quick_row_space(columns)
    elif len(columns) > columns.shape[1]:
        vectors, values = _eigenpairs(gram_of_coordinates(columns))
    else:  # so that nothing has as many cells as X
        require_memory(_GRAM_COPIES * 8 * len(columns) ** 2, "Least squares on this design")
        vectors, values = _eigenpairs(gram_of_columns(columns))
        roots = np.sqrt(values)[:, None]
        coordinates = np.pad((vectors * roots).T, [(0, 0), (0, 1)])
        coordinates[columns.scales == 0] = 0
        return _Basis(columns, vectors / roots), coordinates, values
    basis = _Basis(vectors)
    return basis, mapped(columns, basis), values


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """Coordinates in which the errors are independent and ``X X'`` is diagonal.

    The last coordinate holds the length of whatever lies outside the columns of X. A design that
    is both wide and large keeps its rows as coordinates.

    Attributes:
        basis: from a whitened vector to its coordinates; or None.
        columns: (p + 1, rank + 1), the coordinates of the predictors, at unit length.
        lengths: what whitening made of their lengths, by which they were divided.
        values: (rank + 1,), the eigenvalues, scaled to a mean of 1 over all degrees of freedom.
    """

    basis: LinearMap | None
    whitener: Whitener | None
    columns: Columns
    lengths: np.ndarray
    values: np.ndarray
    degrees: int

    @classmethod
    def of(cls, predictors: Predictors, whitener: Whitener | None = None) -> "Spectrum":
        columns = predictors.columns
        lengths = np.ones(len(columns))
        if whitener is not None:
            columns = mapped(columns, whitener)
            norms = np.concatenate([np.linalg.norm(block, axis=1) for block in blocks_of(columns)])
            lengths[:-1] = np.where(predictors.length > 0, norms[:-1], 1)
            columns = columns / lengths[:, None]
        degrees = predictors.degrees
        if not can_factorise(predictors):
            return cls(None, whitener, columns, lengths, np.zeros(columns.shape[1]), degrees)
        basis, coordinates, values = _factorise(columns)
        return cls(
            basis=basis,
            whitener=whitener,
            columns=coordinates,
            lengths=lengths,
            values=np.append(values * degrees / values.sum(), 0),
            degrees=degrees,
        )

    @property
    def rank(self) -> int:
        return self.degrees if self.basis is None else len(self.values) - 1

    @property
    def quick_columns(self) -> Columns:
        """They have the same products with each other. Streamed ones skip the change of basis."""
        columns = self.columns
        if self.basis is None or isinstance(columns, np.ndarray):
            return columns
        return StreamedColumns(columns.table, columns.maps[:-1], columns.scales)

    def coordinates(self, Y: np.ndarray) -> np.ndarray:
        """Those of each row of Y, which must be orthogonal to the covariates."""
        white = Y if self.whitener is None else self.whitener.apply(Y)
        if self.basis is None:
            return white
        within = self.basis.apply(white)
        beyond = np.sum(white**2, axis=1) - np.sum(within**2, axis=1)
        within[:, -1] = np.sqrt(np.maximum(beyond, 0))
        return within

    def contrasts(self, vectors: np.ndarray) -> np.ndarray:
        """The weights on the user's rows that give the products with these coordinate vectors."""
        if self.basis is not None:
            vectors = self.basis.transpose(vectors)
        return vectors if self.whitener is None else self.whitener.transpose(vectors)
