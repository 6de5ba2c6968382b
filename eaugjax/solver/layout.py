"""How groups of unequal sizes are laid out in fixed shapes, without a scatter."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eaugjax._base.precision import AnyArray

_BUCKET_COLUMNS = 24
_BUCKETS = 12  # about the most that are worth having
_BUCKETS_TOGETHER = 3  # where sweeps need neighbours in one bucket


class Layout(NamedTuple):
    """Buckets of groups, each padded with zeros to the bucket's size.

    A packed vector holds bucket after bucket, each flattened from the shape (size, count), so a
    sum within groups adds whole rows. Values of which a group has one follow the same order.
    """

    buckets: tuple[tuple[int, int], ...]

    @property
    def width(self) -> int:
        return sum(size * count for size, count in self.buckets)

    def blocks(self, packed: AnyArray) -> list[AnyArray]:
        """Split the last axis into each bucket's (size, count)."""
        pieces = []
        start = 0
        for size, count in self.buckets:
            piece = packed[..., start : start + size * count]
            pieces.append(piece.reshape(*packed.shape[:-1], size, count))
            start += size * count
        return pieces

    def parts(self, by_group: AnyArray) -> list[AnyArray]:
        """Split a last axis of one value a group into each bucket's (1, count)."""
        return Layout(tuple((1, count) for _, count in self.buckets)).blocks(by_group)

    def reduce(self, function: Callable, *packed: Array) -> Array:
        """Apply a function from blocks to numbers."""
        return join([function(*b) for b in zip(*map(self.blocks, packed), strict=True)])

    def apply(self, function: Callable, packed: Array, by_group: Array) -> Array:
        """Apply a function from a block and its group's number to a block."""
        return join(list(map(function, self.blocks(packed), self.parts(by_group))))

    def scale(self, packed: Array, by_group: Array) -> Array:
        return self.apply(jnp.multiply, packed, by_group)


def join(blocks: list[Array]) -> Array:
    """The inverse of ``Layout.blocks`` and ``Layout.parts``."""
    return jnp.concatenate(
        [b.reshape(*b.shape[:-2], b.shape[-2] * b.shape[-1]) for b in blocks], -1
    )


def bucket_overhead(columns: int, together: bool = False) -> float:
    """The padding, in columns, that one bucket fewer is worth: each adds code and compile time."""
    return _BUCKET_COLUMNS + columns / (_BUCKETS_TOGETHER if together else _BUCKETS)


def bucket_sizes(sizes: np.ndarray, overhead: float) -> np.ndarray:
    """The padded size of each item, minimising total size plus ``overhead`` a bucket."""
    distinct, counts = np.unique(sizes, return_counts=True)
    before = np.concatenate([[0], np.cumsum(counts)])
    cost = np.zeros(len(distinct) + 1)
    cut = []
    for last, size in enumerate(distinct):
        options = cost[: last + 1] + size * (before[last + 1] - before[: last + 1]) + overhead
        cut.append(options.argmin())
        cost[last + 1] = options.min()
    padded = distinct.copy()
    end = len(distinct)
    while end:
        padded[cut[end - 1] : end], end = distinct[end - 1], int(cut[end - 1])
    return padded[np.searchsorted(distinct, sizes)]


class Order(NamedTuple):
    """Index arrays between the user's order and the packed one."""

    slot: AnyArray  # for each column, its packed position
    column: AnyArray  # for each packed position, its column; p for padding
    place: AnyArray  # for each group, its packed position
    group: AnyArray  # for each packed group, the user's group

    def pack(self, vectors: AnyArray) -> AnyArray:
        """Pack the last axis."""
        xp: ModuleType = (
            jnp if isinstance(vectors, jax.Array) or isinstance(self.column, jax.Array) else np
        )
        zero = xp.zeros((*vectors.shape[:-1], 1), vectors.dtype)
        return xp.concatenate([vectors, zero], axis=-1)[..., self.column]


def arrange(members: list[np.ndarray], together: bool = False) -> tuple[Layout, Order]:
    """Choose buckets for these groups; ``together`` pads more, to keep neighbours in one."""
    sizes = np.array([len(columns) for columns in members])
    p = int(sizes.sum())
    padded = bucket_sizes(sizes, overhead=bucket_overhead(p, together))
    buckets = []
    columns = []
    for size in np.unique(padded):
        chosen = np.flatnonzero(padded == size)
        table = np.full((size, len(chosen)), p)
        for position, member in enumerate(chosen):
            table[: sizes[member], position] = members[member]
        buckets.append((int(size), len(chosen)))
        columns.append(table.ravel())
    column = np.concatenate(columns)
    group = np.argsort(padded, kind="stable")
    indices = (np.argsort(column, kind="stable")[:p], column, np.argsort(group), group)
    return Layout(tuple(buckets)), Order(*(index.astype(np.int32) for index in indices))
