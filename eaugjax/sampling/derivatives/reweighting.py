"""Derivatives through the augmented density, with the estimate and its subgradient held fixed.

When lam, the weights or X move, another response gives the same fit. The density of the fit is the
law's at that response, times a Jacobian. The log of that density has the derivatives that make any
weighted mean of a function of the fit right, whether or not the function has jumps.

If X has fewer independent columns than columns, the fits that are possible move with the weights
and X, so no such density exists and those derivatives are NaN. A scaled model has none in lam.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eaugjax._base.linalg import factorise, inverse, log_det, qr
from eaugjax._base.precision import AnyArray, cast, dot, traced
from eaugjax.geometry.jacobian import log_jacobian_at
from eaugjax.geometry.space import design_basis, space_in
from eaugjax.laws.families import Laplace
from eaugjax.laws.law import Law, bound_mean
from eaugjax.sampling.derivatives.rules import change, unknown, unknown_curvature, with_slope
from eaugjax.solver.fit import Fit
from eaugjax.solver.layout import arrange
from eaugjax.solver.model import BlockLasso
from eaugjax.solver.norms import block_norm

_ENTRIES_AT_ONCE = 2**19  # of the Jacobians of several draws
_SINGULAR = 1e3  # times the precision; an X whose singular values span more has lost rank


class _Moved(NamedTuple):
    """The response that gives a fit, up to a constant, and the log-Jacobian of that map."""

    y: Array
    log_jacobian: Array


def _unknown_curvature(value: Array) -> Array:
    """Zero, with a first derivative of 0 and a second of NaN."""
    return with_slope(jnp.zeros((), value.dtype), value, unknown_curvature)


def kinks(law: Law, y: Array) -> Array | float:
    """Zero, to be added to the log-density of a bound law at y.

    Autodiff misses the curvature in the kink of a Laplace density, so this makes it NaN.
    """
    parts = jax.tree.leaves(law, is_leaf=lambda part: isinstance(part, Laplace))
    means = [bound_mean(part) for part in parts if isinstance(part, Laplace)]
    return sum((_unknown_curvature(jnp.asarray(y.sum() - mean.sum())) for mean in means), 0.0)


def _with_independent_columns(model: BlockLasso, X: Array, y: Array, b: Array, s: Array) -> _Moved:
    """``X'y = X'X b + n lam W s``, in the chart ``v = b + c s``, whose proximal map is b."""
    n = len(X)
    layout, order = arrange(model.partition.members)
    codes = model.partition.codes
    gram = dot(X.T, X)
    penalties = jnp.asarray(n * model.lam * model.weights, X.dtype)
    steps = lax.stop_gradient(penalties / jnp.trace(gram) * len(gram))

    def estimate(v: Array) -> Array:
        return layout.apply(block_norm(model.norm).prox, order.pack(v), steps[order.group])[
            order.slot
        ]

    moves = jax.jacfwd(estimate)(b + steps[codes] * s)
    pulls = (penalties / steps)[codes][:, None] * (jnp.eye(len(b), dtype=X.dtype) - moves)
    # The part of y beyond the columns follows them by projection, which shrinks its volume.
    basis = qr(X)[0]
    beyond = y - dot(basis, dot(y, basis))
    within = b + dot(inverse(gram), penalties[codes] * s - dot(beyond, X))
    log_volume = log_det(dot(basis.T, X)) - log_det(gram)
    return _Moved(dot(X, within) + beyond, log_det(dot(gram, moves) + pulls) + log_volume)


def _in_lam_alone(model: BlockLasso, basis: AnyArray, mix: AnyArray, b: Array, s: Array) -> _Moved:
    space = space_in(model, basis, mix)
    space = jax.tree.map(jnp.asarray, cast(space, b.dtype))
    space = eqx.tree_at(lambda space: space.lam, lax.stop_gradient(space), space.lam)
    b, s = space.order.pack(b), space.order.pack(s)
    return _Moved(dot(space.basis, space.response(b, s)), log_jacobian_at(space, b, s, None)[0])


class Reweighted(NamedTuple):
    """Values at the draws, with the derivatives that they have while the fits stand still."""

    y: Float[Array, "draws n"]
    log_densities: Float[Array, " draws"]  # of y, with the derivatives of the fit's density


def reweighted(model: BlockLasso, law: Law, fit: Fit) -> Reweighted:
    """For a batch of fits, and a bound law."""
    y, b, s = lax.stop_gradient((fit.y, fit.beta, fit.subgradient))
    X, weights, lam = (
        jnp.asarray(cast(x, y.dtype), y.dtype) for x in (model.X, model.weights, model.lam)
    )
    n, p = X.shape

    def of_response(y: Array) -> Array:
        return law.response_log_density(y, None)

    if model.scaled:
        lacking = unknown(X, weights, lam)
        return Reweighted(y + lacking, jax.vmap(of_response)(y) + lacking + kinks(law, y))

    sound: AnyArray = True
    if traced(model.X):  # its rank is then taken to be full, and is checked
        left, values, right = factorise(lambda x: tuple(jnp.linalg.svd(x, full_matrices=False)), X)
        basis, mix = left, right.T / values[None]
        sound = values[-1] > _SINGULAR * np.finfo(X.dtype).eps * values[0]
    else:
        basis, mix = design_basis(model)
    independent = basis.shape[1] == p

    @jax.checkpoint
    def one(draw: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """The log-density, and the response's change."""
        if independent:
            moved = _with_independent_columns(model, X, *draw)
        else:
            moved = _in_lam_alone(model, basis, mix, *draw[1:])
        moved = _Moved(*(change(part) * jnp.where(sound, 1, jnp.nan) for part in moved))
        return of_response(draw[0] + moved.y) + moved.log_jacobian, moved.y

    size = int(np.clip(_ENTRIES_AT_ONCE // (min(n, p) ** 2 + n + p), 1, len(y)))
    padding = [(0, -len(y) % size), (0, 0)]
    draws = tuple(jnp.pad(x, padding, mode="edge") for x in (y, b, s))
    densities, shifts = lax.map(one, draws, batch_size=size)
    densities, shifts = densities[: len(y)], shifts[: len(y)]
    lacking = 0.0 if independent else unknown(X, weights)
    return Reweighted(y + shifts + lacking, densities + kinks(law, shifts) + lacking)
