"""One response on one design: what "auto" means for it, and its de-biased estimates."""

import dataclasses
import functools
import math

import numpy as np

from eaugjax._base.errors import InputError, listing, warn
from eaugjax._base.options import option
from eaugjax.inference.calls import working
from eaugjax.inference.calls.question import Question
from eaugjax.inference.calls.stored import Stored
from eaugjax.inference.calls.study import Correlation, Study
from eaugjax.inference.data.response import Response
from eaugjax.inference.data.settings import NORMAL_OR_AUTO, RESTRICTED, Settings, versions
from eaugjax.inference.debiased.bootstrap import Outcome, effort_for, run_tests
from eaugjax.inference.debiased.initial import fit_initially
from eaugjax.inference.debiased.scores import Scores
from eaugjax.inference.debiased.shared_bootstrap import KEPT_DRAWS
from eaugjax.inference.default.findings import Findings
from eaugjax.inference.statistics import notes
from eaugjax.inference.statistics.notes import Note
from eaugjax.inference.statistics.protocol import Trait
from eaugjax.inference.statistics.shape import ErrorShape, concentration
from eaugjax.runtime.checkpoint import Checkpoint

_NOTABLE = math.log(0.05)  # p-values above this are no findings, so they need no caution
_FEW_ROWS = 0.1  # a concentration of about ten rows, whose residuals understate their variance
_ORDINARY = 12  # rows times the concentration, which normal columns stay below
_FEW_FOR_A_KINSHIP = 1000  # columns
_WORTH_MODELLING = 1.0  # the z-score of a share of the variance
_CLEAR = 2.33  # likewise, in a one-sided test at 0.01
_REGION_ENTRIES = 2**26  # of the draws kept for regions


def _choose_family(settings: Settings, response: Response, scores: str) -> str:
    linear = settings.linear_option(scores)
    if settings.family == "auto":
        return "binomial" if response.case is not None and linear is None else "gaussian"
    if settings.family == "binomial" and response.case is None:
        count = len(np.unique(response.values))
        raise InputError(
            f"{option('family', 'binomial')} needs a response with two values, but it has "
            f"{count:,}. Recode it as cases and controls, or leave {option('family')} out."
        )
    if settings.family == "binomial" and linear is not None:
        raise InputError(
            f"{linear} belongs to the linear model, and cannot be made valid with "
            f"{option('family', 'binomial')}. Leave it out."
        )
    return settings.family


def _shows_subjects(study: Study, y: np.ndarray, errors: str, family: str) -> bool:
    """Rows that only look like repeats count as subjects if the response correlates within them."""
    if study.subjects is None:
        return False
    z = study.subjects.effect.beside_loci(study.predictors.response(y)[0]).z
    if family != "binomial" and errors in NORMAL_OR_AUTO:
        return z > _WORTH_MODELLING
    if z > _CLEAR:
        remedy = f"leave out {option('errors')}"
        if family == "binomial":
            remedy = f"give {option('family', 'gaussian')}"
        raise InputError(
            f"The {len(y):,} rows are repeats of {study.subjects.count:,} subjects, to judge by "
            "their ids or predictors, and the response correlates within these. Keep one row for "
            f"each subject, or label them with {option('subjects')} and {remedy}."
        )
    return False


def _check_correlated_rows(study: Study, errors: str, family: str, by_bootstrap: bool) -> None:
    has_subjects = study.subjects_are_declared
    if errors not in NORMAL_OR_AUTO and (study.given_kinship is not None or has_subjects):
        cause = "subjects rule" if has_subjects else "a kinship rules"
        raise InputError(
            f"{option('errors', errors)} draws each row's error alone, which {cause} out. "
            "Leave it out, since the default allows for any law."
        )
    if family == "binomial" and has_subjects:
        raise InputError(
            "A logistic model with subjects is not available. Keep one row for each subject, or "
            f"give {option('family', 'gaussian')} for a linear model of the outcomes."
        )
    few = study.predictors.p < _FEW_FOR_A_KINSHIP
    if by_bootstrap and few and isinstance(study.given_kinship, str):
        warn(
            f"A kinship that is estimated from only {study.predictors.p} columns can take their "
            "signal in the de-biased test. Give one from other columns, or use the default test."
        )


class Analysis:
    """Checks the options against a response, and resolves the defaults.

    Attributes:
        findings: set once the test has run.
        outcome: likewise, if it was the de-biased test.
    """

    findings: Findings

    def __init__(self, study: Study, response: Response, given: Settings):
        self.study = study
        self.response = response
        self.predictors = study.predictors
        self.scores = study.scores
        self.stored = Stored(given)
        self.outcome: Outcome | None = None
        settings = self.stored.settings
        family = _choose_family(settings, response, self.scores.method)
        chosen = settings.bootstrap_option(self.scores.method)
        self.by_bootstrap = chosen is not None
        if self.by_bootstrap and settings.statistic == RESTRICTED:
            raise InputError(
                f"{chosen} belongs to the de-biased test. Leave it out, or give "
                f"{option('statistic', 'wald')}."
            )
        _check_correlated_rows(study, settings.errors, family, self.by_bootstrap)
        self._has_subjects = study.subjects_are_declared or (
            not self.stored.pinned.get("ignores_repeats")
            and _shows_subjects(study, response.values, settings.errors, family)
        )
        statistic = "fitted" if settings.statistic == "fitted" else "wald"  # of regions too
        self.settings = dataclasses.replace(settings, family=family, statistic=statistic)

    def begin(self, scores: Scores, question: Question) -> None:
        """Fix the sets, and open the checkpoint."""
        self.scores = scores

        def facts() -> dict[str, object]:
            sets = {"sets": list(scores.sets.values())} if self.by_bootstrap else {}
            return {"y": self.response.values, **self.study.facts, **sets, **question.facts()}

        self.stored.open(facts, caller=(self, question))

    @property
    def trait(self) -> Trait:
        return Trait(self.response.values, self.settings, self.stored.checkpoint)

    @functools.cached_property
    def correlation(self) -> Correlation:
        by_background = self.study.background_is_kinship and not self.by_bootstrap
        return self.study.correlation(self.response.values, not by_background, self._has_subjects)

    @functools.cached_property
    def kinship_share(self) -> float | None:
        """By REML, given the covariates and the subjects.

        A kinship that is estimated from X would also claim the effects of its columns. So the
        clear ones are allowed for, and what is left counts only if it is clear too.
        """
        if self.study.given_kinship is None:
            return None
        adjusted = self.predictors.response(self.response.values)[0]
        beside = 0.0 if self.study.background_is_kinship else self.correlation.subjects
        effect = self.study.kinship(beside).effect
        if not isinstance(self.study.given_kinship, str):
            return effect.estimate(adjusted).share
        found = effect.beside_loci(adjusted)
        return found.share if found.z > _CLEAR else 0.0

    def finish(self, findings: Findings) -> None:
        """Take the findings, and add the cautions about the law of the errors."""
        self.findings = findings
        rows = findings.rows
        shape = ErrorShape(findings.fit.skewness, findings.fit.kurtosis)
        not_normal = findings.fit.errors == "gaussian" and shape != ErrorShape()
        if not not_normal and self.settings.errors != "wild":
            return
        at_risk = []
        for index, (label, columns) in enumerate(self.scores.sets.items()):
            if rows.log_p[index] > _NOTABLE:
                continue
            if not_normal and shape.matters(self.predictors, columns):
                rows.notes[index] += (Note(notes.NOT_NORMAL),)
            elif self.settings.errors == "wild" and self._rests_on_few_rows(columns):
                rows.notes[index] += (Note(notes.TOO_FEW_ROWS),)
            else:
                continue
            if rows.log_fwer[index] <= _NOTABLE:
                at_risk.append(label)
        if at_risk:
            warn(
                f"The law of the errors cannot be trusted for {listing(at_risk)}, so these "
                f"findings may be false. See their notes, and leave out {option('errors')}."
            )

    def _rests_on_few_rows(self, columns: np.ndarray) -> bool:
        predictors = self.predictors
        most = max(_FEW_ROWS, _ORDINARY / predictors.rows)
        return any(concentration(predictors, piece) > most for piece in predictors.split(columns))

    @functools.cached_property
    def linear(self) -> working.LinearProblem:
        """The problem that the de-biased group Lasso solves."""
        y = self.response.values
        correlation = self.correlation
        if self.study.background_is_kinship and not self.by_bootstrap:
            background = self.findings.fit.background
            correlation = correlation._replace(kinship=background / (1 + background))
        if self.settings.family == "binomial":
            fit = self.findings.fit
            return working.logistic_problem(self.study, self.scores, y, fit, correlation)
        if not self.by_bootstrap and self.findings.fit.errors == "empirical":
            y = working.clipped(self.predictors, y, self.findings.fit)
        return working.linear_problem(self.study, self.scores, y, correlation)

    @property
    def linear_settings(self) -> Settings:
        if self.linear.sigma is None:
            return self.settings
        return dataclasses.replace(self.settings, sigma=self.linear.sigma)

    @property
    def num_solves(self) -> int:
        return 0 if self.outcome is None else self.outcome.null.num_solves

    @property
    def sigma(self) -> float:
        if self.outcome is not None:
            return self.outcome.estimates.fit.sigma * self.outcome.estimates.fit.scale
        return 1.0 if self.settings.family == "binomial" else self.findings.fit.sigma

    @functools.cached_property
    def lam(self) -> float:
        if self.outcome is not None:
            fit = self.outcome.estimates.fit
        else:
            scores = self.linear.scores
            fit = fit_initially(scores.design, self.linear.y, self.linear_settings, scores.exact)
        return fit.lam * fit.scale

    def _for_regions(self, scores: Scores) -> Outcome:
        """The same fit and the same draws, seen through other scores."""
        if self.outcome is not None and scores is self.outcome.estimates.scores:
            return self.outcome
        draws = min(effort_for(self.linear.scores, self.settings).num_draws, KEPT_DRAWS)
        draws = min(draws, _REGION_ENTRIES // len(scores.sets))
        settings = dataclasses.replace(self.linear_settings, refine=False, num_draws=draws)
        return run_tests(scores, [Trait(self.linear.y, settings, Checkpoint())])[0]

    @functools.cached_property
    def regions(self) -> Outcome:
        return self._for_regions(self.linear.scores.careful)

    @functools.cached_property
    def intervals(self) -> Outcome:
        return self._for_regions(self.linear.scores.singles)

    def chosen(self) -> dict[str, object]:
        """The settings, with what each "auto" stood for, and the versions."""
        chosen = self.settings.shaping()
        fit = self.findings.fit
        if self.settings.errors == "auto":
            chosen["errors"] = fit.errors
        chosen["scores"] = self.scores.method
        exact = fit.f_tests_alone
        if self.by_bootstrap:
            chosen |= effort_for(self.linear.scores, self.settings)._asdict()
            exact = self.linear.scores.exact
        elif not exact or fit.errors != "gaussian":
            chosen["statistic"] = RESTRICTED
        if exact:
            chosen["scores"] = "least squares"
        if self.settings.family == "binomial":
            chosen["case"] = self.response.case
        if fit.unequal:
            chosen["variances"] = "unequal"
        if self.study.subjects is not None and self._has_subjects:
            chosen["subjects"] = self.study.subjects.count
            chosen["subjects_share"] = round(self.correlation.subjects, 4)
        if self.kinship_share is not None:
            given = self.study.given_kinship
            chosen["kinship"] = given if isinstance(given, str) else "given"
            chosen["kinship_share"] = round(self.kinship_share, 4)
        return chosen | versions()
