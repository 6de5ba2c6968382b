"""Answering one question for many responses: choose each one's test, and run them in batches."""

import collections
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from eaugjax._base.checks import TableLike
from eaugjax._base.errors import InputError, warn
from eaugjax._base.integers import ceil_div, round_up
from eaugjax.inference.calls.analysis import Analysis
from eaugjax.inference.calls.question import Answering, Question
from eaugjax.inference.calls.separation import separation_warning
from eaugjax.inference.calls.sharing import Assignment, run_tasks
from eaugjax.inference.calls.stored import Checks
from eaugjax.inference.calls.study import Study
from eaugjax.inference.calls.within import Part
from eaugjax.inference.data.response import Response, read_response
from eaugjax.inference.debiased.bootstrap import Outcome
from eaugjax.inference.debiased.test import DebiasedTest
from eaugjax.inference.default.findings import Findings
from eaugjax.inference.default.fit import ResponseFit
from eaugjax.inference.default.tables import NOTABLE, completed
from eaugjax.inference.default.test import DefaultTest, responses_at_once
from eaugjax.inference.statistics.multiplicity import step_down
from eaugjax.inference.statistics.protocol import Answer, Trait
from eaugjax.runtime.devices import is_accelerator
from eaugjax.runtime.progress import progress_bar
from eaugjax.solver.groups import column_names

_DEBIASED_AT_ONCE = 128  # responses
_SAVED_AT_ONCE = 8  # responses, on a CPU
_LEAST_SHARE = 8  # responses for each device, before the devices wait for each other

Asked = TypeVar("Asked", bound=Question)


def read_responses(Y: TableLike, X: TableLike, case: Hashable = None) -> dict[Hashable, Response]:
    """The columns of Y by name or position, all checked before any is tested."""
    names = column_names(Y)
    if names is None:
        matrix = Y.toarray() if hasattr(Y, "toarray") else np.asanyarray(Y)
        if matrix.ndim != 2:
            raise InputError(f"Y must have 2 dimensions, but has shape {matrix.shape}.")
        if matrix.shape[:1] != np.shape(X)[:1] == matrix.shape[1:]:
            raise InputError(
                f"Y has shape {matrix.shape}, but needs a row for each row of X, and a response in "
                "each column. Transpose it."
            )
        columns = dict(enumerate(matrix.T))
    elif len(set(names)) < len(names):
        raise InputError("Y has several columns of the same name. Rename them.")
    else:
        table: Any = Y
        columns = {name: table[name] for name in names}  # which keep their own types
    responses: dict[Hashable, Response] = {}
    for name, y in columns.items():
        try:
            responses[name] = read_response(y, X, case)
        except InputError as error:
            raise InputError(f"Column {name!r} of Y: {error}") from None
    return responses


def _debiased_answers(analyses: list[Analysis]) -> Iterator[list[tuple[Analysis, Answer[Outcome]]]]:
    """Neighbours with the same scores share their batches."""
    for scores, neighbours in itertools.groupby(analyses, lambda own: own.linear.scores):
        while some := list(itertools.islice(neighbours, _DEBIASED_AT_ONCE)):
            traits = [
                Trait(own.linear.y, own.linear_settings, own.stored.checkpoint) for own in some
            ]
            always_draw = any(own.stored.pinned.get("always_draw") for own in some)
            yield list(zip(some, DebiasedTest(scores, always_draw).answer(traits), strict=True))


def _with_checks(
    analysis: Analysis,
    answer: Answer[Outcome],
    default: DefaultTest,
    fit: ResponseFit,
    log_marginal: np.ndarray,
) -> Findings:
    """The de-biased test, with the default test's marginal p-values and its law of the errors."""
    analysis.outcome = answer.fitted
    rows = answer.rows
    with analysis.stored.checkpoint as checkpoint:
        checks = checkpoint.get("checks", Checks)
        if checks is None and fit.errors != "gaussian":
            checks = Checks(default.test([fit], default.asked)[0].log_p)
            checkpoint.put("checks", checks)
    if checks is not None and len(checks.log_p):
        # The draws had normal errors, so a finding must also pass the test that needs none.
        log_p = np.where(rows.log_p <= NOTABLE, np.maximum(rows.log_p, checks.log_p), rows.log_p)
        rows = rows._replace(log_p=log_p, log_fwer=step_down(log_p))
    found = {row: default.sets[row] for row in np.flatnonzero(rows.log_fwer <= NOTABLE).tolist()}
    return completed(default, fit, rows, log_marginal, found)


class _DefaultTests:
    """One default test for each device, made when it is first needed."""

    def __init__(self, make: Callable[[], DefaultTest], question: Question):
        self._make = make
        self._question = question
        self._made: dict[jax.Device, Answering] = {}
        self._lock = threading.Lock()  # so that the design is factorised only once

    def ask(self, analyses: list[Analysis], device: jax.Device) -> list[Findings]:
        with self._lock:
            if device not in self._made:
                self._made[device] = self._question.answering(self._make())
        return self._made[device]([own.trait for own in analyses])


def _batch_size(analysis: Analysis) -> int:
    """A batch is saved when it ends. A CPU gains little from a large one, and could lose it all."""
    most = responses_at_once(analysis.predictors)
    if analysis.settings.checkpoint is None or is_accelerator(jax.local_devices()[0]):
        return most
    return min(most, _SAVED_AT_ONCE)


def _tasks(part: Part, question: Question, done: Callable[[int], object]) -> Iterator[Assignment]:
    """The default test's work, in even shares. All other analyses are finished on the way."""
    study, analyses = part
    kinds = {analysis.by_bootstrap for analysis in analyses.values()}
    scores = {kind: study.scores.for_sets(question.sets(kind)) for kind in kinds}
    together = collections.defaultdict(list)
    for analysis in analyses.values():
        analysis.begin(scores[analysis.by_bootstrap], question)
        findings = analysis.stored.findings()
        if findings is not None:
            analysis.finish(findings)
            done(1)
            continue
        together[analysis.by_bootstrap, study.shared(analysis.correlation)].append(analysis)

    for (by_bootstrap, correlation), some in together.items():
        sets = list(scores[True].sets.values()) if by_bootstrap else question.first_sets()
        make = functools.partial(study.default_test, sets, correlation, len(analyses))
        if by_bootstrap:
            test = make()
            for batch in _debiased_answers(some):
                fits = test.fit([analysis.trait for analysis, _ in batch])
                each = zip(batch, fits, test.marginals(fits), strict=True)
                for (analysis, answer), fit, log_marginal in each:
                    analysis.finish(_with_checks(analysis, answer, test, fit, log_marginal))
                done(len(batch))
        else:
            tests = _DefaultTests(make, question)
            count = ceil_div(len(some), _batch_size(some[0]))
            count = min(round_up(count, jax.device_count()), len(some))
            for share in np.array_split(np.arange(len(some)), count):
                own = [some[index] for index in share]
                yield Assignment(own, functools.partial(tests.ask, own))


def answer_all(
    parts: Iterable[Part], ask: Callable[[Part], Asked], responses: int, progress: bool
) -> Iterator[tuple[Part, Asked]]:
    """Give each analysis its findings, and yield each part once it has them all."""
    waiting: list[Assignment] = []
    begun: list[tuple[Part, Asked]] = []
    separations: collections.Counter[str] = collections.Counter()
    devices = jax.device_count()
    least = 1 if devices == 1 else _LEAST_SHARE * devices

    with progress_bar(progress and responses > 1, " responses", responses, "testing") as bar:

        def run() -> Iterator[tuple[Part, Asked]]:
            for task, answers in zip(waiting, run_tasks(waiting), strict=True):
                for analysis, findings in zip(task.analyses, answers, strict=True):
                    analysis.stored.keep(findings)
                    analysis.finish(findings)
                bar.update(len(answers))
            waiting.clear()
            while begun:
                part, question = begun.pop(0)
                separations.update(_separations(part))
                yield part, question

        for part in parts:
            question = ask(part)
            for task in _tasks(part, question, bar.update):
                waiting.append(task)
                if len(waiting) % devices == 0 and sum(len(t.analyses) for t in waiting) >= least:
                    yield from run()
            begun.append((part, question))
        yield from run()
    for message, count in separations.items():
        warn(message + f" This shows in {count:,} of {responses:,} responses." * (responses > 1))


def answer_one(study: Study, analysis: Analysis, question: Question) -> None:
    list(answer_all([Part(study, {None: analysis})], lambda _: question, 1, progress=False))


def _separations(part: Part) -> Iterator[str]:
    study = part.study
    for own in part.analyses.values():
        if own.settings.family == "binomial":
            message = separation_warning(study.predictors, study.covariates, own.response.values)
            if message is not None:
                yield message
