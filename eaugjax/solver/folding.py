"""Functions of a batch under ``vmap``."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from eaugjax.solver.problem import Problem


def folding_vmap(function: Callable[[Problem, PyTree], PyTree]) -> Callable:
    """``function(problem, rows)``, for which ``vmap`` only makes the batch longer.

    The draws then still share matrix products, and each takes one branch and not all of them. An
    array with one row stands for every row.
    """
    folding = jax.custom_batching.custom_vmap(function)

    @folding.def_vmap
    def _mapped(size: int, mapped: list, problem: Problem, rows: PyTree) -> tuple[PyTree, PyTree]:
        def spread(x: Array, has_axis: bool) -> Array:
            return x if has_axis else jnp.broadcast_to(x, (size, *x.shape))

        rows = jax.tree.map(spread, rows, mapped[1])
        count = max(x.shape[1] for x in jax.tree.leaves(rows))

        def fold(x: Array) -> Array:
            tail = x.shape[2:]
            return jnp.broadcast_to(x, (size, count, *tail)).reshape(size * count, *tail)

        if any(jax.tree.leaves(mapped[0])):
            problems = jax.tree.map(spread, problem, mapped[0])
            result = lax.map(lambda pair: folding(*pair), (problems, rows))
        else:
            flat = folding(problem, jax.tree.map(fold, rows))
            result = jax.tree.map(lambda x: x.reshape(size, count, *x.shape[1:]), flat)
        return result, jax.tree.map(lambda _: True, result)

    return folding
