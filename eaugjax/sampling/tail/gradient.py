"""The derivatives of a tail's log-probability, from weighted draws in the tail.

Arcs that start at those draws show where the event's boundary is, and how fast it moves. The draws
are split into independent batches, whose spread gives the error.

The derivative in a factor on all the normals can be had from the boundary, and also from the draws'
own lengths. Each batch's *gap* between the two is a control variate, which takes out most of the
noise in how many arcs happen to leave the event.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eaugjax._base.errors import InputError
from eaugjax._base.precision import AnyArray, einsum
from eaugjax._base.streams import as_key
from eaugjax.sampling.derivatives.crossings import Arcs, Crossings, advances, find_crossings, probe
from eaugjax.sampling.derivatives.integrand import Integrand, in_batches
from eaugjax.sampling.derivatives.rules import held, slope_of, unknown_curvature, with_slope
from eaugjax.sampling.tail.event import least_reaching
from eaugjax.sampling.tail.noise import Noise
from eaugjax.sampling.tail.state import Estimate
from eaugjax.sampling.tail.weights import TailDraws
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso

_BATCHES = 32
_LEAVING = 0.2  # the share of arcs that are to leave the event. Longer ones may also come back
_STAY_HALVINGS = 6
_ARCS_RANGE = (1024, 16_384)


def indicator(statistic: Callable, threshold: AnyArray, model: BlockLasso) -> Callable:
    def reaches(fit: Fit) -> Array:
        level = jnp.asarray(least_reaching(threshold, model.dtype), model.dtype)
        return jnp.asarray(statistic(fit) >= level, model.dtype)[None]

    return reaches


class Batch(NamedTuple):
    """Together, each field has a leading axis of batches."""

    share: Float[Array, ""]  # of the probability
    points: Float[Array, "rows dimension"]  # in the event, with equal weights
    crossings: Crossings | None  # None if the statistic's decisions are hidden
    gap: Float[Array, ""]


def _resampled(weights: Float[Array, "batches rows"], count: int, key: Array) -> Array:
    """So many rows for each batch, systematically. A batch with no weight gets the heaviest row."""
    edges = jnp.cumsum(weights, axis=1)
    places = jnp.arange(count)[None] + jax.random.uniform(key, (len(edges), 1), edges.dtype)
    rows = jax.vmap(jnp.searchsorted)(edges, places / count * edges[:, -1:])
    return jnp.where(
        edges[:, -1:] > 0, jnp.minimum(rows, edges.shape[1] - 1), weights.sum(0).argmax()
    )


def _leaving(integrand: Integrand, arcs: Arcs, log_p: Array) -> tuple[Array, Array]:
    """An angle, and which arcs have left the event by then. The first try suits a half-space."""

    def leave_by(span: Array) -> tuple[Array, Array]:
        def leave(arcs: Arcs) -> Array:
            return probe(integrand, arcs, jnp.full(len(arcs.starts), span)).values[:, 0] == 0

        return span, in_batches(leave, arcs, integrand.batch)

    def are_too_many(state: tuple[Array, Array]) -> Array:
        return (state[1].mean() > 1.25 * _LEAVING) & (state[0] > np.finfo(log_p.dtype).eps ** 0.5)

    everyone = jnp.ones(len(arcs.starts), bool)
    return lax.while_loop(
        are_too_many,
        lambda state: leave_by(state[0] * _LEAVING / state[1].mean().astype(log_p.dtype)),
        (2.5 * lax.rsqrt(1 - 2 * log_p), everyone),
    )


def _stay(integrand: Integrand, arcs: Arcs, crossings: Crossings, span: Array) -> Array:
    """The angle, up to ``span``, for which each arc had been in the event when it left.

    Only a start within that angle leads to its crossing, as matters near a corner.
    """

    def of_rows(rows: tuple[Arcs, Array, Array]) -> Array:
        arcs, exits, guess = rows

        def halve(step: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            outside, inside = ends
            angles = jnp.where(step == 0, outside, (outside + inside) / 2)
            is_inside = probe(integrand, arcs, angles, guess).values[:, 0] > 0
            return jnp.where(is_inside, outside, angles), jnp.where(is_inside, angles, inside)

        return exits - sum(lax.fori_loop(0, _STAY_HALVINGS, halve, (exits - span, 0 * exits))) / 2

    return in_batches(
        of_rows, (arcs, crossings.angles, crossings.found.coefficients), integrand.batch
    )


def batches_of(
    integrand: Integrand, draws: TailDraws, log_p: Array, key: Array, arcs: int
) -> Batch:
    """About so many ``arcs`` start from the draws, and those that leave the event are halved."""
    integrand = held(integrand)
    keys = jax.random.split(key, 4)
    rows = arcs // _BATCHES
    own = draws.units[None] % _BATCHES == jnp.arange(_BATCHES)[:, None]
    weights = own * jax.nn.softmax(draws.log_weights)[None]
    shares = weights.sum(1)
    points = jnp.asarray(draws.points)[_resampled(weights, rows, keys[0])]
    if integrand.count_decisions() is None:
        return Batch(shares, points[:, ::4], None, 0 * shares)

    starts = points.reshape(_BATCHES * rows, -1)
    everyone = Arcs.of(integrand, starts, keys[1])
    span, leave = _leaving(integrand, everyone, log_p)
    leave = leave.reshape(_BATCHES, rows).astype(shares.dtype)
    chosen = _resampled(leave, rows // 4, keys[2]) + rows * jnp.arange(_BATCHES)[:, None]
    some = jax.tree.map(lambda x: x[chosen.ravel()], everyone)
    crossings = find_crossings(integrand, some, span, keys[3], is_curious=False)
    rarity = span / _stay(integrand, some, crossings, span)
    crossings = crossings._replace(jumps=rarity[:, None] * crossings.jumps)
    crossings = jax.tree.map(lambda x: x.reshape(*chosen.shape, *x.shape[1:]), crossings)
    # As many arcs enter the event as leave it.
    crossings = crossings._replace(jumps=2 * leave.mean(1)[:, None, None] * crossings.jumps)

    tilts = jax.grad(lambda points: integrand.log_tilts(points).sum())(starts)
    by_lengths = jnp.sum(everyone.moves * (starts * (starts - tilts) - 1), axis=1)
    by_boundary = jnp.mean(crossings.jumps[..., 0] * crossings.outwards, axis=1)
    return Batch(shares, points, crossings, by_boundary - by_lengths.reshape(leave.shape).mean(1))


def log_p_of(integrand: Integrand, batch: Batch) -> Array:
    """A number whose derivatives are one batch's estimates of those of log p."""
    if batch.crossings is None:
        return integrand.log_weights(held(integrand).responses(batch.points)).mean()
    at_the_boundary = batch.crossings.jumps[:, 0] * advances(integrand, batch.crossings)
    return at_the_boundary.mean() + integrand.log_tilts(batch.points).mean()


def pooled(shares: Array, gaps: Array, slopes: Float[Array, "batches ..."]) -> tuple[Array, Array]:
    """The regression of the slopes on the gaps, at a gap of 0, and its standard error."""
    centred = gaps - jnp.sum(shares * gaps)
    spread = jnp.sum(shares * centred**2)
    per_gap = shares * centred / jnp.where(spread > 0, spread, 1)
    weights = shares - jnp.sum(shares * gaps) * per_gap
    fitted = shares[None] + centred[:, None] * per_gap[None]
    # Each residual is widened to that of leaving its batch out.
    residuals = (jnp.eye(len(shares), dtype=shares.dtype) - fitted) / (1 - jnp.diag(fitted))[
        :, None
    ]
    errors = einsum("ab,b...->a...", weights[:, None] * residuals, slopes)
    return einsum("b,b...->...", weights, slopes), jnp.sqrt(jnp.sum(errors**2, axis=0))


class _Tail(NamedTuple):
    integrand: Integrand
    noise: Noise
    found: Estimate
    key: AnyArray


def differentiable_log_p(
    integrand: Integrand, noise: Noise, found: Estimate, key: AnyArray, budget: int
) -> Array:
    """The estimate's, with first derivatives. They are NaN if the event was not reached."""
    arcs = int(np.clip(budget // 4, *_ARCS_RANGE))

    def slope(tail: _Tail, tangents: _Tail) -> Array:
        integrand, noise, found, key = held(tail)
        if noise.dimension == 0:
            raise InputError(
                "The gradient of estimate_tail needs a law with noise_from_normal. For a common "
                "event, differentiate expectation instead."
            )
        for_normals, for_arcs = jax.random.split(jax.random.fold_in(as_key(key), 2**31))
        points = noise.whole_normals(found.kept_points, for_normals)
        draws = TailDraws(points, found.kept_log_weights, found.kept_units)
        batches = batches_of(integrand, draws, found.log_p[0], for_arcs, arcs)

        def log_p(moved: Integrand) -> Array:
            each = lax.map(jax.checkpoint(lambda batch: log_p_of(moved, batch)), batches)
            return pooled(batches.share, batches.gap, each)[0]

        return slope_of(log_p, integrand, tangents.integrand) + unknown_curvature(tail, tangents)

    return with_slope(found.log_p[0], _Tail(integrand, noise, found, key), slope)
