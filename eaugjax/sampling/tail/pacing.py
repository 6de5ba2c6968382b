"""The pilot of tempering: a trial run that chooses the stages of the real runs.

The terms are those of ``rays`` and ``tempering``:

- A ray is a direction of the noise, and a position says how far out on it a point lies.
- A ray's entry is the position at which it enters the event. Each ray is solved at one position,
  and its entry is guessed from there.
- Its depth is minus the log of the chance of a position beyond its entry.
- A ray is flat if the statistic hardly rises along it, so that it gives no guess. A move falls off
  a cliff if it lands on such a ray.
- A stage weighs each ray by ``exp(-power * depth)``, and then turns it by an angle.

The pilot raises the power from 0 to 1. On its way it finds a position near the entries, an angle at
which most moves are accepted, and how far the depths are spread, which sets the rise of each stage.
"""

import math
from typing import NamedTuple

import numpy as np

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
OUTWARD = 3.0  # spreads of the depth, from the usual entry to the position, if there are cliffs;
_MOST_OUTWARD = 1.3  # but that is at most this times the entry
OFF_CENTRE = 0.05  # share by which that position may be off in a pilot
_NO_GUESS = 16  # times the position; a ray with such an entry is flat there
LEAST_GUESSED = 0.35  # share of the rays, or the position moves out; one side has only half
_FAR_OFF = 1.5  # the most by which it moves at a time
_MOST_STEPS_OUT = 12  # to the outset,
_STEPS_IN = 4  # and back from it
_GATHERED = 0.6  # the power by which those are over
_MOST_PILOT_STAGES = 1000
PILOT_SHARE = 1 / 8  # of the budget, for each pass
_LONG_WAY = 6.0
_SLOWNESS = 4


class Pace(NamedTuple):
    """A pilot's record, with a number for each stage. It arrived only if the last power is 1."""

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


class Look(NamedTuple):
    """What the particles show at one stage."""

    entry: float  # the usual one
    spread: float  # of the depths
    flat_share: float  # the share of the proposals that fell off a cliff
    accepted: float  # the mean chance of their acceptance
    flat: bool  # most rays give no guess at this position


def look_at(tempering: Tempering, particles: RayParticles, position: float) -> Look:
    gather = tempering.event.runner.devices.gather
    guess = particles.guess
    entries, depths, flat_share, chances = gather(
        (guess.entry, guess.depth, particles.flat_share, particles.accepted)
    )
    guessed = entries < _NO_GUESS * position
    flat = guessed.mean() <= LEAST_GUESSED
    if not flat:
        entries = entries[guessed]
        depths = depths[guessed]
    low, high = np.quantile(depths, _SPREAD_QUANTILES)
    spread = max(float(high - low) / _NORMAL_SPREAD, _LEAST_SPREAD)
    accepted = float(np.nan_to_num(chances).mean())
    return Look(float(np.median(entries)), spread, float(flat_share.mean()), accepted, bool(flat))


def stride(angle: float) -> float:
    """The spread of the log-weights that one stage may add, if its moves have this angle."""
    return min(_STRIDE * angle, _LONGEST_STRIDE)


def next_angle(angle: float, look: Look) -> float:
    """Wider if more moves were accepted than is aimed at, and narrower if fewer were."""
    return float(np.clip(angle * math.exp(look.accepted - _ACCEPTANCE), *_ANGLE_RANGE))


def beyond_the_entries(tempering: Tempering, look: Look, spreads: float) -> float:
    """The position that is deeper than the usual entry by so many spreads of the depth."""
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
        if not look_at(tempering, particles, position).flat:
            break
        position *= _FAR_OFF**0.5
    return position


class _Placing:
    """Where to solve the rays: at their usual entry, or beyond it if they are flat there."""

    def __init__(self) -> None:
        self.meets_cliffs = False  # as when a statistic is flat right up to its threshold
        self._least = 0.0

    def wanted(self, tempering: Tempering, look: Look, power: float) -> float:
        if look.flat:
            self._least = _FAR_OFF**0.5 * tempering.position
        self.meets_cliffs |= power > 1 / 2 and look.flat_share > MOST_FLAT
        position = look.entry
        if self.meets_cliffs or look.flat_share > 0:
            position = min(beyond_the_entries(tempering, look, OUTWARD), _MOST_OUTWARD * look.entry)
        return max(position, self._least)


def _pilot_pass(event: Event, rays: Rays, position: float, slowness: int) -> Pace:
    """The position follows the rays' entries in a quick pass, and stays in a slow one."""
    floor = event.left * (1 - PILOT_SHARE)
    tempering = Tempering(event, rays, position)
    particles = tempering.start(TailStream.TEMPERING_PILOT, slowness)
    particles = tempering.advance(particles, [tempering.stage(power=0, angle=0)])
    placing = _Placing()
    power = 0.0
    angle = _FIRST_ANGLE
    stages = []
    entries = []
    look = look_at(tempering, particles, tempering.position)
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
        if slowness == 1 and abs(ratio - 1) > OFF_CENTRE:
            limited = float(np.clip(ratio, 1 / _FAR_OFF, _FAR_OFF))
            tempering = Tempering(event, rays, limited * tempering.position)
            particles = tempering.advance(particles, [tempering.stage(power, angle=0)])
            if limited != ratio:  # the spread came from guesses that were too far off
                del stages[-1], entries[-1]
                look = look_at(tempering, particles, tempering.position)
                continue

        power = min(power + stride(angle) / look.spread / slowness, 1.0)
        particles = tempering.advance(particles, [tempering.stage(power, angle)])
        look = look_at(tempering, particles, tempering.position)
        angle = next_angle(angle, look)
