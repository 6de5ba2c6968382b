"""Derivatives of the solution by the implicit function theorem, and the solver under ``vmap``."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from eaugjax._arrays import dot, einsum
from eaugjax.solver.problem import Problem, Solution
from eaugjax.solver.rounds import solve_batch


@jax.custom_batching.custom_vmap
def _solve(problem: Problem, y: Array, penalty: Array, start: Array) -> Solution:
    return solve_batch(problem, y, penalty, start)


@_solve.def_vmap
def _solve_mapped(size: int, mapped: list, problem: Problem, *rows: Array) -> tuple[Solution, Any]:
    """Fold the mapped axis into the batch, so that the draws still share matrix products."""

    def spread(x: Array, has_axis: bool) -> Array:
        return x if has_axis else jnp.broadcast_to(x, (size, *x.shape))

    rows = tuple(map(spread, rows, mapped[1:]))
    if any(jax.tree.leaves(mapped[0])):
        result = lax.map(lambda a: _solve(*a), (jax.tree.map(spread, problem, mapped[0]), *rows))
    else:
        count = rows[0].shape[1]
        flat = [
            jnp.broadcast_to(x, (size, count, x.shape[2])).reshape(size * count, -1) for x in rows
        ]
        result = jax.tree.map(
            lambda x: x.reshape(size, count, *x.shape[1:]), _solve(problem, *flat)
        )
    return result, jax.tree.map(lambda _: True, result)


def _residual(problem: Problem, y: Array, b: Array) -> tuple[Array, Array]:
    fitted = dot(b, problem.columns)
    residual = y - (fitted if problem.basis is None else dot(fitted, problem.basis.T))
    return residual, problem.sigma(y, jnp.sum(residual**2, axis=-1))


def _tangent(
    problem: Problem, y: Array, penalty: Array, b: Array, moves: tuple, steps: int | None
) -> Array:
    """How one solution moves, from the fixed point ``b = prox(b + t * pull(b), t * penalty)``.

    With D the derivative of the proximal map and H that of ``-pull``, the move is ``D w`` where
    ``((D - D^2) / t + D H D) w`` is known. That matrix is symmetric, positive semi-definite and
    zero on inactive groups, so conjugate gradients serve in forward and reverse mode.
    """
    layout = problem.layout
    t = lax.stop_gradient(_residual(problem, y, b)[1] / problem.curvature)

    def pull(problem: Problem, y: Array, b: Array) -> Array:
        residual, sigma = _residual(problem, y, b)
        reduced = residual if problem.basis is None else dot(residual, problem.basis)
        return einsum("r,pr->p", reduced, problem.columns) / (problem.n * sigma)

    def shrink(v: Array, penalty: Array) -> Array:
        return layout.apply(problem.norm.prox, v, t * penalty)

    def step(problem: Problem, y: Array, penalty: Array) -> Array:
        return shrink(b + layout.scale(pull(problem, y, b), t), penalty)

    pulled, minus_h = jax.linearize(lambda b: pull(problem, y, b), b)
    _, d = jax.linearize(lambda v: shrink(v, penalty), b + layout.scale(pulled, t))

    def matrix(w: Array) -> Array:
        dw = d(w)
        return d(layout.scale(w - dw, 1 / t) - minus_h(dw))

    known = layout.scale(jax.jvp(step, (problem, y, penalty), moves)[1], 1 / t)
    accuracy = float(jnp.finfo(b.dtype).eps) ** 0.7

    def iterate(matrix: Any, known: Array) -> Array:
        return cg(matrix, known, tol=accuracy, maxiter=steps, M=lambda w: layout.scale(w, t))[0]

    return d(lax.custom_linear_solve(matrix, known, iterate, symmetric=True))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    steps: int | None, problem: Problem, y: Array, penalty: Array, solution: Solution
) -> Solution:
    return solution


@_attach.defjvp
def _attach_jvp(steps: int | None, primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    problem, y, penalty, _ = primals
    d_problem, d_y, d_penalty, _ = tangents
    solution = _attach(steps, *primals)
    b = solution.coefficients
    d_b = jax.vmap(lambda y, w, b, dy, dw: _tangent(problem, y, w, b, (d_problem, dy, dw), steps))(
        y, penalty, b, d_y, d_penalty
    )
    d_residual, d_sigma = jax.jvp(_residual, (problem, y, b), (d_problem, d_y, d_b))[1]
    zero = jnp.zeros_like(solution.sigma)
    return solution, Solution(d_b, d_residual, d_sigma, zero, zero)


def differentiable(
    problem: Problem,
    y: Float[Array, "batch n"],
    penalty: Float[Array, " groups"],
    found: Solution,
    steps: int | None = None,
) -> Solution:
    """The solution ``found``, with its dependence on the inputs made known to autodiff.

    ``steps`` cuts the conjugate gradients short, where a rough derivative will do.
    """
    penalty = jnp.broadcast_to(penalty, (len(y), len(penalty)))
    return _attach(steps, problem, y, penalty, lax.stop_gradient(found))


def solve(
    problem: Problem,
    y: Float[Array, "batch n"],
    penalty: Float[Array, " groups"],
    start: Float[Array, "1 packed"],
) -> Solution:
    """Solve under any of JAX's transformations."""
    found = _solve(*lax.stop_gradient((problem, y, penalty[None], start)))
    return differentiable(problem, y, penalty, found)
