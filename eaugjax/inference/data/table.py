"""A table of numbers, held column by column in the narrowest type that loses nothing."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import DTypeLike

from eaugjax._base.checks import SPARSE, TableLike, as_array
from eaugjax._base.labels import refuse_categories
from eaugjax._base.memory import require_memory
from eaugjax.inference.data.codes import refuse_missing_codes
from eaugjax.runtime.checkpoint import digest_in_blocks
from eaugjax.solver.groups import column_names

MISSING_CALL = -127  # in a table of bytes, as bed-reader has it
BLOCK_CELLS = 2**17  # as float64, they stay in a core's cache
_ALIGNMENT = 64  # bytes; a CPU device then shares the array and makes no copy
_SMALL_CELLS = 2**20  # a table of no more is kept as it is read
_ROWS_AT_ONCE = 64  # at least, so that each line of the cache that is read is used whole

Positions = slice | np.ndarray


def runs(count: int, cells_each: int, cells: int = BLOCK_CELLS) -> Iterator[slice]:
    """Cut so many items into blocks of about so many cells."""
    step = max(cells // max(cells_each, 1), 1)
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def aligned(shape: tuple[int, int], dtype: DTypeLike) -> np.ndarray:
    """An array that is yet to be filled."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    require_memory(size, f"A table of {shape[1]:,} rows and {shape[0]:,} columns")
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    first = -buffer.ctypes.data % _ALIGNMENT
    return buffer[first : first + size].view(dtype).reshape(shape)


def are_missing(values: np.ndarray) -> np.ndarray:
    return values == MISSING_CALL if values.dtype == np.int8 else np.isnan(values)


def _narrowest(block: np.ndarray) -> type:
    """The first type that keeps every bit. A fingerprint tells even -0.0 from 0.0."""
    for kind in (np.int8, np.float32):
        with np.errstate(invalid="ignore", over="ignore"):
            if block.astype(kind).astype(float).tobytes("A") == block.tobytes("A"):
                return kind
    return np.float64


@dataclasses.dataclass(frozen=True, eq=False)
class CompactTable:
    """It can be given wherever X can.

    Attributes:
        values: (columns, rows).
        names: those of the columns, if they have any.
        fills: what stands for each column's missing cells; None if no cell is missing.
        unit: what a stored 1 stands for.
        gaps: marks the cells that hold a guess, if any do.
    """

    values: np.ndarray
    names: Sequence[Hashable] | None = None
    fills: np.ndarray | None = None
    unit: float = 1.0
    gaps: scipy.sparse.csr_array | None = None

    @classmethod
    def of(cls, X: TableLike) -> "CompactTable":
        """A checked copy of the user's X."""
        if isinstance(X, CompactTable):
            return X
        refuse_categories(X)
        names = column_names(X)
        given: Any = X
        sliceable = isinstance(given, (np.ndarray, pd.DataFrame, *SPARSE))
        if not sliceable or given.ndim != 2 or math.prod(given.shape) <= _SMALL_CELLS:
            columns = as_array(X, "X", (2,)).T
            refuse_missing_codes(columns, names or range(len(columns)))
            return cls(columns, names)
        rows, count = given.shape
        source = given.tocsc() if isinstance(given, SPARSE) else getattr(given, "iloc", given)
        values = aligned((count, rows), np.int8)
        for some in runs(count, rows, max(_SMALL_CELLS, _ROWS_AT_ONCE * rows)):
            block = as_array(source[:, some], "X", finite=False).T
            if not np.isfinite(block).all():
                as_array(X, "X")  # which names the cells
            refuse_missing_codes(block, (names or range(count))[some])
            dtype = np.promote_types(values.dtype, _narrowest(block))
            if dtype != values.dtype:
                wider = aligned((count, rows), dtype)
                wider[: some.start] = values[: some.start]
                values = wider
            values[some] = block
        return cls(values, names)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns, as the user's X has them."""
        return self.values.shape[1], self.values.shape[0]

    @property
    def columns(self) -> Sequence[Hashable]:
        """As a table of pandas has them. Without names, the attribute is absent."""
        if self.names is None:
            raise AttributeError("columns")
        return self.names

    def block(self, columns: Positions, rows: slice = slice(None)) -> np.ndarray:
        """A new float64 array (columns, rows), with the missing cells filled."""
        stored = self.values[columns, rows]
        require_memory(8 * stored.size, "These columns as float64")
        block = stored.astype(float)
        if self.unit != 1:
            block *= self.unit
        if self.fills is not None:
            np.copyto(block, self.fills[columns, None], where=are_missing(stored))
        return block

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.block(slice(None)).T, dtype)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The products of all columns with a vector, or with each column of a matrix."""
        blocks = runs(len(self.values), self.shape[0])
        return np.concatenate([self.block(some) @ vectors for some in blocks])

    def take(
        self, columns: np.ndarray | None = None, rows: np.ndarray | None = None
    ) -> "CompactTable":
        """Those at these positions. Columns without names are named by their old positions."""
        count, length = self.values.shape
        columns = np.arange(count) if columns is None else columns
        all_rows = rows is None or np.array_equal(rows, np.arange(length))
        if all_rows and np.array_equal(columns, np.arange(count)):
            return self
        kept = slice(None) if all_rows else rows
        values = aligned((len(columns), np.arange(length)[kept].size), self.values.dtype)
        for some in runs(len(columns), length):
            values[some] = self.values[columns[some]][:, kept]
        names = range(count) if self.names is None else self.names
        fills = None if self.fills is None else self.fills[columns]
        kept_names = [names[column] for column in columns.tolist()]
        gaps = None if self.gaps is None else self.gaps[columns][:, kept]
        return CompactTable(values, kept_names, fills, self.unit, gaps)

    @functools.cached_property
    def digest(self) -> str:
        """The fingerprint of X as one float64 array. Guesses are left out, as processors differ."""
        rows, count = self.shape
        gaps = None if self.gaps is None else self.gaps.tocsc()

        def given(some: slice) -> np.ndarray:
            block = self.block(slice(None), some)
            return block.T if gaps is None else np.where(gaps[:, some].toarray(), np.inf, block).T

        some_rows = runs(rows, count, max(BLOCK_CELLS, _ROWS_AT_ONCE * count))
        return digest_in_blocks(self.shape, map(given, some_rows))
