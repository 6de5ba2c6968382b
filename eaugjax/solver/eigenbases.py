"""Each group in the eigenbasis of its own Gram matrix, where correlated columns cost no steps.

The Euclidean norm is the same in any orthonormal basis. In this one a group's Gram matrix is
diagonal, so each coefficient can take a step of its own length.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eaugjax._base.linalg import factorise
from eaugjax._base.precision import AnyArray, array_module, dot_on_host, einsum, traced
from eaugjax.solver.layout import Layout, join
from eaugjax.solver.norms import UNROLLED, block_sum_of, euclidean

# Of a group's largest eigenvalue. Along flatter directions the penalty's curvature rules.
_LEAST_EIGENVALUE = 0.05


class Eigenbases(NamedTuple):
    """A design with each group's columns rotated."""

    columns: Float[Array, "packed rows"]
    curvature: Float[Array, " packed"]  # of X'X along each of those columns, rising in a group
    vectors: tuple[Float[Array, "new old count"], ...]  # for each bucket


def find_eigenbases(columns: AnyArray, layout: Layout) -> Eigenbases:
    """On the host, unless the columns are traced."""
    xp = array_module(columns)
    eigh = np.linalg.eigh
    if traced(columns):
        eigh = jax.vmap(functools.partial(factorise, lambda x: tuple(jnp.linalg.eigh(x))))
    rotated = []
    curvatures = []
    bases = []
    for block in layout.blocks(columns.T):
        block = block.T  # (count, size, rows)
        values, vectors = eigh(dot_on_host(block, block.swapaxes(1, 2)))
        # A column of zeros, such as padding, keeps a coefficient of exactly zero.
        vectors = xp.where((block != 0).any(2, keepdims=True), vectors, 0)
        top = xp.where(values[:, -1:] > 0, values[:, -1:], 1)
        turned = dot_on_host(vectors.swapaxes(1, 2), block)
        rotated.append(turned.swapaxes(0, 1).reshape(-1, columns.shape[1]))
        curvatures.append(xp.maximum(values, _LEAST_EIGENVALUE * top).T.ravel())
        bases.append(vectors.T)
    return Eigenbases(xp.concatenate(rotated), xp.concatenate(curvatures), tuple(bases))


def rotate(
    bases: Eigenbases, layout: Layout, b: Float[Array, "batch packed"], back: bool = False
) -> Float[Array, "batch packed"]:
    """Coefficients in the eigenbases, or ``back`` from them."""
    blocks = []
    for block, vectors in zip(layout.blocks(b), bases.vectors, strict=True):
        rows = vectors if back else vectors.swapaxes(0, 1)
        if len(rows) > UNROLLED:
            blocks.append(einsum("bkc,knc->bnc", block, rows))
        else:  # written out, since a matrix product would first transpose the whole batch
            terms = [block[:, k, None] * row[None] for k, row in enumerate(rows)]
            blocks.append(sum(terms[1:], terms[0]))
    return join(blocks)


def weighted_prox(z: Array, gradient: Array, curvature: Array, penalty: Array) -> Array:
    """The Euclidean norm's proximal step from ``z``, with a curvature d for each coefficient.

    With ``w = d z + gradient``, it is zero if ``|w| <= penalty``, and otherwise
    ``w r / (d r + penalty)``, whose length r solves ``|w / (d r + penalty)| = 1``. The reciprocal
    of the left side is nearly linear in r (More and Sorensen 1983), so one Newton step from ``|z|``
    is close. It is exact once z has converged.
    """
    w = curvature * z + gradient
    least = jnp.maximum(euclidean(w) - penalty, 0) / curvature[..., -1:, :]
    length = jnp.maximum(euclidean(z), least)

    def square(w: Array, d: Array) -> Array:
        return (w / (d * length + penalty)) ** 2

    mass = block_sum_of(square, w, curvature)
    slope = block_sum_of(lambda w, d: square(w, d) * d / (d * length + penalty), w, curvature)
    step = (jnp.sqrt(mass) - 1) * mass / jnp.where(slope > 0, slope, 1)
    found = jnp.where(least > 0, jnp.maximum(length + step, least), 0)
    return w * (found / (curvature * found + penalty))
