"""The paper's Algorithms 1 and 2 as pure JAX functions, on which the host's samplers build."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eaugjax._base.checks import TableLike, as_array, one_of, whole
from eaugjax._base.errors import InputError
from eaugjax._base.integers import ceil_div
from eaugjax._base.precision import AnyArray, array_module, cast, dot, traced
from eaugjax._base.streams import Seed, as_key, key_words
from eaugjax.laws.law import Law, bind
from eaugjax.sampling.reweighting import kinks, log_densities
from eaugjax.solver.fit import Fit
from eaugjax.solver.implicit import KEEP_SOLUTIONS
from eaugjax.solver.model import BlockLasso, require_model, require_precision, solve_purely


class Draws(NamedTuple):
    """Responses with their fits, each with a leading axis of draws.

    Attributes:
        y: the responses, from the proposal if there is one.
        fit: their solutions. Check ``fit.converged``: nothing is solved again.
        log_weights: ``log(law / proposal)`` at y; zeros with no proposal.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.sample(model, ea.Gaussian(), 0, 100).fit.beta.shape
    (100, 4)
    """

    y: Float[Array, "draws n"]
    fit: Fit
    log_weights: Float[Array, " draws"]


class Source(NamedTuple):
    """A bound law, and the two words of the key from which it draws."""

    law: Law
    key: AnyArray


def draw_responses(source: Source, indices: Array) -> tuple[Float[Array, "draws n"], None]:
    """A draw depends on the key and its index alone."""

    def one(index: Array) -> Array:
        return source.law.draw_response(jax.random.fold_in(as_key(source.key), index))

    return jax.vmap(one)(indices), None


def log_ratios(law: Law, proposal: Law, basis: Array | None, y: Array) -> Float[Array, " draws"]:
    """The log-weights of Algorithm 2 at the law's own lam, where the Jacobians cancel."""

    def one(y: Array) -> Array:
        return law.response_log_density(y, basis) - proposal.response_log_density(y, basis)

    return jax.vmap(one)(y)


def sample(
    model: BlockLasso,
    law: Law,
    key: Seed,
    num_draws: int,
    *,
    proposal: Law | None = None,
    derivatives: str = "paths",
) -> Draws:
    """Draw responses and solve them, as one JAX function (the paper's Algorithms 1 and 2).

    It works under ``jit``, ``vmap``, ``scan`` and autodiff.

    Args:
        model: the block Lasso to solve.
        law: the law of the response.
        key: a JAX key or an integer. The draws are those of ``bootstrap`` with this seed.
        num_draws: how many draws. It fixes shapes, so it cannot be traced.
        proposal: the law to draw from instead. Both laws then need a density.
        derivatives: with "paths", the draws move with lam, the weights, X and the law that they
            come from, which suits a continuous statistic. With "weights", the draws and fits are
            constants, and ``log_weights`` carry all derivatives through the augmented density. The
            weighted mean of any function of the fit then has the right ones, jumps and all.

    Returns:
        The responses, their fits and their log-weights.

    >>> def chance(lam):  # that the first coefficient is not 0
    ...     model = ea.BlockLasso(2 * np.eye(4), range(4), lam)
    ...     draws = ea.sample(model, ea.Gaussian(), 0, 4000, derivatives="weights")
    ...     return jnp.mean(jnp.exp(draws.log_weights) * draws.fit.active[:, 0])
    >>> round(float(jax.jit(jax.grad(chance))(0.5)))
    -1
    """
    one_of(derivatives, "derivatives", ("paths", "weights"))
    require_model(model)
    if traced(num_draws):
        raise InputError("num_draws fixes array shapes. Make it a static argument of jit.")
    count = whole(num_draws, "num_draws")
    require_precision(model)
    target = cast(bind(law, model.X), model.dtype)
    drawn = target if proposal is None else cast(bind(proposal, model.X, "proposal"), model.dtype)
    indices = jnp.arange(count, dtype=jnp.uint32)
    y = draw_responses(Source(drawn, key_words(key)), indices)[0].astype(model.dtype)
    if derivatives == "weights":
        y = lax.stop_gradient(y)
        fit = lax.stop_gradient(_solve_in_batches(model, y))
        log_weights = log_densities(model, target, y, fit)
        if proposal is None:
            return Draws(y, fit, log_weights - lax.stop_gradient(log_weights))
        of_proposal = jax.vmap(lambda y: drawn.response_log_density(y, None))(y)
        return Draws(y, fit, log_weights - lax.stop_gradient(of_proposal))
    if proposal is None:
        log_weights = jnp.zeros(count, model.dtype)
    else:
        log_weights = log_ratios(target, drawn, None, y) + kinks(target, y)
    return Draws(y, _solve_in_batches(model, y), log_weights)


def _solve_in_batches(model: BlockLasso, y: Array) -> Fit:
    """In batches of the plan's size, which keep the solver's arrays in cache."""
    count = len(y)
    batches = ceil_div(count, model.problem.plan.batch)
    if batches == 1:
        return solve_purely(model, y)
    size = ceil_div(count, batches)
    padded = jnp.pad(y, [(0, batches * size - count), (0, 0)], mode="edge")
    # Only the solutions are kept for the backward pass, which builds its matrices batch by batch.
    solve = jax.checkpoint(functools.partial(solve_purely, model), policy=KEEP_SOLUTIONS)
    fits = lax.map(solve, padded.reshape(batches, size, -1))
    return jax.tree.map(lambda x: x.reshape(batches * size, *x.shape[2:])[:count], fits)


def debiased(model: BlockLasso, fit: Fit, theta: TableLike | None) -> Float[Array, "*batch p"]:
    """The paper's de-biased estimate ``b + lam Theta W S``, for one fit or a batch.

    ``theta`` is a p by p relaxed inverse of ``X'X / n``. For a scaled model lam is multiplied by
    the fit's sigma.

    Args:
        model: the block Lasso.
        fit: one of its fits, or a batch.
        theta: the relaxed inverse.

    Returns:
        The estimates, shaped like ``fit.beta``.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> fit = model.solve(np.array([4.0, 0, 0, 0]))
    >>> print(f"{fit.beta[0]:.1f} {ea.debiased(model, fit, np.eye(4))[0]:.1f}")
    1.5 2.0
    """
    p = model.X.shape[1]
    theta = as_array(theta, "theta", (2,))
    if theta.shape != (p, p):
        raise InputError(f"theta must be {p} by {p}, not {theta.shape}.")
    if fit.beta is None or fit.subgradient is None or fit.beta.shape[-1] != p:
        raise InputError(f"fit must hold beta and subgradient for this model's {p} columns.")
    if model.scaled and fit.sigma is None:
        raise InputError("The model is scaled, so fit must hold sigma too.")
    on_host = isinstance(fit.beta, np.ndarray) and array_module(model, theta) is np
    xp = np if on_host else jnp
    penalty = xp.asarray(model.lam * model.weights)[model.partition.codes]
    pull = fit.subgradient * xp.broadcast_to(penalty, fit.beta.shape).astype(fit.beta.dtype)
    if fit.sigma is not None:
        pull = pull * fit.sigma[..., None]
    theta = theta.astype(fit.beta.dtype)
    return fit.beta + (pull @ theta.T if on_host else dot(pull, theta.T))
