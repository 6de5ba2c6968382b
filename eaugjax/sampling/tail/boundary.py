"""Derivatives of a tail's probability from its boundary, where the augmented density has none.

If the statistic T is continuous in a parameter, then ``d log p = f(t) E[dT | T = t] / p``, where f
is the density of T. The right side is estimated from the tail's draws that only just pass t.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from eaugjax._base.precision import AnyArray
from eaugjax.laws.law import Law
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso, solve_purely

_BANDWIDTH = 0.25  # of the mean overshoot; an exponential one then has a bias of 0.8%
SMOOTHING_BIAS = 0.01  # which is added to the errors
_MOST_TIED = 0.01  # share of the draws; float32 alone makes a few tie
_PARTS = 8  # of a line, at each of so many steps of zooming in:
_ZOOMS = 6
_JUMP = 0.01  # of the mean overshoot
_AGREEMENT = 4  # standard errors


class BoundarySlopes(NamedTuple):
    """Of log p at a fixed law of y. ``noise`` is in a factor on the noise."""

    lam: AnyArray
    weights: AnyArray
    X: AnyArray
    noise: AnyArray


def _largest_jump(statistic: Callable, first: Fit, second: Fit) -> Array:
    """Zoom in on the most uneven part of the line between two fits, and give the change there."""

    def between(share: Array) -> Array:
        def mix(a: Array, b: Array) -> Array:
            return jnp.where(share < 0.5, a, b) if a.dtype == bool else (1 - share) * a + share * b

        return jnp.asarray(statistic(jax.tree.map(mix, first, second)), share.dtype)

    def zoom(points: Array, _: None) -> tuple[Array, Array]:
        changes = jnp.nan_to_num(jnp.diff(jax.vmap(between)(points)))
        part = jnp.abs(changes - jnp.median(changes)).argmax()
        return jnp.linspace(points[part], points[part + 1], len(points)), changes[part]

    whole = jnp.linspace(0, 1, _PARTS + 1, dtype=first.beta.dtype)
    return jnp.abs(lax.scan(zoom, whole, length=_ZOOMS)[1][-1])


@eqx.filter_jit
def has_jumps(statistic: Callable, fits: Fit, nearby: Fit, overshoot: AnyArray) -> Array:
    """On the way from each of these fits to the next one, or to the fit with no active group.

    Or on the way to its ``nearby`` fit, which may lie beyond an edge that no other passes.
    """
    empty = dataclasses.replace(fits, beta=0 * fits.beta, active=jnp.zeros_like(fits.active))
    following = jax.tree.map(lambda x: jnp.roll(x, 1, axis=0), fits)
    ends = jax.tree.map(
        lambda *x: jnp.concatenate(x), (fits, following), (fits, empty), (fits, nearby)
    )
    return jax.vmap(functools.partial(_largest_jump, statistic))(*ends).max() > _JUMP * overshoot


def has_atom(values: np.ndarray) -> bool:
    """Whether distinct responses tie in the statistic, which then has no density."""
    return np.unique(values, return_counts=True)[1].max() > max(_MOST_TIED * len(values), 2)


def _centre(law: Law) -> Array | float:
    """About which the noise is scaled. Any fixed point will do, and a mixture has no one mean."""
    return 0.0 if law.mean is None else law.mean[None]


def boundary_weights(overshoots: np.ndarray, mean: float) -> np.ndarray:
    """A kernel on the positive axis whose first two moments vanish, so it sees the value at 0."""
    width = _BANDWIDTH * mean
    u = np.maximum(overshoots, 0) / width
    return (3 - 3 * u + u**2 / 2) * np.exp(-u) / width


@eqx.filter_jit
def boundary_mean(
    model: BlockLasso, law: Law, statistic: Callable, y: Array, kernel: Array
) -> BoundarySlopes:
    """The mean of the statistic's derivatives at the responses y, each times its ``kernel``."""

    def mean(at: BoundarySlopes) -> Array:
        moved = eqx.tree_at(lambda m: (m.lam, m.weights, m.X), model, at[:3])
        fits = solve_purely(moved, y + at.noise * (y - _centre(law)))
        return jnp.mean(kernel * jax.vmap(statistic)(fits))

    return jax.grad(mean)(BoundarySlopes(model.lam, model.weights, model.X, jnp.zeros((), y.dtype)))


@eqx.filter_jit
def noise_score(law: Law, y: Array) -> Array:
    """The mean derivative of the log-density in a factor on the noise."""

    def one(y: Array, noise: Array) -> Array:
        return -len(y) - jax.jvp(lambda y: law.response_log_density(y, None), (y,), (noise,))[1]

    return jax.vmap(one)(y, y - _centre(law)).mean()


def controlled(slopes: PyTree, gaps: np.ndarray, shares: np.ndarray) -> PyTree:
    """Each batch's slopes, less the part of their error that the ``gaps`` show.

    Those are (batches, controls): the boundary's estimates less the density's, where both exist. If
    their mean is not 0 the statistic has jumps, which the boundary misses, and all is NaN.
    """
    mean = shares @ gaps
    errors = np.sqrt(shares**2 @ (gaps - mean) ** 2 / (1 - shares @ shares))
    if not (np.abs(mean) <= _AGREEMENT * errors).all():
        return jax.tree.map(lambda x: np.nan * x, slopes)
    root = np.sqrt(shares)[:, None]
    coefficients = np.linalg.pinv(root * (gaps - mean)) * root.T
    leverages = shares + np.sum((gaps - mean) * coefficients.T, axis=1)

    def adjust(x: np.ndarray) -> np.ndarray:
        """The residuals are widened to those of leaving each batch out, for an honest error."""
        x = x - np.tensordot(gaps @ coefficients, x, 1)
        centre = np.tensordot(shares, x, 1)
        widened = ((x - centre).T / (1 - leverages)).T
        return centre + widened - np.tensordot(shares, widened, 1)

    return jax.tree.map(adjust, slopes)
