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
from eaugjax.sampling.tail.estimate import Estimate, effective_size, pooled
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.method import growth
from eaugjax.sampling.tail.rays import SOLVES_A_RAY, Rays, Reading, log_chances
from eaugjax.sampling.tail.survey import Survey
from eaugjax.sampling.tail.tempering import PARTICLES, SOLVES_A_STEP, Tempering

_NAME = "tempering"

# The pilot. A stage's stride is its rise in power times the spread of the depths.
_ACCEPTANCE = 0.7
_FIRST_ANGLE = 0.8
_ANGLE_RANGE = (1e-3, 1.2)
_STRIDE = 1.0  # for each radian of the angle, since short moves need short stages
_LONGEST_STRIDE = 0.7
_SPREAD_QUANTILES = (0.1, 0.6)  # the deepest rays are about to die, and some are clipped
_NORMAL_SPREAD = 1.53  # between those quantiles, in standard deviations
_LEAST_SPREAD = 1e-3
_OFF_CENTRE = 0.05  # share by which the usual entry may differ from the position that is solved
_MOST_PILOT_STAGES = 1000
_PILOT_SHARE = 1 / 8  # of the budget, for each pass
_LONG_WAY = 6.0
_SLOWNESS = 4

# The runs. The variance of a run's log is about _MIXING * length^2 / (stages * PARTICLES).
_MIXING = 4.0
_RUN_VARIANCE = 0.2  # aimed at; with much more, the runs are skewed and understate their error
_MOST_VARIANCE = 0.9  # beyond this the runs begin again, with stages enough for half of it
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
_MOST_FAILURES = 0.01  # share of the solves
_DISAGREEMENT = 2.0  # times the estimate, which each of so many rough runs must exceed:
_CHECKS = 2


class _Pilot(NamedTuple):
    """An entry for each of its stages. It did not arrive unless the last power is 1."""

    position: float
    powers: np.ndarray
    spreads: np.ndarray  # of the depths
    angles: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        """The thermodynamic length up to each stage, stretched where the moves are short."""
        speeds = self.spreads / np.sqrt(self.angles)
        return np.append(0, np.cumsum(np.diff(self.powers) * (speeds[1:] + speeds[:-1]) / 2))

    def schedule(self, stages: int) -> tuple[np.ndarray, np.ndarray]:
        """Powers at equal lengths, and their angles, after a stage that only evaluates."""
        lengths = self.lengths
        powers = np.interp(np.linspace(0, lengths[-1], stages + 1), lengths, self.powers)
        return powers, np.append(0.0, np.interp(powers[1:], self.powers, self.angles))


class _Runs(NamedTuple):
    log_p: np.ndarray
    efficiency: float
    failures: float  # as a share of the solves


def _run_pilot(event: Event, rays: Rays, position: float) -> _Pilot:
    """A quick pass finds the position. Haste misjudges a long way, which gets a slow pass too."""
    quick = _pilot_pass(event, rays, position, slowness=1)
    if quick.powers[-1] < 1 or quick.lengths[-1] < _LONG_WAY:
        return quick
    slow = _pilot_pass(event, rays, quick.position, _SLOWNESS)
    return slow._replace(position=quick.position) if slow.powers[-1] == 1 else quick


def _pilot_pass(event: Event, rays: Rays, position: float, slowness: int) -> _Pilot:
    """The position follows the rays' entries in a quick pass, and stays in a slow one."""
    gather = event.runner.devices.gather
    floor = event.left * (1 - _PILOT_SHARE)
    tempering = Tempering(event, rays, position)
    cloud = tempering.start(TailStream.TEMPERING_PILOT, slowness)
    cloud = tempering.advance(cloud, np.zeros(1), np.zeros(1))
    power = 0.0
    angle = _FIRST_ANGLE
    stages = []
    usual_entries = []
    while True:
        entries, depths = gather((cloud.probe.entry, cloud.probe.depth))
        low, high = np.quantile(depths, _SPREAD_QUANTILES)
        spread = max(float(high - low) / _NORMAL_SPREAD, _LEAST_SPREAD)
        stages.append((power, spread, angle))
        usual = float(np.median(entries))
        usual_entries.append(usual)
        if power == 1 or event.left <= floor or len(stages) > _MOST_PILOT_STAGES:
            # The guesses must serve along the way, and best at its end.
            halfway = usual_entries[len(stages) // 2]
            return _Pilot(math.sqrt(usual * halfway), *np.transpose(stages))
        if slowness == 1 and abs(usual / tempering.position - 1) > _OFF_CENTRE:
            tempering = Tempering(event, rays, usual)
            cloud = tempering.advance(cloud, np.array([power]), np.zeros(1))
        power = min(power + min(_STRIDE * angle, _LONGEST_STRIDE) / spread / slowness, 1.0)
        cloud = tempering.advance(cloud, np.array([power]), np.array([angle]))
        surplus = np.nan_to_num(gather(cloud.accepted)).mean() - _ACCEPTANCE
        angle = float(np.clip(angle * math.exp(surplus), *_ANGLE_RANGE))


class Smoothed:
    """Independent runs on a pilot's schedule. Sizes count the runs."""

    def __init__(self, survey: Survey, rays: Rays, pilot: _Pilot):
        self._survey = survey
        self._event = survey.event
        self._pilot = pilot
        self._tempering = Tempering(survey.event, rays, pilot.position)
        wanted = _MIXING * pilot.lengths[-1] ** 2 / (PARTICLES * _RUN_VARIANCE)
        self._stages = self._affordable_stages(wanted)
        self._logs = np.zeros(0)  # each run's estimate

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
        new = self._event.once(f"tempering{turn}", _Runs, functools.partial(self._run, turn, size))
        hit = np.isfinite(new.log_p)
        if not hit.any() or new.failures > _MOST_FAILURES:
            return None
        is_first = len(self._logs) == 0
        if is_first and self._lengthen(float(np.var(new.log_p[hit]))):
            return self.first_estimate()
        if new.efficiency < _LEAST_EFFICIENCY:
            return None
        self._logs = np.append(self._logs, new.log_p)
        found = pooled(self._logs, np.ones(len(self._logs)), _NAME)
        if is_first and self._annealing_finds_more(found):
            return None
        widening = 1 + _FEW_RUNS / len(self._logs)
        return found._replace(relative_error=widening * found.relative_error)

    def _lengthen(self, variance: float) -> bool:
        """Begin again with more stages, if the runs vary too much and the budget allows it."""
        if variance < _MOST_VARIANCE:
            return False
        wanted = self._stages * min(2 * variance / _MOST_VARIANCE, _MOST_LENGTHENING)
        longer = self._affordable_stages(wanted)
        if longer < _LEAST_LENGTHENING * self._stages:
            return False
        self._stages = longer
        return True

    def _annealing_finds_more(self, found: Estimate) -> bool:
        limit = found.log_p + math.log(_DISAGREEMENT)
        return all(annealing.rough_log_p(self._survey, check) > limit for check in range(_CHECKS))

    def _run(self, turn: int, size: int) -> _Runs:
        event = self._event
        tempering = self._tempering
        schedule = self._pilot.schedule(self._stages)
        ends = []
        for first in range(0, size, tempering.runs):
            cloud = tempering.start(TailStream.TEMPERING, turn, first_run=first)
            cloud = tempering.advance(cloud, *schedule)
            probe = cloud.probe
            kept = cloud.x, probe.value, probe.entry, probe.depth, cloud.log_weights, cloud.failures
            ends.append(event.runner.devices.gather(kept))
        x, values, entries, depths, log_weights, failures = (
            np.concatenate(parts, dtype=float) for parts in zip(*ends, strict=True)
        )
        chances = log_chances(
            event,
            tempering.rays,
            tempering.table,
            x.reshape(-1, event.dimension),
            Reading(tempering.position, values.ravel()),
            entries.ravel(),
            event.random(TailStream.POSITIONS, turn),
        )
        corrections = depths + chances.reshape(depths.shape)
        return _Runs(
            log_p=logsumexp(log_weights + corrections, axis=1) - math.log(PARTICLES),
            efficiency=effective_size(corrections.ravel()) / corrections.size,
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
    run = functools.partial(_run_pilot, event, rays, position)
    pilot = event.once("tempering pilot", _Pilot, run)
    return Smoothed(survey, rays, pilot) if pilot.powers[-1] == 1 else None
