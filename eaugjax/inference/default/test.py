"""The default test: the F test and the posterior over sparse models, sharing each set's level.

docs/methods.md has the argument.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.data.streamed import block_cells
from eaugjax.inference.data.table import runs
from eaugjax.inference.default import exact_checks, row_checks
from eaugjax.inference.default.candidates import Candidates, ColumnSet
from eaugjax.inference.default.claims import Claim, Cluster, adjusted, narrowest
from eaugjax.inference.default.effects import Effect, Verdict, log_total
from eaugjax.inference.default.exact import ExactTests, Subspace, Subspaces
from eaugjax.inference.default.fit import ResponseFit, fit_in_turns
from eaugjax.inference.default.marginal import Spans
from eaugjax.inference.default.regions import strongest_region
from eaugjax.inference.default.searcher import Searcher
from eaugjax.inference.default.sets import SetTable
from eaugjax.inference.default.settings import TUNING
from eaugjax.inference.statistics.protocol import Trait
from eaugjax.inference.statistics.tails import normal_score

_HELD_ENTRIES = 2**23  # responses that are fitted together, times their rows, columns and groups
_MOST_AT_ONCE = 512  # responses
_MAY_BE_REAL = math.log(0.5)  # an effect with a larger adjusted p-value is not worth a shadow

Result = TypeVar("Result")


def responses_at_once(predictors: Predictors) -> int:
    """A batch reads the whole design several times, so the larger it is the better."""
    entries = predictors.rows + predictors.p + len(predictors.groups.labels)
    return min(max(_HELD_ENTRIES // entries, 1), _MOST_AT_ONCE)


class Bundle:
    """Sets that are tested together, each with its subspace beyond all other columns."""

    def __init__(self, sets: list[ColumnSet], spaces: list[Subspace]):
        self.sets = sets
        self.table = SetTable(sets)
        self.own = Subspaces(spaces)


class SetTests(NamedTuple):
    """The tests of a bundle's sets for one response. Probabilities are logs.

    Attributes:
        log_exact: the F test, or the score test that takes its place.
        log_model: the model's test.
        verdicts: for each set that holds effects, by its row, the verdict on each.
    """

    statistic: np.ndarray
    log_p: np.ndarray
    relative_error: np.ndarray
    log_exact: np.ndarray
    log_model: np.ndarray
    verdicts: dict[int, dict[Effect, Verdict]]


class Chosen(NamedTuple):
    """A cluster that the data chose, with the claim on it and the model's test of it."""

    groups: Cluster
    claim: Claim
    log_p: float


def over_share(log_p: np.ndarray | float, share: np.ndarray | float) -> np.ndarray:
    """Bonferroni's rule for a test that gets this share of the level."""
    return np.where(share > 0, np.minimum(log_p - np.log(np.maximum(share, 1e-300)), 0), 0)


class DefaultTest:
    """Tests sets of one design's columns, for responses whose errors have the same whitener."""

    def __init__(
        self,
        candidates: Candidates,
        exact: ExactTests,
        sets: list[np.ndarray],
        as_kinship: bool = False,
    ):
        self._as_kinship = as_kinship
        self.candidates = candidates
        self.predictors: Predictors = candidates.predictors
        self.exact = exact
        self.searcher = Searcher(candidates, exact.spectrum)
        self.sets = [candidates.of_columns(columns) for columns in sets]

    def bundle(self, sets: list[ColumnSet], widest_exact: float = math.inf) -> Bundle:
        """Sets of more columns than ``widest_exact`` get no F test."""
        spaces = [
            self.exact.own(found.columns)
            if len(found.columns) <= widest_exact
            else self.exact.nothing
            for found in sets
        ]
        return Bundle(sets, spaces)

    @functools.cached_property
    def asked(self) -> Bundle:
        """The sets for which the test was made."""
        return self.bundle(self.sets)

    @functools.cached_property
    def model_share(self) -> float:
        """What the F tests of those sets leave of the family-wise level."""
        return 1 - float(self.asked.own.shares.mean())

    @property
    def _claims_share(self) -> float:
        return min(self.model_share, TUNING.most_share)

    def answer(
        self, traits: Sequence[Trait], finish: Callable[[list[ResponseFit]], Iterable[Result]]
    ) -> list[Result]:
        """What ``finish`` makes of each response's fit. It gets as many as memory allows."""
        results: dict[int, Result] = {}
        for fits in fit_in_turns(self.searcher, traits):
            results |= zip(fits, finish(list(fits.values())), strict=True)
        return [results[index] for index in range(len(traits))]

    def fit(self, traits: Sequence[Trait]) -> list[ResponseFit]:
        return self.answer(traits, list)

    def undetected(self, fit: ResponseFit) -> dict[Effect, float]:
        """Each effect's log p-value, adjusted for all the sets that were asked for.

        It is Bonferroni's bound, in which the sets that hold the effect's rivals pool their shares
        by the harmonic mean. So copies cost no more than one set does.
        """
        if fit.undetected is None:
            table = self.asked.table
            fit.undetected = {}
            for effect in fit.effects.values():
                log_p = table.log_p(effect.checked_log_p())[table.touching(effect.rival_columns)]
                log_adjusted = math.log(TUNING.pooling * len(self.sets)) - log_total(-log_p)
                fit.undetected[effect] = min(log_adjusted, 0)
        return fit.undetected

    def _by_model(
        self, fit: ResponseFit, bundle: Bundle
    ) -> tuple[np.ndarray, dict[int, dict[Effect, Verdict]]]:
        """A set is tested beside the mode's effects, unless it holds some of them."""
        table = bundle.table
        verdicts: dict[int, dict[Effect, Verdict]] = {}
        for effect, log_undetected in self.undetected(fit).items():
            is_own = np.zeros(self.predictors.p, bool)
            is_own[effect.columns] = True
            log_alone = table.log_p(effect.log_p)
            for row in np.flatnonzero(table.touching(is_own)).tolist():
                verdicts.setdefault(row, {})[effect] = effect.verdict(
                    bundle.sets[row].columns, log_alone[row], log_undetected < _MAY_BE_REAL
                )
        log_p = table.log_p(fit.log_p)
        for row, own in verdicts.items():
            log_p[row] = min(min(verdict.log_p for verdict in own.values()) + math.log(len(own)), 0)
        return log_p, verdicts

    def _join(
        self, fit: ResponseFit, bundle: Bundle, statistic: np.ndarray, log_exact: np.ndarray
    ) -> SetTests:
        """Check the F test against the law of the rows, and give each test its share."""
        shares = bundle.own.shares
        error = np.zeros(len(shares))
        if fit.by_gaps:  # what a linked column adds to all others is then the bias of its guesses
            log_exact[shares < 0.5] = 0
        if fit.rows is not None:
            wanted = (shares == 1) | (log_exact < row_checks.NOTABLE)
            for index in np.flatnonzero(wanted & (bundle.own.ranks > 0)):
                columns, space = bundle.sets[index].columns, bundle.own.spaces[index]
                log_exact[index], error[index] = exact_checks.exact_log_p(
                    fit, columns, space, draw=bundle is self.asked
                )
        by_model = self.model_share > 0 or (shares < 1).any()
        log_model, verdicts = self._by_model(fit, bundle) if by_model else (0 * shares, {})
        by_exact = over_share(log_exact, shares)
        log_p = np.minimum(by_exact, over_share(log_model, 1 - shares))
        error[log_p < by_exact] = 0  # the drawn test did not decide
        statistic = np.where((shares == 1) & (fit.rows is None), statistic, normal_score(log_p))
        return SetTests(statistic, log_p, error, log_exact, log_model, verdicts)

    def test(self, fits: list[ResponseFit], bundle: Bundle) -> list[SetTests]:
        exact = self.exact.given_all([fit.mode for fit in fits], bundle.own)
        return [self._join(fit, bundle, *own) for fit, *own in zip(fits, *exact, strict=True)]

    def claims(self, fit: ResponseFit, tests: SetTests) -> list[Claim]:
        """Those on the sets that were asked for, named by their rows.

        A model that is full may lack the rivals of a set that it does not hold.
        """
        if self.model_share == 0:
            return []
        undetected = self.undetected(fit)
        claims = [
            Claim(row, undetected[effect], verdict.log_misplaced, effect.slot)
            for row, own in tests.verdicts.items()
            for effect, verdict in own.items()
        ]
        log_adjusted = tests.log_model + math.log(len(self.sets))
        rows = np.flatnonzero((log_adjusted < 0) & ~fit.mode.found.is_full).tolist()
        return claims + [Claim(row, log_adjusted[row]) for row in rows if row not in tests.verdicts]

    def claim_on(self, fit: ResponseFit, effect: Effect, name: Hashable, groups: Cluster) -> Claim:
        log_misplaced = effect.of_groups(groups).log_misplaced
        return Claim(name, self.undetected(fit)[effect], log_misplaced, effect.slot)

    def chosen(self, fit: ResponseFit, alpha: float) -> list[Chosen]:
        """The clusters that the data choose. The sets that were asked for must be the groups."""
        if self.model_share == 0:
            return []
        clusters = narrowest(self.undetected(fit), self._claims_share * alpha)
        found = [
            Chosen(own, self.claim_on(fit, effect, own, own), effect.of_groups(own).log_p)
            for effect, own in clusters.items()
        ]
        if not found and (region := strongest_region(fit)) is not None:
            claim = Claim(region.groups, region.log_p + math.log(self.predictors.p))
            found.append(Chosen(region.groups, claim, region.log_p))
        return found

    def row_of(self, chosen: Chosen, log_fwer: float) -> list[float]:
        """The first four fields of ``Rows``."""
        log_p = over_share(chosen.log_p, self.model_share)
        return [float(normal_score(log_p)), float(log_p), 0.0, log_fwer]

    def adjust(self, claims: list[Claim]) -> dict[Hashable, float]:
        """The family-wise p-values of claims, at the model's share of the level."""
        log_share = math.log(self._claims_share) if claims else 0
        return {name: min(log_p - log_share, 0) for name, log_p in adjusted(claims).items()}

    def marginal_log_p(self, fits: list[ResponseFit], table: SetTable, spans: Spans) -> np.ndarray:
        """(responses, sets), given the covariates and the whitener only.

        It is the F test, unless the set is too wide for one. Where the background stands for a
        kinship, it is the score test given that.
        """
        log_p = self.exact.alone([fit.mode for fit in fits], spans).log_p
        for fit, row in zip(fits, log_p, strict=True):
            background = fit.mode.background * self._as_kinship
            by_scores = ~spans.tested | (background > 0)
            if by_scores.any():
                row[by_scores] = table.log_p(self._pieces_alone(fit, background))[by_scores]
            if fit.checks is not None:
                notable = np.flatnonzero((row < row_checks.NOTABLE) & ~by_scores)
                cells = self.predictors.rows * spans.ranks.max()
                for some in runs(len(notable), cells, block_cells(fit.checks.columns)):
                    blocks = spans.bases(notable[some], fit.checks.columns)
                    row[notable[some]] = fit.checks.log_p(fit.checks.alone(0), blocks)[1]
        return log_p

    def _pieces_alone(self, fit: ResponseFit, background: int) -> np.ndarray:
        seen = self.searcher.scan_alone(fit.mode.response, background)
        if fit.checks is None:
            return seen.log_p
        return fit.checks.of_pieces(fit.checks.alone(background), seen.log_p, seen.log_odds)

    @functools.cached_property
    def _spans(self) -> Spans:
        return Spans(self.exact.spectrum, [found.columns for found in self.sets])

    def marginals(self, fits: list[ResponseFit]) -> np.ndarray:
        """The ``marginal_log_p`` of the sets that were asked for."""
        return self.marginal_log_p(fits, self.asked.table, self._spans)
