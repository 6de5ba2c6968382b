"""A design as the search sees it: arrays of fixed shapes, on one device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from eaugjax._base.integers import ceil_div
from eaugjax._base.precision import AnyArray, dot, einsum
from eaugjax.inference.data.streamed import LinearMap, StreamedColumns, block_cells, sets_of
from eaugjax.inference.data.table import MISSING_CALL, runs
from eaugjax.inference.default.candidates import Candidates
from eaugjax.inference.statistics.spectrum import Spectrum

# The variance that all columns' small effects add up to, over that of the noise.
BACKGROUNDS = np.append(0, 2.0 ** np.arange(-5, 4))
_LEAST_COORDINATES = 128
_CPU_BLOCK = 64  # columns that are made float64 at a time; more would leave the cache
_ACCELERATOR_BLOCK_CELLS = 2**24


class HeldColumns(NamedTuple):
    values: Float[AnyArray, "columns coordinates"]

    def take(self, columns: Int[Array, " count"]) -> Float[Array, "count coordinates"]:
        return self.values[columns]

    def times(self, vectors: Float[Array, "count coordinates"]) -> Float[Array, "count columns"]:
        return dot(self.values, vectors.T).T


class CompactColumns(NamedTuple):
    """``StreamedColumns`` on a device. Only one block of the table at a time is made float64."""

    values: Shaped[AnyArray, "stored rows"]
    fills: Float[AnyArray, " stored"] | None
    maps: tuple[LinearMap, ...]
    scales: Float[AnyArray, " columns"]
    block: Int[AnyArray, " block"]  # the positions from 0

    def _numbers(self, columns: Array, stored: Array) -> Array:
        numbers = stored.astype(self.scales.dtype)
        if self.fills is None:
            return numbers
        missing = stored == MISSING_CALL if stored.dtype == jnp.int8 else jnp.isnan(stored)
        return jnp.where(missing, self.fills[columns, None], numbers)

    def take(self, columns: Int[Array, " count"]) -> Float[Array, "count coordinates"]:
        rows: AnyArray = self._numbers(columns, self.values[columns])
        for linear_map in self.maps:
            rows = linear_map.apply(rows)
        return rows * self.scales[columns, None]

    def times(self, vectors: Float[AnyArray, "count coordinates"]) -> Float[Array, "count columns"]:
        for linear_map in reversed(self.maps):
            vectors = linear_map.transpose(vectors)
        size = len(self.block)
        right = vectors.T

        def add_block(index: Array, found: Array) -> Array:
            first = jnp.minimum(index * size, len(self.values) - size)
            stored = lax.dynamic_slice_in_dim(self.values, first, size)
            products = dot(self._numbers(first + self.block, stored), right)
            return lax.dynamic_update_slice_in_dim(found, products, first, 0)

        nothing = jnp.zeros((len(self.scales), len(vectors)))
        found = lax.fori_loop(0, ceil_div(len(self.values), size), add_block, nothing)
        return found.T * self.scales[None]


class Design(NamedTuple):
    """The *features* are the columns, then the pieces' first axes, their second axes, and so on.

    Attributes:
        weights: the inverse variance of each coordinate, at each background.
        squares: each column's square under those weights.
        blocks: likewise, the products among each piece's axes.
        tested: how many of a piece's axes its score test uses.
        is_inflated: whether the background has no coordinates of its own, and so shows only as a
            variance that all the columns' scores have beyond the noise's.

    ``Candidates`` describes the others.
    """

    columns: HeldColumns | CompactColumns
    weights: Float[AnyArray, "backgrounds coordinates"]
    squares: Float[AnyArray, "backgrounds columns"]
    blocks: Float[AnyArray, "backgrounds axes axes pieces"]
    table: Int[AnyArray, "pieces width"]
    loadings: Float[AnyArray, "pieces axes width"]
    tested: Int[AnyArray, " pieces"]
    log_prior: Float[AnyArray, " candidates"]
    sizes: Float[AnyArray, " sizes"]
    is_inflated: AnyArray

    def mix(self, candidate: Array) -> tuple[Int[Array, " width"], Float[Array, "axes width"]]:
        """The columns of a candidate, and how to make its features from them."""
        piece = candidate - self.squares.shape[1]
        one_column = jnp.zeros_like(self.loadings[0]).at[0, 0].set(1)
        columns = jnp.where(piece < 0, candidate, self.table[piece])
        return columns, jnp.where(piece < 0, one_column, self.loadings[piece])

    def times(self, vectors: Float[Array, "count coordinates"]) -> Float[Array, "count features"]:
        with_columns = self.columns.times(vectors)
        with_axes = einsum("bjw,jkw->bkj", with_columns[:, self.table], self.loadings)
        return jnp.concatenate([with_columns, with_axes.reshape(len(vectors), -1)], axis=1)


def background_weights(spectrum: Spectrum) -> np.ndarray:
    levels = BACKGROUNDS if spectrum.values.any() else BACKGROUNDS[:1]
    return 1 / (1 + levels[:, None] * spectrum.values)


def _own_products(
    candidates: Candidates, spectrum: Spectrum, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ``squares`` and ``blocks``. Every column that is not zero lies in a piece."""
    columns = spectrum.columns
    squares = np.zeros((len(weights), candidates.column_count))
    blocks = np.zeros((len(weights), candidates.axes, candidates.axes, candidates.piece_count))
    single = np.flatnonzero(candidates.widths == 1)
    for some in runs(len(single), columns.shape[1], block_cells(columns)):
        own = candidates.table[single[some], 0]
        squares[:, own] = blocks[:, 0, 0, single[some]] = weights @ np.square(columns[own]).T
    wide = np.flatnonzero(candidates.widths > 1)
    pieces = [candidates.pieces[index] for index in wide]
    each = sets_of(columns, [piece.columns for piece in pieces])
    for index, piece, block in zip(wide, pieces, each, strict=True):
        squares[:, piece.columns] = weights @ np.square(block).T
        axes = piece.loadings @ block
        blocks[:, : len(axes), : len(axes), index] = axes * weights[:, None] @ axes.T
    return squares, blocks


def _compact(columns: StreamedColumns, count: int, accelerator: bool) -> CompactColumns:
    table = columns.table
    size = max(_ACCELERATOR_BLOCK_CELLS // table.shape[0], 1) if accelerator else _CPU_BLOCK
    scales = np.pad(table.unit * columns.scales, (0, count - len(columns)))
    block = np.arange(min(size, len(table.values)))
    return CompactColumns(table.values, table.fills, columns.maps, scales, block)


def design_of(candidates: Candidates, spectrum: Spectrum, accelerator: bool) -> Design:
    """On the host. Held columns are padded to a shape that designs share."""
    given = spectrum.columns
    weights = background_weights(spectrum)
    squares, blocks = _own_products(candidates, spectrum, weights)
    columns: HeldColumns | CompactColumns
    if isinstance(given, StreamedColumns):
        columns = _compact(given, candidates.column_count, accelerator)
    else:
        extra = candidates.workload.padded(given.shape[1], _LEAST_COORDINATES) - given.shape[1]
        columns = HeldColumns(
            np.pad(given, [(0, candidates.column_count - len(given)), (0, extra)])
        )
        weights = np.pad(weights, [(0, 0), (0, extra)], constant_values=1)
    tested = np.zeros(candidates.piece_count, np.int32)
    tested[: len(candidates.pieces)] = [piece.tested for piece in candidates.pieces]
    return Design(
        columns=columns,
        weights=weights,
        squares=squares,
        blocks=blocks,
        table=candidates.table,
        loadings=candidates.loadings,
        tested=tested,
        log_prior=candidates.log_prior,
        sizes=candidates.sizes,
        is_inflated=np.asarray(spectrum.basis is None),
    )


def bytes_of(design: Design) -> int:
    return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(design))
