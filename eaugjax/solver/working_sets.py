"""A fixed number of groups from each bucket, gathered into a small design of their own."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from eaugjax._base.precision import dot
from eaugjax.solver.layout import Layout, join

LEAST_CAPACITY = 4  # groups of a bucket in a working set
_SPREAD_BY_PRODUCT = 32  # groups, up to which a product is quicker than a gather


def capacity(layout: Layout, share: float) -> list[int]:
    """Groups from each bucket in a working set of this share."""
    return [
        min(count, max(math.ceil(share * count), LEAST_CAPACITY)) for _, count in layout.buckets
    ]


def _spread(block: Array, hit: Array) -> Array:
    if len(hit) <= _SPREAD_BY_PRODUCT:
        return dot(block, hit.astype(block.dtype))
    places = (hit * jnp.arange(len(hit))[:, None]).sum(0)
    return jnp.where(hit.any(0)[None, None], block[..., places], 0)


class WorkingSet:
    """The groups of highest priority in a design with the layout ``whole``."""

    def __init__(self, whole: Layout, share: float, priority: Float[Array, " groups"]):
        counts = capacity(whole, share)
        self._whole = whole
        self._chosen = []
        self._hits = []  # for each chosen group, which of its bucket it is
        for part, count in zip(whole.parts(priority), counts, strict=True):
            chosen = lax.top_k(part[0], count)[1]
            self._chosen.append(chosen)
            self._hits.append(chosen[:, None] == jnp.arange(part.size)[None])
        sizes = [size for size, _ in whole.buckets]
        self.layout = Layout(tuple(zip(sizes, counts, strict=True)))

    @property
    def inside(self) -> Bool[Array, " groups"]:
        return jnp.concatenate([hit.any(0) for hit in self._hits])

    def _take(self, pieces: list[Array]) -> Array:
        return join([piece[..., i] for piece, i in zip(pieces, self._chosen, strict=True)])

    def of_groups(self, by_group: Array) -> Array:
        return self._take(self._whole.parts(by_group))

    def of_packed(self, packed: Array) -> Array:
        return self._take(self._whole.blocks(packed))

    def of_columns(self, columns: Float[Array, "packed rows"]) -> Array:
        return columns[self.of_packed(jnp.arange(self._whole.width))]

    def spread(self, packed: Array) -> Array:
        """Put the set's groups in their places among all, with zeros between."""
        return join(list(map(_spread, self.layout.blocks(packed), self._hits)))
