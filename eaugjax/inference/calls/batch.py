"""Answering one question for many responses: choose each one's test, and run them in batches."""

import collections
from collections.abc import Callable, Hashable

import numpy as np

from eaugjax._base.checks import TableLike
from eaugjax._base.errors import InputError, warn
from eaugjax.inference.calls.analysis import Analysis
from eaugjax.inference.calls.design_checks import in_how_many, separation_warning
from eaugjax.inference.calls.findings import Findings, Question
from eaugjax.inference.calls.study import Study
from eaugjax.inference.data.response import Response, read_response
from eaugjax.inference.debiased.test import DebiasedTest
from eaugjax.inference.default.test import NOTABLE, DefaultTest
from eaugjax.inference.statistics.multiplicity import step_down
from eaugjax.inference.statistics.protocol import Trait
from eaugjax.runtime.progress import progress_bar
from eaugjax.solver.groups import column_names


def read_responses(Y: TableLike, X: TableLike, case: Hashable = None) -> dict[Hashable, Response]:
    """The columns of Y by name or position, all checked before any is tested."""
    names = column_names(Y)
    if names is None:
        matrix = Y.toarray() if hasattr(Y, "toarray") else np.asanyarray(Y)
        if matrix.ndim != 2:
            raise InputError(f"Y must have 2 dimensions, but has shape {matrix.shape}.")
        columns = dict(enumerate(matrix.T))
    elif len(set(names)) < len(names):
        raise InputError("Y has several columns of the same name. Rename them.")
    else:
        columns = {name: Y[name] for name in names}  # those of a table keep their own types
    responses: dict[Hashable, Response] = {}
    for name, y in columns.items():
        try:
            responses[name] = read_response(y, X, case)
        except InputError as error:
            raise InputError(f"Column {name!r} of Y: {error}") from None
    return responses


def _by_bootstrap(analysis: Analysis, default: DefaultTest) -> Findings:
    """The de-biased test, with the default test's marginal p-values and its law of the errors."""
    stored = analysis.stored
    linear = analysis.linear
    with stored.checkpoint:
        trait = Trait(linear.y, analysis.linear_settings, stored.checkpoint)
        (answer,) = DebiasedTest(linear.scores, stored.always_draw).answer([trait])
    analysis.outcome = answer.fitted
    rows = answer.rows
    (fit,) = default.fit([analysis.trait])
    sets = [found.columns for found in default.sets]
    checks = None
    if stored.has_old_tests:
        checks = stored.tests(sets, fit) if any(map(stored.holds, sets)) else None
    elif fit.errors != "gaussian":
        (checks,) = default.test([(fit, default.asked)])
    if checks is not None:
        # The draws had normal errors, so a finding must also pass the test that needs none.
        log_p = np.where(rows.log_p <= NOTABLE, np.maximum(rows.log_p, checks.log_p), rows.log_p)
        rows = rows._replace(log_p=log_p, log_fwer=step_down(log_p))
    (log_marginal,) = default.marginal_log_p([fit], default.sets)
    sizes = default.sizes(fit, default.sets, rows.log_fwer <= NOTABLE)
    return Findings(rows, log_marginal, np.ones(len(sets), bool), default.summary(fit), sizes)


def _run_default(
    test: DefaultTest, analyses: list[Analysis], question: Question, done: Callable[[int], object]
) -> None:
    fresh = []
    for analysis in analyses:
        if analysis.stored.has_old_tests:
            analysis.finish(question.replay(test, analysis.trait, analysis.stored))
            done(1)
        else:
            fresh.append(analysis)
    for first in range(0, len(fresh), test.responses_at_once):
        some = fresh[first : first + test.responses_at_once]
        answers = question.ask(test, [analysis.trait for analysis in some])
        for analysis, findings in zip(some, answers, strict=True):
            analysis.stored.keep(findings)
            analysis.finish(findings)
        done(len(some))


def answer_all(study: Study, analyses: list[Analysis], question: Question) -> None:
    """Give each analysis its findings. Those with the same test and whitener run together."""
    kinds = {analysis.by_bootstrap for analysis in analyses}
    scores = {kind: study.scores.for_sets(question.sets(kind)) for kind in kinds}
    together = collections.defaultdict(list)
    for analysis in analyses:
        analysis.begin(scores[analysis.by_bootstrap], question)
        findings = analysis.stored.findings()
        if findings is not None:
            analysis.finish(findings)
            continue
        if not analysis.by_bootstrap:
            analysis.stored.start_again_if_old()
        together[analysis.by_bootstrap, study.shared(analysis.correlation)].append(analysis)

    total = sum(map(len, together.values()))
    wanted = total > 1 and analyses[0].settings.progress
    with progress_bar(wanted, " responses", total, "testing") as bar:
        for (by_bootstrap, correlation), some in together.items():
            if not by_bootstrap:
                test = study.default_test(question.first_sets(), correlation, total)
                _run_default(test, some, question, bar.update)
                continue
            test = study.default_test(list(scores[True].sets.values()), correlation, total)
            for analysis in some:
                analysis.finish(_by_bootstrap(analysis, test))
                bar.update()
    _warn_of_the_design(study, analyses)


def _warn_of_the_design(study: Study, analyses: list[Analysis]) -> None:
    """Each warning is given once, however many responses show it."""
    binary = [own.response.values for own in analyses if own.settings.family == "binomial"]
    messages = (separation_warning(study.predictors, study.covariates, y) for y in binary)
    for message, count in collections.Counter(messages).items():
        if message is not None:
            warn(message + in_how_many(count, len(analyses)))
    if study.repeats is not None:
        shown = (
            study.repeats.correlated(own.response.values, own.findings.fit) for own in analyses
        )
        study.repeats.warn_if_shown(sum(shown), len(analyses))
