"""Rays through the noise, along which the normal law is known in closed form.

A standard normal vector is a ray and a position ``s`` on it, and the two are independent. If a ray
enters an event at ``s*`` and stays, the event's chance on that ray is the tail of ``s`` at ``s*``.
That is a smooth function of the ray, where the event itself has a hard edge.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from scipy.special import exprel

from eaugjax._base.precision import AnyArray, dot
from eaugjax.sampling.tail.event import Event

# A table runs from this share of the law's usual position to this multiple of the event's.
_TABLE_RANGE = (2.0**-14, 2.0**12)
_TABLE_SIZE = 16384
_SECANT_STEPS = 2
SOLVES_A_RAY = _SECANT_STEPS + 1  # in ``log_chances``
_EARLY = 0.03  # in depth; draws begin this much before the entry, which the solver blurs
_NEAR = 2.0  # the mean depth by which a draw just before the entry falls short
_SHARES = (0.9, 0.07, 0.03)  # of draws beyond the entry, just before it, and anywhere before it


class Reading(NamedTuple):
    """The statistic's value at a position on each ray."""

    position: np.ndarray | float
    value: np.ndarray


def _length(x: AnyArray) -> AnyArray:
    return (x * x).sum(axis=-1, keepdims=True) ** 0.5


class Rays(eqx.Module):
    """The position is the noise's length within ``basis``, or its whole length if there is none.

    With ``ratio`` it is that length over the length of the rest, and the whole length stays fixed,
    which suits a statistic that is divided by an estimate of sigma.
    """

    basis: AnyArray
    ratio: bool = eqx.field(static=True)

    def point(self, x: AnyArray, s: AnyArray) -> AnyArray:
        """The point at position ``s`` on the ray through each row of ``x``, in NumPy or JAX."""
        s = s[:, None]
        if self.basis is None:
            return s * x / _length(x)
        product: Callable = np.matmul if isinstance(x, np.ndarray) else dot
        within = product(product(x, self.basis), self.basis.T)
        rest = x - within
        if not self.ratio:
            return s * within / _length(within) + rest
        direction = s * within / _length(within) + rest / _length(rest)
        return _length(x) * direction / (1 + s * s) ** 0.5

    def _count(self, dimension: int) -> int:
        return dimension if self.basis is None else self.basis.shape[1]

    def typical(self, dimension: int, factor: float) -> float:
        """The usual position when the variance along the rays is multiplied by ``factor``."""
        count = self._count(dimension)
        return (factor * count / (dimension - count if self.ratio else 1)) ** 0.5

    def depths(self, dimension: int, typical: float) -> "Depths":
        """The law of the position: a chi, or the root of a ratio of two chi-squared variables."""
        least = _TABLE_RANGE[0] * min(typical, self.typical(dimension, 1))
        s = np.geomspace(least, _TABLE_RANGE[1] * typical, _TABLE_SIZE)
        falling = dimension / 2 * np.log1p(s**2) if self.ratio else s**2 / 2
        log_density = self._count(dimension) * np.log(s) - falling  # of log s
        # Each cell's integral, exact for a density that is exponential within it.
        higher = np.maximum(log_density[1:], log_density[:-1])
        cells = higher + np.log(exprel(-np.abs(np.diff(log_density))))
        log_tails = np.logaddexp.accumulate(cells[::-1])[::-1]
        return Depths(s[:-1], log_tails[0] - log_tails)


class Depths(NamedTuple):
    """A table of ``-log P(position > s)``. That depth is a standard exponential variable."""

    positions: np.ndarray
    depths: np.ndarray

    def at(self, positions: np.ndarray | float) -> np.ndarray:
        return np.interp(positions, self.positions, self.depths)

    def position(self, depths: np.ndarray | float) -> np.ndarray:
        return np.interp(depths, self.depths, self.positions)


def _entries(
    event: Event, rays: Rays, x: np.ndarray, solved: Reading, guess: np.ndarray
) -> np.ndarray:
    """Where each ray enters the event, by secant steps from a solved position and a guess."""
    position = guess
    for _ in range(_SECANT_STEPS):
        value = event.values(rays.point(x, position)).astype(float)
        with np.errstate(divide="ignore", invalid="ignore"):
            step = (event.threshold - value) * (position - solved.position) / (value - solved.value)
        solved = Reading(position, value)
        position = np.clip(
            position + np.where(np.isfinite(step), step, 0), position / 2, 2 * position
        )
    return position


def log_chances(
    event: Event,
    rays: Rays,
    table: Depths,
    x: np.ndarray,
    solved: Reading,
    guess: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """One weighed draw on each ray: the log of its unbiased estimate of the chance, and the draw.

    Most draws follow the law beyond the entry. The others lie just before it, or anywhere before
    it, so a wrong entry or an event of another shape shows as heavy weights and is no bias.
    """
    edge = np.maximum(table.at(_entries(event, rays, x, solved, guess)) - _EARLY, _EARLY)
    spread = rng.exponential(size=len(x))
    options = [edge + spread, edge - _NEAR * spread, edge * rng.random(len(x))]
    depth = np.choose(rng.choice(len(_SHARES), len(x), p=_SHARES), options)
    distance = np.abs(depth - edge)
    beyond, near, anywhere = _SHARES
    density = np.where(
        depth >= edge,
        beyond * np.exp(-distance),
        near * np.exp(-distance / _NEAR) / _NEAR + anywhere / edge,
    )
    z = rays.point(x, table.position(depth))
    inside = event.holds(event.values(z))
    return np.where(inside & (depth >= 0), -depth - np.log(density), -np.inf), z
