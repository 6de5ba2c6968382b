"""Relatedness: errors with covariance ``sigma^2 (h K + (1 - h) I)``."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd

from eaugjax._base.checks import TableLike, as_array
from eaugjax._base.errors import InputError
from eaugjax.inference.data.predictors import Predictors, check_row_order
from eaugjax.inference.data.streamed import gram_of_coordinates
from eaugjax.inference.statistics.reml import ANY_SHARES, KINSHIP_SHARES, RandomEffect
from eaugjax.inference.statistics.spectrum import Whitener

_ASYMMETRY = 1e-4  # of the mean diagonal, which allows for the digits that files keep
# An eigenvalue, likewise. Estimates from incomplete genotypes go a little below 0.
MOST_NEGATIVE = 0.1


def read_kinship(kinship: TableLike | None, X: TableLike, rows: int) -> np.ndarray | str | None:
    """A checked ``kinship`` argument: None, "estimate" or a symmetric matrix."""
    if kinship is None:
        return None
    if isinstance(kinship, str):
        if kinship != "estimate":
            raise InputError(f"kinship must be an n by n matrix or 'estimate', not {kinship!r}.")
        return kinship
    check_row_order(kinship, X, "kinship")
    if isinstance(kinship, pd.DataFrame) and set(map(str, kinship)) == set(map(str, kinship.index)):
        kinship = kinship.rename(columns=str)[kinship.index.map(str)]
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class KinshipWhitener:
    """The errors have these ``variances`` along the kinship's eigenvectors."""

    vectors: np.ndarray
    variances: np.ndarray
    variance: float

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.vectors.T / self.variances[None] ** 0.5

    def transpose(self, rows: np.ndarray) -> np.ndarray:
        return rows / self.variances[None] ** 0.5 @ self.vectors


@dataclasses.dataclass(frozen=True, eq=False)
class Kinship:
    """The eigenvectors (degrees, rows) and eigenvalues of K, beyond the covariates.

    K is scaled to a mean diagonal of 1, so that h is a share of the variance. If the rows have
    another correlation, these are K's once that has been whitened, and ``other_variance`` is that
    whitener's.
    """

    predictors: Predictors
    vectors: np.ndarray
    values: np.ndarray
    other_variance: float

    @classmethod
    def of(
        cls, predictors: Predictors, given: np.ndarray | str, other: Whitener | None = None
    ) -> "Kinship":
        matrix = gram_of_coordinates(predictors.columns) if isinstance(given, str) else given
        unit = matrix.diagonal().mean()
        rotate = predictors.rotation
        inner = rotate(rotate(matrix).T) if other is None else other.apply(other.apply(matrix).T)
        values, vectors = np.linalg.eigh(inner)
        # The covariates may hide a negative direction, of which the constant one is the likeliest.
        lowest = min(values[0], matrix.diagonal().min(), matrix.sum() / len(matrix))
        if unit <= 0 or lowest < -MOST_NEGATIVE * unit:
            raise InputError(
                f"kinship is indefinite, not positive semi-definite: it has an eigenvalue of "
                f"{lowest:.3g} or less, beside a mean diagonal of {unit:.3g}. Give a covariance "
                "such as a genomic relationship matrix, not distances."
            )
        values = np.maximum(values / unit, 0)
        if other is None:
            return cls(predictors, rotate.undo(vectors).T, values, 1.0)
        return cls(predictors, other.transpose(vectors.T), values, other.variance)

    @functools.cached_property
    def effect(self) -> RandomEffect:
        predictors = self.predictors
        rotation = KinshipWhitener(self.vectors, np.ones(len(self.values)), 1.0)
        shares = KINSHIP_SHARES if self.other_variance == 1 else ANY_SHARES
        return RandomEffect(predictors, rotation, self.values, predictors.columns[:0], shares)

    def whitener(self, share: float) -> KinshipWhitener:
        """Takes the errors to independent ones, of the variance ``sigma^2 (1 - h)``."""
        added = share / (1 - share) * self.values
        return KinshipWhitener(self.vectors, 1 + added, self.other_variance + float(added.mean()))

    def directions(self, share: float) -> np.ndarray:
        """The eigenvectors, each times its SD over that of the independent errors."""
        return self.vectors * np.sqrt(share / (1 - share) * self.values)[:, None]
