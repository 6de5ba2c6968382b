"""Naming the groups that explain a set's signal away."""

import functools

import numpy as np

from eaugjax._base.errors import listing
from eaugjax._base.linalg import column_basis
from eaugjax.inference.data.predictors import RANK_CUTOFF, Predictors
from eaugjax.inference.statistics import notes
from eaugjax.inference.statistics.notes import Note

_RIVAL_SHARE = 0.25  # of the set's fitted effect that a group must explain, beyond chance
_MOST_NAMED = 3
_COPY_CANDIDATES = 3  # columns most like the set's first, whose groups might span it
_KEPT_BASES = 128
_RIDGE = 0.02  # for each column, in fitting the set's own effect


class Rivals:
    """Keeps what depends on the design alone, for the next response."""

    def __init__(self, predictors: Predictors):
        self._predictors = predictors
        self._copies: dict[bytes, Note | None] = {}
        self._basis = functools.lru_cache(_KEPT_BASES)(self._find_basis)
        self._grams: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self._overlaps: dict[tuple[bytes, int], np.ndarray] = {}

    def _basis_beyond(self, group: int, columns: np.ndarray) -> np.ndarray:
        """An orthonormal basis of the group's columns that are not among ``columns``."""
        predictors = self._predictors
        members = np.setdiff1d(predictors.groups.members[group], columns, assume_unique=True)
        return self._basis(tuple(members.tolist()))

    def _find_basis(self, columns: tuple[int, ...]) -> np.ndarray:
        block = self._predictors.columns[list(columns)].T
        return column_basis(block, RANK_CUTOFF)[0] if columns else block

    def copy_note(self, columns: np.ndarray) -> Note | None:
        """The note of a set whose columns all lie within the span of one other group."""
        if columns.tobytes() not in self._copies:
            self._copies[columns.tobytes()] = self._find_copy(columns)
        return self._copies[columns.tobytes()]

    def _find_copy(self, columns: np.ndarray) -> Note | None:
        predictors = self._predictors
        own = predictors.columns[columns[predictors.length[columns] > 0]]
        if len(own) == 0:
            return None
        likeness = np.abs(predictors.columns @ own[0])[:-1]
        likeness[columns] = 0
        groups = predictors.groups
        for group in dict.fromkeys(groups.codes[np.argsort(-likeness)[:_COPY_CANDIDATES]].tolist()):
            if len(groups.members[group]) < predictors.degrees:
                basis = self._basis_beyond(group, columns)
                if np.abs(own - own @ basis @ basis.T).max() < RANK_CUTOFF:
                    return Note(notes.COPY, str(groups.labels[group]))
        return None

    def _overlap(self, columns: np.ndarray, group: int) -> np.ndarray:
        """The products of a set's columns with the basis of another group."""
        key = (columns.tobytes(), group)
        if key not in self._overlaps:
            self._overlaps[key] = self._predictors.columns[columns] @ self._basis_beyond(
                group, columns
            )
        return self._overlaps[key]

    def _ridge(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The set's Gram matrix, and the inverse that fits its effect."""
        if columns.tobytes() not in self._grams:
            own = self._predictors.columns[columns]
            gram = own @ own.T
            inverse = np.linalg.inv(gram + _RIDGE * len(own) * np.eye(len(own)))
            self._grams[columns.tobytes()] = gram, inverse
        return self._grams[columns.tobytes()]

    def rival_note(self, y: np.ndarray, columns: np.ndarray, others: list[int]) -> Note | None:
        """The note of a set that is strong on its own but not beside the groups ``others``.

        None if no one group stands in for it, as when it only reflects many distant effects.
        """
        predictors = self._predictors
        groups = predictors.groups
        gram, inverse = self._ridge(columns)
        effect = inverse @ (predictors.columns[columns] @ y)
        square = effect @ gram @ effect
        shares = {}
        for group in others:
            if group == len(groups.labels):  # an effect that is spread over no one group
                continue
            along = effect @ self._overlap(columns, group)
            chance = len(along) / predictors.degrees
            if chance < 1:
                shares[group] = (along @ along / square - chance) / (1 - chance)
        rivals = sorted((g for g in shares if shares[g] > _RIVAL_SHARE), key=lambda g: -shares[g])
        if not rivals:
            return None
        return Note(notes.STRONG_ALONE, listing(groups.labels[g] for g in rivals[:_MOST_NAMED]))
