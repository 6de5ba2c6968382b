"""Subjects: rows with the same label share a random effect. Nothing here is n by n."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd

from eaugjax._base.checks import TableLike
from eaugjax._base.errors import InputError, warn
from eaugjax._base.linalg import column_basis
from eaugjax._base.precision import AnyArray, traced
from eaugjax.inference.data.predictors import Predictors, Rotation, check_row_order
from eaugjax.inference.statistics.reml import ANY_SHARES, RandomEffect


def read_subjects(subjects: TableLike | None, X: TableLike, rows: int) -> np.ndarray | None:
    """A checked ``subjects`` argument, as a number from 0 for each row's subject."""
    if subjects is None:
        return None
    check_row_order(subjects, X, "subjects")
    labels = np.asarray(subjects)
    if labels.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"subjects has shape {labels.shape}. Give one label for each of X's {rows} rows."
        )
    codes = pd.factorize(labels.ravel())[0]
    if (codes < 0).any():
        raise InputError(f"subjects has no label for row {codes.argmin()}. Give every row one.")
    count = codes.max() + 1
    if count == 1:
        raise InputError("subjects gives all rows the same label. Leave it out.")
    if count == rows:
        warn("No two rows have the same label in subjects, so the rows are taken as independent.")
        return None
    return codes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Reflections:
    """Within each subject, one reflection moves the rows' sum to the first row."""

    codes: np.ndarray
    mirror: np.ndarray

    def apply(self, rows: np.ndarray) -> np.ndarray:
        terms = rows * self.mirror[None]
        sums: AnyArray
        if traced(rows):
            sums = jax.ops.segment_sum(terms.T, self.codes, len(self.codes)).T
        else:
            sums = np.zeros(rows.shape)
            for total, row in zip(sums, terms, strict=True):
                total[:] = np.bincount(self.codes, row, len(row))
        return rows - 2 * sums[:, self.codes] * self.mirror[None]

    transpose = apply


class Subjects:
    """From a number for each row's subject."""

    def __init__(self, predictors: Predictors, codes: np.ndarray):
        self._predictors = predictors
        _, first, counts = np.unique(codes, return_index=True, return_counts=True)
        self.count = len(counts)
        mirror = counts[codes] ** -0.5
        mirror[first] += 1
        mirror /= np.sqrt(np.bincount(codes, mirror**2))[codes]
        self._reflections = _Reflections(codes, mirror)
        self.values = np.zeros(len(codes))  # of the matrix that is 1 for rows of the same subject
        self.values[first] = counts

    @functools.cached_property
    def effect(self) -> RandomEffect:
        predictors = self._predictors
        covariates = predictors.covariates.T
        return RandomEffect(predictors, self._reflections, self.values, covariates, ANY_SHARES)

    def whitener(self, share: float) -> "SubjectWhitener":
        """For the subjects' share of the variance, which is the correlation within a subject."""
        deviations = np.sqrt(1 + share / (1 - share) * self.values)
        covariates = self._reflections.apply(self._predictors.covariates.T) / deviations
        log_determinant = (
            2 * np.log(deviations).sum() + np.linalg.slogdet(covariates @ covariates.T)[1]
        )
        rotation = Rotation.away_from(column_basis(covariates.T)[0])
        return SubjectWhitener(
            self._reflections, deviations, rotation, 1 / (1 - share), log_determinant
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SubjectWhitener:
    """``log_determinant`` is that of the errors' covariance beyond the covariates."""

    reflections: _Reflections
    deviations: np.ndarray
    rotation: Rotation
    variance: float
    log_determinant: float

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self.rotation((self.reflections.apply(rows) / self.deviations[None]).T).T

    def transpose(self, rows: np.ndarray) -> np.ndarray:
        return self.reflections.apply(self.rotation.undo(rows.T).T / self.deviations[None])
