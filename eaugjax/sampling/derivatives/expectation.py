"""``expectation``: a mean over the draws, with derivatives that are right for any function."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from eaugjax._base.checks import static_count
from eaugjax._base.errors import InputError
from eaugjax._base.precision import cast, einsum
from eaugjax._base.streams import Seed, as_key, key_words
from eaugjax.laws.law import Law, bind_to_model
from eaugjax.laws.mixture import log_share_of_draw
from eaugjax.sampling.derivatives.boundary import slope_at_jumps
from eaugjax.sampling.derivatives.integrand import (
    FromDensity,
    FromNormals,
    Integrand,
    in_batches,
    unseen_jumps,
)
from eaugjax.sampling.derivatives.rules import (
    change,
    held,
    slope_of,
    unknown_curvature,
    with_slope,
)
from eaugjax.sampling.statistic import output_of
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso, Solver, is_valid, require_model
from eaugjax.solver.norms import root
from eaugjax.solver.rounds import MOST_UNCONVERGED, has_failed


class Expectation(NamedTuple):
    """What ``expectation`` returns. Both fields are shaped like the function's result.

    Attributes:
        value: the mean over the draws.
        standard_error: its Monte Carlo error.
    """

    value: PyTree
    standard_error: PyTree


class _Sample(NamedTuple):
    """The draws are made again from their keys, so that only their values take memory."""

    integrand: Integrand
    keys: Array  # the two words of each draw's, which are those of ``sample``
    values: Float[Array, "draws outputs"]


def _lam(sample: _Sample) -> Array:
    return sample.integrand.solver.model.lam


def _normals(integrand: Integrand, keys: Array) -> Array:
    shape, dtype = (integrand.source.dimension,), integrand.solver.model.dtype
    return jax.vmap(lambda key: jax.random.normal(as_key(key), shape, dtype))(keys)


def _at_points(integrand: Integrand, points: Array) -> tuple[Array, Array]:
    return integrand.responses(points), integrand.log_tilts(points)


def _draw(integrand: Integrand, keys: Array) -> tuple[Array, Array]:
    """Responses, and log-weights for the derivatives that their paths lack."""
    if integrand.source.dimension:
        return _at_points(integrand, _normals(integrand, keys))

    def one(key: Array) -> tuple[Array, Array | float]:
        unseen = unseen_jumps(lambda law, key: law.draw_response(as_key(key)), law, key)
        return law.draw_response(as_key(key)), log_share_of_draw(law, as_key(key)) + unseen

    law = integrand.source.law
    return cast(jax.vmap(one)(keys), integrand.solver.model.dtype)


def _weighted(sample: _Sample, values: Array, log_weights: Array) -> Array:
    """The first two moments about the mean. The weights add up to 1, so a constant stays one."""
    gaps = values - sample.values.mean(0, keepdims=True)
    return einsum("d,mdo->mo", jax.nn.softmax(change(log_weights)), jnp.stack([gaps, gaps**2]))


def _by_paths(sample: _Sample, draw: Callable[[Integrand, Array], tuple], rows: Array) -> Array:
    integrand = sample.integrand

    def of_rows(rows: Array) -> tuple[Array, Array]:
        y, log_weights = draw(integrand, rows)
        return integrand.values(integrand.solver.fits(y)), log_weights

    return _weighted(sample, *in_batches(of_rows, rows, integrand.batch))


def _by_weights(sample: _Sample) -> Array:
    integrand = sample.integrand

    def log_weights(keys: Array) -> Array:
        return integrand.log_weights(_draw(held(integrand), keys)[0])

    return _weighted(sample, sample.values, in_batches(log_weights, sample.keys, integrand.batch))


def _across_jumps(sample: _Sample, tangents: _Sample) -> Array:
    """The slope by the paths, and that from the boundary. The latter needs points to move among."""
    integrand = sample.integrand
    if integrand.source.dimension:
        points = _normals(integrand, sample.keys)
    else:
        y = _draw(integrand, sample.keys)[0]
        source = FromDensity.of(integrand.source.law, y)
        moves = FromDensity(tangents.integrand.source.law, None, None)
        points = source.points(y)
        sample = sample._replace(integrand=integrand._replace(source=source))
        tangents = tangents._replace(integrand=tangents.integrand._replace(source=moves))
    by_paths = slope_of(lambda moved: _by_paths(moved, _at_points, points), sample, tangents)
    key = jax.random.fold_in(as_key(sample.keys[0]), 2**31)
    centre = sample.values.mean(0)
    return by_paths + slope_at_jumps(sample.integrand, tangents.integrand, points, centre, key)


def _first_slope(sample: _Sample, tangents: _Sample) -> Array:
    count = sample.integrand.count_decisions()
    if count is None:
        return slope_of(_by_weights, sample, tangents)
    if count == 0:
        return slope_of(lambda moved: _by_paths(moved, _draw, moved.keys), sample, tangents)
    return _across_jumps(sample, tangents)


def _change_of_slope_in_lam(sample: _Sample, tangents: _Sample) -> Array:
    """The paths have kinks where a group enters, so only the weights give this."""

    def slope_in_lam(moved: _Sample) -> Array:
        lam = jnp.asarray(_lam(moved))
        return jax.jacfwd(lambda lam: _by_weights(eqx.tree_at(_lam, moved, lam)))(lam)

    return slope_of(slope_in_lam, held(sample), tangents) + unknown_curvature(sample, tangents)


def _slope(sample: _Sample, tangents: _Sample) -> Array:
    """Only along lam does it have a derivative of its own."""
    slope = _first_slope(held(sample), tangents)
    in_lam = _lam(tangents)
    if in_lam is None:
        return slope + unknown_curvature(sample, tangents)
    zeros = jnp.zeros((2, sample.values.shape[1]), sample.values.dtype)
    slope += in_lam * with_slope(zeros, sample, _change_of_slope_in_lam)
    others = jax.tree.map(lambda move: None if move is in_lam else move, tangents)
    return slope + unknown_curvature(sample, others)


def _values(integrand: Integrand, keys: Array) -> Array:
    """NaN if too many solves fail, since nothing can warn of them."""
    solver = integrand.solver

    def of_keys(keys: Array) -> tuple[Array, Array]:
        y = _draw(integrand, keys)[0]
        found = solver.solve(y)
        failed = has_failed(solver.problem, found, solver.penalty)
        return integrand.values(solver.fit(y, found)), failed

    values, failed = in_batches(of_keys, keys, integrand.batch)
    return jnp.where(is_valid(solver.model) & (failed.mean() <= MOST_UNCONVERGED), values, jnp.nan)


def expectation(
    model: BlockLasso, law: Law, function: Callable[[Fit], PyTree], key: Seed, num_draws: int
) -> Expectation:
    """The mean of ``function(fit)`` when the response follows ``law``, as one JAX function.

    It works under ``jit``, ``vmap`` and autodiff in both modes. Its first derivatives are right
    whether the function is smooth, has kinks or jumps: in the law, lam, the weights, X and
    whatever the function closes over. A derivative that cannot be had is NaN. So is the mean, if
    over 1% of the solves do not converge.

    Args:
        model: the block Lasso to solve.
        law: the law of the response.
        function: any JAX function from one fit to an array, or to a tree of arrays.
        key: a JAX key or an integer.
        num_draws: how many draws. It fixes shapes, so it cannot be traced.

    Returns:
        The mean, and its standard error.

    >>> def chance(lam):  # that the first coefficient is not 0
    ...     model = ea.BlockLasso(2 * np.eye(4), range(4), lam)
    ...     return ea.expectation(model, ea.Gaussian(), lambda fit: fit.active[0], 0, 4000).value
    >>> round(float(jax.jit(jax.grad(chance))(0.5)))
    -1
    """
    require_model(model)
    count = static_count(num_draws, "num_draws", least=2)
    solver = Solver.of(model)
    shapes = output_of(function, model, "function")
    if not jax.tree.leaves(shapes):
        raise InputError("function must return at least one array.")
    zeros = jax.tree.map(lambda shape: np.zeros(shape.shape, model.dtype), shapes)
    unravel = ravel_pytree(zeros)[1]

    def flat(fit: Fit) -> Array:
        parts = jax.tree.leaves(function(fit))
        return jnp.concatenate([jnp.ravel(part).astype(model.dtype) for part in parts])

    integrand = Integrand.of(solver, FromNormals(bind_to_model(law, model)), flat)
    indices = jnp.arange(count, dtype=jnp.uint32)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(as_key(key_words(key)), indices)
    keys = jax.random.key_data(keys)
    values = _values(held(integrand), keys)
    moments = jnp.stack([0 * values[0], values.var(0)])
    shift, square = with_slope(moments, _Sample(integrand, keys, values), _slope)
    error = root((square - shift**2) / (count - 1))
    return Expectation(unravel(values.mean(0) + shift), unravel(error))
