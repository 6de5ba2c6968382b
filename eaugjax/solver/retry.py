"""A second, more determined attempt at the draws that did not converge."""

import dataclasses

import jax
import numpy as np

from eaugjax._base.compiling import open_jit
from eaugjax._base.errors import warn
from eaugjax._base.options import spelled
from eaugjax._base.precision import cast, precision, to_host
from eaugjax.solver.problem import Problem, Solution
from eaugjax.solver.rounds import solve_batch

_SIZE = 16  # rows solved again at a time; failures are rare, and float64 is slow on a GPU
_MORE_STEPS = 10
_solve = open_jit(solve_batch)


def failed(problem: Problem, solution: Solution) -> np.ndarray:
    return ~(np.asarray(solution.kkt_residual) <= np.asarray(problem.tolerance))


def solve_again(
    exact: Problem, y: np.ndarray, penalty: np.ndarray, solution: Solution, rows: np.ndarray
) -> Solution:
    """Replace the chosen rows by solves of the float64 problem with ten times the steps."""
    steps = np.asarray(min(_MORE_STEPS * int(exact.max_steps), 2**30), np.int32)
    # FISTA's guarantee needs an exact proximal map, which the eigenbases do without.
    exact = dataclasses.replace(exact, max_steps=steps, eigenbases=None)
    solution = jax.tree.map(np.array, solution)
    penalty = np.broadcast_to(penalty, (len(y), penalty.shape[-1]))
    todo = np.flatnonzero(rows)
    with precision(np.float64):
        exact = jax.device_put(exact)
        for first in range(0, len(todo), _SIZE):
            some = np.resize(todo[first : first + _SIZE], _SIZE)
            start = np.nan_to_num(solution.coefficients[some], nan=0, posinf=0, neginf=0)
            better = to_host(_solve(exact, *cast((y[some], penalty[some], start), np.float64)))
            for old, new in zip(solution, better, strict=True):
                old[some] = new
    return solution


def warn_unconverged(count: int, total: int) -> None:
    if count:
        warn(
            f"{count:,} of {total:,} solves did not converge, even in float64 with ten times the "
            "steps. They are kept as they stand. Rescale the columns within each group, or raise "
            f"{spelled('max_steps, tol or lam', '--lam')}."
        )
