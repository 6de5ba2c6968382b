"""Sequential Monte Carlo over rays, for a Gaussian law and a statistic with a gradient.

A pilot chooses the position at which rays are solved, the powers and the steps. Independent runs on
that frozen schedule start from the law's own rays, so that no region is favoured. Each is unbiased,
and their spread is the error bar. Runs that all miss a region would still agree, so a short
annealing run, which knows nothing of rays, checks them, and takes over if it finds more.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from eaugjax._base.integers import round_up
from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail import annealing, ladder
from eaugjax.sampling.tail.estimate import Estimate, TailDraws, gathered, pooled
from eaugjax.sampling.tail.method import growth
from eaugjax.sampling.tail.pacing import Pace, find_pace, stages_for
from eaugjax.sampling.tail.rays import SOLVES_A_RAY, Rays
from eaugjax.sampling.tail.readout import MOST_FAILURES, are_uneven, at_rest, read, widening
from eaugjax.sampling.tail.survey import KnownDirections, Survey
from eaugjax.sampling.tail.tempering import (
    FIRST_RUNS,
    LEAST_RUNS,
    NAME,
    PARTICLES,
    SOLVES_A_STEP,
    RayStage,
    Tempering,
)

# The runs.
_RUN_VARIANCE = 0.2  # aimed at; with much more, the runs are skewed and understate their error
_MOST_VARIANCE = 0.9  # beyond this the runs begin again, with stages enough for half of it
_LOWEST_RUN = 5.0  # in logs below the highest
_LEAST_LENGTHENING = 1.5
_MOST_LENGTHENING = 6
_LEAST_STAGES = 8
_MOST_RUNS = 96  # in a turn, so that a checkpoint is never far behind
_MARGIN = 1.05
_MOST_SHORTFALL = 1.5

# When annealing takes over.
_DISAGREEMENT = 2.0  # times the estimate, which each of so many rough runs must exceed:
_CHECKS = 2


class _TemperedRuns(NamedTuple):
    log_p: np.ndarray
    corrections: np.ndarray  # of each ray's guess, in logs
    loses_rays: bool  # behind a cliff, where they leave no trace
    failures: float  # as a share of the solves


class Smoothed:
    """Independent runs on a pilot's schedule. Sizes count the runs."""

    def __init__(self, survey: Survey, rays: Rays, pilot: Pace):
        self._survey = survey
        self._event = survey.event
        self._pilot = pilot
        self._tempering = Tempering(survey.event, rays, pilot.position)
        self._stages = self._affordable_stages(stages_for(pilot.lengths[-1], _RUN_VARIANCE))
        self._logs = np.zeros(0)  # each run's estimate
        self._corrections = np.zeros(0)
        self._draws: TailDraws | None = None

    def _affordable_stages(self, wanted: float) -> int:
        """No more than let a first turn spend half of what is left."""
        most = self._event.left / (2 * FIRST_RUNS * PARTICLES * SOLVES_A_STEP)
        return int(max(min(wanted, most), _LEAST_STAGES))

    def _schedule(self) -> list[RayStage]:
        return self._pilot.schedule(self._stages, self._event.threshold)

    def first_estimate(self) -> Estimate:
        return Estimate(0.0, math.inf, 0.0, NAME, np.zeros(0))

    def next_size(self, found: Estimate, aim: float) -> int:
        wanted = FIRST_RUNS
        if len(self._logs):
            more = len(self._logs) * growth(found, aim, _MOST_SHORTFALL, _MARGIN)
            wanted = int(np.clip(more, LEAST_RUNS, _MOST_RUNS))
        together = self._tempering.runs
        each = PARTICLES * (SOLVES_A_STEP * len(self._schedule()) + SOLVES_A_RAY)
        return min(round_up(wanted, together), self._event.left // (each * together) * together)

    def extend(self, turn: int, size: int) -> Estimate | None:
        new = self._event.once(
            f"tempering{turn}", _TemperedRuns, functools.partial(self._run, turn, size)
        )
        is_first = len(self._logs) == 0
        if is_first:
            if not np.isfinite(new.log_p).any() or new.loses_rays or new.failures > MOST_FAILURES:
                return None
            if self._lengthen(new.log_p):
                return self.first_estimate()
        self._logs = np.append(self._logs, new.log_p)
        self._corrections = np.append(self._corrections, new.corrections)
        found = pooled(self._logs, np.ones(len(self._logs)), NAME)
        uneven = are_uneven(self._corrections)
        can_start_anew = self._event.left >= annealing.LEAST_BUDGET
        if (uneven and is_first) or (can_start_anew and (uneven or self._has_outlier())):
            return None
        if is_first and self._annealing_finds_more(found):
            return None
        error = widening(len(self._logs)) * found.relative_error
        return found._replace(relative_error=error, draws=self._draws)

    def lower_tails(self, farthest: Estimate, aim: float) -> dict[float, Estimate]:
        return ladder.lower_tails(self._tempering, farthest, aim)

    def _has_outlier(self) -> bool:
        """Whether one run outweighs all the others. Diluting it would take the whole budget."""
        if self._event.before_format_3:  # whose stored turns went on
            return False
        *others, highest = np.sort(self._logs)
        return bool(highest > logsumexp(others))

    def _lengthen(self, logs: np.ndarray) -> bool:
        """Begin again with more stages, if the runs vary too much and the budget allows it."""
        # A run that died out says nothing of the skew, so it counts as one that is merely low.
        variance = np.var(np.maximum(logs, logs.max() - _LOWEST_RUN))
        if variance < _MOST_VARIANCE:
            return False
        wanted = self._stages * min(2 * variance / _MOST_VARIANCE, _MOST_LENGTHENING)
        longer = self._affordable_stages(wanted)
        if longer < _LEAST_LENGTHENING * self._stages:
            return False
        self._stages = longer
        self._draws = None
        return True

    def _annealing_finds_more(self, found: Estimate) -> bool:
        limit = found.log_p + math.log(_DISAGREEMENT)
        return all(annealing.rough_log_p(self._survey, check) > limit for check in range(_CHECKS))

    def _run(self, turn: int, size: int) -> _TemperedRuns:
        event = self._event
        tempering = self._tempering
        schedule = self._schedule()
        ends = []
        for first in range(0, size, tempering.runs):
            particles = tempering.start(TailStream.TEMPERING, turn, first_run=first)
            ends.append(at_rest(event, tempering.advance(particles, schedule)))
        found = read(event, tempering, ends, event.random(TailStream.POSITIONS, turn))
        if event.keeps_draws:
            self._draws = gathered(self._draws, TailDraws.of_runs(found.z, found.log_weights))
        return _TemperedRuns(
            log_p=found.log_p,
            corrections=found.corrections,
            loses_rays=found.loses_rays,
            failures=found.failures / len(schedule),
        )


def _may_hide_regions(survey: Survey, known: KnownDirections) -> bool:
    """Whether the event may reach beyond the basis, where rays within it would never enter.

    A part that is not round at its design point may. And a basis of most directions fits the
    gradients of nearly any statistic, since the few others pass for an estimate of sigma.
    """
    event = survey.event
    is_found = survey.known is None and not (known.ratio or event.before_format_3)
    return known.at_design_point or (is_found and known.basis.shape[1] > event.dimension / 2)


def prepare(survey: Survey) -> Smoothed | None:
    event = survey.event
    if event.in_format_1 or event.left < annealing.LEAST_BUDGET:
        return None
    if not (event.gaussian and survey.smooth):
        return None
    focus = survey.focus
    if focus is None or _may_hide_regions(survey, focus.known):
        rays = Rays(basis=None, ratio=False)
        factor = survey.exploration.factor
        reached = not survey.exploration.ratio
    else:
        basis = focus.known.basis
        rays = Rays(basis, ratio=focus.known.ratio and basis.shape[1] < event.dimension)
        factor = focus.factor
        reached = focus.reached
    if not reached:
        return None
    position = rays.typical(event.dimension, factor)
    run = functools.partial(find_pace, event, rays, position)
    pilot = event.once("tempering pilot", Pace, run)
    return Smoothed(survey, rays, pilot) if pilot.powers[-1] == 1 else None
