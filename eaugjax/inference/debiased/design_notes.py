"""What the design alone says against a de-biased estimate."""

from eaugjax._base.errors import listing
from eaugjax.inference.debiased.scores import Scores
from eaugjax.inference.statistics import notes
from eaugjax.inference.statistics.notes import Note

_LITTLE_KEPT = 0.1  # of a set's variation that its scores see


def design_notes(scores: Scores, index: int) -> list[Note]:
    """Those of the set at this position."""
    design = scores.design
    score = scores.items[index]
    if score.rank == 0:
        return [Note(notes.CONSTANT)]

    def names(groups: tuple[int, ...]) -> str:
        return listing(design.groups.labels[g] for g in groups) if groups else "the other columns"

    found = []
    if score.Q.shape[1] == 0:
        found.append(Note(notes.COPY, names(score.rivals)))
    elif score.kept < _LITTLE_KEPT and score.rivals:
        found.append(Note(notes.LITTLE_POWER, names(score.rivals)))
    elif score.copied:
        found.append(Note(notes.PARTLY_A_COPY, names(score.copied)))
    if design.split & set(design.groups.codes[score.columns].tolist()):
        found.append(Note(notes.TOO_WIDE))
    return found
