"""One response on one design: what "auto" means for it, and the rows of its table."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from eaugjax._base.checks import TableLike
from eaugjax._base.errors import InputError, listing, warn
from eaugjax.inference.fit.initial import COLLAPSED, fit_initially
from eaugjax.inference.fit.kinship import read_kinship
from eaugjax.inference.fit.response_fit import ResponseFit, fit_response
from eaugjax.inference.fit.shape import concentration
from eaugjax.inference.fit.working import LinearProblem, linear_problem
from eaugjax.inference.response import Response, read_response
from eaugjax.inference.scores.prepared import Scores, prepare
from eaugjax.inference.settings import NORMAL_OR_AUTO, RESTRICTED, Settings, versions
from eaugjax.inference.testing import notes
from eaugjax.inference.testing.debiased import Outcome, effort_for, run_tests
from eaugjax.inference.testing.multiplicity import family_wise, step_down
from eaugjax.inference.testing.notes import Note
from eaugjax.inference.testing.restricted import RestrictedTest, SetTest
from eaugjax.inference.testing.rivals import copy_note, rival_note
from eaugjax.inference.testing.shared_bootstrap import KEPT_DRAWS
from eaugjax.runtime.checkpoint import Checkpoint, stored_version
from eaugjax.runtime.progress import progress_bar
from eaugjax.solver.groups import GroupsLike

_NOTABLE = math.log(0.05)  # p-values above this are no findings, so they need no caution
_FEW_ROWS = 0.1  # a concentration of about ten rows, whose residuals understate their variance
_ORDINARY = 12  # rows times the concentration, which normal columns stay below
_REGION_ENTRIES = 2**26  # of the draws kept for regions


class Rows(NamedTuple):
    """The tests of the sets. Probabilities are logs."""

    statistic: np.ndarray
    log_p: np.ndarray
    relative_error: np.ndarray
    log_fwer: np.ndarray
    log_marginal: np.ndarray
    notes: list[list[Note]]


class _Finished(NamedTuple):
    sets: int


def _choose_family(settings: Settings, response: Response, scores: str) -> str:
    linear = settings.linear_option(scores)
    if settings.family == "auto":
        return "binomial" if response.case is not None and linear is None else "gaussian"
    if settings.family == "binomial" and response.case is None:
        count = len(np.unique(response.values))
        raise InputError(
            f"family='binomial' needs a response with two values, but y has {count:,}. "
            "Recode it as cases and controls, or leave family out."
        )
    if settings.family == "binomial" and linear is not None:
        raise InputError(
            f"{linear} belongs to the linear model, and cannot be made valid with "
            "family='binomial'. Leave it out."
        )
    return settings.family


class Analysis:
    """Checks the input, and resolves the defaults. The work is done when it is first needed."""

    def __init__(
        self,
        X: TableLike,
        y: TableLike,
        groups: GroupsLike,
        *,
        covariates: TableLike,
        kinship: TableLike,
        scores: str | Scores,
        theta: TableLike,
        settings: Settings,
    ):
        self.response = read_response(y, X)
        self.kinship = read_kinship(kinship, X, len(self.response.values))
        self.scores = prepare(X, groups, covariates, scores, theta)
        self.predictors = self.scores.prepared.predictors
        self._adjusted = self.predictors.response(self.response.values)[0]
        self._given = settings
        if stored_version(settings.checkpoint) == 1:
            settings = settings.as_released()
        family = _choose_family(settings, self.response, self.scores.method)
        self.by_bootstrap = settings.bootstrap_option(self.scores.method) is not None
        if self.by_bootstrap and settings.statistic == RESTRICTED:
            raise InputError(
                f"{settings.bootstrap_option(self.scores.method)} belongs to the de-biased test. "
                "Leave it out, or give statistic='wald'."
            )
        statistic = "fitted" if settings.statistic == "fitted" else "wald"  # of regions too
        self.settings = dataclasses.replace(settings, family=family, statistic=statistic)
        if self.kinship is not None and settings.errors not in NORMAL_OR_AUTO:
            raise InputError(
                f"errors={settings.errors!r} draws each row's error alone, which a kinship rules "
                "out. Leave errors at 'auto', which allows for any law."
            )
        self._checkpoint = Checkpoint()
        self._outcome: Outcome | None = None

    def begin(self, scores: Scores, question: Mapping[str, object]) -> Checkpoint:
        """Fix the sets, and open the checkpoint. ``question`` is what else the user asked."""
        self.scores = scores

        def describe(version: int) -> dict[str, object]:
            facts = {"function": "group test", "y": self.response.values, "scores": scores.method}
            facts |= scores.prepared.identity
            if self.kinship is not None:
                facts["kinship"] = self.kinship
            if self.by_bootstrap:
                facts["sets"] = list(scores.sets.values())
            if version > 1:
                return facts | self._given.shaping() | dict(question)
            options = self.settings.shaping() | effort_for(scores, self.settings)._asdict()
            del options["family"]
            return facts | options

        self._checkpoint = Checkpoint(self.settings.checkpoint, describe)
        return self._checkpoint

    @functools.cached_property
    def fit(self) -> ResponseFit:
        binomial = self.settings.family == "binomial"
        prepared = self.scores.prepared
        return fit_response(prepared, self.response.values, self.settings, binomial, self.kinship)

    @functools.cached_property
    def restricted(self) -> RestrictedTest:
        return RestrictedTest(self.fit, self.settings, self._checkpoint)

    @functools.cached_property
    def _linear(self) -> LinearProblem:
        y = self.response.values
        return linear_problem(self.scores, y, self.fit, robust=not self.by_bootstrap)

    @property
    def _linear_settings(self) -> Settings:
        if self._linear.sigma is None:
            return self.settings
        return dataclasses.replace(self.settings, sigma=self._linear.sigma)

    def test_sets(self) -> Rows:
        """Test all the sets, and adjust them together."""
        sets = list(self.scores.sets.values())
        log_marginal = self.restricted.marginal_log_p(sets)
        rows = (
            self._by_bootstrap(log_marginal)
            if self.by_bootstrap
            else self._restricted(log_marginal)
        )
        self.finish(rows)
        return rows

    def finish(self, rows: Rows) -> None:
        """Add the cautions about the law of the errors, and mark the checkpoint as complete."""
        if self._checkpoint.version > 1:
            self._checkpoint.once("finished", _Finished, lambda: _Finished(len(rows.log_p)))
        at_risk = []
        for index, (label, columns) in enumerate(self.scores.sets.items()):
            note = self._law_note(columns) if rows.log_p[index] <= _NOTABLE else None
            if note is not None:
                rows.notes[index].append(note)
                if rows.log_fwer[index] <= _NOTABLE:
                    at_risk.append(label)
        if at_risk and self._checkpoint.version > 1:
            warn(
                f"The law of the errors cannot be trusted for {listing(at_risk)}, so these "
                "findings may be false. See their notes, and leave errors at 'auto'."
            )

    def _law_note(self, columns: np.ndarray) -> Note | None:
        predictors = self.predictors
        if self.fit.errors == "gaussian" and self.fit.shape.matters(predictors, columns):
            return Note(notes.NOT_NORMAL)
        if self.settings.errors != "wild":
            return None
        most = max(_FEW_ROWS, _ORDINARY / predictors.rows)
        few = any(concentration(predictors, piece) > most for piece in predictors.split(columns))
        return Note(notes.TOO_FEW_ROWS) if few else None

    def _by_bootstrap(self, log_marginal: np.ndarray) -> Rows:
        self._outcome = run_tests(
            self._linear.scores, self._linear.y, self._linear_settings, self._checkpoint
        )
        estimates, null, row_notes = self._outcome
        log_p = null.p_values.log_p
        log_fwer = family_wise(log_p, estimates.statistic, null.draws)
        if self.fit.errors == "empirical":
            # The draws had normal errors, so a finding must also pass the test that needs none.
            sets = list(self.scores.sets.values())
            notable = np.flatnonzero(log_p <= _NOTABLE)
            log_p = log_p.copy()
            checks = self.restricted.test([sets[index] for index in notable])
            log_p[notable] = np.maximum(log_p[notable], [check.log_p for check in checks])
            log_fwer = step_down(log_p)
        error = null.p_values.relative_error
        return Rows(estimates.statistic, log_p, error, log_fwer, log_marginal, row_notes)

    def _restricted(self, log_marginal: np.ndarray) -> Rows:
        sets = list(self.scores.sets.values())
        with progress_bar(self.settings.progress, " sets", len(sets), "testing") as bar:
            tests = self.restricted.test(sets, bar.update)
        row_notes = self.notes_of(sets, tests)
        log_fwer = step_down(np.array([test.log_p for test in tests]))
        strong = log_marginal + math.log(len(sets)) <= _NOTABLE
        for index, columns in enumerate(sets):
            explained_away = strong[index] and log_fwer[index] > _NOTABLE
            # Where most sets get the F test, one that cannot have it may be a mistake.
            collinear = self.restricted.classical and not self.restricted.uses_least_squares(
                columns
            )
            note = copy_note(self.predictors, columns) if explained_away or collinear else None
            if note is not None:
                tests[index] = tests[index]._replace(statistic=0.0, log_p=0.0)
            elif explained_away:
                note = rival_note(self.predictors, self._adjusted, columns, tests[index].others)
            if note is not None:
                row_notes[index].append(note)
            only_unadjusted = tests[index].log_p <= _NOTABLE < log_fwer[index]
            sparse_model = not self.restricted.uses_least_squares(columns)
            if only_unadjusted and sparse_model and self.restricted.dense:
                row_notes[index].append(Note(notes.MANY_EFFECTS))
        log_p = np.array([test.log_p for test in tests])
        return Rows(
            statistic=np.array([test.statistic for test in tests]),
            log_p=log_p,
            relative_error=np.array([test.relative_error for test in tests]),
            log_fwer=step_down(log_p),
            log_marginal=log_marginal,
            notes=row_notes,
        )

    def notes_of(self, sets: list[np.ndarray], tests: list[SetTest]) -> list[list[Note]]:
        """The notes of restricted tests that do not depend on the other rows."""
        cautions = []
        if self.settings.sigma is None and self.fit.errors != "bernoulli" and self._fits_exactly():
            cautions.append(Note(notes.EXACT_FIT))
            warn(f"{notes.EXACT_FIT.capitalize()}.")
        target = self.settings.relative_error
        rows = []
        for columns, test in zip(sets, tests, strict=True):
            row = list(cautions)
            if not self.predictors.length[columns].any():
                row.append(Note(notes.CONSTANT))
            if test.relative_error > target:
                row.append(Note(notes.IMPRECISE, f"{target:.0%}"))
            rows.append(row)
        return rows

    def _fits_exactly(self) -> bool:
        fitted = self.predictors.columns[self.fit.established.variances()[0]]
        if len(fitted) < self.predictors.degrees:
            basis = np.linalg.qr(fitted.T)[0]
            if np.std(self._adjusted - basis @ (self._adjusted @ basis)) < COLLAPSED:
                return True
        return self.restricted.sigma < COLLAPSED * self.fit.scale

    @property
    def num_solves(self) -> int:
        return 0 if self._outcome is None else self._outcome.null.num_solves

    @property
    def sigma(self) -> float:
        if self._outcome is None:
            return self.restricted.sigma
        return self._outcome.estimates.fit.sigma * self._outcome.estimates.fit.scale

    @functools.cached_property
    def lam(self) -> float:
        if self._outcome is not None:
            fit = self._outcome.estimates.fit
        else:
            scores = self._linear.scores
            fit = fit_initially(scores.design, self._linear.y, self._linear_settings, scores.exact)
        return fit.lam * fit.scale

    def _for_regions(self, scores: Scores) -> Outcome:
        """The same fit and the same draws, seen through other scores."""
        if self._outcome is not None and scores is self._outcome.estimates.scores:
            return self._outcome
        draws = min(effort_for(self._linear.scores, self.settings).num_draws, KEPT_DRAWS)
        draws = min(draws, _REGION_ENTRIES // len(scores.sets))
        settings = dataclasses.replace(self._linear_settings, refine=False, num_draws=draws)
        return run_tests(scores, self._linear.y, settings, Checkpoint())

    @functools.cached_property
    def regions(self) -> Outcome:
        return self._for_regions(self._linear.scores.careful)

    @functools.cached_property
    def intervals(self) -> Outcome:
        return self._for_regions(self._linear.scores.singles)

    def chosen(self) -> dict[str, object]:
        """The settings, with what each "auto" stood for, and the versions."""
        chosen = self.settings.shaping()
        if self.settings.errors == "auto":
            chosen["errors"] = self.fit.errors
        chosen["scores"] = self.scores.method
        if self.by_bootstrap:
            scores = self._linear.scores
            chosen |= effort_for(scores, self.settings)._asdict()
            exact = scores.exact
        else:
            exact = all(map(self.restricted.uses_least_squares, self.scores.sets.values()))
            chosen["statistic"] = "wald" if exact and self.fit.errors == "gaussian" else RESTRICTED
        if exact:
            chosen["scores"] = "least squares"
        if self.settings.family == "binomial":
            chosen["case"] = self.response.case
        if self.fit.relatedness is not None:
            chosen["kinship"] = self.kinship if isinstance(self.kinship, str) else "given"
            chosen["kinship_share"] = round(self.fit.relatedness.share, 4)
        return chosen | versions()
