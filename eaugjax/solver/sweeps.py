"""Block coordinate descent on runs of neighbouring groups, for designs with many rows.

Relatedness gives a design a few huge eigenvalues, and linkage gives neighbours tiny ones; FISTA
needs many steps for both. A sweep visits short runs of groups in a random order, which is blind to
the first, and solves each run from its own small Gram matrix, which removes the second. Every other
sweep shifts the runs by half their length, so that no two neighbours are always apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eaugjax._base.integers import ceil_div
from eaugjax._base.precision import AnyArray, array_module, dot, dot_on_host
from eaugjax._base.streams import as_key
from eaugjax.solver.fista import BatchData, Limits, Subproblem
from eaugjax.solver.layout import Layout, join
from eaugjax.solver.norms import BlockNorm, block_sum

INNER_STEPS = 8  # of FISTA on each run
MOST_SWEEPS = 60  # a draw that needs more is better served by FISTA's acceleration
_MOMENTUM = 0.15  # from one sweep to the next
_GAP = 1.5  # the gaps met during a sweep are at least so many times the KKT residuals after it
_BOLDNESS = 1.3  # FISTA is stable up to 4/3 of the step that the curvature guarantees
_PIECE = 128  # columns in each part of a product with the whole design
_SAMPLED_PAIRS = 64  # of distant groups, by whose median coupling a design is judged
_MOST_COUPLING = 0.8


class Runs(NamedTuple):
    """One bucket's runs, for even and odd sweeps. Their columns are ordered group after group."""

    grams: Float[Array, "2 runs columns columns"]
    coupling: Float[Array, "2 runs groups groups"]  # bounds on the scaled Gram matrix's blocks


def _members(count: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The groups of each run, and which are its own: runs at the ends borrow to keep a shape."""
    shift = length // 2 if length < count else 0
    firsts = np.arange(0, count + shift, length) - np.array([[0], [shift]])
    members = np.clip(firsts, 0, count - length)[..., None] + np.arange(length)
    return members, (members >= firsts[..., None]) & (members < firsts[..., None] + length)


def _product(left: AnyArray, right: AnyArray) -> AnyArray:
    """``left @ right.T`` over the last two axes, on the host unless they are traced."""
    return dot_on_host(left, right.swapaxes(-1, -2))


def _top_bound(cells: AnyArray) -> AnyArray:
    """The 8-norm of the singular values: just above the largest, and with no factorisation."""
    square = _product(cells, cells)
    return (_product(square, square) ** 2).sum((-2, -1)) ** (1 / 8)


def suits_sweeps(columns: AnyArray, curvature: AnyArray, layout: Layout) -> AnyArray:
    """Whether distant groups differ enough: a strong factor common to all makes sweeps crawl."""
    xp = array_module(columns)
    widest = int(np.argmax([size * count for size, count in layout.buckets]))
    block = layout.blocks(columns.T)[widest].T
    top = layout.parts(curvature)[widest][0]
    some = np.arange(0, len(top), ceil_div(len(top), _SAMPLED_PAIRS))
    far = (some + len(top) // 2) % len(top)
    coupling = _top_bound(
        _product(block[some], block[far]) / (top[some] * top[far])[:, None, None] ** 0.5
    )
    return xp.asarray(xp.median(coupling) < _MOST_COUPLING)


def find_runs(
    columns: AnyArray, curvature: AnyArray, layout: Layout, width: int
) -> tuple[Runs, ...]:
    """Cut each bucket into runs of about ``width`` columns. ``curvature`` is that of X'X."""
    xp = array_module(columns)
    found = []
    for block, top in zip(layout.blocks(columns.T), layout.parts(curvature), strict=True):
        rows, size, count = block.shape
        length = int(np.clip(width // size, 1, count))
        members = _members(count, length)[0]
        pieces = (block.T[half].reshape(len(half), length * size, rows) for half in members)
        grams = xp.stack([_product(piece, piece) for piece in pieces])
        root = top[0][members] ** -0.5
        cells = grams.reshape(2, -1, length, size, length, size).swapaxes(3, 4)
        bounds = _top_bound(cells * (root[..., None] * root[:, :, None])[..., None, None])
        found.append(Runs(grams, xp.where(np.eye(length, dtype=bool)[None, None], 1, bounds)))
    return tuple(found)


def _solve_run(
    norm: BlockNorm, runs: Runs, reach: Array, penalty: Array, b: Array, gradient: Array
) -> Array:
    """A few FISTA steps on one run, with arrays shaped (groups, size, batch).

    Only groups that are non-zero or want to be may move. Each steps by its ``reach`` over
    Gershgorin's bound on the curvature among those, which is far lower than that of the whole run.
    """
    moving = ((norm.value(b) > 0) | (norm.dual(gradient) > penalty)) & (reach > 0)
    moving = moving.astype(b.dtype)
    size = _BOLDNESS * reach * moving / jnp.maximum(dot(runs.coupling, moving[:, 0]), 1)[:, None]

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        new, old = state
        z = new + (index / (index + 3)).astype(b.dtype) * (new - old)
        change = dot(runs.grams, (z - b).reshape(-1, b.shape[-1])).reshape(b.shape)
        return norm.prox(z + size * (gradient - change), size * penalty), new

    first = norm.prox(b + size * gradient, size * penalty)
    return lax.fori_loop(1, INNER_STEPS, step, (first, b))[0]


def _sweep_bucket(
    run: Subproblem,
    bucket: int,
    runs: Runs,
    data: BatchData,
    turn: Array,
    b: Array,
    residual: Array,
) -> tuple[Array, Array, Array]:
    """Visit each run once. Returns b, the residual, and the largest KKT gap met."""
    (size, count) = run.layout.buckets[bucket]
    length = runs.coupling.shape[-1]
    half = turn % 2
    first = Layout(run.layout.buckets[:bucket]).width
    columns = run.columns[first : first + size * count].reshape(size, count, -1)
    tables = _members(count, length)
    home = jnp.asarray([np.flatnonzero(mask) for mask in tables[1]])[half]
    members, own = (jnp.asarray(table)[half] for table in tables)
    reach = jnp.where(own, 1 / run.layout.parts(run.curvature)[bucket][0][members], 0)
    penalties = run.layout.parts(data.penalty)[bucket].T

    def visit(residual: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        def take(x: Array, axis: int = 0) -> Array:
            return lax.dynamic_slice_in_dim(x, members[index, 0], length, axis)

        old = take(b)
        penalty = take(penalties)
        if run.scaled:
            sigma = jnp.sqrt((jnp.sum(residual**2, axis=0) + data.outside) / run.n)
            penalty = penalty * jnp.maximum(sigma, data.floor)[None, None]
        piece = take(columns, 1).swapaxes(0, 1).reshape(length * size, -1)
        gradient = dot(piece, residual).reshape(old.shape)
        here = Runs(*(x[half, index] for x in runs))
        mine = reach[index][:, None, None]
        new = _solve_run(run.norm, here, mine, penalty, old, gradient)
        # The length of a proximal step, unlike the KKT residual, does not jump at a tiny group.
        step = run.norm.prox(old + mine * gradient, mine * penalty) - old
        gap = (block_sum(step**2) / (jnp.where(mine > 0, mine, 1) * penalty) ** 2).max(
            (0, 1)
        ) ** 0.5
        # The barriers keep XLA from a product with ``piece`` transposed, which is twice as slow.
        change = lax.optimization_barrier((new - old).reshape(length * size, -1).T)
        return residual - lax.optimization_barrier(dot(change, piece)).T, (new, gap)

    key = as_key(jnp.stack([turn, bucket]).astype(jnp.uint32))
    order = jax.random.permutation(key, len(members))
    residual, visited = lax.scan(visit, residual, order)
    new, gaps = visited
    return new[jnp.argsort(order)[home // length], home % length], residual, gaps.max(0)


def _predict(b: Array, columns: Array) -> Array:
    """``b @ columns`` in pieces. A CPU's product repacks its right side, best within the cache."""
    width = min(_PIECE, len(columns))
    rest = len(columns) % width

    def add(index: Array, total: Array) -> Array:
        first = rest + index * width
        piece = lax.dynamic_slice_in_dim(columns, first, width)
        return total + dot(lax.dynamic_slice_in_dim(b, first, width, axis=1), piece)

    return lax.fori_loop(0, len(columns) // width, add, dot(b[:, :rest], columns[:rest]))


class _Sweep(NamedTuple):
    point: tuple[list[Array], Array]  # each bucket's coefficients, and the residual
    before: tuple[list[Array], Array]
    gap: Array  # the largest KKT gap met in the last sweep
    momentum: Array
    sweeps: Array


def sweeps(
    run: Subproblem,
    all_runs: tuple[Runs, ...],
    data: BatchData,
    b: Float[Array, "batch packed"],
    residual: Float[Array, "batch rows"],
    limits: Limits,
) -> tuple[Array, Array, Array]:
    """Sweep until all but a few draws seem finished; the caller checks their KKT residuals.

    Returns the coefficients, their residuals and the number of sweeps.
    """

    def sweep(state: _Sweep) -> _Sweep:
        point, before, last_gap, momentum, count = state
        blocks, residual = jax.tree.map(
            lambda new, old: new + jnp.broadcast_to(momentum, new.shape) * (new - old),
            point,
            before,
        )
        gap = jnp.zeros_like(last_gap)
        turn = limits.first_step // INNER_STEPS + count
        for k, runs in enumerate(all_runs):
            blocks[k], residual, met = _sweep_bucket(run, k, runs, data, turn, blocks[k], residual)
            gap = jnp.maximum(gap, met)
        momentum = jnp.where((count > 0) & (gap < last_gap), _MOMENTUM, jnp.zeros_like(gap))
        return _Sweep((blocks, residual), point, gap, momentum, count + 1)

    def unfinished(state: _Sweep) -> Array:
        waiting = ~limits.done & (state.gap > _GAP * limits.tolerance)
        steps = limits.first_step + INNER_STEPS * state.sweeps
        return (waiting.sum() > limits.stragglers) & (steps < limits.last_step)

    point = [block.T for block in run.layout.blocks(b)], residual.T
    zero = jnp.zeros_like(limits.tolerance)
    first = _Sweep(point, point, zero + jnp.inf, zero, jnp.zeros_like(limits.first_step))
    last = lax.while_loop(unfinished, sweep, first)
    blocks, _ = last.point
    b = join([block.T for block in blocks])
    # Afresh, since the running residual has gathered rounding errors.
    return b, data.y - _predict(b, run.columns), last.sweeps
