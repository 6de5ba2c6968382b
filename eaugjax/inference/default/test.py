"""The default test: the F test and the posterior over sparse models, sharing each set's level.

docs/methods.md has the argument.
"""

import collections
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eaugjax._base.errors import warn
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.default import row_checks
from eaugjax.inference.default.bins import Bins
from eaugjax.inference.default.candidates import Candidates, ColumnSet
from eaugjax.inference.default.exact import ExactTests, Subspace, Subspaces
from eaugjax.inference.default.fit import ResponseFit, Summary, fit_all
from eaugjax.inference.default.ghosts import ghost_note
from eaugjax.inference.default.posterior import Evidence, SetTable, weigh
from eaugjax.inference.default.rivals import Rivals
from eaugjax.inference.default.scanner import BACKGROUNDS, Model, Scanner, scans_of
from eaugjax.inference.default.sizes import Size, size_of
from eaugjax.inference.statistics import notes
from eaugjax.inference.statistics.multiplicity import step_down
from eaugjax.inference.statistics.notes import Note, Notes
from eaugjax.inference.statistics.protocol import Answer, Rows, Trait
from eaugjax.inference.statistics.tails import log_p_against_rivals, normal_score

NOTABLE = math.log(0.05)  # p-values above this are no findings, so they need no caution
_SCANNED_ENTRIES = 2**19  # responses that are fitted together, times the candidates


def responses_at_once(predictors: Predictors) -> int:
    return max(_SCANNED_ENTRIES // (predictors.p + len(predictors.groups.labels)), 1)


class Bundle:
    """Sets that are tested together, each with its subspace beyond all other columns."""

    def __init__(self, sets: list[ColumnSet], spaces: list[Subspace], bins: Bins):
        self.sets = sets
        self.table = SetTable(sets, bins)
        self.own = Subspaces(spaces)


class SetTests(NamedTuple):
    """The tests of a bundle's sets for one response. Probabilities are logs.

    Attributes:
        log_strict: a p-value that is no smaller, on which family-wise control rests.
        log_risk: what it costs of the level to claim an effect in it, if the posterior was weighed.
        nulls: the most probable model that does without it.
    """

    statistic: np.ndarray
    log_p: np.ndarray
    relative_error: np.ndarray
    log_strict: np.ndarray
    log_risk: np.ndarray
    nulls: list[Model]


class Fitted(NamedTuple):
    fit: Summary
    log_marginal: np.ndarray
    sizes: dict[int, Size]


def shared_level(log_first: np.ndarray, log_second: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Bonferroni's rule for two tests, of which the first gets this share of the level."""
    with np.errstate(divide="ignore"):
        return np.minimum(np.minimum(log_first - np.log(share), log_second - np.log1p(-share)), 0)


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
        self.scanner = Scanner(candidates, exact.spectrum)
        self.sets = [candidates.of_columns(columns) for columns in sets]
        self._rivals = Rivals(self.predictors)

    def bundle(self, sets: list[ColumnSet], widest_exact: float = math.inf) -> Bundle:
        """Sets of more columns than ``widest_exact`` get no F test."""
        spaces = [
            self.exact.own(found.columns)
            if len(found.columns) <= widest_exact
            else self.exact.nothing
            for found in sets
        ]
        return Bundle(sets, spaces, self.candidates.bins)

    @functools.cached_property
    def asked(self) -> Bundle:
        """The sets for which the test was made."""
        return self.bundle(self.sets)

    def fit(self, traits: Sequence[Trait]) -> list[ResponseFit]:
        return fit_all(self.scanner, traits)

    def test(
        self, requests: list[tuple[ResponseFit, Bundle]], with_odds: bool = False
    ) -> list[SetTests]:
        """Test each bundle for its response. Sets that get F tests alone need no odds."""
        weighed = [(f, b) for f, b in requests if with_odds or (b.own.shares < 1).any()]
        searches = (weigh(fit.search, fit.modes, bundle.table) for fit, bundle in weighed)
        evidence = dict(zip(weighed, self.scanner.run(searches), strict=True))
        by_bundle = collections.defaultdict(list)
        for fit, bundle in requests:
            by_bundle[bundle].append(fit)
        found = {}
        for bundle, fits in by_bundle.items():
            exact = self.exact.given_all([fit.search.target for fit in fits], bundle.own)
            for fit, statistic, log_p in zip(fits, *exact, strict=True):
                weights = evidence.get((fit, bundle))
                found[fit, bundle] = self._join(fit, bundle, statistic, log_p, weights)
        return [found[request] for request in requests]

    def _join(
        self,
        fit: ResponseFit,
        bundle: Bundle,
        statistic: np.ndarray,
        log_exact: np.ndarray,
        evidence: Evidence | None,
    ) -> SetTests:
        """Check both tests against the law of the rows, and give each its share of the level."""
        shares = bundle.own.shares
        if evidence is None:
            evidence = Evidence.none(len(shares), fit.model)
        error = np.zeros(len(shares))
        if fit.rows is not None:
            wanted = (shares == 1) | (log_exact < row_checks.NOTABLE)
            for index in np.flatnonzero(wanted & (bundle.own.ranks > 0)):
                space = bundle.own.spaces[index]
                log_exact[index], error[index] = row_checks.exact_log_p(
                    fit, bundle.sets[index], space, draw=bundle is self.asked
                )
            excess = np.zeros(len(shares))
            notable = (evidence.log_p < row_checks.NOTABLE) | (evidence.log_factor > 0)
            for index in np.flatnonzero(notable):
                null = evidence.nulls[index]
                excess[index] = row_checks.overstatement(fit, bundle.sets[index], null)
            evidence = evidence.overstated(excess)
        averaged = evidence.log_p
        log_factor = evidence.log_factor
        by_factor = log_p_against_rivals(log_factor, self.predictors.degrees)
        log_p = shared_level(log_exact, np.minimum(averaged, by_factor), shares)
        log_strict = shared_level(log_exact, np.minimum(averaged, -log_factor), shares)
        with np.errstate(divide="ignore"):
            error[log_p < log_exact - np.log(shares)] = 0  # the drawn test did not decide
        statistic = np.where((shares == 1) & (fit.rows is None), statistic, normal_score(log_p))
        return SetTests(statistic, log_p, error, log_strict, evidence.log_risk, evidence.nulls)

    def marginal_log_p(self, fits: list[ResponseFit], sets: list[ColumnSet]) -> np.ndarray:
        """(responses, sets), given the covariates and the whitener only.

        It is the F test, unless the set is too wide for one. Where the background stands for a
        kinship, it is the score test given that.
        """
        spans = self.exact.spans([found.columns for found in sets])
        log_p = self.exact.alone([fit.search.target for fit in fits], spans).log_p
        nulls = [Model(fit.model.background * self._as_kinship) for fit in fits]
        by_scores = [~spans.tested | (null.background > 0) for null in nulls]
        table = SetTable(sets, self.candidates.bins) if np.any(by_scores) else None
        self.scanner.run(
            scans_of(f.search.target, [null])
            for f, null, some in zip(fits, nulls, by_scores, strict=True)
            if some.any()
        )
        for fit, null, scored, row in zip(fits, nulls, by_scores, log_p, strict=True):
            if table is not None and scored.any():
                row[scored] = table.log_p(fit.search.scan(null).log_p)[scored]
            for index in np.flatnonzero(row < row_checks.NOTABLE) if fit.rows is not None else ():
                if scored[index]:
                    row[index] = min(
                        row[index] + row_checks.overstatement(fit, sets[index], null), 0
                    )
                else:
                    row[index] = row_checks.marginal_log_p(fit, spans.basis(int(index)))
        return log_p

    def cautions(self, fit: ResponseFit, sets: list[ColumnSet], errors: np.ndarray) -> list[Notes]:
        """The notes of sets that need no other row, given their Monte Carlo errors."""
        for_all: Notes = ()
        if fit.exact:
            for_all = (Note(notes.EXACT_FIT),)
            warn(f"{notes.EXACT_FIT.capitalize()}.")
        if not fit.search.has_room(fit.model):
            for_all += (Note(notes.SATURATED),)
            warn(f"{notes.SATURATED.capitalize()}.")
        rows = [
            for_all if len(found.pieces) else (*for_all, Note(notes.CONSTANT)) for found in sets
        ]
        target = fit.trait.settings.relative_error
        for index in np.flatnonzero(errors > target):
            rows[index] += (Note(notes.IMPRECISE, f"{target:.0%}"),)
        return rows

    @functools.cached_property
    def collinear(self) -> np.ndarray:
        """Which sets the other columns nearly span, in a design where most have a good F test."""
        return np.array([self.exact.ample and self.exact.collinear(s.columns) for s in self.sets])

    def rows(self, fit: ResponseFit, tests: SetTests, log_marginal: np.ndarray) -> Rows:
        """Adjust the tests of the sets that were asked for together, and write their notes."""
        sets = self.sets
        row_notes = self.cautions(fit, sets, tests.relative_error)
        strong = log_marginal + math.log(len(sets)) <= NOTABLE
        explained_away = strong & (step_down(tests.log_strict) > NOTABLE)
        copies = np.zeros(len(sets), bool)
        for index in np.flatnonzero(explained_away | self.collinear):
            note = self._rivals.copy_note(sets[index].columns)
            copies[index] = note is not None
            if note is None and explained_away[index]:
                others = [self.candidates.group[e.candidate] for e in tests.nulls[index].effects]
                note = self._rivals.rival_note(fit.y, sets[index].columns, others)
            if note is not None:
                row_notes[index] += (note,)
        statistic, log_p, error, log_strict = (np.where(copies, 0.0, x) for x in tests[:4])
        log_fwer = step_down(log_strict)
        by_model = self.asked.own.shares < 1
        for index in np.flatnonzero(by_model & (log_fwer <= NOTABLE)):
            row_notes[index] += ghost_note(fit, sets[index])
        if fit.dense:
            for index in np.flatnonzero(by_model & (log_p <= NOTABLE) & (log_fwer > NOTABLE)):
                row_notes[index] += (Note(notes.MANY_EFFECTS),)
        return Rows(statistic, log_p, error, log_fwer, row_notes)

    def sizes(self, fit: ResponseFit, sets: list[ColumnSet], found: np.ndarray) -> dict[int, Size]:
        """Those of the sets that are marked as ``found``, by their positions."""
        exact = (self.asked.own.shares == 1).any()
        return {
            row: size_of(
                fit, sets[row], self.exact.own(sets[row].columns) if exact else self.exact.nothing
            )
            for row in np.flatnonzero(found).tolist()
            if len(sets[row].pieces)
        }

    def summary(self, fit: ResponseFit) -> Summary:
        columns, variances = fit.columns(fit.model)
        return Summary(
            errors=fit.errors,
            sigma=fit.sigma,
            skewness=fit.shape.skewness,
            kurtosis=fit.shape.kurtosis,
            columns=columns,
            variances=variances,
            f_tests_alone=bool((self.asked.own.shares == 1).all()),
            unequal=fit.unequal,
            background=float(BACKGROUNDS[fit.model.background]),
        )

    def answer(self, traits: Sequence[Trait]) -> list[Answer[Fitted]]:
        fits = self.fit(traits)
        tests = self.test([(fit, self.asked) for fit in fits])
        marginals = self.marginal_log_p(fits, self.sets)
        answers = []
        for fit, own, marginal in zip(fits, tests, marginals, strict=True):
            rows = self.rows(fit, own, marginal)
            sizes = self.sizes(fit, self.sets, rows.log_fwer <= NOTABLE)
            answers.append(Answer(rows, Fitted(self.summary(fit), marginal, sizes)))
        return answers
