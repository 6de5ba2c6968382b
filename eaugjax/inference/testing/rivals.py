"""Naming the groups that explain a set's signal away."""

import numpy as np

from eaugjax._base.errors import listing
from eaugjax._base.linalg import column_basis
from eaugjax.inference.predictors import RANK_CUTOFF, Predictors
from eaugjax.inference.testing import notes
from eaugjax.inference.testing.notes import Note

_RIVAL_SHARE = 0.25  # of the set's fitted effect that a group must explain, beyond chance
_MOST_NAMED = 3
_COPY_CANDIDATES = 3  # columns most like the set's first, whose groups might span it
_RIDGE = 0.02  # for each column, in fitting the set's own effect


def copy_note(predictors: Predictors, columns: np.ndarray) -> Note | None:
    """The note of a set whose columns all lie within the span of one other group."""
    own = predictors.columns[columns[predictors.length[columns] > 0]]
    if len(own) == 0:
        return None
    likeness = np.abs(predictors.columns[:-1] @ own[0])
    likeness[columns] = 0
    groups = predictors.groups
    for group in dict.fromkeys(groups.codes[np.argsort(-likeness)[:_COPY_CANDIDATES]].tolist()):
        members = np.setdiff1d(groups.members[group], columns)
        if 0 < len(members) < predictors.degrees:
            basis = column_basis(predictors.columns[members].T, RANK_CUTOFF)[0]
            if np.abs(own - own @ basis @ basis.T).max() < RANK_CUTOFF:
                return Note(notes.COPY, str(groups.labels[group]))
    return None


def rival_note(
    predictors: Predictors, y: np.ndarray, columns: np.ndarray, others: np.ndarray
) -> Note | None:
    """The note of a set that is strong on its own but not beside the columns ``others``.

    None if no one group stands in for it, as when it only reflects many distant effects.
    """
    own = predictors.columns[columns]
    gram = own @ own.T + _RIDGE * len(own) * np.eye(len(own))
    effect = np.linalg.solve(gram, own @ y) @ own
    groups = predictors.groups
    shares = {}
    for group in np.unique(groups.codes[np.setdiff1d(others, columns)]).tolist():
        members = np.setdiff1d(groups.members[group], columns)
        basis = column_basis(predictors.columns[members].T, RANK_CUTOFF)[0]
        chance = basis.shape[1] / predictors.degrees
        if chance >= 1:
            continue
        shares[group] = (np.sum((effect @ basis) ** 2) / (effect @ effect) - chance) / (1 - chance)
    rivals = sorted((g for g in shares if shares[g] > _RIVAL_SHARE), key=lambda g: -shares[g])
    if not rivals:
        return None
    return Note(notes.STRONG_ALONE, listing(groups.labels[g] for g in rivals[:_MOST_NAMED]))
