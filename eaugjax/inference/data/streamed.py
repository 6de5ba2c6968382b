"""Columns that are too many to hold as float64, and are made from a compact table when needed."""

import dataclasses
from collections.abc import Iterator
from typing import Protocol

import jax
import numpy as np
from scipy.linalg import blas

from eaugjax.inference.data.table import BLOCK_CELLS, CompactTable, runs

MOST_HELD = 2**25  # cells; the columns of a larger design are streamed
PRODUCT_CELLS = 2**22  # of a block that is multiplied with a large matrix
_KEPT_CELLS = 2**22  # of the columns that were last asked for


class LinearMap(Protocol):
    """It is a tree of arrays, and works on NumPy's arrays and on traced ones."""

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """Map each row."""

    def transpose(self, rows: np.ndarray) -> np.ndarray:
        """Apply the map's transpose to each row."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Projection:
    """Takes out the columns of an orthonormal basis."""

    basis: np.ndarray

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows - rows @ self.basis @ self.basis.T

    transpose = apply

    def overwrite(self, block: np.ndarray) -> np.ndarray:
        """``apply``, in the memory of a float64 block. New memory costs more than the sums do."""
        if block.size == 0:
            return block
        within = block @ self.basis
        return blas.dgemm(-1.0, self.basis, within.T, 1.0, block.T, overwrite_c=True).T


class StreamedColumns:
    """Stands for an array with a row for each column of the table, and a last row of zeros.

    Row j is column j taken through the ``maps`` in turn, times ``scales[j]``.
    """

    def __init__(self, table: CompactTable, maps: tuple[LinearMap, ...], scales: np.ndarray):
        self.table = table
        self.maps = maps
        self.scales = scales
        self._places = np.arange(len(scales))
        self._kept: dict[bytes, np.ndarray] = {}
        self._kept_cells = 0
        self.shape = (len(scales), self._make(self._places[:1]).shape[1])

    def __len__(self) -> int:
        return len(self.scales)

    def _make(self, places: np.ndarray) -> np.ndarray:
        block = self.table.block(np.minimum(places, len(self) - 2))
        for linear_map in self.maps:
            if isinstance(linear_map, Projection):
                block = linear_map.overwrite(block)
            else:
                block = linear_map.apply(block)
        block *= self.scales[places, None]
        return block

    def __getitem__(self, which: int | slice | list[int] | np.ndarray) -> np.ndarray:
        """The result may be shared, and is not to be changed."""
        places = self._places[which]
        if places.ndim == 0:
            return self[places[None]][0]
        block = self._kept.get(places.tobytes())
        if block is None:
            block = self._make(places)
            if self._kept_cells + block.size > _KEPT_CELLS:
                self._kept = {}
                self._kept_cells = 0
            if block.size <= _KEPT_CELLS:
                block.flags.writeable = False
                self._kept[places.tobytes()] = block
                self._kept_cells += block.size
        return block

    def in_rows(self, vectors: np.ndarray) -> np.ndarray:
        """The weights on the table's rows that give the products with these vectors, unscaled."""
        for linear_map in reversed(self.maps):
            vectors = linear_map.transpose(vectors)
        return vectors

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        products = self.table.times(self.in_rows(np.atleast_2d(vectors.T)).T)
        products = np.pad(products, [(0, 1), (0, 0)]) * self.scales[:, None]
        return products.reshape(len(self), *vectors.shape[1:])

    def then(self, linear_map: LinearMap) -> "StreamedColumns":
        return StreamedColumns(self.table, (*self.maps, linear_map), self.scales)

    def __truediv__(self, divisors: np.ndarray) -> "StreamedColumns":
        """By one number for each row, shaped (rows, 1)."""
        return StreamedColumns(self.table, self.maps, self.scales / divisors[:, 0])


Columns = np.ndarray | StreamedColumns


def block_cells(columns: Columns) -> int:
    """A block stays in the cache, unless making it reads a matrix that does not."""
    plain = isinstance(columns, StreamedColumns) and len(columns.maps) == 1
    return BLOCK_CELLS if plain else PRODUCT_CELLS


def blocks_of(columns: Columns, cells: int | None = None) -> Iterator[np.ndarray]:
    cells = block_cells(columns) if cells is None else cells
    return (columns[some] for some in runs(len(columns), columns.shape[1], cells))


def mapped(columns: Columns, linear_map: LinearMap) -> Columns:
    if isinstance(columns, StreamedColumns):
        return columns.then(linear_map)
    return linear_map.apply(columns)


def sets_of(columns: Columns, sets: list[np.ndarray]) -> Iterator[np.ndarray]:
    """The rows of each set in turn. Several sets are made at once."""
    ends = np.cumsum([len(own) for own in sets])
    cuts = np.flatnonzero(np.diff(ends * columns.shape[1] // block_cells(columns))) + 1
    for some in np.split(np.arange(len(sets)), cuts) if sets else ():
        block = columns[np.concatenate([sets[index] for index in some])]
        yield from np.split(block, np.cumsum([len(sets[index]) for index in some])[:-1])


def gram_of_coordinates(columns: Columns) -> np.ndarray:
    """``columns.T @ columns``."""
    total = np.zeros((columns.shape[1],) * 2)
    for block in blocks_of(columns, max(PRODUCT_CELLS, total.size // 4)):
        total += block.T @ block
    return total


def gram_of_columns(columns: StreamedColumns) -> np.ndarray:
    """``columns @ columns.T``. After a projection alone, it is summed over runs of X's rows."""
    total = np.zeros((len(columns),) * 2)
    first, *others = columns.maps
    if isinstance(first, Projection) and not others:
        loadings = columns.table.times(first.basis)
        for some in runs(len(first.basis), len(columns), max(PRODUCT_CELLS, total.size // 4)):
            block = columns.table.block(slice(None), some)
            block -= loadings @ first.basis[some].T
            total[:-1, :-1] += block @ block.T
        return total * columns.scales * columns.scales[:, None]
    parts = list(runs(len(columns), columns.shape[1], MOST_HELD // 4))
    for index, some in enumerate(parts):
        block = columns[some]
        total[some, some] = block @ block.T
        for earlier in parts[:index]:
            total[some, earlier] = block @ columns[earlier].T
            total[earlier, some] = total[some, earlier].T
    return total
