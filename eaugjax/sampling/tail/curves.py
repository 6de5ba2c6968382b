"""The tails at an event's lower thresholds, from one mixture of laws of the noise's lengths."""

import math

import numpy as np

from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail.estimate import Estimate, WeightSums
from eaugjax.sampling.tail.event import reaches
from eaugjax.sampling.tail.lengths import (
    ENOUGH,
    LEAST_EFFICIENCY,
    LengthLaw,
    Lengths,
    laws_from,
    widened,
)
from eaugjax.sampling.tail.probes import uncontested

_NAME = "importance sampling"
_FIRST_SHARE = 0.15  # of the draws that each law would need alone, since neighbours help it
_MOST_LAWS = 20  # more overlap each other, and excuse no smaller share of effective draws
_MOST_TURN = 2**16
_GROWTH = 0.25  # of the sample in each turn
_MOST_ROUGH = 0.25  # share of the thresholds, which then cost less in a mixture of their own


def _estimate(sums: WeightSums, laws: int) -> Estimate:
    """At a threshold for which one of so many laws was fitted. Heavy weights give no error."""
    found = sums.average(_NAME)
    efficiency = max(found.effective_draws, 1) / sums.count * min(laws, _MOST_LAWS)
    if efficiency < LEAST_EFFICIENCY:
        return found._replace(relative_error=math.inf)
    return widened(found, efficiency)


def _sample(
    lengths: Lengths, laws: dict[float, LengthLaw], aim: float, rng: np.random.Generator
) -> tuple[dict[float, Estimate], dict[float, LengthLaw]]:
    """From the mixture of these laws, until most of their thresholds have reached the aim.

    The laws are fitted again after each turn, and returned too. A draw is weighed by the mixture
    that made it, so that adds no bias.
    """
    turns = []
    sums = dict.fromkeys(laws, WeightSums())
    found = {threshold: own.average(_NAME) for threshold, own in sums.items()}
    size = max(_FIRST_SHARE * min(len(laws), _MOST_LAWS), 1) / ENOUGH / aim**2
    total = 0
    while (count := min(int(size), lengths.event.left, _MOST_TURN)) > 0:
        drawn = lengths.draw(list(laws.values())[::-1], count, rng)
        total += count
        for threshold in laws:
            inside = reaches(drawn.values, threshold)
            sums[threshold] = sums[threshold].plus(drawn.log_weights[inside], count)
            found[threshold] = _estimate(sums[threshold], len(laws))
        turns.append(drawn)
        laws = laws | laws_from(turns, laws)
        if len(_rough(found, aim)) <= _MOST_ROUGH * len(laws):
            break
        size = _GROWTH * total
    return found, laws


def _rough(found: dict[float, Estimate], aim: float) -> list[float]:
    """The thresholds that more draws would bring to the aim."""
    return [threshold for threshold, own in found.items() if aim < own.relative_error < math.inf]


def lower_tails(lengths: Lengths, farthest: LengthLaw, aim: float) -> dict[float, Estimate]:
    """By threshold, for those that the shared draws can serve.

    The few that stay rough start again, with a mixture of their own laws alone.
    """
    event = lengths.event
    laws = lengths.fit_lower(farthest)
    if not laws:
        return {}
    rng = event.random(TailStream.LOWER, 1)
    found, laws = _sample(lengths, laws, aim, rng)
    while event.left > 0 and (rough := _rough(found, aim)):
        again, better = _sample(lengths, {at: laws[at] for at in rough}, aim, rng)
        found |= again
        laws |= better
    return uncontested(event, found, lengths.basis)
