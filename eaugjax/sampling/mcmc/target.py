"""The law of the augmented estimator as a density on flat coordinates.

For each chosen group, ``v = b + c s`` with a fixed ``c > 0`` is one chart of the pair, since b is
the proximal map of v. The group is active outside a ball of the dual norm. Given the active set,
that ball is shrunk to a point by a map that keeps volume, which leaves unconstrained coordinates x.
The remaining coordinates are the part of y orthogonal to the chosen columns, on which the inactive
groups put convex constraints.

If the chosen columns are linearly dependent, as when there are more of them than rows, x must
also keep ``W s`` in their row space. Those equations curve the space.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eaugjax._arrays import AnyArray, as_array, cast, dot, traced
from eaugjax._errors import InputError
from eaugjax._linalg import log_det
from eaugjax.geometry.kkt import is_unique
from eaugjax.geometry.space import Space, column_basis, space_of
from eaugjax.sampling.density import NOT_UNIQUE
from eaugjax.sampling.laws import Law, bind
from eaugjax.solver.layout import Layout, Order, arrange
from eaugjax.solver.model import BlockLasso


class Draw(NamedTuple):
    """A point of the sample space, in the user's column order."""

    beta: Float[Array, "*batch p"]
    subgradient: Float[Array, "*batch p"]


class Target(eqx.Module):
    """A density for any sampler: ``log_density``, ``initial_position`` and ``to_estimate``.

    Coordinates are in units of the noise. The functions work in the precision of their argument.
    """

    initial_position: Float[Array, " dimension"]
    _space: Space
    _law: Law
    _columns: Float[Array, "chosen rank"]
    _lift: Float[Array, "chosen rank"]
    _outside: Float[Array, "rank free"]  # directions of y orthogonal to the chosen columns
    _equations: Float[Array, "curved chosen"]
    _unscale: Float[Array, " chosen"]  # from coordinates to x
    _step: Float[Array, " groups"]  # c
    _weights: Float[Array, " groups"]
    _sizes: Float[Array, " groups"]
    _chosen: Any  # the user's columns that are chosen
    _watched: Any  # groups whose subgradient must stay in its ball, in the space's order
    _order: Order
    _layout: Layout = eqx.field(static=True)
    _conditional: bool = eqx.field(static=True)

    def _like(self, position: Array) -> "Target":
        arrays, rest = eqx.partition(self, eqx.is_array)
        return eqx.combine(cast(jax.tree.map(jnp.asarray, arrays), position.dtype), rest)

    def _split(self, position: Array) -> tuple[Array, Array]:
        count = len(self._chosen)
        return self._unscale * position[:count], position[count:]

    def _pair(self, x: Array) -> tuple[Array, Array]:
        """The chosen coefficients and their ``W s``."""
        if len(self._chosen) == 0:
            return x, x
        layout, norm, v = self._layout, self._space.norm, self._order.pack(jnp.asarray(x))
        if self._conditional:
            radius = jnp.maximum(layout.reduce(norm.dual, v), 1e-30)
            logs = jnp.logaddexp(self._sizes * jnp.log(self._step), self._sizes * jnp.log(radius))
            v = layout.scale(v, jnp.exp(logs / self._sizes) / radius)
        b = layout.apply(norm.prox, v, self._step)
        return b[self._order.slot], layout.scale(v - b, self._weights / self._step)[
            self._order.slot
        ]

    def _response(self, position: Array) -> tuple[Array, Array, Array]:
        """The chosen coefficients, and u and y in the coordinates of the column space."""
        x, t = self._split(position)
        b, pull = self._pair(x)
        scale = self._space.n * self._space.lam
        u = dot(pull, self._lift) + dot(self._outside, t) / scale
        return b, u, dot(b, self._columns) + scale * u

    def _curve(self, position: Array) -> Array:
        """Zero on the sample space."""
        return dot(self._equations, self._pair(self._split(position)[0])[1])

    def _log_law(self, position: Array) -> Array:
        basis = self._space.basis
        return self._law._log_density(dot(basis, self._response(position)[2]), basis)

    def _excess(self, position: Array) -> Array:
        """How far each inactive group's subgradient is outside its ball."""
        space = self._space
        size = space.layout.reduce(space.norm.dual, space.subgradient(self._response(position)[1]))
        return jnp.where(self._watched, size - 1, -1)

    def _log_volume(self, position: Array) -> Array:
        """The log-Jacobian of y and the equations together, up to a constant."""
        if len(self._chosen) == 0:
            return jnp.zeros((), position.dtype)
        columns, scale = self._columns, self._space.n * self._space.lam

        def image(x: Array) -> Array:  # X'y, with the equations in the directions that it lacks
            b, pull = self._pair(x)
            return dot(columns, dot(b, columns)) + scale * pull

        return log_det(jax.jacfwd(image)(self._split(position)[0]))

    def log_density(self, position: Float[Array, " dimension"]) -> Float[Array, ""]:
        """The log-density up to a constant; ``-inf`` where an inactive group would enter."""
        position = jnp.asarray(position)
        own = self._like(position)
        value = own._log_law(position) + own._log_volume(position)
        return jnp.where(own._excess(position).max() <= 0, value, -jnp.inf)

    def to_estimate(self, position: Float[Array, "*batch dimension"]) -> Draw:
        """The estimate and subgradient at one position, or at any batch of them."""
        position = jnp.asarray(position)
        own = self._like(position)
        slot = own._space.order.slot
        where = (
            jnp.full(len(slot), len(own._chosen)).at[own._chosen].set(jnp.arange(len(own._chosen)))
        )

        def one(position: Array) -> Draw:
            b, u, _ = own._response(position)
            return Draw(jnp.append(b, 0)[where], own._space.subgradient(u)[slot])

        draws = jax.vmap(one)(position.reshape(-1, position.shape[-1]))
        return Draw(*(x.reshape(*position.shape[:-1], -1) for x in draws))


def _start(model: BlockLasso, y: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A solution for y that is accurate enough to lie on the sample space."""
    options: Any = {"norm": model.norm, "weights": model.weights, "max_steps": model.max_steps}
    exact = BlockLasso(
        model.X, model._groups.codes, model.lam, dtype="float64", tol=1e-10, **options
    )
    fit = exact.solve(as_array(y, "y", (1,)))
    return np.asarray(fit.beta), np.asarray(fit.subgradient), np.asarray(fit.active)


def build_target(model: BlockLasso, law: Law, y: Any | None) -> Target:
    """The law given the active groups of the solution for y, or unconditional if y is None."""
    if traced(model, law, y):
        raise InputError(
            "The active set fixes array shapes. Build the target outside jit and grad."
        )
    space, bound, p = space_of(model), bind(law, model.X), model.X.shape[1]
    X, codes = space.columns[space.order.slot].T, model._groups.codes
    if y is None:
        if space.rank < p:
            raise InputError(
                "The unconditional chain needs X of full column rank, but it "
                f"has rank {space.rank} "
                f"and {p} columns. Use bootstrap, whose draws are independent."
            )
        beta, s, active = np.zeros(p), np.zeros(p), np.ones(len(model.labels), bool)
    else:
        beta, s, active = _start(model, y)
        if not is_unique(model, beta, s):
            raise InputError(NOT_UNIQUE)
    chosen, groups = np.flatnonzero(active[codes]), np.flatnonzero(active)
    members = [np.flatnonzero(codes[chosen] == group) for group in groups]
    layout, order = (
        arrange(members) if members else (Layout(()), Order(*[np.zeros(0, np.int32)] * 4))
    )
    columns, weights, sizes = (
        X[:, chosen],
        np.asarray(model.weights)[groups],
        model._groups.sizes[groups],
    )
    basis, mix = column_basis(columns)
    outside = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]
    equations = np.linalg.qr(columns.T @ basis, mode="complete")[0][:, basis.shape[1] :].T

    # This c makes v the least-squares estimate when the design is orthogonal.
    square = np.array([np.mean(columns[:, m] ** 2) * space.rank for m in members])
    step = space.n * float(model.lam) * weights / square
    x = beta[chosen]
    for m, c, size in zip(members, step, sizes, strict=True):
        v = x[m] + c * s[chosen][m]
        radius = np.linalg.norm(v, np.inf if model.norm == 1 else 1 / (1 - 1 / model.norm))
        x[m] = (
            v if y is None else v * max(-np.expm1(size * np.log(c / radius)), 1e-12) ** (1 / size)
        )
    pull = np.asarray(model.weights)[codes] * s
    t = space.n * float(model.lam) * (outside.T @ (space.order.pack(pull) @ space.lift))

    # Scale the coordinates by the spread of the noise, as measured on a few draws.
    keys = jax.random.split(jax.random.key(0), 16)
    sigma = float(np.std(jax.vmap(cast(bound, np.float32)._draw)(keys), axis=0, ddof=1).mean())
    unscale = sigma / np.sqrt(square[np.searchsorted(groups, codes[chosen])])
    position: AnyArray = np.concatenate([x / unscale, t / sigma])
    return Target(
        position,
        space,
        bound,
        columns.T,
        mix @ basis.T,
        outside * sigma,
        equations * (space.n * float(model.lam) / sigma / np.sqrt(square.mean()) if members else 1),
        unscale,
        step[order.group],
        weights[order.group],
        sizes[order.group].astype(float),
        chosen.astype(np.int32),
        ~active[space.order.group],
        order,
        layout,
        y is not None,
    )


def augmented_target(model: BlockLasso, law: Law, y: Any = None) -> Target:
    """The law of the estimate and its subgradient, as a target for other people's samplers.

    With ``y`` it is conditional on the active groups of ``model.solve(y)``. Without, it is
    unconditional, which needs X of full column rank.
    """
    target = build_target(model, law, y)
    if len(target._equations):
        raise InputError(
            f"The {len(target._chosen)} active columns are linearly "
            "dependent, so the space is curved "
            "and has no flat coordinates. Use sample_conditional, which moves on the manifold."
        )
    target.log_density(target.initial_position)  # a law without a density says so now
    return target
