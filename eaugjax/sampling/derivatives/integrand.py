"""A function of the fit, as a function of random points and of all that can be differentiated."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from eaugjax._base.integers import ceil_div
from eaugjax._base.precision import AnyArray, cast
from eaugjax._base.programs import why_no_derivative
from eaugjax.laws.law import Law
from eaugjax.laws.mixture import log_share_of_normals
from eaugjax.sampling.derivatives.decisions import Decisions, Hidden, decisions_of, in_turn
from eaugjax.sampling.derivatives.reweighting import reweighted
from eaugjax.sampling.derivatives.rules import held, unknown
from eaugjax.sampling.statistic import example_fit, reads
from eaugjax.solver.fit import Fit
from eaugjax.solver.implicit import KEEP_SOLUTIONS
from eaugjax.solver.model import BlockLasso, Solver

Result = TypeVar("Result")


def in_batches(function: Callable[[PyTree], Result], rows: PyTree, most: int) -> Result:
    """Apply a function of a batch to at most so many rows at a time, which stay in cache."""
    count = len(jax.tree.leaves(rows)[0])
    batches = ceil_div(count, most)
    if batches == 1:
        return function(rows)
    size = ceil_div(count, batches)
    places = jnp.minimum(jnp.arange(batches * size), count - 1).reshape(batches, size)
    # Only the solutions are kept for the backward pass, which builds its matrices batch by batch.
    once = jax.checkpoint(lambda rows: function(rows), policy=KEEP_SOLUTIONS)
    found = lax.map(once, jax.tree.map(lambda x: x[places], rows))
    return jax.tree.map(lambda x: x.reshape(batches * size, *x.shape[2:])[:count], found)


class Program(eqx.Module):
    """A function of one fit. The arrays that it closes over have become its leaves."""

    constants: list[AnyArray]
    jaxpr: core.Jaxpr = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[[Fit], ArrayLike], model: BlockLasso) -> "Program":
        closed = jax.make_jaxpr(lambda fit: function(fit))(example_fit(model))
        return cls(list(closed.consts), closed.jaxpr)

    def __call__(self, fit: Fit) -> Array:
        closed = core.ClosedJaxpr(self.jaxpr, self.constants)
        return core.jaxpr_as_fun(closed)(*jax.tree.leaves(fit))[0]


def unseen_jumps(draw: Callable[[Law, Array], Array], law: Law, randomness: Array) -> Array | float:
    """Zero, with NaN derivatives in whichever parameters a law's sampler compares or rounds."""
    arrays, rest = eqx.partition(law, eqx.is_array)
    try:
        made = decisions_of(lambda own, x: draw(eqx.combine(own, rest), x), arrays, randomness)
    except Hidden:
        return unknown(eqx.tree_at(lambda law: law.mean, law, None, is_leaf=lambda x: x is None))
    return unknown(made.margins)


class FromNormals(eqx.Module):
    """Points are the standard normals from which a bound law makes its response."""

    law: Law

    @property
    def dimension(self) -> int:
        return self.law.count_normals() or 0

    def response(self, point: Array) -> Array:
        return self.law.response_from_normal(point).astype(point.dtype)

    def log_tilt(self, point: Array) -> Array:
        """Of the points' density to the normal one. Its derivatives are what the paths lack."""
        unseen = unseen_jumps(lambda law, z: law.response_from_normal(z), self.law, point)
        return jnp.asarray(log_share_of_normals(self.law, point) + unseen, point.dtype)


class FromDensity(eqx.Module):
    """Points are responses, less a fixed centre and over a fixed spread."""

    law: Law
    centre: AnyArray
    spread: AnyArray

    @classmethod
    def of(cls, law: Law, y: Float[Array, "rows n"]) -> "FromDensity":
        """``y`` are draws from the law."""
        y = lax.stop_gradient(y)
        return cls(law, y.mean(0), jnp.sqrt(y.var(0).mean()))

    def points(self, y: Float[Array, "rows n"]) -> Array:
        return (lax.stop_gradient(y) - self.centre[None]) / self.spread

    @property
    def dimension(self) -> int:
        return len(self.centre)

    def response(self, point: Array) -> Array:
        return self.centre + self.spread * point

    def log_tilt(self, point: Array) -> Array:
        return self.law.response_log_density(self.response(point), None) + jnp.sum(point**2) / 2


class Integrand(NamedTuple):
    """Its methods take batches. The program returns a vector of real numbers."""

    solver: Solver
    source: FromNormals | FromDensity
    program: Program

    @classmethod
    def of(
        cls, solver: Solver, source: FromNormals | FromDensity, function: Callable[[Fit], Array]
    ) -> "Integrand":
        return cls(solver, cast(source, solver.model.dtype), Program.of(function, solver.model))

    @property
    def batch(self) -> int:
        return self.solver.problem.plan.batch

    def reads(self, field: str) -> bool:
        return reads(self.program, self.solver.model, field)

    def responses(self, points: Array) -> Float[Array, "rows n"]:
        return jax.vmap(self.source.response)(points)

    def log_tilts(self, points: Array) -> Float[Array, " rows"]:
        return jax.vmap(self.source.log_tilt)(points)

    def values(self, fits: Fit) -> Float[Array, "rows outputs"]:
        return jax.vmap(self.program)(fits)

    def decisions(self, fits: Fit) -> Decisions:
        """By the KKT conditions, a group enters where its subgradient's dual norm reaches 1."""
        problem = self.solver.problem

        def of_fit(fit: Fit) -> Decisions:
            made = decisions_of(self.program, fit)
            if self.reads("active"):
                margins = problem.layout.reduce(
                    problem.norm.dual, problem.order.pack(fit.subgradient)
                )
                made = in_turn([Decisions.at_once(fit.active, margins[problem.order.place]), made])
            return cast(made, fit.beta.dtype)

        return jax.vmap(of_fit)(fits)

    def log_weights(self, y: Array) -> Float[Array, " rows"]:
        """With the derivatives of the augmented density, which serve any function of the fit.

        They are NaN for whatever moves the function itself while the fit stands still.
        """
        model = self.solver.model
        moved = reweighted(model, self.source.law, held(self.solver).fits(held(y)))
        seen = {"y": moved.y, "penalty": (model.lam, model.weights)}
        return moved.log_densities + unknown(self.program, [seen[k] for k in seen if self.reads(k)])

    def count_decisions(self) -> int | None:
        """None if they are hidden, or if the function has no derivative."""
        fits = jax.tree.map(lambda x: x[None], example_fit(self.solver.model))

        def total(fits: Fit) -> Array:
            return self.values(fits).sum() + self.decisions(fits).margins.sum()

        try:
            if why_no_derivative(lambda: eqx.filter_eval_shape(eqx.filter_grad(total), fits)):
                return None
            return jax.eval_shape(self.decisions, fits).states.size
        except Hidden:
            return None
