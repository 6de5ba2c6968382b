"""A call for tail probabilities: its checked options, and the way from questions to results."""

import collections
import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from eaugjax._base.checks import positive, probability, whole
from eaugjax._base.errors import InputError, times, warn
from eaugjax._base.precision import cast, precision
from eaugjax._base.streams import Seed, as_key, derive, key_data
from eaugjax.laws.law import Law, bind_to_model, describe_law
from eaugjax.runtime.checkpoint import Checkpoint
from eaugjax.runtime.driver import Slot
from eaugjax.runtime.progress import progress_bar
from eaugjax.runtime.runner import describe_model, require_host, require_room
from eaugjax.sampling.statistic import OfFit, fingerprint, reads
from eaugjax.sampling.tail.batch import Tail, estimate_all, shape_for
from eaugjax.sampling.tail.event import Event, why_no_gradient
from eaugjax.sampling.tail.proposal import Given, from_proposal
from eaugjax.sampling.tail.pure import at_levels, event_of
from eaugjax.sampling.tail.result import TailResult, explain
from eaugjax.sampling.tail.sensitivity import sensitivities
from eaugjax.sampling.tail.settings import TUNING
from eaugjax.sampling.tail.state import METHODS, Estimate, Goal
from eaugjax.sampling.tail.weights import TailDraws
from eaugjax.solver.model import BlockLasso, require_model

DEFAULT_ERROR = 0.1
DEFAULT_BUDGET = 1_000_000
_DEFAULT_DRAWS = 100_000  # from a given proposal


class Question(NamedTuple):
    statistic: Callable
    threshold: float
    checkpoint: str | os.PathLike | None


@dataclasses.dataclass
class Call:
    """The arguments are those of ``tail_probability``."""

    model: BlockLasso
    law: Law
    _: dataclasses.KW_ONLY
    proposal: Law | None = None
    num_draws: int | None = None
    seed: Seed = 0
    relative_error: float | None = None
    proposal_lam: float | None = None
    self_normalised: bool = False
    checkpoint: str | os.PathLike | None = None
    progress: bool = True
    sensitivity: bool = False

    def __post_init__(self) -> None:
        require_model(self.model)
        require_host(self.model, self.law, self.proposal, self.seed)
        require_room(self.model)
        self.bound = bind_to_model(self.law, self.model)
        self.key = key_data(self.seed)
        self.target = DEFAULT_ERROR
        if self.relative_error is not None:
            self.target = probability(self.relative_error, "relative_error")
        self.budget = DEFAULT_BUDGET if self.proposal is None else _DEFAULT_DRAWS
        if self.num_draws is not None:
            self.budget = whole(self.num_draws, "num_draws")
        if self.proposal is None and (self.proposal_lam is not None or self.self_normalised):
            raise InputError(
                "proposal_lam and self_normalised need a proposal. It may be the law itself."
            )
        if self.proposal is not None and self.relative_error is not None:
            raise InputError("A given proposal makes num_draws draws. Leave relative_error out.")
        if self.sensitivity:
            self._check_sensitivity()
        self._events: dict[bool, Event] = {}
        self._given = None
        if self.proposal is not None:
            lam = None if self.proposal_lam is None else positive(self.proposal_lam, "proposal_lam")
            source = bind_to_model(self.proposal, self.model, "proposal")
            self._given = Given(source, lam, self.self_normalised, self.budget, self.key)

    def _check_sensitivity(self) -> None:
        if self.proposal_lam is not None or self.checkpoint is not None:
            raise InputError(
                "sensitivity needs the draws themselves, at the model's own lam. Leave out "
                f"{'checkpoint' if self.proposal_lam is None else 'proposal_lam'}."
            )
        if self.proposal is None and self.bound.count_normals() is None:
            raise InputError("sensitivity needs a law with noise_from_normal, or else a proposal.")

    @property
    def may_share(self) -> bool:
        """Whether several questions may be answered by the same draws."""
        alone = self.proposal, self.num_draws, self.checkpoint
        return not self.sensitivity and all(option is None for option in alone)

    def _open(self, question: Question) -> Checkpoint:
        def describe() -> dict[str, object]:
            lam = None if self._given is None else self._given.lam
            return {
                "function": "tail_probability",
                **describe_model(self.model),
                "law": describe_law(self.law),
                "statistic": fingerprint(question.statistic, self.model),
                "threshold": question.threshold,
                "proposal": (describe_law(self.proposal), lam, self.self_normalised),
                "num_draws": self.num_draws,
                "relative_error": self.relative_error,
                "seed": self.key,
            }

        return Checkpoint(question.checkpoint, describe, caller=(self, question))

    def events(self, statistic: Callable, levels: Sequence[Sequence[float]]) -> list[Event]:
        """One for each list of thresholds. All of a call's events share their large arrays."""
        reads_y = reads(statistic, self.model, "y")
        if reads_y not in self._events:
            self._events[reads_y] = event_of(self.model, self.bound, reads_y)
        event = self._events[reads_y]._replace(statistic=cast(OfFit(statistic), self.model.dtype))
        return [at_levels(event, np.array(thresholds)) for thresholds in levels]

    def estimate(
        self,
        events: Sequence[Event],
        slots: Sequence[Slot],
        kept_slots: int = 0,
        anneals: bool = False,
        stream: int = 0,
        stay: int = 0,
    ) -> list[Estimate]:
        """Each event has a key of its own, which follows from the ``stream`` and its place."""
        spends_all = self.num_draws is not None and self.relative_error is None
        budget = np.asarray(self.budget, np.int32)
        error = np.asarray(0 if spends_all else self.target, self.model.dtype)
        further = np.asarray(stay, np.int32)
        tails = [
            Tail(event, Goal(derive(self.key, 1 + stream, place), budget, error, further))
            for place, event in enumerate(events)
        ]
        shape = shape_for(self.model.problem.plan, self.budget, float(error))
        shape = shape._replace(kept_slots=kept_slots, anneals=anneals)
        with progress_bar(self.progress, " solves", stage="tail probability") as bar:
            return estimate_all(tails, slots, shape, bar)

    def result(self, event: Event, found: Estimate, threshold: float, level: int = 0) -> TailResult:
        method = METHODS[int(found.method)]
        gradient = "not needed" if method == METHODS[0] else "used"
        if gradient == "used" and not found.had_gradient:
            with precision(self.model.dtype):
                gradient = f"none: {why_no_gradient(event)}"
        return TailResult.of(
            found.log_p[level],
            relative_error=min(float(found.relative_error[level]), self._rounded(found, level)),
            effective_draws=float(found.effective_draws[level]),
            num_solves=int(found.num_solves),
            threshold=threshold,
            method=method,
            message=explain(found, level, self.target, self.budget),
            log_weights=np.asarray(found.log_weights[found.log_weights > -np.inf], float),
            gradient=gradient,
        )

    def _rounded(self, found: Estimate, level: int) -> float:
        """An error that meets the target in the working precision meets it as a float too."""
        error = found.relative_error[level]
        return self.target if error <= np.asarray(self.target, error.dtype) else np.inf

    def draws_of(self, event: Event, found: Estimate) -> TailDraws:
        """The normals of the draws in the tail that an estimate has kept."""
        with precision(self.model.dtype):
            z = event.noise.whole_normals(found.kept_points, as_key(derive(self.key, 0, 0)))
        return TailDraws(np.asarray(z), found.kept_log_weights, found.kept_units)

    def _adaptively(
        self, questions: Sequence[Question]
    ) -> list[tuple[TailResult, TailDraws | None]]:
        events = [self.events(own.statistic, [[own.threshold]])[0] for own in questions]
        slots = [Slot(self._open(own), "tail") for own in questions]
        estimates = self.estimate(events, slots, TUNING.pool if self.sensitivity else 0)
        return [
            (
                self.result(event, found, question.threshold),
                self.draws_of(event, found) if self.sensitivity else None,
            )
            for question, event, found in zip(questions, events, estimates, strict=True)
        ]

    def answer(self, questions: Sequence[Question]) -> list[TailResult]:
        """Each question has draws of its own. A doubt that several share is given once."""
        if self._given is None:
            found = self._adaptively(questions)
        else:
            found = [
                from_proposal(
                    self.model,
                    self.bound,
                    self._given,
                    own.statistic,
                    own.threshold,
                    self._open(own),
                    self.progress,
                    self.sensitivity,
                )
                for own in questions
            ]
        messages = collections.Counter(result.message for result, _ in found if result.message)
        for message, count in messages.items():
            warn(message if len(found) == 1 else f"{message} This happened {times(count)}.")
        results = []
        for question, (result, draws) in zip(questions, found, strict=True):
            if self.sensitivity:
                tail = self.model, self.law, question.statistic, question.threshold
                log_p = result.log10_p * np.log(10)
                slopes, errors = sensitivities(*tail, log_p, draws, self._given is None, self.key)
                result = dataclasses.replace(result, sensitivity=slopes, sensitivity_error=errors)
            results.append(result)
        return results
