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
from eaugjax.sampling.tail import annealing
from eaugjax.sampling.tail.estimate import Estimate, TailDraws, effective_size, gathered, pooled
from eaugjax.sampling.tail.method import growth
from eaugjax.sampling.tail.pacing import MOST_FLAT, Pace, find_pace
from eaugjax.sampling.tail.rays import SOLVES_A_RAY, Rays, Reading, log_chances
from eaugjax.sampling.tail.survey import Survey
from eaugjax.sampling.tail.tempering import PARTICLES, SOLVES_A_STEP, Tempering

_NAME = "tempering"

# The runs. The variance of a run's log is about _MIXING * length^2 / (stages * PARTICLES).
_MIXING = 4.0
_RUN_VARIANCE = 0.2  # aimed at; with much more, the runs are skewed and understate their error
_MOST_VARIANCE = 0.9  # beyond this the runs begin again, with stages enough for half of it
_LOWEST_RUN = 5.0  # in logs below the highest
_LEAST_LENGTHENING = 1.5
_MOST_LENGTHENING = 6
_LEAST_STAGES = 8
_FIRST_RUNS = 24  # enough for their spread to be a fair error bar
_LEAST_RUNS = 8
_MOST_RUNS = 96  # in a turn, so that a checkpoint is never far behind
_FEW_RUNS = 3  # the error is widened by this over the number of runs, as Student's t would
_MARGIN = 1.05
_MOST_SHORTFALL = 1.5

# When annealing takes over.
_LEAST_EFFICIENCY = 0.1  # effective share of the rays, once their guesses are corrected
_MOST_AT_EDGE = 0.1  # a cliff does no harm if no more than this share of the rays enter
_EDGE = 2.0  # within this depth of the position, since still fewer then lie beyond it
_MOST_FAILURES = 0.01  # share of the solves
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
        wanted = _MIXING * pilot.lengths[-1] ** 2 / (PARTICLES * _RUN_VARIANCE)
        self._stages = self._affordable_stages(wanted)
        self._logs = np.zeros(0)  # each run's estimate
        self._corrections = np.zeros(0)
        self._draws: TailDraws | None = None

    def _affordable_stages(self, wanted: float) -> int:
        """No more than let a first turn spend half of what is left."""
        most = self._event.left / (2 * _FIRST_RUNS * PARTICLES * SOLVES_A_STEP)
        return int(max(min(wanted, most), _LEAST_STAGES))

    def first_estimate(self) -> Estimate:
        return Estimate(0.0, math.inf, 0.0, _NAME, np.zeros(0))

    def next_size(self, found: Estimate, aim: float) -> int:
        wanted = _FIRST_RUNS
        if len(self._logs):
            more = len(self._logs) * growth(found, aim, _MOST_SHORTFALL, _MARGIN)
            wanted = int(np.clip(more, _LEAST_RUNS, _MOST_RUNS))
        together = self._tempering.runs
        each = PARTICLES * (SOLVES_A_STEP * (self._stages + 1) + SOLVES_A_RAY)
        return min(round_up(wanted, together), self._event.left // (each * together) * together)

    def extend(self, turn: int, size: int) -> Estimate | None:
        new = self._event.once(
            f"tempering{turn}", _TemperedRuns, functools.partial(self._run, turn, size)
        )
        is_first = len(self._logs) == 0
        if is_first:
            if not np.isfinite(new.log_p).any() or new.loses_rays or new.failures > _MOST_FAILURES:
                return None
            if self._lengthen(new.log_p):
                return self.first_estimate()
        self._logs = np.append(self._logs, new.log_p)
        self._corrections = np.append(self._corrections, new.corrections)
        found = pooled(self._logs, np.ones(len(self._logs)), _NAME)
        uneven = effective_size(self._corrections) < _LEAST_EFFICIENCY * len(self._corrections)
        if uneven and (is_first or self._event.left >= annealing.LEAST_BUDGET):
            return None
        if is_first and self._annealing_finds_more(found):
            return None
        widening = 1 + _FEW_RUNS / len(self._logs)
        return found._replace(relative_error=widening * found.relative_error, draws=self._draws)

    def lower_tails(self, aim: float) -> None:
        """The rays that suit one threshold weigh too unevenly at another."""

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
        schedule = self._pilot.schedule(self._stages)
        ends = []
        for first in range(0, size, tempering.runs):
            particles = tempering.start(TailStream.TEMPERING, turn, first_run=first)
            particles = tempering.advance(particles, *schedule)
            guess = particles.guess
            kept = particles.x, guess.value, guess.entry, guess.depth, particles.log_weights
            ends.append(
                event.runner.devices.gather((*kept, particles.flat_share, particles.failures))
            )
        x, values, entries, depths, log_weights, flat_share, failures = (
            np.concatenate(parts, dtype=float) for parts in zip(*ends, strict=True)
        )
        chances, z = log_chances(
            event,
            tempering.rays,
            tempering.table,
            x.reshape(-1, event.dimension),
            Reading(tempering.position, values.ravel()),
            entries.ravel(),
            event.random(TailStream.POSITIONS, turn),
        )
        corrections = depths + chances.reshape(depths.shape)
        if event.keeps_draws:
            self._draws = gathered(self._draws, TailDraws.of_runs(z, log_weights + corrections))
        at_edge = np.mean(depths > -_EDGE)
        return _TemperedRuns(
            log_p=logsumexp(log_weights + corrections, axis=1) - math.log(PARTICLES),
            corrections=corrections.ravel(),
            loses_rays=bool(flat_share.mean() > MOST_FLAT and at_edge > _MOST_AT_EDGE),
            failures=failures.mean() / (PARTICLES * (self._stages + 1)),
        )


def prepare(survey: Survey) -> Smoothed | None:
    event = survey.event
    if event.in_format_1 or event.left < annealing.LEAST_BUDGET:
        return None
    if not (event.gaussian and survey.smooth):
        return None
    focus = survey.focus
    if focus is None:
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
