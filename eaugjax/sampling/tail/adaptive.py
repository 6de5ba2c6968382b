"""The default method: the first of a list that suits the event.

Whatever is learnt while choosing is frozen, and the estimate comes from new draws.
"""

from collections.abc import Callable
from typing import NamedTuple

from eaugjax.sampling.tail import annealing, plain, radial
from eaugjax.sampling.tail.estimate import Estimate
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.method import TailMethod, sample_until
from eaugjax.sampling.tail.survey import KnownDirections, Survey

# The cheapest first. The last suits every event, and never hands over.
METHODS: tuple[Callable[[Survey], TailMethod | None], ...] = (
    plain.prepare,
    radial.prepare,
    annealing.prepare,
)
_SAFETY = 0.8  # aim below the error asked for, since the error is itself an estimate


class Adapted(NamedTuple):
    estimate: Estimate
    gradient: str  # whether the statistic's gradient was used, and if not, why


def adapt(event: Event, target: float, known: KnownDirections | None = None) -> Adapted:
    """Estimate to a relative error of ``target``; 0 spends the whole budget."""
    survey = Survey(event, _SAFETY * target, known)
    for prepare in METHODS:
        method = prepare(survey)
        found = None if method is None else sample_until(method, survey.aim)
        if found is not None:
            return Adapted(found, survey.gradient)
    raise AssertionError("The last method must give an estimate.")
