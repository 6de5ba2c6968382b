"""The engine's tuned numbers. They decide what an estimate costs, and when it is trusted."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Attributes:
    rows: the points that one tail solves in a step.
    regions: the most regions in a proposal.
    directions: the most directions of a region.
    pool: the steps whose draws a trial region is fitted to.
    fitted_draws: the effective draws behind each fit. Fewer travel faster, with more noise.
    good_efficiency: the effective share of a step's draws at which a trial has succeeded.
    patience: the steps without progress after which a trial, or the search, gives up.
    negligible: the share of p below which a region does not count as progress.
    explorers: how many explorers in a row must miss, for the search to be complete.
    search_share: the most of the budget that the search may take.
    search_cost: about the solves of a search. A bootstrap that costs less is left to finish.
    defensive: the share of the draws that a proposal keeps for what it may have missed.
    least_efficiency: the effective share of the draws below which weights are too uneven to trust,
        if the search was not complete. After a complete search it may be ten times less.
    annealing_cost: about the least solves of an estimate by annealing.
    pace: the standard deviation of the change in log-weights at a step of the annealing pilot.
    wall_width: the width of the soft wall, in standard deviations of the noise.
    acceptance: the share of moves to accept, with a gradient. Without one it is half of that.
    families: the independent groups of particles, whose spread gives a run's error.
    gradient_steps: the conjugate-gradient steps for annealing, and for a region's directions.
    curve_span: how many times rarer than its own threshold a level may be, to share a proposal.
    safety: the share of the error asked for at which weighted sampling stops. An estimate that is
        low by chance tends to show a low error too, so the error is then divided by this.
    worst_error: the relative error above which an error bar is itself not to be trusted.
    """

    rows: int = 256
    regions: int = 16
    directions: int = 32
    pool: int = 8
    fitted_draws: int = 24
    good_efficiency: float = 0.15
    patience: int = 3
    negligible: float = 0.01
    explorers: int = 4000
    search_share: float = 0.7
    search_cost: int = 30_000
    defensive: float = 0.1
    least_efficiency: float = 0.04
    annealing_cost: int = 60_000
    pace: float = 0.25
    wall_width: float = 0.75
    acceptance: float = 0.75
    families: int = 64
    gradient_steps: tuple[int, int] = (4, 200)
    curve_span: float = 20.0
    safety: float = 0.9
    worst_error: float = 0.2


TUNING = Tuning()
