"""The default method: the first of a list that suits the event.

Whatever is learnt while choosing is frozen, and the estimate comes from new draws.
"""

from collections.abc import Callable
from typing import NamedTuple

from eaugjax.sampling.tail import annealing, parts, plain, radial, smoothed
from eaugjax.sampling.tail.estimate import Estimate
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.method import TailMethod, sample_until
from eaugjax.sampling.tail.survey import KnownDirections, Survey

# For rare events, the cheapest first. The last suits every event, and never hands over.
METHODS: tuple[Callable[[Survey], TailMethod | None], ...] = (
    radial.prepare,
    smoothed.prepare,
    annealing.prepare,
)
_SAFETY = 0.9  # aim below the error asked for, since the error is itself an estimate
# Sampling stops when the estimated error is low, and with skewed weights a low error goes with a
# low estimate. On known tails, two plain errors cover the truth in 92% of runs and not in 95%.
_STOPPING_ALLOWANCE = 1.1  # on the error; the safety leaves room for it
_FORMAT_1_SAFETY = 0.8  # at which the stages in such a checkpoint stopped


class Adapted(NamedTuple):
    estimate: Estimate
    gradient: str  # whether the statistic's gradient was used, and if not, why


def _by_first_that_suits(survey: Survey) -> Estimate:
    for prepare in METHODS:
        method = prepare(survey)
        found = None if method is None else sample_until(method, survey.aim)
        if method is not None and found is not None:
            lower = method.lower_tails(found, survey.aim) if survey.event.lower else None
            return found._replace(lower=lower)
    raise AssertionError("The last method must give an estimate.")


def _allowing_for_the_stop(found: Estimate, target: float) -> Estimate:
    if found.lower is not None:
        lower = {at: _allowing_for_the_stop(own, target) for at, own in found.lower.items()}
        found = found._replace(lower=lower)
    if found.relative_error >= target:
        return found
    return found._replace(relative_error=min(_STOPPING_ALLOWANCE * found.relative_error, target))


def adapt(event: Event, target: float, known: KnownDirections | None = None) -> Adapted:
    """Estimate to a relative error of ``target``; 0 spends the whole budget."""
    safety = _FORMAT_1_SAFETY if event.in_format_1 else _SAFETY
    survey = Survey(event, safety * target, known)
    common = plain.prepare(survey)
    if common is None:
        found = parts.by_length(survey, _by_first_that_suits)
    else:
        found = sample_until(common, survey.aim)
    if found is None:
        found = parts.by_region(survey, _by_first_that_suits)
    if not event.in_format_1:
        found = _allowing_for_the_stop(found, target)
    return Adapted(found, survey.gradient)
