"""A change of coordinates that sends the inactive groups' walls to infinity.

For a given x, the t that keep every inactive subgradient in its ball form a convex set. Let t0 be a
point well inside, and G the set's gauge about t0, which is 1 on the walls. Then

    t = t0 + tau tanh(G(tau)) / G(tau)

maps all tau onto the set. In d dimensions its Jacobian is ``(tanh(G) / G)^(d - 1) / cosh(G)^2``.
Where no such t0 is found, t is left as it is, so the density stays exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from eaugjax._base.linalg import inverse
from eaugjax._base.precision import dot
from eaugjax.sampling.mcmc.chart import FlatChart
from eaugjax.solver.norms import L1

_CENTRING_STEPS = 6
_LEAST_WEIGHT = 1e-3  # of a group in centring, over the largest, which keeps the system well posed
_BISECTIONS = 30
_NEAR_CENTRE = 1e-3  # a gauge below this has tanh(G) / G = 1 to rounding


class _Section(NamedTuple):
    """The inactive subgradients for one x: ``at_centre + slope @ (t - centre)``, packed."""

    centre: Array
    at_centre: Array
    slope: Array
    usable: Array  # whether the centre is inside


def _sizes(chart: FlatChart, s: Array) -> Array:
    space = chart.space
    return jnp.where(chart.watched, space.layout.reduce(space.norm.dual, s), 0)


def _section(chart: FlatChart, position: Array) -> _Section:
    """The centre nearly minimises the largest subgradient, by Lawson's (1961) reweighting."""
    space = chart.space
    at_zero = space.subgradient(chart.point(position.at[len(chart.chosen) :].set(0)).u)
    slope = jax.vmap(space.subgradient, 1, 1)(chart.outside / (space.n * space.lam))
    watched = space.layout.scale(jnp.ones_like(at_zero), chart.watched)

    def reweigh(weights: Array, _: None) -> tuple[Array, Array]:
        weighted = slope.T * weights[None]
        centre = -dot(inverse(dot(weighted, slope)), dot(weighted, at_zero))
        s = at_zero + dot(slope, centre)
        if isinstance(space.norm, L1):  # each column has walls of its own
            sizes = jnp.abs(s)
        else:
            sizes = space.layout.scale(watched, _sizes(chart, s))
        weights = weights * (sizes + _LEAST_WEIGHT)
        return watched * (weights / weights.max() + _LEAST_WEIGHT), centre

    centre = lax.scan(reweigh, watched, length=_CENTRING_STEPS)[1][-1]
    at_centre = at_zero + dot(slope, centre)
    usable = _sizes(chart, at_centre).max() < 1
    return _Section(centre, jnp.where(usable, at_centre, 0), slope, usable)


def _gauge(chart: FlatChart, section: _Section, tau: Array) -> Array:
    """The least G for which ``tau / G`` is inside: the root of ``|G s0 + slope tau| = G``."""

    def surplus(gauge: Array, at_centre: Array, move: Array) -> Array:
        return _sizes(chart, gauge * at_centre + move).max() - gauge

    live = section.at_centre, dot(section.slope, tau)
    fixed = lax.stop_gradient(live)
    start, length = (_sizes(chart, s).max() for s in fixed)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low * high)
        outside = surplus(middle, *fixed) > 0
        return jnp.where(outside, middle, low), jnp.where(outside, high, middle)

    root = lax.fori_loop(0, _BISECTIONS, halve, (length / (1 + start), length / (1 - start)))[1]
    # A step of Newton's method gives the root its implicit derivative.
    rate = lax.stop_gradient(jax.grad(surplus)(root, *fixed))
    return root - surplus(root, *live) / rate


def _has_walls(chart: FlatChart) -> bool:
    return chart.outside.shape[1] > 0


class Folded(NamedTuple):
    position: Array  # in the chart
    log_jacobian: Array
    inside: Array  # true if the map itself keeps the position within the walls


def fold(chart: FlatChart, free: Array) -> Folded:
    """From ``(x, tau)`` to ``(x, t)``."""
    if not _has_walls(chart):
        return Folded(free, jnp.zeros((), free.dtype), jnp.asarray(False))
    count = len(chart.chosen)
    tau = free[count:]
    section = _section(chart, free)
    gauge = jnp.maximum(_gauge(chart, section, tau), _NEAR_CENTRE)
    shrink = jnp.tanh(gauge) / gauge
    log_cosh = jnp.logaddexp(gauge, -gauge) - jnp.log(2)
    log_jacobian = (len(tau) - 1) * jnp.log(shrink) - 2 * log_cosh
    t = jnp.where(section.usable, section.centre + shrink * tau, tau)
    position = jnp.concatenate([free[:count], t])
    return Folded(position, jnp.where(section.usable, log_jacobian, 0), section.usable)


def unfold(chart: FlatChart, position: Array) -> Array:
    """The inverse of ``fold``, for a position within the walls."""
    if not _has_walls(chart):
        return position
    count = len(chart.chosen)
    section = _section(chart, position)
    away = position[count:] - section.centre
    depth = jnp.clip(_gauge(chart, section, away), _NEAR_CENTRE, 1 - _NEAR_CENTRE**2)
    tau = jnp.where(section.usable, away * jnp.arctanh(depth) / depth, position[count:])
    return jnp.concatenate([position[:count], tau])
