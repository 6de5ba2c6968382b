"""Importance sampling of the noise's lengths, for events that are round in a few directions."""

import functools
import itertools
import math

import numpy as np

from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail import annealing
from eaugjax.sampling.tail.estimate import Estimate, TailDraws, WeightSums, gathered
from eaugjax.sampling.tail.event import reaches
from eaugjax.sampling.tail.lengths import ENOUGH, LengthLaw, Lengths
from eaugjax.sampling.tail.method import growth
from eaugjax.sampling.tail.survey import Survey

_NAME = "importance sampling"

# Efficiency is the share of effective draws.
_LEAST_EFFICIENCY = 0.04  # below this, the event is not round and weights have heavy tails
_PROMISING = 1.5 * _LEAST_EFFICIENCY
_MOST_WIDENING = 1.5  # of the error, for skewed weights

_FIRST_SHARE = 0.6  # of the draws that the aim is expected to need
_FINEST_AIM = 0.01
_TURN_ENTRIES = 2**23
_MOST_TURN = 2**16
_MARGIN = 1.1
_MOST_SHORTFALL = 1.5
_NEIGHBOURS = 4  # about so many laws of a curve serve each threshold
_MOST_LAWS = 20  # more overlap each other, and excuse no smaller share of effective draws


def _widened(found: Estimate, efficiency: float) -> Estimate:
    """The less round the event, the more skewed the weights, and the more their variance hides."""
    skew = np.clip(ENOUGH / 2 / efficiency, 1, _MOST_WIDENING**2)
    return found._replace(relative_error=found.relative_error * skew**0.5)


def _of_one_law(sums: WeightSums, laws: int) -> Estimate:
    """The estimate at a threshold for which one of so many laws was fitted."""
    found = sums.average(_NAME)
    efficiency = max(found.effective_draws, 1) / sums.count * min(laws, _MOST_LAWS)
    if efficiency < _LEAST_EFFICIENCY:
        return found._replace(relative_error=math.inf)
    return _widened(found, efficiency)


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
            efficiency = max(self._law.efficiency, _LEAST_EFFICIENCY)
            size = _FIRST_SHARE / efficiency / max(aim, _FINEST_AIM) ** 2
        most = max(_TURN_ENTRIES // self._event.dimension, self._least_turn)
        return int(min(max(size, self._least_turn), self._event.left, most, _MOST_TURN))

    def extend(self, turn: int, size: int) -> Estimate | None:
        draw = functools.partial(self._draw, turn, size)
        self._sums = self._event.once(f"radial{turn}", WeightSums, draw)
        found = self._sums.average(_NAME)
        efficiency = max(found.effective_draws, 1) / self._sums.count
        if efficiency < _LEAST_EFFICIENCY and self._event.left >= annealing.LEAST_BUDGET:
            return None
        return _widened(found, efficiency)._replace(draws=self._draws)

    def lower_tails(self, aim: float) -> list[Estimate]:
        """From one mixture of laws along the way. A threshold with heavy weights gets no error."""
        event = self._event
        if len(event.lower) == 0:
            return []
        laws = self._lengths.fit_lower(self._law)
        sums = [WeightSums()] * len(event.lower)
        found = [own.average(_NAME) for own in sums]
        size = _FIRST_SHARE * min(len(laws), _MOST_LAWS) / ENOUGH / aim**2 / _NEIGHBOURS
        for turn in itertools.count(1):
            size = min(int(size), event.left, _MOST_TURN)
            if size <= 0:
                break
            drawn = self._lengths.draw(laws, size, event.random(TailStream.LOWER, turn))
            sums = [
                own.plus(drawn.log_weights[reaches(drawn.values, threshold)], size)
                for own, threshold in zip(sums, event.lower, strict=True)
            ]
            found = [_of_one_law(own, len(laws)) for own in sums]
            rough = [own for own in found if aim < own.relative_error < math.inf]
            more = max((growth(own, aim, _MOST_SHORTFALL, _MARGIN) for own in rough), default=0)
            size = sums[0].count * more
        return found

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
