"""The estimates of tempered runs: a position is drawn on each ray, which corrects its guess."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from eaugjax.sampling.tail.estimate import effective_size
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.pacing import MOST_FLAT
from eaugjax.sampling.tail.rays import Reading, log_chances
from eaugjax.sampling.tail.tempering import PARTICLES, RayParticles, Tempering

MOST_FAILURES = 0.01  # share of the solves
_FEW_RUNS = 3
_LEAST_EFFICIENCY = 0.1  # effective share of the rays, once their guesses are corrected
_MOST_AT_EDGE = 0.1  # a cliff does no harm if no more than this share of the rays enter
_EDGE = 2.0  # within this depth of the position, since still fewer then lie beyond it


class AtRest(NamedTuple):
    """What the host needs of ``RayParticles``."""

    x: np.ndarray
    position: np.ndarray
    value: np.ndarray
    entry: np.ndarray
    depth: np.ndarray
    log_weights: np.ndarray
    flat_share: np.ndarray
    failures: np.ndarray


class Readout(NamedTuple):
    """Attributes:
    z: a draw on each ray.
    log_weights: of those draws, with a row for each run.
    corrections: of each ray's guess, in logs.
    loses_rays: whether some lie behind a cliff, where they leave no trace.
    failures: the solves that failed, for each ray.
    """

    z: np.ndarray
    log_weights: np.ndarray
    corrections: np.ndarray
    loses_rays: bool
    failures: float

    @property
    def log_p(self) -> np.ndarray:
        """Each run's estimate."""
        return logsumexp(self.log_weights, axis=1) - math.log(PARTICLES)


def at_rest(event: Event, particles: RayParticles) -> AtRest:
    kept = AtRest(
        x=particles.x,
        position=particles.tangent.position,
        value=particles.tangent.value,
        entry=particles.guess.entry,
        depth=particles.guess.depth,
        log_weights=particles.log_weights,
        flat_share=particles.flat_share,
        failures=particles.failures,
    )
    return event.runner.devices.gather(kept)


def read(
    event: Event, tempering: Tempering, runs: list[AtRest], rng: np.random.Generator
) -> Readout:
    """Of runs that stand at a power of 1 and at the threshold of this event."""
    rays = AtRest(*(np.concatenate(parts, dtype=float) for parts in zip(*runs, strict=True)))
    table = tempering.table
    chances, z = log_chances(
        event,
        tempering.rays,
        table,
        rays.x.reshape(-1, event.dimension),
        Reading(rays.position.ravel(), rays.value.ravel()),
        rays.entry.ravel(),
        rng,
    )
    corrections = rays.depth + chances.reshape(rays.depth.shape)
    at_edge = np.mean(table.at(rays.entry) > table.at(rays.position) - _EDGE)
    return Readout(
        z=z,
        log_weights=rays.log_weights + corrections,
        corrections=corrections.ravel(),
        loses_rays=bool(rays.flat_share.mean() > MOST_FLAT and at_edge > _MOST_AT_EDGE),
        failures=rays.failures.mean() / PARTICLES,
    )


def widening(runs: int) -> float:
    """The factor on an error that comes from so few runs, as Student's t would have it."""
    return 1 + _FEW_RUNS / runs


def are_uneven(corrections: np.ndarray) -> bool:
    """Whether the guesses are too poor for the runs' spread to be a fair error bar."""
    return effective_size(corrections) < _LEAST_EFFICIENCY * len(corrections)
