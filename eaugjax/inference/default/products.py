"""The design on a device, where it gives its products with batches of vectors."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eaugjax._base.precision import AnyArray
from eaugjax.inference.data.streamed import StreamedColumns
from eaugjax.inference.data.table import runs
from eaugjax.inference.default import kernels

_SLABS = 8  # fill the room that the design has on a device; more wait on the host
_MOST_SLAB_BYTES = 2**30
_CPU_BLOCK = 64  # columns that are made float64 at a time; more would leave the cache
_ACCELERATOR_BLOCK_CELLS = 2**24


class Products(Protocol):
    def __call__(self, vectors: np.ndarray) -> Float[Array, "batch columns"]:
        """Of each vector of coordinates with every column, and with those that only pad them."""


class HeldProducts:
    """For columns that are held as float64. They are padded to a shape that designs share."""

    def __init__(self, columns: np.ndarray, shape: tuple[int, int]):
        self._length = shape[1]
        padded = np.zeros(shape)
        padded[: len(columns), : columns.shape[1]] = columns
        self._columns = jax.device_put(padded)

    def __call__(self, vectors: np.ndarray) -> Array:
        padded = np.zeros((len(vectors), self._length))
        padded[:, : vectors.shape[1]] = vectors
        return kernels.products(self._columns, padded)


class _Slab(NamedTuple):
    values: AnyArray
    fills: AnyArray


class StreamedProducts:
    """For a compact table. What does not fit in ``room`` bytes is sent again for each batch."""

    def __init__(self, columns: StreamedColumns, count: int, room: float, accelerator: bool):
        self._columns = columns
        table = columns.table
        each = table.values[0].nbytes
        self._block = _CPU_BLOCK
        if accelerator:
            self._block *= max(_ACCELERATOR_BLOCK_CELLS // (_CPU_BLOCK * table.shape[0]), 1)
        slab_bytes = int(min(room / _SLABS, _MOST_SLAB_BYTES))
        step = max(slab_bytes // (each * _CPU_BLOCK), 1) * _CPU_BLOCK
        self.slabs = []
        for some in runs(len(table.values), 1, step):
            slab = _Slab(table.values[some], None if table.fills is None else table.fills[some])
            self.slabs.append(jax.device_put(slab) if some.stop * each <= room else slab)
        self._scales = jax.device_put(np.pad(columns.scales, (0, count - len(columns))))

    def __call__(self, vectors: np.ndarray) -> Array:
        in_rows = jnp.asarray(self._columns.in_rows(vectors))
        parts = []
        for slab in self.slabs:
            parts.append(kernels.compact_products(*slab, in_rows, self._block))
            if isinstance(slab.values, np.ndarray):  # or all slabs would queue on the device
                parts[-1].block_until_ready()
        return kernels.scaled(parts, self._scales)
