"""The pilot of tempering: where rays are solved, how fast the power rises, and the steps."""

import math
from typing import NamedTuple

import numpy as np

from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.rays import Rays
from eaugjax.sampling.tail.tempering import RayParticles, Tempering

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
_LEAST_GUESSED = 0.5  # share of the rays, or the position must move outwards
_FAR_OFF = 1.5  # the most by which it moves at a time
_MOST_PILOT_STAGES = 1000
_PILOT_SHARE = 1 / 8  # of the budget, for each pass
_LONG_WAY = 6.0
_SLOWNESS = 4


class Pace(NamedTuple):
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


def find_pace(event: Event, rays: Rays, position: float) -> Pace:
    """A quick pass finds the position. Haste misjudges a long way, which gets a slow pass too."""
    quick = _pilot_pass(event, rays, position, slowness=1)
    if quick.powers[-1] < 1 or quick.lengths[-1] < _LONG_WAY:
        return quick
    slow = _pilot_pass(event, rays, quick.position, _SLOWNESS)
    return slow._replace(position=quick.position) if slow.powers[-1] == 1 else quick


class _Look(NamedTuple):
    """What the particles show at one stage."""

    entry: float  # the usual one
    spread: float  # of the depths
    flat_share: float  # the share of the proposals that fell off a cliff
    accepted: float  # the mean chance of their acceptance
    flat: bool  # most rays give no guess at this position


def _look(tempering: Tempering, particles: RayParticles) -> _Look:
    gather = tempering.event.runner.devices.gather
    guess = particles.guess
    entries, depths, flat_share, chances = gather(
        (guess.entry, guess.depth, particles.flat_share, particles.accepted)
    )
    guessed = entries < _NO_GUESS * tempering.position
    flat = guessed.mean() <= _LEAST_GUESSED
    if not flat:
        entries = entries[guessed]
        depths = depths[guessed]
    low, high = np.quantile(depths, _SPREAD_QUANTILES)
    spread = max(float(high - low) / _NORMAL_SPREAD, _LEAST_SPREAD)
    accepted = float(np.nan_to_num(chances).mean())
    return _Look(float(np.median(entries)), spread, float(flat_share.mean()), accepted, bool(flat))


class _Placing:
    """Where to solve the rays: at their usual entry, or beyond it if they are flat there."""

    def __init__(self) -> None:
        self._meets_cliffs = False  # as when a statistic is flat right up to its threshold
        self._least = 0.0

    def wanted(self, tempering: Tempering, look: _Look, power: float) -> float:
        if look.flat:
            self._least = _FAR_OFF**0.5 * tempering.position
        self._meets_cliffs |= power > 1 / 2 and look.flat_share > MOST_FLAT
        position = look.entry
        if self._meets_cliffs or look.flat_share > 0:
            deeper = tempering.table.at(look.entry) + _OUTWARD * (look.spread + 1)
            position = min(float(tempering.table.position(deeper)), _MOST_OUTWARD * look.entry)
        return max(position, self._least)


def _pilot_pass(event: Event, rays: Rays, position: float, slowness: int) -> Pace:
    """The position follows the rays' entries in a quick pass, and stays in a slow one."""
    floor = event.left * (1 - _PILOT_SHARE)
    tempering = Tempering(event, rays, position)
    particles = tempering.start(TailStream.TEMPERING_PILOT, slowness)
    particles = tempering.advance(particles, np.zeros(1), np.zeros(1))
    placing = _Placing()
    power = 0.0
    angle = _FIRST_ANGLE
    stages = []
    entries = []
    look = _look(tempering, particles)
    while True:
        if tempering.position > _NO_GUESS * position:  # most rays never enter, as with one side
            return Pace(position, powers=np.zeros(1), spreads=np.ones(1), angles=np.ones(1))
        stages.append((power, look.spread, angle))
        entries.append(look.entry)
        wanted = placing.wanted(tempering, look, power)
        if power == 1 or event.left <= floor or len(stages) > _MOST_PILOT_STAGES:
            # The guesses must serve along the way, and best at its end.
            between = math.sqrt(look.entry * entries[len(stages) // 2])
            return Pace(max(between, wanted), *np.transpose(stages))

        ratio = wanted / tempering.position
        if slowness == 1 and abs(ratio - 1) > _OFF_CENTRE:
            limited = float(np.clip(ratio, 1 / _FAR_OFF, _FAR_OFF))
            tempering = Tempering(event, rays, limited * tempering.position)
            particles = tempering.advance(particles, np.array([power]), np.zeros(1))
            if limited != ratio:  # the spread came from guesses that were too far off
                del stages[-1], entries[-1]
                look = _look(tempering, particles)
                continue

        power = min(power + min(_STRIDE * angle, _LONGEST_STRIDE) / look.spread / slowness, 1.0)
        particles = tempering.advance(particles, np.array([power]), np.array([angle]))
        look = _look(tempering, particles)
        angle = float(np.clip(angle * math.exp(look.accepted - _ACCEPTANCE), *_ANGLE_RANGE))
