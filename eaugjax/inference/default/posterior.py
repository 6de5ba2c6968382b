"""What the posterior says of sets of columns: the odds of an effect in each, and its p-value."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from eaugjax.inference.default.bins import Bins
from eaugjax.inference.default.candidates import ColumnSet
from eaugjax.inference.default.exact import NEAR_COPY
from eaugjax.inference.default.scanner import Effect, Model, Steps, scans_of
from eaugjax.inference.default.search import Mode, Search, Slot, log_further
from eaugjax.inference.statistics.tails import log_cauchy_combination, log_p_of_factor

_BELOW_ONE = 1 - 1e-12
_TINY = 1e-300


class SetTable:
    """Sets of columns, with tables that treat them all at once."""

    def __init__(self, sets: list[ColumnSet], bins: Bins):
        self.sets = sets
        self._bins = bins
        members = [found.bins for found in sets]
        starts = np.cumsum([0, *map(len, members)])
        self.membership = scipy.sparse.csr_array(
            (np.ones(starts[-1]), np.concatenate(members), starts), (len(sets), bins.size)
        )
        counts = np.array([len(found.pieces) for found in sets])
        self._single = np.flatnonzero(counts == 1)
        self._own_piece = np.array([sets[index].pieces[0] for index in self._single], int)
        self._several = np.flatnonzero(counts > 1)
        self._pieces = np.zeros((len(self._several), counts.max()), int)
        self._real = np.arange(counts.max()) < counts[self._several, None]
        self._pieces[self._real] = [k for index in self._several for k in sets[index].pieces]

    def log_p(self, of_pieces: np.ndarray) -> np.ndarray:
        """Each set's p-value from those of its pieces."""
        found = np.zeros(len(self.sets))
        found[self._single] = of_pieces[self._own_piece]
        if len(self._several):
            parts = of_pieces[self._pieces]
            found[self._several] = log_cauchy_combination(parts, 1.0 * (self._real & (parts < 0)))
        return found

    def holding(self, model: Model) -> np.ndarray:
        """The positions of the sets to which this model gives an effect."""
        chosen = np.zeros(self.membership.shape[1])
        chosen[self._bins.of_candidate[[effect.candidate for effect in model.effects]]] = 1
        return np.flatnonzero(self.membership @ chosen)


def _log_p(found: ColumnSet, of_pieces: np.ndarray) -> float:
    parts = of_pieces[found.pieces]
    if len(parts) <= 1:
        return float(parts.sum())
    return float(log_cauchy_combination(parts, 1.0 * (parts < 0)))


class Evidence(NamedTuple):
    """For each set. The last four arrays are for the sets that are in a model or next in line.

    Attributes:
        log_p: its score test, averaged over the models that do without it.
        log_odds: the posterior odds that it holds an effect.
        log_prior_odds: the prior odds of that.
        distinct: from 0 if a rival is a copy of its effect, to 1 if none is a near copy.
        unreplaced: the share of the models without it in which nothing takes its effect's place.
        log_further: the prior odds of a further effect in those.
        nulls: the most probable model that does without it.
    """

    log_p: np.ndarray
    log_odds: np.ndarray
    log_prior_odds: np.ndarray
    distinct: np.ndarray
    unreplaced: np.ndarray
    log_further: np.ndarray
    nulls: list[Model]

    @classmethod
    def none(cls, count: int, model: Model) -> "Evidence":
        return cls._make([*np.zeros((len(cls._fields) - 1, count)), [model] * count])

    def overstated(self, log_factor: np.ndarray) -> "Evidence":
        """Once the likelihood is known to overstate each set by this factor."""
        return self._replace(log_p=self.log_p + log_factor, log_odds=self.log_odds - log_factor)

    @property
    def log_factor(self) -> np.ndarray:
        """The Bayes factor. Beside a near copy, the effect is as likely to be the copy's."""
        return self.log_odds - self.distinct * self.log_prior_odds

    @property
    def log_risk(self) -> np.ndarray:
        """What it costs of the family-wise level to claim that the set holds an effect."""
        log_empty = -np.logaddexp(0, self.log_odds)
        with np.errstate(divide="ignore"):
            log_absent = log_empty + np.log(self.unreplaced)
            log_elsewhere = log_empty + np.log1p(-self.unreplaced)
        log_factor = log_empty + self.log_odds - log_absent - self.log_further
        return np.logaddexp(log_elsewhere, np.minimum(log_absent, log_p_of_factor(log_factor)))


class _Around(NamedTuple):
    """The mass around one mode of the models with an effect in each set, and of those without."""

    log_with: np.ndarray
    log_without: np.ndarray
    evidence: Evidence


def _log_outside(slot: Slot, bins: np.ndarray) -> float:
    """The chance that the effect is in none of these bins, however small."""
    logs = slot.log_chances.copy()
    logs[bins] = -np.inf
    top = max(logs.max(), slot.log_absent)
    return top + math.log(math.exp(slot.log_absent - top) + np.exp(logs - top).sum())


def _averaged(mode: Mode, here: np.ndarray | float, further: np.ndarray | float) -> np.ndarray:
    """The mean of a p-value at the mode, and with the likeliest further effect for all of them."""
    absent = min(mode.further.log_absent, math.log(_BELOW_ONE))
    return np.logaddexp(absent + here, math.log(-math.expm1(absent)) + further)


def _log_prior_odds(search: Search, found: ColumnSet, effects: int) -> float:
    """That one of so many effects lies in the set, or 0 if that is more likely than not."""
    chance = np.exp(search.scanner.candidates.log_prior[found.candidates]).sum()
    return min(math.log(max(math.expm1(-effects * math.log1p(-min(chance, 0.5))), _TINY)), 0)


def _signal_left(search: Search, base: Model, own: Model, null: Model) -> float:
    """The share of the information on a set's ``own`` effects that the rivals in ``null`` leave."""
    effect = search.fitted_effect(base, own)[None]
    held = {effect.candidate for effect in base.effects}
    rivals = Model(0, tuple(Effect(c, 0) for c, _ in null.effects if c not in held))
    before = np.sum(effect * search.solve(base, effect))
    after = np.sum(effect * search.solve(base, effect, search.scanner.features(rivals)))
    return float(max(after, 0) / max(before, _TINY))


def _around(search: Search, mode: Mode, sets: SetTable) -> Steps[_Around]:
    slots = [*mode.slots.values(), mode.further]
    inside = sets.membership @ np.exp([slot.log_chances for slot in slots]).T
    log_none = np.log1p(-np.minimum(inside, _BELOW_ONE)).sum(1)
    following = search.cautious(mode)
    here, further = yield from scans_of(search.target, [mode.model, following])
    found = Evidence.none(len(log_none), mode.model)
    found.log_p[:] = _averaged(mode, sets.log_p(here.log_p), sets.log_p(further.log_p))
    log_with = mode.log_mass + np.log(np.maximum(-np.expm1(log_none), _TINY))
    log_without = mode.log_mass + log_none

    # These sets are in the model or next in line for it, so their null models are searched for.
    for index in sets.holding(following):
        tested = sets.sets[index]
        null = yield from search.without(mode, tested)
        here, further = yield from scans_of(search.target, [null.model, search.cautious(null)])
        found.log_p[index] = _averaged(
            null, _log_p(tested, here.log_p), _log_p(tested, further.log_p)
        )
        found.nulls[index] = null.model
        nearby = mode.log_mass + sum(_log_outside(slot, tested.bins) for slot in slots)
        log_without[index] = max(nearby, null.log_mass)

        own = Model(0, tuple(e for e in following.effects if e.candidate in tested.candidates))
        base = mode.model.less(*own.effects)
        found.log_prior_odds[index] = _log_prior_odds(search, tested, len(base.effects) + 1)
        left = _signal_left(search, base, own, search.next_likeliest(null))
        found.distinct[index] = min(left / NEAR_COPY, 1)
        absent = sum(mode.slots.get(effect, mode.further).log_absent for effect in own.effects)
        found.unreplaced[index] = math.exp(min(mode.log_mass + absent - log_without[index], 0))
        found.log_further[index] = log_further(len(base.effects))
    return _Around(log_with, log_without, found)


def weigh(search: Search, modes: list[Mode], sets: SetTable) -> Steps[Evidence]:
    """Pool the models around all the modes."""
    parts = []
    for mode in modes:
        parts.append((yield from _around(search, mode, sets)))
    without = np.array([part.log_without for part in parts])
    total = np.logaddexp.reduce(without)
    best = parts[0].evidence
    return best._replace(
        log_p=np.logaddexp.reduce(without - total + [part.evidence.log_p for part in parts]),
        log_odds=np.logaddexp.reduce([part.log_with for part in parts]) - total,
        unreplaced=best.unreplaced * np.exp(without[0] - total),
        nulls=[
            parts[k].evidence.nulls[index] for index, k in enumerate(without.argmax(0).tolist())
        ],
    )
