"""Derivatives of the solution by the implicit function theorem."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from eaugjax._base.precision import dot, einsum
from eaugjax.solver.folding import folding_vmap
from eaugjax.solver.linearised import System, Task, solver
from eaugjax.solver.norms import L1
from eaugjax.solver.problem import Problem, Solution
from eaugjax.solver.rounds import solve_batch

_FAR_FROM_CONVERGED = 100  # times the tolerance
KEEP_SOLUTIONS = jax.checkpoint_policies.save_only_these_names("solution")


@folding_vmap
def _solve(problem: Problem, rows: tuple[Array, ...]) -> Solution:
    return solve_batch(problem, *rows)


def solve_rows(problem: Problem, *rows: Array) -> Solution:
    """``solve_batch``, for which ``vmap`` only makes the batch longer."""
    return _solve(problem, rows)


def _residual(problem: Problem, y: Array, b: Array) -> tuple[Array, Array]:
    fitted = dot(b, problem.columns)
    residual = y - (fitted if problem.basis is None else dot(fitted, problem.basis.T))
    return residual, problem.sigma(y, jnp.sum(residual**2, axis=-1))


def _pull(problem: Problem, y: Array, b: Array) -> tuple[Array, tuple[Array, Array]]:
    """``X'(y - X b) / (n sigma)``, with the residual in the design's rows, and sigma."""
    residual, sigma = _residual(problem, y, b)
    reduced = residual if problem.basis is None else dot(residual, problem.basis)
    scaled = reduced / (problem.n * sigma[:, None])
    return einsum("br,pr->bp", scaled, problem.columns), (reduced, sigma)


def _tangent(
    problem: Problem, y: Array, penalty: Array, solution: Solution, moves: tuple, rough: bool
) -> Array:
    """How the solutions move: by ``D w``, where ``A w = d pull - subgradient * d penalty``.

    ``linearised.py`` defines D and A. Unless a ``rough`` derivative will do, that of a fit far from
    converged is NaN.
    """
    layout = problem.layout
    b = solution.coefficients
    d_problem, d_y, d_penalty = moves
    active = layout.reduce(problem.norm.value, b) > 0
    in_active = layout.scale(jnp.ones_like(b), active) > 0
    can_move = b != 0 if isinstance(problem.norm, L1) else in_active

    pulled, d_pulled, (residual, sigma) = jax.jvp(
        lambda problem, y: _pull(problem, y, b), (problem, y), (d_problem, d_y), has_aux=True
    )
    t = lax.stop_gradient(sigma[:, None] / problem.curvature[None])
    sigma_follows = sigma > problem.floor(y)
    system = System(
        point=jnp.where(can_move, b + layout.scale(pulled, t), 0),
        t=t,
        threshold=t * penalty,
        active=active,
        along=residual * (sigma_follows / (problem.n**0.5 * sigma))[:, None],
        scale=1 / (problem.n * sigma),
    )
    _, d = jax.linearize(lambda v: layout.apply(problem.norm.prox, v, t * penalty), system.point)

    def matrix(w: Array) -> Array:  # only derivatives of the derivative evaluate it
        dw = d(w)
        minus_h = jax.jvp(lambda b: _pull(problem, y, b)[0], (b,), (dw,))[1]
        return layout.scale(w - dw, 1 / t) - jnp.where(in_active, minus_h, 0)

    def solve(transposed: bool, _: Callable, known: Array) -> Array:
        found = solver(Task(transposed, rough))(problem, (system, known))
        if rough:
            return found
        trusted = solution.kkt_residual <= _FAR_FROM_CONVERGED * problem.tolerance
        return jnp.where((trusted | (known == 0).all(1))[:, None], found, jnp.nan)

    known = jnp.where(in_active, d_pulled - layout.scale(pulled, d_penalty / penalty), 0)
    w = lax.custom_linear_solve(
        matrix, known, functools.partial(solve, False), functools.partial(solve, True)
    )
    # In reverse mode this drops the cotangent of what cannot move, even if it is NaN.
    return jnp.where(can_move, d(w), 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    rough: bool, problem: Problem, y: Array, penalty: Array, solution: Solution
) -> Solution:
    return solution


@_attach.defjvp
def _attach_jvp(rough: bool, primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    problem, y, penalty, _ = primals
    d_problem, d_y, d_penalty, _ = tangents
    solution = _attach(rough, *primals)
    b = solution.coefficients
    d_b = _tangent(problem, y, penalty, solution, (d_problem, d_y, d_penalty), rough)
    d_residual, d_sigma = jax.jvp(_residual, (problem, y, b), (d_problem, d_y, d_b))[1]
    zero = jnp.zeros_like(solution.sigma)
    return solution, Solution(d_b, d_y, d_residual, d_sigma, zero, zero)


def differentiable(
    problem: Problem,
    y: Float[Array, "batch n"],
    penalty: Float[Array, " groups"],
    found: Solution,
    rough: bool = False,
) -> Solution:
    """The solution ``found``, with its dependence on the inputs made known to autodiff.

    For a ``rough`` derivative, the conjugate gradients stop at the problem's ``max_steps``.
    """
    penalty = jnp.broadcast_to(penalty, (len(y), len(penalty)))
    return _attach(rough, problem, y, penalty, lax.stop_gradient(found))


def solve(
    problem: Problem,
    y: Float[Array, "batch n"],
    penalty: Float[Array, " groups"],
    start: Float[Array, "#batch packed"] | None,
) -> Solution:
    """Solve under any transformation, as a constant until ``differentiable`` is applied."""
    if start is None:
        start = jnp.zeros((1, problem.layout.width), y.dtype)
    found = _solve(*lax.stop_gradient((problem, (y, penalty[None], start))))
    return jax.tree.map(lambda x: checkpoint_name(x, "solution"), found)
