"""Coordinates of the estimate and constraints on the subgradient, for each kind of norm.

Near a point of the sample space, a block of the estimate is a function of a few coordinates and of
its subgradient, and the subgradient obeys as many constraints. Both sit in the block's own slots,
so shapes do not depend on the active set.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from eaugjax.solver.norms import L1, BlockNorm, LInfinity, block_sum, signed_power


class Face(NamedTuple):
    used: Array  # the slots that hold a coordinate and a constraint
    coordinates: Array
    estimate: Callable[[Array, Array], Array]  # from coordinates and subgradient
    constraints: Callable[[Array], Array]  # of the subgradient, constant on the sample space


@functools.singledispatch
def face(norm: BlockNorm, b: Array) -> Face:
    """A smooth norm: the block's norm r, with ``b = r eta(s)`` and ``s`` on the dual sphere."""
    power = getattr(norm, "power", 2)
    size = norm.value(b)
    lead = (jnp.arange(b.shape[0]) == 0)[:, None] & (size > 0)

    def estimate(coordinates: Array, s: Array) -> Array:
        s = jnp.where(size > 0, s, 1)
        unit = s / norm.dual(s)
        return coordinates[:1] * (unit if power == 2 else signed_power(unit, 1 / (power - 1)))

    return Face(
        lead, jnp.where(lead, size, 0), estimate, lambda s: jnp.where(lead, norm.dual(s), 0)
    )


@face.register
def _lasso(norm: L1, b: Array) -> Face:
    """Each non-zero coefficient's absolute value, with its subgradient fixed at its sign."""
    sign = jnp.sign(b)
    return Face(b != 0, sign * b, lambda coordinates, _: sign * coordinates, lambda s: sign * s)


@face.register
def _ties(norm: LInfinity, b: Array) -> Face:
    """The block's norm and each untied coefficient, whose subgradient is zero (section 5.1)."""
    size = norm.value(b)
    sign = jnp.sign(b)
    tied = (jnp.abs(b) == size) & (size > 0)
    lead = tied & (jnp.cumsum(tied, axis=0) == 1)
    loose = ~tied & (size > 0)

    def estimate(coordinates: Array, s: Array) -> Array:
        return jnp.where(tied, sign * block_sum(jnp.where(lead, coordinates, 0)), coordinates)

    def constraints(s: Array) -> Array:
        return jnp.where(lead, block_sum(jnp.where(tied, sign * s, 0)), s)

    return Face(lead | loose, jnp.where(lead, size, jnp.where(loose, b, 0)), estimate, constraints)
