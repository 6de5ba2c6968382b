"""The pilots of tempering: where rays are solved, the pace of the stages, and the steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eaugjax._base.integers import ceil_div
from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.rays import Rays
from eaugjax.sampling.tail.tempering import PARTICLES, RayParticles, RayStage, Tempering

_MIXING = 4.0  # a run's log has a variance of about this times length^2 / (stages * particles)
MOST_FLAT = 0.02  # share of the proposals that may fall off a cliff without remark
# A stage's stride is its rise in power times the spread of the depths.
_ACCEPTANCE = 0.7
_FIRST_ANGLE = 0.8
_ANGLE_RANGE = (1e-3, 1.2)
_STRIDE = 1.0  # for each radian of the angle, since short moves need short stages
_LONGEST_STRIDE = 0.7
_SPREAD_QUANTILES = (0.1, 0.6)  # the deepest rays are about to die, and some are clipped
_NORMAL_SPREAD = 1.53  # between those quantiles, in standard deviations
_LEAST_SPREAD = 1e-3
_OUTWARD = 3.0  # spreads of the depth, from the usual entry to the position, if there are cliffs;
_MOST_OUTWARD = 1.3  # but that is at most this times the entry
_OFF_CENTRE = 0.05  # share by which that position may be off in a pilot
_NO_GUESS = 16  # times the position; a ray with such an entry is flat there
_LEAST_GUESSED = 0.35  # share of the rays, or the position moves out; one side has only half
_FAR_OFF = 1.5  # the most by which it moves at a time
_MOST_STEPS_OUT = 12  # to the outset,
_STEPS_IN = 4  # and back from it
_GATHERED = 0.6  # the power by which those are over
_MOST_PILOT_STAGES = 1000
_PILOT_SHARE = 1 / 8  # of the budget, for each pass
_LONG_WAY = 6.0
_SLOWNESS = 4
# An ascent through thresholds.
_STAGES_A_POSITION = 4  # since each new position costs a stage of its own
_JUST_BEYOND = 0.5  # as _OUTWARD, where there are no cliffs
_LONGEST_MOVE = 0.1  # of the entries in one stage, as a share of the position
_ONE_DEVIATION = (0.16, 0.84)  # quantiles of a normal law, on either side of its mean


class Pace(NamedTuple):
    """An entry for each of its stages. It did not arrive unless the last power is 1."""

    position: float
    powers: np.ndarray
    spreads: np.ndarray  # of the depths
    angles: np.ndarray
    outset: float = 0.0  # a position beyond that one, if the law's own rays are mostly flat there

    @property
    def lengths(self) -> np.ndarray:
        """The thermodynamic length up to each stage, stretched where the moves are short."""
        speeds = self.spreads / np.sqrt(self.angles)
        return np.append(0, np.cumsum(np.diff(self.powers) * (speeds[1:] + speeds[:-1]) / 2))

    def schedule(self, stages: int, threshold: float) -> list[RayStage]:
        """Powers at equal lengths. The position comes in from the outset as the rays gather."""
        lengths = self.lengths
        powers = np.interp(np.linspace(0, lengths[-1], stages + 1), lengths, self.powers)
        ratio = max(self.outset / self.position, 1)
        steps_left = np.ceil(_STEPS_IN * np.maximum(1 - powers / _GATHERED, 0))
        positions = self.position * ratio ** (steps_left / _STEPS_IN)
        schedule = [RayStage(0.0, 0.0, threshold, positions[0])]
        for power, position in zip(powers[1:], positions[1:], strict=True):
            if position != schedule[-1].position:
                schedule.append(RayStage(power, 0.0, threshold, position))
            angle = np.interp(power, self.powers, self.angles)
            schedule.append(RayStage(power, angle, threshold, position))
        return schedule


def stages_for(length: float, variance: float) -> float:
    """How many a way of this length needs, for a run's log to have about this variance."""
    return _MIXING * length**2 / (PARTICLES * variance)


def find_pace(event: Event, rays: Rays, position: float) -> Pace:
    """A quick pass finds the position. Haste misjudges a long way, which gets a slow pass too."""
    quick = _pilot_pass(event, rays, position, slowness=1)
    if quick.powers[-1] < 1 or quick.lengths[-1] < _LONG_WAY:
        return quick
    slow = _pilot_pass(event, rays, quick.outset, _SLOWNESS)
    if slow.powers[-1] < 1:
        return quick
    return slow._replace(position=quick.position, outset=quick.outset)


class _Look(NamedTuple):
    """What the particles show at one stage."""

    entry: float  # the usual one
    spread: float  # of the depths
    flat_share: float  # the share of the proposals that fell off a cliff
    accepted: float  # the mean chance of their acceptance
    flat: bool  # most rays give no guess at this position


def _look(tempering: Tempering, particles: RayParticles, position: float) -> _Look:
    gather = tempering.event.runner.devices.gather
    guess = particles.guess
    entries, depths, flat_share, chances = gather(
        (guess.entry, guess.depth, particles.flat_share, particles.accepted)
    )
    guessed = entries < _NO_GUESS * position
    flat = guessed.mean() <= _LEAST_GUESSED
    if not flat:
        entries = entries[guessed]
        depths = depths[guessed]
    low, high = np.quantile(depths, _SPREAD_QUANTILES)
    spread = max(float(high - low) / _NORMAL_SPREAD, _LEAST_SPREAD)
    accepted = float(np.nan_to_num(chances).mean())
    return _Look(float(np.median(entries)), spread, float(flat_share.mean()), accepted, bool(flat))


def _stride(angle: float) -> float:
    return min(_STRIDE * angle, _LONGEST_STRIDE)


def _next_angle(angle: float, look: _Look) -> float:
    return float(np.clip(angle * math.exp(look.accepted - _ACCEPTANCE), *_ANGLE_RANGE))


def _beyond_the_entries(tempering: Tempering, look: _Look, spreads: float) -> float:
    deeper = tempering.table.at(look.entry) + spreads * (look.spread + 1)
    return float(tempering.table.position(deeper))


def _find_outset(event: Event, rays: Rays, position: float) -> float:
    """This position, or one so far beyond it that enough of the law's own rays give a guess.

    The pilot has followed its rays inwards. But runs start afresh, and lose each ray that is flat.
    """
    for step in range(_MOST_STEPS_OUT):
        tempering = Tempering(event, rays, position)
        particles = tempering.start(TailStream.TEMPERING_PILOT, 0, step)
        particles = tempering.advance(particles, [tempering.stage(power=0, angle=0)])
        if not _look(tempering, particles, position).flat:
            break
        position *= _FAR_OFF**0.5
    return position


class _Placing:
    """Where to solve the rays: at their usual entry, or beyond it if they are flat there."""

    def __init__(self) -> None:
        self.meets_cliffs = False  # as when a statistic is flat right up to its threshold
        self._least = 0.0

    def wanted(self, tempering: Tempering, look: _Look, power: float) -> float:
        if look.flat:
            self._least = _FAR_OFF**0.5 * tempering.position
        self.meets_cliffs |= power > 1 / 2 and look.flat_share > MOST_FLAT
        position = look.entry
        if self.meets_cliffs or look.flat_share > 0:
            position = min(
                _beyond_the_entries(tempering, look, _OUTWARD), _MOST_OUTWARD * look.entry
            )
        return max(position, self._least)


def _pilot_pass(event: Event, rays: Rays, position: float, slowness: int) -> Pace:
    """The position follows the rays' entries in a quick pass, and stays in a slow one."""
    floor = event.left * (1 - _PILOT_SHARE)
    tempering = Tempering(event, rays, position)
    particles = tempering.start(TailStream.TEMPERING_PILOT, slowness)
    particles = tempering.advance(particles, [tempering.stage(power=0, angle=0)])
    placing = _Placing()
    power = 0.0
    angle = _FIRST_ANGLE
    stages = []
    entries = []
    look = _look(tempering, particles, tempering.position)
    while True:
        if tempering.position > _NO_GUESS * position:  # most rays never enter, as with one side
            return Pace(position, powers=np.zeros(1), spreads=np.ones(1), angles=np.ones(1))
        stages.append((power, look.spread, angle))
        entries.append(look.entry)
        wanted = placing.wanted(tempering, look, power)
        if power == 1 or event.left <= floor or len(stages) > _MOST_PILOT_STAGES:
            # The guesses must serve along the way, and best at its end.
            between = max(math.sqrt(look.entry * entries[len(stages) // 2]), wanted)
            outset = _find_outset(event, rays, between) if slowness == 1 else between
            powers, spreads, angles = np.transpose(stages)
            final = outset if placing.meets_cliffs else between
            return Pace(final, powers, spreads, angles, outset)

        ratio = wanted / tempering.position
        if slowness == 1 and abs(ratio - 1) > _OFF_CENTRE:
            limited = float(np.clip(ratio, 1 / _FAR_OFF, _FAR_OFF))
            tempering = Tempering(event, rays, limited * tempering.position)
            particles = tempering.advance(particles, [tempering.stage(power, angle=0)])
            if limited != ratio:  # the spread came from guesses that were too far off
                del stages[-1], entries[-1]
                look = _look(tempering, particles, tempering.position)
                continue

        power = min(power + _stride(angle) / look.spread / slowness, 1.0)
        particles = tempering.advance(particles, [tempering.stage(power, angle)])
        look = _look(tempering, particles, tempering.position)
        angle = _next_angle(angle, look)


class Ascent(NamedTuple):
    """A pilot's way up the thresholds, at a power of 1. The arrays have an entry for each stage."""

    thresholds: np.ndarray
    positions: np.ndarray
    angles: np.ndarray
    length: float  # as for a ``Pace``

    def schedule(self, stages: int, stops: Sequence[float]) -> list[RayStage]:
        """About so many stages, with one at each of the ``stops``.

        The pilot's stages are about equally hard, so each is cut into equal parts.
        """
        steps = np.arange(len(self.thresholds))
        even = np.interp(np.linspace(0, steps[-1], stages + 1), steps, self.thresholds)
        thresholds = np.union1d(even, stops)
        schedule = []
        for block in np.array_split(thresholds, ceil_div(len(thresholds), _STAGES_A_POSITION)):
            position = np.interp(block[-1], self.thresholds, self.positions)
            angles = np.interp(block, self.thresholds, self.angles)
            schedule.append(RayStage(1.0, 0.0, block[0], position))
            schedule += [RayStage(1.0, *pair, position) for pair in zip(angles, block, strict=True)]
        return schedule


class _Rates(NamedTuple):
    """What one more unit of the threshold does to the rays."""

    spread: float  # of the rises in their depths
    move: float  # the usual one of their entries


def _rates(tempering: Tempering, particles: RayParticles) -> _Rates | None:
    """None if most rays give no guess."""
    gather = tempering.event.runner.devices.gather
    pulls, slopes = gather((particles.guess.pull, particles.tangent.slope))
    guessed = pulls > 0
    if guessed.mean() <= _LEAST_GUESSED:
        return None
    low, high = np.quantile(pulls[guessed], _ONE_DEVIATION)
    return _Rates(float(high - low) / 2, float(np.median(1 / slopes[guessed])))


def find_ascent(tempering: Tempering, way_in: Pace, foot: float) -> Ascent | None:
    """From the threshold ``foot``, to which ``way_in`` leads, up to the event's own.

    The rays are solved beyond their entries. From before them, a guess can be far too deep, since
    further groups become active on the way. Such errors would add up over the whole ascent.
    """
    event = tempering.event
    floor = event.left * (1 - _PILOT_SHARE)
    *first_stages, stage = way_in.schedule(2 * len(way_in.powers), foot)
    particles = tempering.advance(tempering.start(TailStream.LADDER_PILOT), [*first_stages, stage])
    rows = []
    length = 0.0
    while event.left > floor and (rates := _rates(tempering, particles)) is not None:
        look = _look(tempering, particles, stage.position)
        position = _beyond_the_entries(
            tempering, look, _OUTWARD if look.flat_share else _JUST_BEYOND
        )
        rows.append((stage.threshold, position, stage.angle))
        if stage.threshold == event.threshold:
            thresholds, positions, angles = np.transpose(rows)
            return Ascent(thresholds, positions, angles, length)

        angle = _next_angle(stage.angle, look)
        slowness = max(rates.spread / _stride(angle), rates.move / (_LONGEST_MOVE * position))
        threshold = min(stage.threshold + 1 / slowness, event.threshold)
        length += (threshold - stage.threshold) * rates.spread / angle**0.5
        position += (threshold - stage.threshold) * rates.move
        if abs(position / stage.position - 1) > _OFF_CENTRE:
            stage = stage._replace(position=position)
            particles = tempering.advance(particles, [stage._replace(angle=0.0)])
        stage = stage._replace(threshold=threshold, angle=angle)
        particles = tempering.advance(particles, [stage])
    return None
