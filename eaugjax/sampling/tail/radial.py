"""Importance sampling of the noise's lengths, for events that are round in a few directions."""

import functools

from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail import annealing
from eaugjax.sampling.tail.curves import lower_tails
from eaugjax.sampling.tail.estimate import Estimate, TailDraws, WeightSums, gathered
from eaugjax.sampling.tail.lengths import LEAST_EFFICIENCY, LengthLaw, Lengths, widened
from eaugjax.sampling.tail.method import growth
from eaugjax.sampling.tail.survey import Survey

_NAME = "importance sampling"

_PROMISING = 1.5 * LEAST_EFFICIENCY
_FIRST_SHARE = 0.6  # of the draws that the aim is expected to need
_FINEST_AIM = 0.01
_TURN_ENTRIES = 2**23
_MOST_TURN = 2**16
_MARGIN = 1.1
_MOST_SHORTFALL = 1.5


class RadialSampling:
    """Samples afresh from the fitted law, and hands over if the weights turn out heavy."""

    def __init__(self, lengths: Lengths, law: LengthLaw, least_turn: int):
        self._lengths = lengths
        self._event = lengths.event
        self._law = law
        self._least_turn = least_turn
        self._sums = WeightSums()
        self._draws: TailDraws | None = None

    def first_estimate(self) -> Estimate:
        return self._sums.average(_NAME)

    def next_size(self, found: Estimate, aim: float) -> int:
        if self._sums.count:
            size = self._sums.count * growth(found, aim, _MOST_SHORTFALL, _MARGIN)
        else:
            efficiency = max(self._law.efficiency, LEAST_EFFICIENCY)
            size = _FIRST_SHARE / efficiency / max(aim, _FINEST_AIM) ** 2
        most = max(_TURN_ENTRIES // self._event.dimension, self._least_turn)
        return int(min(max(size, self._least_turn), self._event.left, most, _MOST_TURN))

    def extend(self, turn: int, size: int) -> Estimate | None:
        draw = functools.partial(self._draw, turn, size)
        self._sums = self._event.once(f"radial{turn}", WeightSums, draw)
        found = self._sums.average(_NAME)
        efficiency = max(found.effective_draws, 1) / self._sums.count
        if efficiency < LEAST_EFFICIENCY and self._event.left >= annealing.LEAST_BUDGET:
            return None
        return widened(found, efficiency)._replace(draws=self._draws)

    def lower_tails(self, farthest: Estimate, aim: float) -> dict[float, Estimate]:
        return lower_tails(self._lengths, self._law, aim)

    def _draw(self, turn: int, size: int) -> WeightSums:
        rng = self._event.random(TailStream.LENGTHS, turn)
        drawn = self._lengths.draw([self._law], size, rng)
        inside = self._event.holds(drawn.values)
        log_weights = drawn.log_weights[inside]
        if drawn.z is not None:
            self._draws = gathered(self._draws, TailDraws.independent(drawn.z[inside], log_weights))
        return self._sums.plus(log_weights, size)


def prepare(survey: Survey) -> RadialSampling | None:
    event = survey.event
    focus = survey.focus
    if focus is None or not focus.reached or not event.gaussian:
        return None
    # A narrow spike of such an event can hold much of its chance, and uniform directions miss it.
    lopsided = survey.known is None and survey.exploration.lopsided
    if lopsided and event.left >= annealing.LEAST_BUDGET:
        return None
    lengths = Lengths(event, focus.known.basis, focus.known.columns, focus.known.at_design_point)
    size = survey.search_size()
    fit = functools.partial(lengths.fit, focus.factor, focus.known.ratio, size, event.left // 3)
    law = event.once("shape", LengthLaw, fit)
    last_resort = law.efficiency > 0 and event.left < annealing.LEAST_BUDGET
    if last_resort or law.efficiency >= _PROMISING:
        return RadialSampling(lengths, law, size)
    return None
