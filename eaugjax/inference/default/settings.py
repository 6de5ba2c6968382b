"""The default test's tuned numbers: its prior, and what bounds its work."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Attributes:
    further_effect: the prior chance of one more effect, however many there are already.
    any_background: the prior chance of a background, which is about that of a given effect.
    worth_adding: the posterior odds from which an effect enters the model.
    worth_allowing_for: the posterior chance from which the p-values allow for a further effect.
    log_worth_restarting: the mass of a background alone, over the best mode's, from which the
        search starts again from that background.
    pooling: the factor on a harmonic mean of p-values, which is exact only in the far tail.
    most_share: of the family-wise level, for the model's claims. Its prior may not fit the study.
    rival: the correlation with an effect, in standard errors, from which a column is its rival.
    neighbour: likewise, from which a column may be part of its shadow.
    neighbours: the most columns in a shadow.
    ridge: in imitating an effect, which spreads the imitation over many neighbours.
    scatter: the variance of a shadow's effects about that imitation, over the imitation's own.
    shape_cost: the share of what a piece pays for the shape of its effect that a shadow pays too.
    """

    further_effect: float = 0.5
    any_background: float = 0.002
    worth_adding: float = 0.25
    worth_allowing_for: float = 0.02
    log_worth_restarting: float = -10.0
    pooling: float = 1.5
    most_share: float = 2 / 3
    rival: float = 3.0
    neighbour: float = 2.0
    neighbours: int = 64
    ridge: float = 0.1
    scatter: float = 0.1
    shape_cost: float = 0.5


TUNING = Tuning()
