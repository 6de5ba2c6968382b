"""``sensitivity=True``: the gradient of ``estimate_tail`` for a result in hand, with errors."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from eaugjax._base.compiling import open_jit
from eaugjax._base.precision import AnyArray, cast, precision
from eaugjax._base.streams import as_key, derive
from eaugjax.geometry.space import design_basis
from eaugjax.laws.law import Law, bind
from eaugjax.sampling.derivatives.integrand import FromDensity, FromNormals, Integrand
from eaugjax.sampling.derivatives.rules import unknown
from eaugjax.sampling.draws import Source, draw_responses
from eaugjax.sampling.tail.gradient import Batch, batches_of, indicator, log_p_of, pooled
from eaugjax.sampling.tail.weights import TailDraws
from eaugjax.solver.model import BlockLasso, Solver

_ARCS = 8192
_PLAIN_DRAWS = 256  # for the centre and spread of the law


class Sensitivity(NamedTuple):
    """Derivatives of the natural log of a probability, or their standard errors.

    Attributes:
        lam: in the model's lam.
        weights: in each group's weight, in the order of the model's ``labels``.
        X: in each entry of X. A law's ``beta`` stays fixed, so its mean moves with X.
        law: in each parameter of the law, shaped like the law.
    """

    lam: float
    weights: np.ndarray
    X: np.ndarray
    law: Law


class _Tail(NamedTuple):
    solver: Solver
    law: Law  # not yet bound to X
    statistic: Callable
    threshold: AnyArray
    are_normals: bool  # whether the draws are the law's normals, and not responses


def _each_batch(
    tail: _Tail,
    draws: TailDraws,
    log_p: AnyArray,
    keys: AnyArray,
    fixed_X: np.ndarray | None = None,
) -> tuple[Array, Array, PyTree]:
    """The batches' shares, their gaps and their gradients."""
    solver, law, statistic, threshold, are_normals = tail
    model = solver.model
    source: FromNormals | FromDensity = FromNormals(cast(bind(law, model.X), model.dtype))
    if not are_normals:
        y = draw_responses(Source(source.law, keys[0]), jnp.arange(_PLAIN_DRAWS))[0]
        source = FromDensity.of(source.law, y.astype(model.dtype))
        draws = draws._replace(points=source.points(draws.points))
    event = indicator(statistic, threshold, model)

    def integrand_at(moving: tuple) -> Integrand:
        lam, weights, X, law = moving
        X = X if fixed_X is None else fixed_X
        moved = eqx.tree_at(lambda m: (m.lam, m.weights, m.X), model, (lam, weights, X))
        own = eqx.tree_at(lambda source: source.law, source, bind(law, X))
        return Integrand.of(solver._replace(model=moved), own, event)

    def of_batch(moving: tuple, batch: Batch) -> Array:
        lacking = 0.0 if fixed_X is None else unknown(moving[2])
        return log_p_of(integrand_at(moving), batch) + lacking

    moving = model.lam, model.weights, model.X, law
    batches = batches_of(integrand_at(moving), draws, log_p, as_key(keys[1]), _ARCS)
    gradients = lax.map(functools.partial(eqx.filter_grad(of_batch), moving), batches)
    return batches.share, batches.gap, gradients


_each_batch_compiled = open_jit(_each_batch)


def sensitivities(
    model: BlockLasso,
    law: Law,
    statistic: Callable,
    threshold: float,
    log_p: float,
    draws: TailDraws | None,
    are_normals: bool,
    key: np.ndarray,
) -> tuple[Sensitivity, Sensitivity]:
    """The derivatives and their errors, from draws in the tail. With too few, all are NaN."""
    law = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, law)
    if draws is None or len(np.unique(draws.units[np.isfinite(draws.log_weights)])) < 2:
        moving = eqx.filter((model.lam, model.weights, model.X, law), eqx.is_inexact_array)
        nothing = Sensitivity(*jax.tree.map(lambda x: np.nan * x, moving))
        return nothing, nothing
    keys = np.stack([derive(key, 0, 2), derive(key, 0, 3)])
    with precision(model.dtype):
        tail = _Tail(Solver.of(model), law, statistic, np.asarray(threshold), are_normals)
        plain = Integrand.of(tail.solver, FromNormals(law), indicator(statistic, threshold, model))
        each_batch = _each_batch_compiled
        # The augmented density needs the rank of X, which a traced X does not show.
        if plain.count_decisions() is None and design_basis(model)[0].shape[1] < min(model.X.shape):
            each_batch = open_jit(functools.partial(_each_batch, fixed_X=model.X))
        draws = draws._replace(log_weights=draws.log_weights - draws.log_weights.max())
        arguments = cast((tail, draws, np.asarray(log_p), keys), model.dtype)
        shares, gaps, gradients = each_batch(*arguments)
        leaves, structure = jax.tree.flatten(gradients)
        found = [np.array(pooled(shares, gaps, leaf), float) for leaf in leaves]
    slopes, errors = (jax.tree.unflatten(structure, [own[k] for own in found]) for k in range(2))
    return Sensitivity(*slopes), Sensitivity(*errors)
