"""Derivatives of the solution by the implicit function theorem, and the solver under ``vmap``."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from eaugjax._base.precision import dot, einsum
from eaugjax.solver.norms import L1
from eaugjax.solver.problem import Problem, Solution
from eaugjax.solver.rounds import solve_batch

# Relative residuals of the conjugate gradients, as powers of the precision's eps.
_AIMED_AT = 0.7  # 1e-5 in float32
_ACCEPTED = 0.4  # 2e-3 in float32, where the true residual drifts from the running one
_FAR_FROM_CONVERGED = 100  # times the tolerance
KEEP_SOLUTIONS = jax.checkpoint_policies.save_only_these_names("solution")


@jax.custom_batching.custom_vmap
def _solve(problem: Problem, y: Array, penalty: Array, start: Array) -> Solution:
    return solve_batch(problem, y, penalty, start)


@_solve.def_vmap
def _solve_mapped(
    size: int, mapped: list, problem: Problem, *rows: Array
) -> tuple[Solution, Solution]:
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


def _can_move(problem: Problem, b: Array) -> Array:
    """Which coefficients a small change of the inputs can move."""
    if isinstance(problem.norm, L1):
        return b != 0
    active = problem.layout.reduce(problem.norm.value, b) > 0
    return problem.layout.scale(jnp.ones_like(b), active) > 0


def _tangent(
    problem: Problem, y: Array, penalty: Array, solution: Solution, moves: tuple, steps: int | None
) -> Array:
    """How one solution moves, from the fixed point ``b = prox(b + t * pull(b), t * penalty)``.

    With D the derivative of the proximal map and H that of ``-pull``, the move is ``D w`` where
    ``((D - D^2) / t + D H D) w`` is known. That matrix is symmetric, positive semi-definite and
    zero on inactive groups, so conjugate gradients serve in forward and reverse mode. Unless
    ``steps`` cuts them short, a derivative that they miss, or of a fit far from converged, is NaN.
    """
    layout = problem.layout
    b = solution.coefficients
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
    eps = float(jnp.finfo(b.dtype).eps)
    accuracy = eps**_AIMED_AT
    trusted = solution.kkt_residual <= _FAR_FROM_CONVERGED * problem.tolerance

    def iterate(matrix: Callable, known: Array) -> Array:
        # At unit size, so that the squares of a tiny cotangent do not underflow.
        size = jnp.abs(known).max()
        known = known / jnp.where(size > 0, size, 1)
        found = cg(matrix, known, tol=accuracy, maxiter=steps, M=lambda w: layout.scale(w, t))[0]
        if steps is not None:
            return size * found
        # cg returns whatever it has reached, which is zero if it met a NaN.
        missed = jnp.linalg.norm(matrix(found) - known)
        solved = missed <= eps**_ACCEPTED * jnp.linalg.norm(known)
        return jnp.where(solved & (trusted | (size == 0)), size * found, jnp.nan)

    move = d(lax.custom_linear_solve(matrix, known, iterate, symmetric=True))
    # In reverse mode this drops the cotangent of what cannot move, even if it is NaN.
    return jnp.where(_can_move(problem, b), move, 0)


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

    def one(y: Array, penalty: Array, solution: Solution, d_y: Array, d_penalty: Array) -> Array:
        return _tangent(problem, y, penalty, solution, (d_problem, d_y, d_penalty), steps)

    d_b = jax.vmap(one)(y, penalty, solution, d_y, d_penalty)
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
    start: Float[Array, "1 packed"] | None,
) -> Solution:
    """Solve under any transformation, as a constant until ``differentiable`` is applied."""
    if start is None:
        start = jnp.zeros((1, problem.layout.width), y.dtype)
    found = _solve(*lax.stop_gradient((problem, y, penalty[None], start)))
    return jax.tree.map(lambda x: checkpoint_name(x, "solution"), found)
