"""Branches and loops that stay real under ``vmap``.

``vmap`` makes ``lax.cond`` run both branches, and makes a loop copy all its state at each turn.
Here the mapped lanes agree on one predicate, so work that no lane needs is skipped.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

State = TypeVar("State")


@jax.custom_batching.custom_vmap
def most_of_any_lane(value: Array) -> Array:
    """The value itself, or under ``vmap`` the largest of all lanes."""
    return value


@most_of_any_lane.def_vmap
def _over_lanes(size: int, mapped: list[bool], values: Array) -> tuple[Array, bool]:
    return most_of_any_lane(values.max(0)), False


def choose(condition: Array | bool, first: PyTree, second: State) -> State:
    """``first`` where the condition holds, in the types of ``second``.

    The condition is one for all, or has an entry for each row of the arrays.
    """

    def pick(one: Array, other: Array) -> Array:
        if one is other:
            return other
        mask = jnp.expand_dims(condition, range(jnp.ndim(condition), jnp.ndim(other)))
        return jnp.where(mask, jnp.asarray(one, jnp.result_type(other)), other)

    return jax.tree.map(pick, first, second)


def when(condition: Array, change: Callable[[], PyTree], otherwise: State) -> State:
    """``change()`` if the condition holds. It is computed only if some lane needs it."""
    return lax.cond(
        most_of_any_lane(condition),
        lambda: choose(condition, change(), otherwise),
        lambda: otherwise,
    )
