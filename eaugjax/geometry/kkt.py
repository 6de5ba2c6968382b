"""The KKT map and its geometry, for points in the user's column order.

Every function takes one point or a batch, and works under ``jit``, ``vmap`` and autodiff. Called
directly, it computes in float64 and returns NumPy.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from eaugjax._base.checks import TableLike, as_array
from eaugjax._base.compiling import open_jit
from eaugjax._base.errors import InputError
from eaugjax._base.precision import dot, in_float64, traced
from eaugjax.geometry.jacobian import chart, log_jacobian_at, tangents, unique_at
from eaugjax.geometry.space import Space, space_of
from eaugjax.solver.model import BlockLasso


@open_jit
def _over_points(function: Callable, space: Space, extra: Any, beta: Array, s: Array) -> Any:
    def one(point: tuple[Array, Array]) -> Any:
        return function(space, *map(space.order.pack, point), extra)

    if beta.ndim == 1:
        return one((beta, s))
    size = int(np.clip(2**19 // (space.rank**2 + space.layout.width), 1, len(beta)))
    pad = [(0, -len(beta) % size), (0, 0)]
    points = jnp.pad(beta, pad, mode="edge"), jnp.pad(s, pad, mode="edge")
    return jax.tree.map(lambda x: x[: len(beta)], lax.map(one, points, batch_size=size))


def at_points(
    function: Callable,
    model: BlockLasso,
    beta: TableLike,
    subgradient: TableLike,
    extra: Any = None,
) -> Any:
    """Check the points, then apply ``function(space, b, s, extra)`` to each."""
    model.axes.check_columns(beta, "beta")
    model.axes.check_columns(subgradient, "subgradient")
    beta = as_array(beta, "beta", (1, 2))
    s = as_array(subgradient, "subgradient", (1, 2))
    p = model.X.shape[1]
    if beta.shape != s.shape or beta.shape[-1] != p or beta.size == 0:
        raise InputError(
            f"beta and subgradient must both have shape ({p},) or (batch, {p}), "
            f"not {beta.shape} and {s.shape}."
        )
    return in_float64(_over_points, function, space_of(model), extra, beta, s)


def free_columns(model: BlockLasso, free: TableLike) -> Any:
    """A checked ``free`` argument."""
    if free is None or traced(free):
        return free
    p = model.X.shape[1]
    index = np.asarray(free)
    if index.dtype == bool and index.shape == (p,):
        index = np.flatnonzero(index)
    if index.ndim != 1 or not np.isin(index, np.arange(p)).all() or len(set(index)) < len(index):
        raise InputError(f"free must list distinct column positions from 0 to {p - 1}.")
    if len(index) > space_of(model).rank:
        raise InputError(f"free lists {len(index)} columns, which is more than the rank of X.")
    return index.astype(np.int32)


def check_chart(free: Any, value: Any, needed: Any) -> None:
    """Explain a failure that a transformed call can only report as NaN."""
    if free is None or traced(value):
        return
    if (wrong := np.extract(np.asarray(needed) != len(free), needed)).size:
        raise InputError(
            f"free lists {len(free)} column(s), but this point has {wrong[0]} free coordinate(s): "
            "the rank of X less the number of coordinates of the estimate."
        )
    if np.isnan(value).any():
        raise InputError(
            "subgradient[free] does not parameterise the sample space at this point. "
            "Choose other columns, or free=None."
        )


def jacobian_in_chart(space: Space, b: Array, s: Array, free: Array | None) -> tuple[Array, Array]:
    """``log_jacobian_at``, with NaN where ``free`` is no chart."""
    value, needed = log_jacobian_at(space, b, s, free)
    if free is None:
        return value, needed
    # A singular chart shows as a stretch of u beyond what rounding allows.
    local = chart(space, lax.stop_gradient(b), space.rank)
    stretch = jnp.abs(dot(space.columns, tangents(space, local, space.dual_point(s), free))).max()
    good = (needed == len(free)) & (stretch < space.weights.max() * jnp.finfo(b.dtype).eps ** -0.8)
    return jnp.where(good, value, jnp.nan), needed


def _true_beta(model: BlockLasso, beta0: TableLike) -> Any:
    model.axes.check_columns(beta0, "beta0")
    beta0 = as_array(beta0, "beta0", (0, 1))
    p = model.X.shape[1]
    if beta0.shape not in ((), (p,)):
        raise InputError(f"beta0 must have length {p}, not {len(beta0)}.")
    return beta0 * np.ones(p)


def _h(space: Space, b: Array, s: Array, beta0: Array) -> Array:
    shift = dot(space.columns, dot(b - space.order.pack(beta0), space.columns)) / space.n
    return (shift + space.lam * space.layout.scale(s, space.weights))[space.order.slot]


def kkt_map(
    model: BlockLasso, beta: TableLike, subgradient: TableLike, beta0: TableLike = 0.0
) -> Array:
    """The paper's H: ``X'X (beta - beta0) / n + lam W s``, which equals ``X' noise / n``.

    Args:
        model: the block Lasso.
        beta: the estimate, of length p, or a batch of them.
        subgradient: its subgradient, likewise.
        beta0: the true coefficients.

    Returns:
        A vector of length p for each point.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> fit = model.solve(np.array([4.0, 0, 0, 0]))
    >>> print(f"{ea.kkt_map(model, fit.beta, fit.subgradient)[0]:.1f}")
    2.0
    """
    return at_points(_h, model, beta, subgradient, _true_beta(model, beta0))


def _noise(space: Space, b: Array, s: Array, beta0: Array) -> Array:
    return dot(space.basis, space.response(b - space.order.pack(beta0), s))


def recover_noise(
    model: BlockLasso, beta: TableLike, subgradient: TableLike, beta0: TableLike = 0.0
) -> Array:
    """The noise ``y - X beta0`` that has this solution; with the default ``beta0``, y itself.

    If X has rank below n, this is the projection on its columns, which is all that the solution
    depends on.

    Args:
        model: the block Lasso.
        beta: the estimate, of length p, or a batch of them.
        subgradient: its subgradient, likewise.
        beta0: the true coefficients.

    Returns:
        A vector of length n for each point.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> fit = model.solve(np.array([4.0, 0, 0, 0]))
    >>> print(f"{ea.recover_noise(model, fit.beta, fit.subgradient)[0]:.1f}")
    4.0
    """
    return at_points(_noise, model, beta, subgradient, _true_beta(model, beta0))


def _tangent_basis(space: Space, b: Array, s: Array, free: Array | None) -> tuple[Array, Array]:
    local = chart(space, b, space.rank)
    moves = dot(space.columns, tangents(space, local, space.dual_point(s), free)).T
    moves = space.layout.scale(moves, 1 / space.weights[None])[:, space.order.slot].T
    if free is None:
        return jnp.roll(moves, -local.size, axis=1), space.rank - local.size
    fits = local.size + len(free) == space.rank
    return jnp.where(fits, moves[:, space.rank - len(free) :], jnp.nan), space.rank - local.size


def tangent_basis(
    model: BlockLasso, beta: TableLike, subgradient: TableLike, *, free: TableLike | None = None
) -> Array:
    """The paper's T: directions in which the subgradient can move, as columns.

    With ``free`` it is ``ds / ds[free]``. Without, it has one column for each dimension of X's
    column space, of which those that the active set uses up come last and are zero.

    Args:
        model: the block Lasso.
        beta: the estimate, of length p, or a batch of them.
        subgradient: its subgradient, likewise.
        free: the positions of the subgradient's entries that serve as coordinates.

    Returns:
        A matrix with p rows for each point.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> fit = model.solve(np.array([4.0, 0, 0, 0]))
    >>> ea.tangent_basis(model, fit.beta, fit.subgradient, free=[1, 2, 3]).shape
    (4, 3)
    """
    free = free_columns(model, free)
    basis, needed = at_points(_tangent_basis, model, beta, subgradient, free)
    check_chart(free, basis, needed)
    return basis


def log_jacobian(
    model: BlockLasso, beta: TableLike, subgradient: TableLike, *, free: TableLike | None = None
) -> Array:
    """The log of the paper's ``|J_A|``, the Jacobian of ``noise / sqrt(n)``.

    The coordinates are those of ``log_density``.

    Args:
        model: the block Lasso.
        beta: the estimate, of length p, or a batch of them.
        subgradient: its subgradient, likewise.
        free: the positions of the subgradient's entries that serve as coordinates.

    Returns:
        A number for each point.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> fit = model.solve(np.array([4.0, 0, 0, 0]))
    >>> print(f"{ea.log_jacobian(model, fit.beta, fit.subgradient, free=[1, 2, 3]):.2f}")
    -2.08
    """
    free = free_columns(model, free)
    value, needed = at_points(jacobian_in_chart, model, beta, subgradient, free)
    check_chart(free, value, needed)
    return value - float(space_of(model).rank * np.log(model.X.shape[0]) / 2)


def _unique(space: Space, b: Array, s: Array, _: None) -> Array:
    return unique_at(space, b, s)


def is_unique(model: BlockLasso, beta: TableLike, subgradient: TableLike) -> Array:
    """Whether the paper's Z has full column rank, so that no other estimate fits as well.

    Args:
        model: the block Lasso.
        beta: the estimate, of length p, or a batch of them.
        subgradient: its subgradient, likewise.

    Returns:
        A truth value for each point.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> fit = model.solve(np.array([4.0, 0, 0, 0]))
    >>> bool(ea.is_unique(model, fit.beta, fit.subgradient))
    True
    """
    return at_points(_unique, model, beta, subgradient)
