"""Products and sums inside the solver's loops, with the batch on either end of each array."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from eaugjax._base.precision import dot, einsum
from eaugjax.solver.layout import Layout, join
from eaugjax.solver.norms import block_sum_of

_UNROLLED_GROUPS = 16  # a reduction over no more is written out, which XLA fuses better


class Axes:
    """Arrays shaped (batch, size, count), or transposed if the batch is the fastest axis."""

    def __init__(self, columns: Array, layout: Layout, lanes: bool, alone: bool):
        self.lanes = lanes
        self.layout = layout
        blocks = layout.blocks(columns.T)
        if self.lanes:
            self.left = jnp.concatenate([b.T.reshape(-1, len(b)) for b in blocks])
        else:
            self.left = columns
        # For one draw a product is as quick with the matrix either way round, and no copy is made.
        self.right = None if alone and not self.lanes else lax.optimization_barrier(self.left.T)

    def turn(self, tree: PyTree) -> PyTree:
        return jax.tree.map(jnp.transpose, tree) if self.lanes else tree

    def correlate(self, residual: Array) -> list[Array]:
        if self.right is None:
            return self.layout.blocks(einsum("br,pr->bp", residual[..., 0], self.left))
        if not self.lanes:
            return self.layout.blocks(dot(residual[..., 0], self.right))
        product = dot(self.left, residual[0])
        blocks = []
        start = 0
        for size, count in self.layout.buckets:
            blocks.append(product[start : start + size * count].reshape(count, size, -1))
            start += size * count
        return blocks

    def predict(self, blocks: list[Array]) -> Array:
        if not self.lanes:
            return dot(join(blocks), self.left)[..., None]
        return dot(self.right, jnp.concatenate([b.reshape(-1, b.shape[-1]) for b in blocks]))[None]

    def over_groups(self, parts: list[Array], largest: bool = False) -> Array:
        values = jnp.concatenate(parts, axis=0 if self.lanes else 2)
        if self.lanes and len(values) <= _UNROLLED_GROUPS:
            total = values[:1]
            for k in range(1, len(values)):
                total = (jnp.maximum if largest else jnp.add)(total, values[k : k + 1])
            return total
        return (jnp.max if largest else jnp.sum)(values, 0 if self.lanes else 2, keepdims=True)

    def square(self, residual: Array) -> Array:
        return block_sum_of(jnp.square, residual)
