"""The law of the augmented estimator as a density on flat coordinates.

For each chosen group, ``v = b + c s`` with a fixed ``c > 0`` is one chart of the pair, since b is
the proximal map of v. The group is active outside a ball of the dual norm. Given the active set,
that ball is shrunk to a point by a map that keeps volume, which leaves unconstrained coordinates x.
The remaining coordinates are the part of y orthogonal to the chosen columns, on which the inactive
groups put convex constraints.

If the chosen columns are linearly dependent, as when there are more of them than rows, x must
also keep ``W s`` in their row space. Those equations curve the space.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eaugjax._base.checks import TableLike, as_array
from eaugjax._base.errors import InputError
from eaugjax._base.linalg import column_basis, log_det
from eaugjax._base.precision import (
    AnyArray,
    array_module,
    cast,
    dot,
    outside_transformations,
    traced,
)
from eaugjax.geometry.kkt import is_unique
from eaugjax.geometry.space import Space, space_of
from eaugjax.laws.law import Law, bind_to_model
from eaugjax.sampling.density import NOT_UNIQUE
from eaugjax.solver.layout import Layout, Order, arrange
from eaugjax.solver.model import BlockLasso

_START_TOLERANCE = 1e-10  # so that the first point lies on the sample space
_LEAST_RADIUS = 1e-30
_LEAST_VOLUME = 1e-12  # outside its ball, for a group that is only just active
_SPREAD_DRAWS = 16  # from which the unit of the coordinates is taken


class Draw(NamedTuple):
    """A point of the sample space, in the user's column order.

    Attributes:
        beta: the estimate.
        subgradient: its subgradient.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> target = ea.augmented_target(model, ea.Gaussian(), np.array([4.0, 0, 0, 0]))
    >>> target.to_estimate(target.initial_position).beta.round(2).tolist()
    [1.5, 0.0, 0.0, 0.0]
    """

    beta: Float[Array, "*batch p"]
    subgradient: Float[Array, "*batch p"]


class Point(NamedTuple):
    """The chosen coefficients, and u and y in the coordinates of the column space."""

    b: Array
    u: Array
    y: Array


class FlatChart(eqx.Module):
    """The coordinates ``(x, t)``, in units of the noise, and the density on them."""

    initial_position: AnyArray
    space: Space
    law: Law
    columns: AnyArray  # (chosen, rank)
    lift: AnyArray  # (chosen, rank), from W s to u
    outside: AnyArray  # (rank, free), the directions of y orthogonal to the chosen columns
    equations: AnyArray  # (curved, chosen)
    unscale: AnyArray  # from coordinates to x
    step: AnyArray  # each chosen group's c
    weights: AnyArray
    sizes: AnyArray
    chosen: AnyArray  # the user's columns that are chosen
    watched: AnyArray  # groups whose subgradient must stay in its ball, in the space's order
    order: Order
    layout: Layout = eqx.field(static=True)
    conditional: bool = eqx.field(static=True)

    def like(self, position: Array) -> "FlatChart":
        """The same chart in the precision of ``position``."""
        arrays, rest = eqx.partition(self, eqx.is_array)
        return eqx.combine(jax.tree.map(jnp.asarray, cast(arrays, position.dtype)), rest)

    def _x(self, position: Array) -> Array:
        return self.unscale * position[: len(self.chosen)]

    def _pair(self, x: Array) -> tuple[Array, Array]:
        """The chosen coefficients and their ``W s``."""
        if len(self.chosen) == 0:
            return x, x
        layout = self.layout
        norm = self.space.norm
        v = self.order.pack(jnp.asarray(x))
        if self.conditional:  # |v|^k = c^k + |x|^k, which keeps volume in k dimensions
            radius = jnp.maximum(layout.reduce(norm.dual, v), _LEAST_RADIUS)
            logs = jnp.logaddexp(self.sizes * jnp.log(self.step), self.sizes * jnp.log(radius))
            v = layout.scale(v, jnp.exp(logs / self.sizes) / radius)
        b = layout.apply(norm.prox, v, self.step)
        pull = layout.scale(v - b, self.weights / self.step)
        return b[self.order.slot], pull[self.order.slot]

    def point(self, position: Array) -> Point:
        b, pull = self._pair(self._x(position))
        scale = self.space.n * self.space.lam
        u = dot(pull, self.lift) + dot(self.outside, position[len(self.chosen) :]) / scale
        return Point(b, u, dot(b, self.columns) + scale * u)

    def curve(self, position: Array) -> Array:
        """Zero on the sample space."""
        return dot(self.equations, self._pair(self._x(position))[1])

    def log_law(self, position: Array) -> Array:
        basis = self.space.basis
        return self.law.response_log_density(dot(basis, self.point(position).y), basis)

    def excess(self, position: Array) -> Array:
        """How far each inactive group's subgradient is outside its ball."""
        space = self.space
        size = space.layout.reduce(space.norm.dual, space.subgradient(self.point(position).u))
        return jnp.where(self.watched, size - 1, -1)

    def log_volume(self, position: Array) -> Array:
        """The log-Jacobian of y and the equations together, up to a constant."""
        if len(self.chosen) == 0:
            return jnp.zeros((), position.dtype)
        scale = self.space.n * self.space.lam

        def image(x: Array) -> Array:  # X'y, with the equations in the directions that it lacks
            b, pull = self._pair(x)
            return dot(self.columns, dot(b, self.columns)) + scale * pull

        return log_det(jax.jacfwd(image)(self._x(position)))

    def estimates(self, positions: Float[Array, "*batch dimension"]) -> Draw:
        slot = self.space.order.slot
        count = len(self.chosen)
        where = jnp.full(len(slot), count).at[self.chosen].set(jnp.arange(count))

        def one(position: Array) -> Draw:
            point = self.point(position)
            return Draw(jnp.append(point.b, 0)[where], self.space.subgradient(point.u)[slot])

        draws = jax.vmap(one)(positions.reshape(-1, positions.shape[-1]))
        return Draw(*(x.reshape(*positions.shape[:-1], -1) for x in draws))


class _Start(NamedTuple):
    beta: np.ndarray
    subgradient: np.ndarray
    active: np.ndarray


def _start(model: BlockLasso, space: Space, y: TableLike) -> _Start:
    """The solution for y, or with no y the origin with every group chosen."""
    p = model.X.shape[1]
    if y is None:
        if space.rank < p:
            raise InputError(
                f"The unconditional chain needs X of full column rank, but it has rank "
                f"{space.rank} and {p} columns. Use bootstrap, whose draws are independent."
            )
        return _Start(np.zeros(p), np.zeros(p), np.ones(len(model.labels), bool))
    exact = BlockLasso(
        model.X,
        model.partition.codes,
        model.lam,
        norm=model.norm,
        weights=model.weights,
        dtype="float64",
        tol=_START_TOLERANCE,
        max_steps=model.max_steps,
    )
    model.axes.check_rows(y, "y")
    fit = exact.solve(as_array(y, "y", (1,)))
    start = _Start(np.asarray(fit.beta), np.asarray(fit.subgradient), np.asarray(fit.active))
    if not is_unique(model, start.beta, start.subgradient):
        raise InputError(NOT_UNIQUE)
    return start


def _shrink_ball(v: np.ndarray, c: float, power: float) -> np.ndarray:
    """The inverse of the map in ``FlatChart._pair``, for one group."""
    radius = np.linalg.norm(v, np.inf if power == 1 else 1 / (1 - 1 / power))
    return v * max(-np.expm1(len(v) * np.log(c / radius)), _LEAST_VOLUME) ** (1 / len(v))


def _noise_spread(bound: Law) -> AnyArray:
    """About the standard deviation of a bound law's noise."""
    if bound.mean is not None:
        bound = eqx.tree_at(lambda law: law.mean, bound, np.zeros(len(bound.mean)))
    keys = jax.random.split(jax.random.key(0), _SPREAD_DRAWS)
    draws = jax.vmap(cast(bound, np.float32).draw_response)(keys)
    xp = array_module(draws)
    return xp.asarray(draws).std(axis=0, ddof=1).mean()


def build_chart(model: BlockLasso, law: Law, y: TableLike) -> FlatChart:
    """The law given the active groups of the solution for y, or unconditional if y is None."""
    if traced(model, y):
        raise InputError(
            "The active set fixes array shapes, so the model and y cannot be traced. Close over "
            "them. The law may be traced."
        )
    with outside_transformations():
        chart = _unit_chart(model, y)
    with outside_transformations(unless=law):
        bound = bind_to_model(law, model)
        sigma = _noise_spread(bound)
    return dataclasses.replace(
        chart,
        law=bound,
        initial_position=chart.initial_position / sigma,
        outside=chart.outside * sigma,
        equations=chart.equations / sigma,
        unscale=chart.unscale * sigma,
    )


def _unit_chart(model: BlockLasso, y: TableLike) -> FlatChart:
    """With no law yet, and for noise of standard deviation 1."""
    space = space_of(model)
    start = _start(model, space, y)
    codes = model.partition.codes
    chosen = np.flatnonzero(start.active[codes])
    groups = np.flatnonzero(start.active)
    members = [np.flatnonzero(codes[chosen] == group) for group in groups]
    layout = Layout(())
    order = Order(*[np.zeros(0, np.int32)] * len(Order._fields))
    if members:
        layout, order = arrange(members)
    columns = space.columns[space.order.slot].T[:, chosen]
    weights = np.asarray(model.weights)
    basis, mix = column_basis(columns)
    outside = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]
    equations = np.linalg.qr(columns.T @ basis, mode="complete")[0][:, basis.shape[1] :].T

    # This c makes v the least-squares estimate when the design is orthogonal.
    scale = space.n * float(model.lam)
    square = np.array([np.mean(columns[:, m] ** 2) * space.rank for m in members])
    step = scale * weights[groups] / square
    x = start.beta[chosen]
    for m, c in zip(members, step, strict=True):
        v = x[m] + c * start.subgradient[chosen][m]
        x[m] = v if y is None else _shrink_ball(v, c, model.norm)
    t = scale * (outside.T @ (space.order.pack(weights[codes] * start.subgradient) @ space.lift))

    unscale = 1 / np.sqrt(square[np.searchsorted(groups, codes[chosen])])
    if members:
        equations = equations * (scale / np.sqrt(square.mean()))
    chart = FlatChart(
        initial_position=np.concatenate([x / unscale, t]),
        space=space,
        law=Law(),
        columns=columns.T,
        lift=mix @ basis.T,
        outside=outside,
        equations=equations,
        unscale=unscale,
        step=step[order.group],
        weights=weights[groups][order.group],
        sizes=model.partition.sizes[groups][order.group].astype(float),
        chosen=chosen.astype(np.int32),
        watched=~start.active[space.order.group],
        order=order,
        layout=layout,
        conditional=y is not None,
    )
    return cast(chart, np.float64)
