"""Naming the groups that explain a set's signal away."""

import functools

import numpy as np

from eaugjax._base.errors import listing
from eaugjax._base.linalg import column_basis
from eaugjax.inference.data.predictors import RANK_CUTOFF, Predictors
from eaugjax.inference.default.effects import Effect
from eaugjax.inference.default.sets import SetTable
from eaugjax.inference.statistics import notes
from eaugjax.inference.statistics.notes import Note

_RIVAL_SHARE = 0.25  # of the log p-value of an effect, that a set which tags it has
_COPY_SHARE = 0.98  # likewise, from which the set may be a copy
_MOST_NAMED = 3
_WORTH_NAMING = 0.02  # of the odds of all rivals
_SHARE_DIGITS = 3
_COPY_CANDIDATES = 3  # columns most like the set's first, whose groups might span it
_KEPT_BASES = 128


class Rivals:
    """Keeps what depends on the design alone, for the next response."""

    def __init__(self, predictors: Predictors):
        self._predictors = predictors
        self._copies: dict[bytes, Note | None] = {}
        self._basis = functools.lru_cache(_KEPT_BASES)(self._find_basis)

    def _basis_beyond(self, group: int, columns: np.ndarray) -> np.ndarray:
        """An orthonormal basis of the group's columns that are not among ``columns``."""
        predictors = self._predictors
        members = np.setdiff1d(predictors.groups.members[group], columns, assume_unique=True)
        return self._basis(tuple(members.tolist()))

    def _find_basis(self, columns: tuple[int, ...]) -> np.ndarray:
        block = self._predictors.columns[list(columns)].T
        return column_basis(block, RANK_CUTOFF)[0] if columns else block

    def _copy_among(self, columns: np.ndarray, suspects: list[int]) -> Note | None:
        """The note of a set whose columns all lie within the span of one of these groups."""
        predictors = self._predictors
        groups = predictors.groups
        own = predictors.columns[columns[predictors.length[columns] > 0]]
        for group in suspects if len(own) else ():
            if len(groups.members[group]) < predictors.degrees:
                basis = self._basis_beyond(group, columns)
                if np.abs(own - own @ basis @ basis.T).max() < RANK_CUTOFF:
                    return Note(notes.COPY, str(groups.labels[group]))
        return None

    def copy_note(self, columns: np.ndarray) -> Note | None:
        """The note of a set that is a copy of any other group."""
        if columns.tobytes() not in self._copies:
            predictors = self._predictors
            first = int(columns[np.argmax(predictors.length[columns] > 0)])
            likeness = np.abs(predictors.columns @ predictors.columns[first])[:-1]
            likeness[columns] = 0
            suspects = predictors.groups.codes[np.argsort(-likeness)[:_COPY_CANDIDATES]]
            self._copies[columns.tobytes()] = self._copy_among(columns, suspects.tolist())
        return self._copies[columns.tobytes()]

    def _in_its_place(self, effect: Effect, columns: np.ndarray) -> list[int]:
        """The likeliest groups for an effect, outside these columns."""
        codes = self._predictors.groups.codes
        is_barred = np.zeros(len(codes), bool)
        is_barred[columns] = True
        if not is_barred[effect.columns].any():
            return np.unique(codes[effect.columns]).tolist()
        odds = effect.group_odds.copy()
        odds[codes[columns]] = 0
        shadow = effect.shadow(is_barred)
        if shadow.leader >= 0:
            odds[codes[shadow.leader]] += effect.relative_odds(shadow)
        # Copies are equally likely but for rounding, which must not decide their order.
        shares = np.round(odds / max(odds.sum(), np.finfo(float).tiny), _SHARE_DIGITS)
        likeliest = np.argsort(-shares, kind="stable")[:_MOST_NAMED]
        return likeliest[shares[likeliest] > _WORTH_NAMING].tolist()

    def notes(self, effects: list[Effect], sets: SetTable, rows: np.ndarray) -> dict[int, Note]:
        """For the sets in these rows, which are strong on their own but not beside the effects.

        A set has none if no one group stands in for it, as when it reflects many distant effects.
        """
        if not effects or len(rows) == 0:
            return {}
        shares = np.array([sets.log_p(own.log_p)[rows] / own.log_p.min() for own in effects])
        labels = self._predictors.groups.labels
        found = {}
        for row, own in zip(rows.tolist(), shares.T, strict=True):
            columns = sets.sets[row].columns
            tagged = [effects[k] for k in np.argsort(-own) if own[k] > _RIVAL_SHARE]
            each = (self._in_its_place(effect, columns) for effect in tagged)
            rivals = list(dict.fromkeys(group for some in each for group in some))[:_MOST_NAMED]
            copy = self._copy_among(columns, rivals) if own.max() > _COPY_SHARE else None
            if rivals:
                found[row] = copy or Note(notes.STRONG_ALONE, listing(labels[k] for k in rivals))
        return found
