"""A tail event, and the kernels that tell whether points lie in it.

The statistic has kernels of its own, so that a new one compiles no part of the solver.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eaugjax._base.lanes import choose, most_of_any_lane, when
from eaugjax._base.precision import AnyArray, array_module, dot_on_host
from eaugjax._base.programs import why_no_derivative
from eaugjax.sampling.tail.noise import Noise
from eaugjax.sampling.tail.relaxation import relaxed
from eaugjax.sampling.tail.settings import TUNING
from eaugjax.solver.implicit import differentiable, solve_rows
from eaugjax.solver.layout import Layout
from eaugjax.solver.problem import Problem, Solution
from eaugjax.solver.rounds import has_failed

Statistic = Callable[[Problem, Array, Solution], Array]  # of a batch of solutions, with penalties


def least_reaching(threshold: AnyArray, dtype: np.dtype) -> AnyArray:
    """A value that misses the threshold by rounding alone counts as a tie."""
    return threshold * (
        1 - 2 * float(np.finfo(dtype).eps) * array_module(threshold).sign(threshold)
    )


class Hint(NamedTuple):
    """Where an event is thought to lie, so that sampling can start without a search."""

    basis: Float[AnyArray, "inner directions"]  # orthonormal, and padded with zeros
    squares: Float[AnyArray, " 2"]  # a point's usual squared lengths, within it and outside it


class Scene(eqx.Module):
    """All that the engine knows of an event, apart from the answers to its requests.

    Attributes:
        threshold: that at which the engine aims, from ``least_reaching``.
        levels: it, and then any others at which the draws are tallied. Infinite ones only pad.
        columns: the design's columns as directions of a point, each of length 1 or 0.
        start: a first guess at every solution.
    """

    threshold: Float[AnyArray, ""]
    levels: Float[AnyArray, " levels"]
    columns: Float[AnyArray, "packed inner"]
    start: Float[AnyArray, " packed"]
    layout: Layout = eqx.field(static=True)
    dimension: int = eqx.field(static=True)
    hint: Hint | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.threshold.dtype

    def at(self, thresholds: AnyArray) -> "Scene":
        """The same scene, aimed at the first of these."""
        levels = least_reaching(thresholds, self.dtype).astype(self.dtype)
        return dataclasses.replace(self, threshold=levels[0, ...], levels=levels)


class Event(NamedTuple):
    """``statistic >= threshold``, when ``noise`` makes the response."""

    problem: Problem
    penalty: Float[AnyArray, " groups"]
    noise: Noise
    statistic: Statistic
    scene: Scene


def scene_of(problem: Problem, noise: Noise) -> Scene:
    """With one level of 0, and no first guess."""
    columns = problem.columns
    xp = array_module(columns, noise.basis)
    columns = xp.asarray(columns)
    if problem.basis is not None:
        columns = dot_on_host(columns, problem.basis.T)
    columns = noise.towards(columns).astype(problem.columns.dtype)
    lengths = xp.linalg.norm(columns, axis=1, keepdims=True)
    zeros = np.zeros(len(columns), columns.dtype)
    units = columns / xp.where(lengths > 0, lengths, 1)
    return Scene(zeros[0, ...], zeros[:1], units, zeros, problem.layout, noise.dimension)


class Request(NamedTuple):
    """The points that one step wants solved."""

    points: Float[Array, "rows dimension"]
    start: Float[Array, "rows packed"]
    live: Bool[Array, " rows"]
    gradient_steps: Array  # of conjugate gradients; 0 asks for no gradient


class Answer(NamedTuple):
    values: Float[Array, " rows"]  # of the statistic; -inf where the row is not live
    gradients: Float[Array, "rows dimension"]  # 0 where there is none
    smooth: Bool[Array, " rows"]  # the gradient is the statistic's own, and not the relaxed one
    coefficients: Float[Array, "rows packed"]
    unconverged: Bool[Array, " rows"]


def respond(noise: Noise, request: Request, key: Array) -> Array:
    if noise.dimension:
        return noise.responses(request.points)
    keys = jax.random.split(key, len(request.live))
    return jax.vmap(noise.law.draw_response)(keys).astype(request.points.dtype)


def solve(problem: Problem, penalty: Array, y: Array, request: Request) -> tuple[Solution, Array]:
    """Also returns which solves failed by more than the working precision explains."""
    found = solve_rows(problem, y, penalty[None], request.start, request.live)
    return found, request.live & has_failed(problem, found, penalty)


def measure(
    statistic: Statistic, problem: Problem, penalty: Array, solved: tuple, request: Request
) -> Answer:
    found, unconverged = solved
    values = statistic(problem, penalty, found).astype(penalty.dtype)
    return Answer(
        values=jnp.where(request.live, values, -jnp.inf),
        gradients=jnp.zeros_like(request.points),
        smooth=jnp.zeros_like(request.live),
        coefficients=found.coefficients,
        unconverged=unconverged,
    )


def own_slopes(statistic: Statistic, problem: Problem, penalty: Array, found: Solution) -> Solution:
    """The statistic's derivatives in each part of the solution."""
    return jax.grad(lambda x: statistic(problem, penalty, x).astype(penalty.dtype).sum())(found)


def why_no_gradient(event: Event) -> str:
    """Of an event whose estimate went without one. Nothing is solved."""
    problem, penalty, noise, statistic, scene = event
    shapes = (problem.layout.width,), (problem.n,), (problem.n,), (), (), (), (scene.dimension,)
    *parts, points = (jnp.zeros((1, *shape), scene.dtype) for shape in shapes)

    def trace() -> None:
        eqx.filter_eval_shape(own_slopes, statistic, problem, penalty, Solution(*parts))
        jax.eval_shape(jax.grad(lambda points: noise.responses(points).sum()), points)

    return why_no_derivative(trace) or "it is zero, or the event lies behind a jump"


def slopes(
    statistic: Statistic, problem: Problem, penalty: Array, found: Solution, request: Request
) -> tuple[Solution, Bool[Array, " rows"]]:
    """Its own slopes in the rows that have any, which are marked. In others, relaxed ones."""
    of_solution = functools.partial(statistic, problem, penalty)

    def or_zeros(derivatives: Callable[[], Solution]) -> Solution:
        if why_no_derivative(lambda: jax.eval_shape(derivatives)):
            return jax.tree.map(jnp.zeros_like, found)
        return derivatives()

    own = or_zeros(lambda: own_slopes(statistic, problem, penalty, found))
    smooth = (own.coefficients != 0).any(1) | (own.sigma != 0)
    smooth |= ((own.y != 0) | (own.residual != 0)).any(1)

    def guided() -> Solution:
        guide = or_zeros(lambda: jax.grad(lambda x: relaxed(of_solution, x).sum())(found))
        return choose(smooth, own, guide)

    return when(
        (request.gradient_steps > TUNING.gradient_steps[0]) & ~smooth.all(), guided, own
    ), smooth


def back_to_responses(
    problem: Problem, penalty: Array, y: Array, found: Solution, by_part: Solution, steps: Array
) -> Array:
    """The chain rule through the KKT equations, with so many steps of conjugate gradients."""
    problem = dataclasses.replace(problem, max_steps=most_of_any_lane(steps))

    def gradient() -> Array:
        back = jax.vjp(lambda y: differentiable(problem, y, penalty, found, rough=True), y)[1]
        return back(choose(steps > 0, by_part, jax.tree.map(jnp.zeros_like, by_part)))[0]

    return when(steps > 0, gradient, jnp.zeros_like(y))


def back_to_points(
    noise: Noise, points: Array, by_response: Array, smooth: Array, answer: Answer
) -> Answer:
    """Gradients only guide the engine, so one that does not exist is given as 0."""

    def gradient() -> Array:
        return jax.vjp(noise.responses, points)[1](by_response)[0]

    if why_no_derivative(lambda: jax.eval_shape(gradient)):
        return answer
    found = gradient()
    usable = jnp.isfinite(found).all(1) & (found != 0).any(1)
    return answer._replace(gradients=jnp.where(usable[:, None], found, 0), smooth=smooth & usable)
