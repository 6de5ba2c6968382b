"""Questions that the same draws can answer: common events, and nearby thresholds of a statistic."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eaugjax._base.streams import derive
from eaugjax.runtime.checkpoint import Checkpoint
from eaugjax.runtime.driver import Slot
from eaugjax.runtime.runner import Runner
from eaugjax.sampling.draws import Source, draw_responses
from eaugjax.sampling.statistic import OfFit, measure
from eaugjax.sampling.tail.call import Call, Question
from eaugjax.sampling.tail.proposal import reaches
from eaugjax.sampling.tail.result import TailResult
from eaugjax.sampling.tail.settings import TUNING
from eaugjax.sampling.tail.state import Doubt

_FIRST_LOOK = 2048
_WAVES = 3  # of estimates for a curve. What they leave is estimated alone


def draws_worth_making(hits: np.ndarray, made: int, aim: float, cost_alone: float) -> int:
    """How many more shared draws are cheaper than estimating alone the events that they resolve.

    ``hits`` are those of the unresolved events in the draws ``made``. An event alone takes
    ``cost_alone`` solves at an error of 0.1.
    """
    hits = hits[hits >= 2]
    needed = np.sort(made * ((1 + aim) / aim**2 / hits - 1))
    options = np.append(0, needed)
    return int(
        options[np.argmin(options - cost_alone * (0.1 / aim) ** 2 * np.arange(len(options)))]
    )


def _by_bootstrap(
    call: Call,
    statistic: Callable,
    positions: np.ndarray,
    thresholds: np.ndarray,
    cost_alone: float,
) -> dict[int, TailResult]:
    hits = np.zeros(len(positions), int)
    made = 0
    with Runner(call.model, call.progress) as runner:
        source = Source(call.bound, derive(call.key, 0, 1))
        job = runner.job(draw_responses, source, measure, OfFit(statistic))
        errors = np.full(len(hits), np.inf)
        more = _FIRST_LOOK
        while more:
            indices = made + np.arange(max(more, _FIRST_LOOK // 2), dtype=np.uint32)
            values = runner.map(job, indices).reshape(len(indices), -1)
            pairs = zip(positions, thresholds, strict=True)
            hits += [reaches(values[:, k], threshold).sum() for k, threshold in pairs]
            made += len(indices)
            errors = np.sqrt(np.maximum(made - hits, 1) / made / np.maximum(hits, 1e-9))
            more = draws_worth_making(hits[errors > call.target], made, call.target, cost_alone)
            more = min(more, max(call.budget - made, 0))
    return {
        index: TailResult.of(
            np.log(hits[index] / made),
            relative_error=float(errors[index]),
            effective_draws=float(hits[index]),
            num_solves=made,
            threshold=float(thresholds[index]),
            method="bootstrap",
            log_weights=np.zeros(min(hits[index], _FIRST_LOOK)),
        )
        for index in np.flatnonzero((errors <= call.target) & (runner.unconverged == 0)).tolist()
    }


class _Curve(NamedTuple):
    """The thresholds of one statistic, in rising order, and the results so far."""

    thresholds: list[float]
    results: dict[float, TailResult]

    @property
    def open(self) -> list[float]:
        return [level for level in self.thresholds if level not in self.results]

    def anchors(self) -> list[float]:
        """Open thresholds to which the others are near enough, to judge by the known ones."""
        known = sorted(self.results)
        log10_p = [self.results[level].log10_p for level in known]
        anchors: list[float] = []
        last = np.inf
        for level, guess in zip(self.open, np.interp(self.open, known, log10_p), strict=True):
            if guess < last - np.log10(TUNING.curve_span):
                anchors.append(level)
                last = guess
        return anchors


def _along_curve(call: Call, statistic: Callable, curve: _Curve, anneals: bool) -> None:
    """Aim first at the farthest threshold. If that takes annealing, it passes all the others."""
    for wave in range(_WAVES):
        levels = curve.open
        if len(levels) < 2 or (wave > 0 and not curve.results):
            return
        anchors = curve.anchors() if wave else levels[-1:]
        padding = [np.inf] * (4 ** int(np.ceil(np.log(len(levels)) / np.log(4))) - len(levels))
        events = call.events(statistic, [[anchor, *levels, *padding] for anchor in anchors])
        slots = [Slot(Checkpoint(), "")] * len(events)
        estimates = call.estimate(events, slots, anneals=anneals and wave == 0, stream=wave + 1)
        for event, found in zip(events, estimates, strict=True):
            for place, level in enumerate(levels, 1):
                is_met = found.relative_error[place] <= np.asarray(call.target, found.log_p.dtype)
                if is_met and found.doubt == Doubt.NONE and level not in curve.results:
                    curve.results[level] = call.result(event, found, level, place)


def by_sharing(
    call: Call, statistic: Callable, positions: np.ndarray, questions: list[Question], anneals: bool
) -> dict[int, TailResult]:
    """The results that shared draws give, by their index."""
    thresholds = np.array([question.threshold for question in questions])
    is_curve = not positions.any()
    # A curve's events cost little each, since the draws for one serve its neighbours.
    cost_alone = TUNING.search_cost / 3 / (max(len(questions) / 10, 1) if is_curve else 1)
    results = _by_bootstrap(call, statistic, positions, thresholds, cost_alone)
    if is_curve:
        known = {found.threshold: found for found in results.values()}
        curve = _Curve(np.unique(thresholds).tolist(), known)
        _along_curve(call, questions[0].statistic, curve, anneals)
        pairs = enumerate(thresholds.tolist())
        results = {index: curve.results[level] for index, level in pairs if level in curve.results}
    return results
