"""Family-wise control of the claims that the model makes.

A claim that a set holds an effect is false in one of two ways. Either there is no such effect,
which a p-value that is adjusted for all the sets guards against. Or the effect lies outside the
set, which has a posterior chance. That chance holds however the data chose the set.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from eaugjax.inference.default.effects import Effect

Cluster = tuple[int, ...]  # positions of groups, in rising order

_FOR_DETECTION = 0.9  # the most of the level that detecting an effect may take from placing it


class Claim(NamedTuple):
    """``slot`` is that of the effect that it places, if any."""

    name: Hashable
    log_undetected: float
    log_misplaced: float = -math.inf
    slot: int | None = None


def adjusted(claims: list[Claim]) -> dict[Hashable, float]:
    """Make the claims from the surest on, and give each the log of the chance of any error so far.

    A narrower claim on the same effect implies the wider one, which then costs nothing.
    """
    log_undetected = -math.inf
    misplaced: dict[int | None, float] = {}
    found: dict[Hashable, float] = {}
    for claim in sorted(claims, key=lambda own: np.logaddexp(*own[1:3])):
        log_undetected = max(log_undetected, claim.log_undetected)
        misplaced[claim.slot] = max(misplaced.get(claim.slot, -math.inf), claim.log_misplaced)
        log_error = np.logaddexp.reduce([log_undetected, *misplaced.values()])
        found.setdefault(claim.name, min(float(log_error), 0))
    return found


def narrowest(undetected: dict[Effect, float], level: float) -> dict[Effect, Cluster]:
    """A cluster for each effect that is detected, such that all can be claimed at this level.

    They share what detection leaves of it. The effects that are best placed go first, and pass on
    what they do not need.
    """
    chances = {effect: math.exp(log_p) for effect, log_p in undetected.items()}
    detected = [effect for effect, chance in chances.items() if chance <= _FOR_DETECTION * level]
    detected.sort(key=lambda effect: effect.group_odds.sum() / effect.group_odds.max())
    left = level - max(map(chances.__getitem__, detected), default=0)
    clusters = {}
    for place, effect in enumerate(detected):
        groups = effect.cluster(left / (len(detected) - place))
        if groups is not None:
            clusters[effect] = tuple(groups.tolist())
            left -= math.exp(effect.of_groups(clusters[effect]).log_misplaced)
    return clusters


def smallest_of(members: list[frozenset[int]], significant: np.ndarray) -> np.ndarray:
    """Mark the significant clusters that share no group with a smaller significant one."""
    smallest = np.zeros(len(significant), bool)
    taken: set[int] = set()
    for row in sorted(np.flatnonzero(significant), key=lambda row: len(members[row])):
        if taken.isdisjoint(members[row]):
            smallest[row] = True
            taken |= members[row]
    return smallest
