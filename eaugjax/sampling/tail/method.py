"""What a tail method is, and the one loop that runs any of them."""

import itertools
from typing import Protocol

from eaugjax.sampling.tail.estimate import Estimate


class TailMethod(Protocol):
    """A way to estimate one event, whose tuning is done and frozen.

    Its module has a function ``prepare(survey)``, which returns the method, or None if it does not
    suit the event. ``adaptive.METHODS`` lists those functions.
    """

    def first_estimate(self) -> Estimate:
        """What is known before any sampling: a bound, with an infinite error."""

    def next_size(self, found: Estimate, aim: float) -> int:
        """How much more to sample, in the method's own units; 0 if the budget allows nothing."""

    def extend(self, turn: int, size: int) -> Estimate | None:
        """Sample more, and estimate from all turns so far. None hands over to the next method."""

    def lower_tails(self, farthest: Estimate, aim: float) -> dict[float, Estimate] | None:
        """Once sampling has ended: estimates at the event's lower thresholds, if it has a way."""


def sample_until(method: TailMethod, aim: float) -> Estimate | None:
    """Sample until the relative error is at most ``aim``; with an aim of 0, to the budget's end."""
    found = method.first_estimate()
    for turn in itertools.count():
        size = method.next_size(found, aim)
        if size <= 0:
            break
        extended = method.extend(turn, size)
        if extended is None:
            return None
        found = extended
        if aim > 0 and found.relative_error <= aim:
            break
    return found


def growth(found: Estimate, aim: float, most: float, margin: float) -> float:
    """The share by which a sample must grow to reach ``aim``, as errors fall with its root.

    An error counts as ``most`` times the aim at worst, since a large one is itself uncertain.
    """
    shortfall = most if aim == 0 else min(found.relative_error / aim, most)
    return margin * shortfall**2 - 1
