"""The paper's Algorithms 1 and 2 as pure JAX functions, on which the host's samplers build."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eaugjax._base.checks import TableLike, as_array, one_of, static_count
from eaugjax._base.errors import InputError
from eaugjax._base.precision import AnyArray, array_module, cast, dot
from eaugjax._base.streams import Seed, as_key, key_words
from eaugjax.laws.law import Law, bind_to_model
from eaugjax.laws.mixture import log_share_of_draw
from eaugjax.sampling.derivatives.integrand import in_batches
from eaugjax.sampling.derivatives.reweighting import kinks, reweighted
from eaugjax.sampling.derivatives.rules import change, held, held_while_moving
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso, Solver, require_model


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


def _log_shares(source: Source, indices: Array) -> Float[Array, " draws"]:
    """Of the components from which a mixture's draws come. No path moves with them."""

    def one(index: Array) -> Array | float:
        return log_share_of_draw(source.law, jax.random.fold_in(as_key(source.key), index))

    return jnp.asarray(jax.vmap(one)(indices))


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

    It works under ``jit``, ``vmap``, ``scan`` and autodiff. For the derivatives of a mean over the
    draws, call ``expectation``, which is right for any function.

    Args:
        model: the block Lasso to solve.
        law: the law of the response.
        key: a JAX key or an integer. The draws are those of ``bootstrap`` with this seed.
        num_draws: how many draws. It fixes shapes, so it cannot be traced.
        proposal: the law to draw from instead. Both laws then need a density. It is held fixed
            while the law is being differentiated.
        derivatives: with "paths", the draws and their fits move with the parameters, and
            ``log_weights`` with a mixture's shares. With "weights", each estimate and subgradient
            stands still, y moves as the KKT map says, and ``log_weights`` carry the derivatives
            of the augmented density.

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
    count = static_count(num_draws, "num_draws")
    solver = Solver.of(model)
    target = cast(bind_to_model(law, model), model.dtype)
    drawn = target
    if proposal is not None:
        drawn = cast(bind_to_model(proposal, model, "proposal"), model.dtype)
        drawn = held_while_moving(drawn, target)
    indices = jnp.arange(count, dtype=jnp.uint32)
    source = Source(drawn, key_words(key))
    y = draw_responses(source, indices)[0].astype(model.dtype)
    batch = solver.problem.plan.batch
    if derivatives == "weights":
        fit = in_batches(held(solver).fits, held(y), batch)
        moved = reweighted(model, target, fit)
        penalty = fit.penalty + change(jnp.asarray(model.lam * model.weights, model.dtype))[None]
        fit = dataclasses.replace(fit, y=moved.y, penalty=penalty)
        if proposal is None:
            return Draws(moved.y, fit, change(moved.log_densities))
        of_proposal = jax.vmap(lambda y: drawn.response_log_density(y, None))(y)
        return Draws(moved.y, fit, moved.log_densities - held(of_proposal))
    log_weights = change(_log_shares(source, indices).astype(model.dtype))
    if proposal is not None:
        log_weights += log_ratios(target, drawn, None, y) + kinks(target, y)
    return Draws(y, in_batches(solver.fits, y, batch), log_weights)


def debiased(model: BlockLasso, fit: Fit, theta: TableLike | None) -> Float[Array, "*batch p"]:
    """The paper's de-biased estimate ``b + lam Theta W S``, for one fit or a batch.

    ``theta`` is a p by p relaxed inverse of ``X'X / n``. Lam and W are those at which the fit was
    solved, so they move with it. For a scaled model lam is multiplied by the fit's sigma.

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
    model.axes.check_square(theta, "theta")
    theta = as_array(theta, "theta", (2,))
    if theta.shape != (p, p):
        raise InputError(f"theta must be {p} by {p}, not {theta.shape}.")
    if fit.beta is None or fit.subgradient is None or fit.beta.shape[-1] != p:
        raise InputError(f"fit must hold beta and subgradient for this model's {p} columns.")
    if model.scaled and fit.sigma is None:
        raise InputError("The model is scaled, so fit must hold sigma too.")
    on_host = isinstance(fit.beta, np.ndarray) and array_module(model, theta, fit) is np
    xp = np if on_host else jnp
    penalty = xp.asarray(model.lam * model.weights if fit.penalty is None else fit.penalty)
    penalty = penalty[..., model.partition.codes]
    pull = fit.subgradient * xp.broadcast_to(penalty, fit.beta.shape).astype(fit.beta.dtype)
    if fit.sigma is not None:
        pull = pull * fit.sigma[..., None]
    theta = theta.astype(fit.beta.dtype)
    return fit.beta + (pull @ theta.T if on_host else dot(pull, theta.T))
