"""Ways to tell autodiff what a number's derivatives are, or that they are not known."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from eaugjax._base.precision import traced

Tree = TypeVar("Tree")


def held(tree: Tree) -> Tree:
    """As a constant. Arrays on the host stay there."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if traced(x) else x, tree)


def change(value: Array) -> Array:
    """Zero, with the derivatives of ``value``."""
    return value - lax.stop_gradient(value)


def unknown(*trees: PyTree) -> Array | float:
    """Zero, with a derivative of NaN in each of their real numbers."""
    reals = [x for x in jax.tree.leaves(trees) if traced(x) and eqx.is_inexact_array(x)]
    return sum((0 * jnp.sqrt(change(jnp.nan_to_num(x))).sum() for x in reals), 0.0)


def is_moved(tangent: object) -> bool:
    """Whether an argument is being differentiated, in a rule that takes symbolic zeros."""
    return not isinstance(tangent, SymbolicZero)


def with_slope(
    value: Array, arguments: Tree, slope: Callable[[Tree, Tree], Array | float]
) -> Array:
    """``value``, whose derivative is ``slope(arguments, tangents)``.

    That runs only under autodiff, so it may be costly. It must close over nothing that is traced.
    The tangent of an argument that is not being differentiated is None.
    """
    leaves, structure = jax.tree.flatten(arguments)
    places = [place for place, leaf in enumerate(leaves) if traced(leaf)]
    constants = [None if traced(leaf) else leaf for leaf in leaves]

    def tree_of(own: list, others: list) -> Tree:
        given = dict(zip(places, own, strict=True))
        return jax.tree.unflatten(structure, [given.get(k, x) for k, x in enumerate(others)])

    @jax.custom_jvp
    def identity(value: Array, own: list[Array]) -> Array:
        # JAX drops a rule from a loop that it differentiates twice, and then this is what remains.
        return value + jnp.asarray(unknown(own), value.dtype)

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        moves = [move if is_moved(move) else None for move in tangents[1]]
        found = slope(tree_of(primals[1], constants), tree_of(moves, [None] * len(leaves)))
        value = identity(*primals)
        return value, jnp.broadcast_to(found, value.shape).astype(value.dtype)

    identity.defjvp(rule, symbolic_zeros=True)
    return identity(lax.stop_gradient(value), [leaves[place] for place in places])


def slope_of(function: Callable[[Tree], Array], arguments: Tree, tangents: Tree) -> Array:
    """The derivative along tangents such as ``with_slope`` gives."""
    moves = jax.tree.map(lambda _, move: move is not None, arguments, tangents)
    moving, fixed = eqx.partition(arguments, moves)
    return jax.jvp(lambda moved: function(eqx.combine(moved, fixed)), (moving,), (tangents,))[1]


def unknown_curvature(arguments: PyTree, tangents: PyTree) -> Array | float:
    """Zero, to be added to a slope so that its own derivatives along these tangents are NaN."""
    return unknown(arguments) * sum(move.sum() for move in jax.tree.leaves(tangents))


def held_while_moving(tree: Tree, other: PyTree) -> Tree:
    """``tree``, as a constant whenever ``other`` is being differentiated."""

    def slope(_: tuple, tangents: tuple) -> Array | float:
        own, of_other = tangents
        return 0.0 if own is None or jax.tree.leaves(of_other) else own

    def hold(leaf: Array) -> Array:
        is_real = traced(leaf) and eqx.is_inexact_array(leaf)
        return with_slope(leaf, (leaf, other), slope) if is_real else leaf

    return jax.tree.map(hold, tree) if traced(other) else tree
