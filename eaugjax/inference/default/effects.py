"""Where one effect of a mode may lie: in a set, at a rival outside it, or in its shadow.

An effect's *rivals* are the candidates that correlate with it. Its *shadow* is many weak effects,
in neighbouring columns that together imitate it. No one of those would pay for its place in the
model, so the search cannot see them.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from eaugjax.inference.default.mode import Mode
from eaugjax.inference.default.row_checks import Null, Overstatement, RowChecks
from eaugjax.inference.default.settings import TUNING
from eaugjax.inference.statistics.tails import log_cauchy_combination, log_p_against_rivals

_ALWAYS_A_RIVAL = 0.5  # a correlation, which few rows cannot tell from chance
_MOST_CHECKED = 16  # pieces
_MOST_WIDENINGS = 100
_AS_LIKELY = 1 - 1e-3  # copies are equally likely, and their order must not decide between them
_TINY = 1e-300


def log_total(logs: np.ndarray) -> float:
    """The log of the sum of the exponentials."""
    top = logs.max(initial=-np.inf)
    return top + math.log(np.exp(logs - top).sum()) if top > -np.inf else top


class Shadow(NamedTuple):
    """Its posterior odds against there being no effect, and the column that does most of it."""

    log_odds: float = -math.inf
    leader: int = -1


class Verdict(NamedTuple):
    """Of a set that holds the effect's candidate. Both are logs.

    Attributes:
        log_p: the set's test, averaged over the models that do without it.
        log_misplaced: the posterior chance that the effect is a rival's outside it, or a shadow.
    """

    log_p: float
    log_misplaced: float


class Effect:
    """Attributes:
    vector: the posterior mean of its part of the response, in coordinates.
    log_p: each piece's score test under normal errors, beside the other effects.
    """

    def __init__(self, mode: Mode, slot: int, checks: RowChecks | None):
        self.slot = slot
        self.candidate = mode.candidate(slot)
        self._mode = mode
        self._checks = checks
        self._candidates = mode.space.candidates
        self._rest = mode.metric_without([slot])
        self.log_p = mode.found.slots.log_p[slot]
        features = mode.features([slot])
        solved = self._rest.solve(features)
        mean, self._own_factor = self._rest.effects(solved @ features.T, solved @ mode.response.y)
        self.vector = mean @ features
        pull = mode.found.slots.pull[slot][: self._candidates.predictors.p]
        self._likeness = np.abs(pull) / math.sqrt(max(mean @ solved @ self.vector, _TINY))
        least_likeness = min(TUNING.rival * self._candidates.chance, _ALWAYS_A_RIVAL)
        self.rival_columns = self._likeness > least_likeness
        self.columns = self._candidates.columns_of(self.candidate)
        self.rival_columns[self.columns] = True
        self._shadows: dict[bytes, Shadow] = {}

    @functools.cached_property
    def _null(self) -> Null:
        assert self._checks is not None
        return self._checks.without(self.slot)

    @functools.cached_property
    def overstatement(self) -> Overstatement:
        if self._checks is None:
            return Overstatement()
        return self._checks.of_candidate(self._null, self.candidate)

    def checked_log_p(self) -> np.ndarray:
        """``log_p`` under the law of the rows. The strongest pieces get checks of their own."""
        if self.overstatement.log_excess == 0:
            return self.log_p
        assert self._checks is not None
        strongest = np.argsort(self.log_p)[:_MOST_CHECKED]
        own = np.zeros_like(self.log_p)
        own[strongest] = self.log_p[strongest]
        checked = np.minimum(self.log_p + self.overstatement.log_excess, 0)
        checked[strongest] = self._checks.of_pieces(self._null, own, self.log_odds)[strongest]
        return checked

    @functools.cached_property
    def log_odds(self) -> np.ndarray:
        """Of each candidate, with Bayes factors that are tempered by the law of the rows."""
        return self._mode.log_odds(self.slot, self.overstatement.power)

    @functools.cached_property
    def _is_rival(self) -> np.ndarray:
        return self._candidates.touching(self.rival_columns)

    @functools.cached_property
    def _neighbours(self) -> np.ndarray:
        """The columns that correlate with it beyond chance, the most alike first."""
        near = np.flatnonzero(self._likeness > TUNING.neighbour * self._candidates.chance)
        return near[np.argsort(-self._likeness[near], kind="stable")]

    @functools.cached_property
    def _log_factor(self) -> float:
        """The effect's log Bayes factor, as it is set against a shadow's.

        A shadow imitates the fitted shape of a piece's effect, for which the piece itself has paid
        in its factor. Both must pay for it, or no piece would ever be placed.
        """
        feature = self.vector[None] / math.sqrt(self._mode.variance)
        solved = self._rest.solve(feature)
        given_shape = self._rest.effects(solved @ feature.T, solved @ self._mode.response.y)[1]
        return self._own_factor + TUNING.shape_cost * (given_shape - self._own_factor)

    def _shadow_on(self, near: np.ndarray) -> Shadow:
        """The weak effects are expected in the proportions that best imitate the effect."""
        neighbours = self._mode.space.spectrum.columns[near]
        products = self._rest.products(np.vstack([neighbours, self.vector, self._mode.response.y]))
        gram = products[:-2, :-2]
        overlaps, scores = products[-2:, :-2]
        # As the neighbours near the rows in number, they can imitate anything by chance.
        ridge = TUNING.ridge + len(near) * self._candidates.chance**2
        mix = np.linalg.solve(gram + ridge * np.diag(gram.diagonal()), overlaps)
        mix /= max(np.linalg.norm(mix @ neighbours), _TINY)
        size = math.sqrt(self.vector @ self.vector / self._mode.variance)
        root = size * np.vstack([mix, math.sqrt(TUNING.scatter / len(near)) * np.eye(len(near))])
        mean, log_factor = self._rest.effects(root @ gram @ root.T, root @ scores)
        power = self.overstatement.power / self._mode.found.slots.inflation[self.slot]
        log_odds = self.log_odds[self.candidate] + power * (log_factor - self._log_factor)
        work = mean @ root * scores
        return Shadow(log_odds, int(near[work >= _AS_LIKELY * work.max()].min()))

    def shadow(self, is_barred: np.ndarray) -> Shadow:
        """In the columns that are not marked."""
        near = self._neighbours[~is_barred[self._neighbours]][: TUNING.neighbours]
        if len(near) < 2:
            return Shadow()
        if near.tobytes() not in self._shadows:
            self._shadows[near.tobytes()] = self._shadow_on(near)
        return self._shadows[near.tobytes()]

    def verdict(self, columns: np.ndarray, log_alone: float, with_shadow: bool) -> Verdict:
        """``log_alone`` is the set's score test, which holds if the effect is absent or far off."""
        within = self._candidates.within(columns)
        log_rivals = log_total(self.log_odds[self._is_rival & ~within])
        if with_shadow:
            log_rivals = np.logaddexp(log_rivals, self.shadow(within).log_odds)
        log_alone = min(log_alone + self.overstatement.log_excess, 0)
        if log_rivals == -math.inf:
            return Verdict(log_alone, -math.inf)
        log_absent = np.logaddexp(0, log_total(self.log_odds[~self._is_rival & ~within]))
        log_ratio = log_total(self.log_odds[within]) - log_rivals
        log_against = log_p_against_rivals(log_ratio, self._mode.space.spectrum.degrees)
        log_p = np.logaddexp(log_absent + log_alone, log_rivals + log_against)
        return Verdict(log_p - np.logaddexp(log_absent, log_rivals), -np.logaddexp(0, log_ratio))

    def of_groups(self, groups: Iterable[int]) -> Verdict:
        """The verdict on a cluster."""
        cluster = self._candidates.of_groups(groups)
        log_alone = log_cauchy_combination(self.log_p[cluster.pieces].astype(float))
        return self.verdict(cluster.columns, float(log_alone), with_shadow=True)

    def hidden_beside(self, columns: np.ndarray, least: float, count: int) -> list[int]:
        """The rivals outside these columns at which a further effect would disturb this one most.

        There are none unless the posterior odds of such an effect reach ``least``.
        """
        mode = self._mode
        rivals = np.flatnonzero(self._is_rival & ~self._candidates.touching(columns))
        log_odds = mode.found.slots.log_odds[mode.further][rivals]
        if log_total(log_odds) < math.log(least):
            return []
        likeness = np.pad(self._likeness, (0, self._candidates.column_count - len(self._likeness)))
        likeness = np.append(likeness, likeness[self._candidates.table].max(1))[rivals]
        return rivals[np.argsort(-log_odds - 2 * np.log(likeness))[:count]].tolist()

    @functools.cached_property
    def group_odds(self) -> np.ndarray:
        """Those of the rivals in each group, over those of the effect's own candidate."""
        count = len(self._candidates.predictors.groups.labels)
        odds = np.exp(self.log_odds[self._is_rival] - self.log_odds[self.candidate])
        return np.bincount(self._candidates.group[self._is_rival], odds, count + 1)[:count]

    def relative_odds(self, shadow: Shadow) -> float:
        """In the units of ``group_odds``."""
        return math.exp(min(shadow.log_odds - self.log_odds[self.candidate], -math.log(_TINY)))

    def cluster(self, risk: float) -> np.ndarray | None:
        """Few groups, outside which the effect lies with at most this chance.

        Groups are taken in the order of their odds. Where the shadow is likelier than all the
        others, its leader is taken instead: any one of its weak effects makes the claim true.
        """
        codes = self._candidates.predictors.groups.codes
        odds = self.group_odds
        order = np.argsort(-odds, kind="stable")
        taken = np.zeros(len(odds), bool)
        taken[codes[self.columns]] = True
        allowed = risk * odds.sum()
        for _ in range(_MOST_WIDENINGS):
            left = np.cumsum(np.where(taken, 0, odds)[order][::-1])[::-1]
            if left[0] > allowed:
                taken |= odds >= _AS_LIKELY * odds[order[np.sum(left > allowed) - 1]]
            shadow = self.shadow(taken[codes])
            shadow_odds = self.relative_odds(shadow)
            outside = odds[~taken].sum()
            spare = risk * (odds.sum() + shadow_odds) - shadow_odds
            if outside <= spare:
                return np.flatnonzero(taken)
            if shadow_odds >= outside:
                taken[codes[shadow.leader]] = True
            else:
                allowed = max(spare, shadow_odds)
        return None
