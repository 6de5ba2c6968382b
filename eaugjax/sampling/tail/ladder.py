"""The tails at an event's lower thresholds, from runs of tempering that climb through them all.

The runs start from the law's own rays, at a threshold that is common, and each is unbiased at every
threshold on its way. Their error grows as they climb. But the farthest tail is known already, so
their error there is taken off the others by regression, as with a control variate.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from eaugjax._base.integers import round_up
from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail.ascent import find_ascent
from eaugjax.sampling.tail.estimate import Estimate, pooled
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.pacing import find_pace, stages_for
from eaugjax.sampling.tail.probes import uncontested
from eaugjax.sampling.tail.rays import SOLVES_A_RAY
from eaugjax.sampling.tail.readout import MOST_FAILURES, are_uneven, at_rest, read, widening
from eaugjax.sampling.tail.tempering import (
    FIRST_RUNS,
    LEAST_RUNS,
    NAME,
    PARTICLES,
    SOLVES_A_STEP,
    RayStage,
    Tempering,
)

_LOOK = 512  # plain draws, of which so many reach the foot of the ladder:
_HITS = 16
_RUN_VARIANCE = 0.5  # of a run's log at the top; the regression takes most of it away
_LEEWAY = 1.1  # over the aim for the worst threshold, by which time the others are well below it
_MOST_GAP = 4.0  # standard errors, between the runs and the farthest tail


class _Rungs(NamedTuple):
    log_p: np.ndarray  # (runs, thresholds)
    sound: np.ndarray  # for each threshold, whether its weights are even enough


def _foot(event: Event) -> float:
    """A threshold that is common, or the lowest one if the statistic hardly ever moves."""
    z = event.random(TailStream.LADDER_PILOT).standard_normal((_LOOK, event.dimension))
    values = np.sort(event.values(z).astype(float))
    moved = values[values > values[0]]
    if len(moved) == 0:
        return event.lower[0]
    return max(values[-_HITS], float(np.median(moved)))


def _schedule(tempering: Tempering, foot: float, stops: list[float]) -> list[RayStage] | None:
    """The power rises to 1 at the foot, and then the threshold rises. None if a pilot fails."""
    position = float(tempering.table.position(math.log(_LOOK / _HITS)))
    pace = find_pace(tempering.event.at(foot), tempering.rays, position)
    ascent = find_ascent(tempering, pace, foot) if pace.powers[-1] == 1 else None
    if ascent is None:
        return None
    lengths = np.array([pace.lengths[-1], ascent.length])
    wanted = stages_for(lengths.sum(), _RUN_VARIANCE) * lengths / lengths.sum()
    way_in, way_up = np.maximum(wanted.astype(int), [len(pace.powers), len(ascent.thresholds)])
    pace = pace._replace(position=ascent.positions[0])
    return pace.schedule(way_in, foot) + ascent.schedule(way_up, stops)


def _climb(
    tempering: Tempering, schedule: list[RayStage], stops: list[float], first_run: int, size: int
) -> _Rungs | None:
    """So many runs. None if they lose rays, which all higher thresholds would then lack too."""
    event = tempering.event
    rng = event.random(TailStream.LADDER_POSITIONS, first_run)
    firsts = range(first_run, first_run + size, tempering.runs)
    runs = [tempering.start(TailStream.LADDER, first_run=first) for first in firsts]
    ends = np.searchsorted([stage.threshold for stage in schedule], stops, side="right")
    logs = []
    sound = []
    for stop, begin, end in zip(stops, [0, *ends], ends, strict=False):
        runs = [tempering.advance(particles, schedule[begin:end]) for particles in runs]
        found = read(event.at(stop), tempering, [at_rest(event, own) for own in runs], rng)
        alive = np.isfinite(found.log_p)
        if found.loses_rays or found.failures > MOST_FAILURES * end or alive.sum() < 2:
            return None
        logs.append(found.log_p)
        sound.append(not are_uneven((found.log_weights[alive] - found.log_p[alive, None]).ravel()))
    return _Rungs(np.column_stack(logs), np.array(sound))


def _anchored(logs: np.ndarray, farthest: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The logs of p, and the share of the runs' gap to the farthest tail that moved each.

    That share is ``cov(own, top) / (var(top) + var(farthest))``, which leaves the least variance.
    """
    scale = logs.max(0)
    ratios = np.exp(logs - scale)
    means = ratios.mean(0)
    deviations = ratios / means - 1
    covariances = deviations[:, -1] @ deviations / (len(logs) * (len(logs) - 1))
    shares = covariances / (covariances[-1] + farthest.relative_error**2)
    log_p = scale + np.log(means)
    return log_p + shares * (farthest.log_p - log_p[-1]), shares


def _estimates(logs: np.ndarray, farthest: Estimate) -> list[Estimate]:
    """The errors are the jackknife's, so they allow for the regression's own noise."""
    count = len(logs)
    log_p, shares = _anchored(logs, farthest)
    partial = [_anchored(np.delete(logs, run, axis=0), farthest)[0] for run in range(count)]
    of_the_runs = (count - 1) * np.var(partial, axis=0) * widening(count) ** 2
    variances = of_the_runs + (shares * farthest.relative_error) ** 2
    return [
        Estimate(value, math.sqrt(variance), 1 / variance, NAME, own)
        for value, variance, own in zip(log_p, variances, logs.T, strict=True)
    ]


def _agree(top_logs: np.ndarray, farthest: Estimate) -> bool:
    """They do not if the runs have lost a region on their way."""
    top = pooled(top_logs, np.ones(len(top_logs)), NAME)
    error = math.hypot(top.relative_error, farthest.relative_error)
    return abs(top.log_p - farthest.log_p) <= _MOST_GAP * error


def lower_tails(tempering: Tempering, farthest: Estimate, aim: float) -> dict[float, Estimate]:
    """By threshold, for those that the runs serve more cheaply than each could be alone."""
    event = tempering.event
    cost_alone = event.budget - event.left
    foot = _foot(event)
    stops = [threshold for threshold in (*event.lower, event.threshold) if threshold >= foot]
    if len(stops) < 2 or farthest.relative_error > aim:
        return {}
    schedule = _schedule(tempering, foot, stops)
    if schedule is None:
        return {}
    cost_of_a_run = PARTICLES * (SOLVES_A_STEP * len(schedule) + SOLVES_A_RAY * len(stops))

    found: dict[float, Estimate] = {}
    rungs = _Rungs(np.zeros((0, len(stops))), np.ones(len(stops), bool))
    rough = len(stops) - 1
    size = round_up(FIRST_RUNS, tempering.runs)
    floor = max(event.left - len(stops) * cost_alone, 0)
    while size * cost_of_a_run <= min(rough * cost_alone, event.left - floor):
        new = _climb(tempering, schedule, stops, len(rungs.log_p), size)
        if new is None:
            return {}
        rungs = _Rungs(np.vstack([rungs.log_p, new.log_p]), rungs.sound & new.sound)
        if not _agree(rungs.log_p[:, -1], farthest):
            return {}
        pairs = zip(stops[:-1], _estimates(rungs.log_p, farthest), strict=False)
        found = dict(itertools.compress(pairs, rungs.sound))
        rough = sum(own.relative_error > _LEEWAY * aim for own in found.values())
        size = round_up(LEAST_RUNS, tempering.runs)
    return uncontested(event, found, tempering.rays.basis)
