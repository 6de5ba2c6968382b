"""The pilot of a ladder: the stages by which tempered rays climb from one threshold to another.

``pacing`` defines the terms. There the power rises, and here it stays at 1 as the threshold rises.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eaugjax._base.integers import ceil_div
from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail.pacing import (
    LEAST_GUESSED,
    OFF_CENTRE,
    OUTWARD,
    PILOT_SHARE,
    Pace,
    beyond_the_entries,
    look_at,
    next_angle,
    stride,
)
from eaugjax.sampling.tail.tempering import RayParticles, RayStage, Tempering

_STAGES_A_POSITION = 4  # since each new position costs a stage of its own
_JUST_BEYOND = 0.5  # as OUTWARD, where there are no cliffs
_LONGEST_MOVE = 0.1  # of the entries in one stage, as a share of the position
_ONE_DEVIATION = (0.16, 0.84)  # quantiles of a normal law, on either side of its mean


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
    if guessed.mean() <= LEAST_GUESSED:
        return None
    low, high = np.quantile(pulls[guessed], _ONE_DEVIATION)
    return _Rates(float(high - low) / 2, float(np.median(1 / slopes[guessed])))


def find_ascent(tempering: Tempering, way_in: Pace, foot: float) -> Ascent | None:
    """From the threshold ``foot``, to which ``way_in`` leads, up to the event's own.

    The rays are solved beyond their entries. From before them, a guess can be far too deep, since
    further groups become active on the way. Such errors would add up over the whole ascent.
    """
    event = tempering.event
    floor = event.left * (1 - PILOT_SHARE)
    *first_stages, stage = way_in.schedule(2 * len(way_in.powers), foot)
    particles = tempering.advance(tempering.start(TailStream.LADDER_PILOT), [*first_stages, stage])
    rows = []
    length = 0.0
    while event.left > floor and (rates := _rates(tempering, particles)) is not None:
        look = look_at(tempering, particles, stage.position)
        position = beyond_the_entries(tempering, look, OUTWARD if look.flat_share else _JUST_BEYOND)
        rows.append((stage.threshold, position, stage.angle))
        if stage.threshold == event.threshold:
            thresholds, positions, angles = np.transpose(rows)
            return Ascent(thresholds, positions, angles, length)

        angle = next_angle(stage.angle, look)
        slowness = max(rates.spread / stride(angle), rates.move / (_LONGEST_MOVE * position))
        threshold = min(stage.threshold + 1 / slowness, event.threshold)
        length += (threshold - stage.threshold) * rates.spread / angle**0.5
        position += (threshold - stage.threshold) * rates.move
        if abs(position / stage.position - 1) > OFF_CENTRE:
            stage = stage._replace(position=position)
            particles = tempering.advance(particles, [stage._replace(angle=0.0)])
        stage = stage._replace(threshold=threshold, angle=angle)
        particles = tempering.advance(particles, [stage])
    return None
