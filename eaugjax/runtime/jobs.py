"""What a runner is given to do, and what its kernels see."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from eaugjax.solver.problem import Problem, Solution


class Context(NamedTuple):
    """What all batches of a job share."""

    problem: Problem
    penalty: Float[Array, " groups"]
    after: PyTree


class Solved(NamedTuple):
    """A batch as it leaves the solver."""

    solution: Solution
    y: Float[Array, "batch n"]
    passed_on: PyTree
    live: Bool[Array, " batch"]  # the other rows only pad the batch


class Job(NamedTuple):
    """What happens before and after the solver. Each part is compiled apart from the solver.

    ``respond(before, rows)`` returns the responses and anything else to pass on, and ``measure``
    returns what is kept. A solve that fails is done again in float64, unless ``to_rounding`` says
    that one will do whose residual is no more than rounding can cause.
    """

    respond: Callable[[PyTree, PyTree], tuple[Array, PyTree]]
    before: PyTree
    measure: Callable[[Context, Solved], PyTree]
    after: PyTree
    to_rounding: bool = False


class Padding(NamedTuple):
    """For each row of a batch: which of the caller's rows it copies, and whether it counts."""

    source: np.ndarray
    live: np.ndarray


def as_given(_: None, y: Array) -> tuple[Array, None]:
    """The rows are the responses."""
    return y, None
