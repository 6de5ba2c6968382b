"""The plain bootstrap, for events that are common, or where nothing better can be done."""

import functools

import numpy as np

from eaugjax._base.streams import TailStream, derive
from eaugjax.runtime.jobs import Job
from eaugjax.sampling.draws import Source, draw_responses
from eaugjax.sampling.statistic import measure
from eaugjax.sampling.tail.estimate import Estimate, TailDraws, WeightSums, gathered
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.method import growth, sample_until
from eaugjax.sampling.tail.survey import Survey

_LEAST_BUDGET = 2000  # with less, adaptation would eat it all
_FIRST_LOOK = 2048  # draws that show whether the event is common,
_LOOKS_PER_BUDGET = 20  # or fewer, so that the budget would pay for this many looks
_LEAST_HITS = 8  # in the first look, for its estimate of the cost to be of use
_FINEST_AIM = 0.04  # at which the costs are compared, since all methods scale alike beyond it
_MOST_COST = 30_000  # about what an adaptive method would spend
_LEAST_TURN = 1024
_MOST_TURN = 2**18  # so that a checkpoint is never far behind
_MARGIN = 1.1
_MOST_SHORTFALL = 3


class PlainBootstrap:
    def __init__(self, event: Event, first_size: int, stream: TailStream):
        self._event = event
        self._first_size = first_size
        self._stream = stream
        self._sums = WeightSums()
        self._draws: TailDraws | None = None
        source = event.runner.place(Source(event.law, derive(event.key, stream)))
        self._job = Job(draw_responses, source, measure, event.statistic)

    def first_estimate(self) -> Estimate:
        return self._sums.average("bootstrap")

    def next_size(self, found: Estimate, aim: float) -> int:
        size = self._first_size
        if self._sums.count:
            more = self._sums.count * growth(found, aim, _MOST_SHORTFALL, _MARGIN)
            size = max(_LEAST_TURN, int(more))
        return min(size, self._event.left, _MOST_TURN)

    def extend(self, turn: int, size: int) -> Estimate:
        stage = f"plain{self._stream:d}.{turn}"
        self._sums = self._event.once(stage, WeightSums, functools.partial(self._draw, size))
        return self._sums.average("bootstrap")._replace(draws=self._draws)

    def lower_tails(self, farthest: Estimate, aim: float) -> None:
        return None

    def _draw(self, size: int) -> WeightSums:
        event = self._event
        if event.keeps_draws and event.dimension:
            z = event.random(self._stream, self._sums.count).standard_normal(
                (size, event.dimension)
            )
            z = z[event.holds(event.values(z))]
            self._draws = gathered(self._draws, TailDraws.independent(z, np.zeros(len(z))))
            return self._sums.plus(np.zeros(len(z)), size)
        indices = self._sums.count + np.arange(size, dtype=np.uint32)
        hits = event.holds(event.runner.map(self._job, indices, event.start)).sum()
        return self._sums.plus(np.zeros(hits), size)


def prepare(survey: Survey) -> PlainBootstrap | None:
    event = survey.event
    if event.dimension == 0 or event.budget < _LEAST_BUDGET:
        return PlainBootstrap(event, _LEAST_TURN, TailStream.BOOTSTRAP)
    if survey.known is not None:
        return None
    size = min(_FIRST_LOOK, event.budget // _LOOKS_PER_BUDGET)
    look = sample_until(PlainBootstrap(event, size, TailStream.FIRST_LOOK), np.inf)
    assert look is not None
    cost = (np.exp(-look.log_p) - 1) / max(survey.aim, _FINEST_AIM) ** 2
    if look.effective_draws < _LEAST_HITS or cost > min(_MOST_COST, event.left / 2):
        return None
    return PlainBootstrap(event, max(_LEAST_TURN, int(_MARGIN * cost)), TailStream.BOOTSTRAP)
