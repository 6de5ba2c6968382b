"""The kernels of the default test. Each serves a batch, and all compute in float64.

A model's response is normal with covariance ``sigma^2 V``, where ``V = W^-1 + F diag(t) F'``. The
weights W hold the background, the columns of F are the features of the model's effects, and t has
their variances. A scan gives, for every candidate at once, the odds of adding it to the model and
its score test. docs/methods.md has the formulas. Only a summary of each bin leaves the device.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float, Int, Shaped

from eaugjax._base.compiling import quick_jit
from eaugjax._base.integers import ceil_div
from eaugjax._base.precision import AnyArray, dot, einsum
from eaugjax.inference.data.table import MISSING_CALL

_SINGLE_WEIGHT = 0.2  # of the single columns in a piece's p-value; the spread effect has the rest
_NOTHING_LEFT = 1e-10  # the variance of a direction that the model has used up
BELOW_ONE = 1 - 1e-15
_NEAR_THE_MEAN = 1e-2  # a saddlepoint's r below this is too near 0 to divide by
_FAR_TAIL = 10.0  # a z-score from which the normal tail is its asymptotic series
_LARGEST_P = 0.999  # in a combination, or one p-value of 1 would outweigh all the others
_TINY = 1e-30
_LOOPED_AXES = 4  # are eliminated at one shape; fewer take longer to compile, and more to run


class Loadings(NamedTuple):
    """How to make the pieces' axes from the columns."""

    table: Int[AnyArray, "pieces width"]
    loadings: Float[AnyArray, "pieces axes width"]


class Tables(NamedTuple):
    """What a scan needs of the design. ``squares`` and ``blocks`` are for each background."""

    squares: Float[AnyArray, "backgrounds columns"]
    blocks: Float[AnyArray, "backgrounds axes axes pieces"]
    table: Int[AnyArray, "pieces width"]
    bins: Int[AnyArray, "column_bins width"]
    tested: Int[AnyArray, " pieces"]
    log_prior: Float[AnyArray, " candidates"]
    sizes: Float[AnyArray, " sizes"]
    log_size_chances: Float[AnyArray, " sizes"]


class Models(NamedTuple):
    """A batch of models. ``response`` and ``rows`` are positions in the store of products."""

    response: Int[AnyArray, " batch"]
    rows: Int[AnyArray, "batch features"]
    features: Int[AnyArray, "batch features"]
    deviations: Float[AnyArray, "batch features"]  # sqrt(t), and 0 where a model is padded
    background: Int[AnyArray, " batch"]
    square: Float[AnyArray, " batch"]  # y'W y


class Conditional(NamedTuple):
    """Products in the metric ``V^-1``: of each feature with y, and within each candidate."""

    scores: Float[AnyArray, "*batch all_features"]
    squares: Float[AnyArray, "*batch columns"]
    blocks: Float[AnyArray, "*batch axes axes pieces"]
    square: Float[AnyArray, "*batch"]  # y' V^-1 y
    log_determinant: Float[AnyArray, "*batch"]  # of V W
    held: Bool[AnyArray, "*batch candidates"]  # whether the model has an effect there


class Scans(NamedTuple):
    """The odds of a candidate are its prior chance times its Bayes factor, or 0 if it is held.

    Attributes:
        best: the candidate of each bin that has the highest odds.
        size: the likeliest size of an effect there.
        log_best: those odds.
        log_breadth: the sum of the bin's odds, over those.
    """

    best: Int[AnyArray, "*batch bins"]
    size: Int[AnyArray, "*batch bins"]
    log_best: Float[AnyArray, "*batch bins"]
    log_breadth: Float[AnyArray, "*batch bins"]
    log_p: Float[AnyArray, "*batch pieces"]
    square: Float[AnyArray, "*batch"]
    log_determinant: Float[AnyArray, "*batch"]


@quick_jit
def products(
    columns: Float[Array, "columns coordinates"], vectors: Float[Array, "batch coordinates"]
) -> Float[Array, "batch columns"]:
    return dot(vectors, columns.T)


@functools.partial(quick_jit, static_argnames="block")
def compact_products(
    values: Shaped[Array, "columns rows"],
    fills: Float[Array, " columns"] | None,
    vectors: Float[Array, "batch rows"],
    block: int,
) -> Float[Array, "columns batch"]:
    """Of a compact table's columns, of which only one ``block`` at a time is made float64."""
    block = min(block, len(values))
    right = vectors.T

    def add(index: Array, found: Array) -> Array:
        first = jnp.minimum(index * block, len(values) - block)
        stored = lax.dynamic_slice_in_dim(values, first, block)
        numbers = stored.astype(vectors.dtype)
        if fills is not None:
            missing = stored == MISSING_CALL if stored.dtype == jnp.int8 else jnp.isnan(stored)
            numbers = jnp.where(
                missing, lax.dynamic_slice_in_dim(fills, first, block)[:, None], numbers
            )
        return lax.dynamic_update_slice_in_dim(found, dot(numbers, right), first, 0)

    nothing = jnp.zeros((len(values), len(vectors)), vectors.dtype)
    return lax.fori_loop(0, ceil_div(len(values), block), add, nothing)


@quick_jit
def scaled(parts: list[Array], scales: Float[Array, " columns"]) -> Float[Array, "batch columns"]:
    """The ``compact_products`` of all parts of a table, padded and scaled."""
    joined = jnp.concatenate(parts)
    return jnp.pad(joined, [(0, len(scales) - len(joined)), (0, 0)]).T * scales[None]


@functools.partial(quick_jit, donate_argnums=0)
def store_products(
    store: Float[Array, "capacity all_features"],
    axes: Loadings,
    with_columns: Float[Array, "batch columns"],
    rows: Int[Array, " batch"],
) -> Float[Array, "capacity all_features"]:
    """Write each vector's products with all features to its row."""
    with_axes = einsum("bjw,jkw->bkj", with_columns[:, axes.table], axes.loadings)
    found = jnp.concatenate([with_columns, with_axes.reshape(len(rows), -1)], axis=1)
    return store.at[rows].set(found)


def _whitener(gram: Float[Array, "m m"]) -> tuple[Float[Array, "m m"], Float[Array, ""]]:
    """The inverse of the Cholesky factor, and the log-determinant, by Gaussian elimination.

    LAPACK's batched factorisations can deadlock a CPU, and these matrices are small.
    """
    count = len(gram)
    index = jnp.arange(count)

    def eliminate(k: Array, both: Array) -> Array:
        multiples = jnp.where(index > k, both[:, k] / both[k, k], 0)
        return both - multiples[:, None] * both[k][None]

    both = lax.fori_loop(0, count, eliminate, jnp.concatenate([gram, jnp.eye(count)], axis=1))
    pivots = jnp.diagonal(both)
    return both[:, count:] / jnp.sqrt(pivots)[:, None], jnp.log(pivots).sum()


def _condition(store: Array, tables: Tables, model: Models) -> Conditional:
    """Woodbury's identity: ``V^-1 = W - W F (diag(1 / t) + F'W F)^-1 F'W``."""
    columns = tables.squares.shape[1]
    axes, _, pieces = tables.blocks.shape[1:]
    with_y = store[model.response]
    scales = model.deviations
    gram = store[model.rows[:, None], model.features[None]] * scales[:, None] * scales[None]
    whitener, log_determinant = _whitener(gram + jnp.eye(len(gram)))
    whitener = whitener * scales[None]
    fitted = dot(whitener, with_y[model.features])
    taken = dot(whitener, store[model.rows])
    from_axes = taken[:, columns:].reshape(-1, axes, pieces)
    # A candidate's position is that of its first feature, and all other features lie beyond them.
    held = jnp.zeros(columns + pieces, bool).at[model.features].max(scales > 0, mode="drop")
    return Conditional(
        scores=with_y - dot(fitted, taken),
        squares=tables.squares[model.background] - jnp.sum(taken[:, :columns] ** 2, axis=0),
        blocks=tables.blocks[model.background] - einsum("mkj,mlj->klj", from_axes, from_axes),
        square=model.square - dot(fitted, fitted),
        log_determinant=log_determinant,
        held=held,
    )


@quick_jit
def condition(store: Array, tables: Tables, models: Models) -> Conditional:
    """What each model leaves of the response and of the candidates."""
    return jax.vmap(_condition, (None, None, 0))(store, tables, models)


def _short(x: Array) -> Array:
    """Logs and exponentials are far quicker in float32, and need no more once nothing cancels."""
    return x.astype(jnp.float32)


def _log_rest(share: Array) -> Array:
    """``log(1 - share)`` in float32, right to rounding at both ends (Goldberg 1991, theorem 4)."""
    rest = _short(1 - share)
    return jnp.where(rest < 1, jnp.log(rest) * _short(share / (1 - rest)), -_short(share))


def _log_normal_tail(z: Array) -> Array:
    far = jnp.maximum(z, _FAR_TAIL)
    series = (1 - 1 / far**2 + 3 / far**4) / (far * math.sqrt(2 * math.pi))
    near = z < _FAR_TAIL
    return jnp.log(jnp.where(near, erfc(z / 2**0.5) / 2, series)) - jnp.where(near, 0, far**2 / 2)


def log_t_tail(share: Array, degrees: Array) -> Array:
    """The two-sided t test of a share of the squares, by a normal score.

    With ``L = -log(1 - share)``, Barndorff-Nielsen's score has the square
    ``(degrees - 1) L + log(share / L)``. The last term is taken as its Pade approximant.
    """
    loss = -_log_rest(share)
    square = _short(degrees - 1) * loss - loss / (2 + loss / 6)
    return math.log(2) + _log_normal_tail(jnp.sqrt(square))


def log_f_tail(share: Array, rank: Array, degrees: Array) -> Array:
    """The tail of the Beta law of a share, by Barndorff-Nielsen's ``r + log(u / r) / r``."""
    mean = rank / degrees
    share = jnp.maximum(share, _NOTHING_LEFT * mean)
    deviance = rank * jnp.log(mean / share) + (degrees - rank) * (
        jnp.log1p(-mean) - jnp.log1p(-share)
    )
    r = jnp.sign(share - mean) * jnp.sqrt(jnp.abs(deviance))
    u = (share - mean) * jnp.sqrt(degrees / (2 * mean * (1 - mean)))
    skewness = (1 - 2 * mean) * jnp.sqrt(8 / (rank * (1 - mean)))
    away = jnp.abs(r) > _NEAR_THE_MEAN
    return _log_normal_tail(_short(r + jnp.where(away, jnp.log(u / r) / r, skewness / 6)))


def _combine(log_p: Array, weights: Array) -> Array:
    """Liu and Xie's (2020) Cauchy combination along the last axis. No weight gives 1."""
    log_p = jnp.where(weights > 0, jnp.minimum(log_p, math.log(_LARGEST_P)), math.log(0.5))
    least = log_p.min(-1)
    angles = math.pi * jnp.maximum(jnp.exp(log_p), _TINY)
    # The cotangents times pi times the least p-value, which cannot overflow.
    scaled = jnp.exp(least[:, None] - log_p) * angles / jnp.tan(angles)
    total = weights.sum(-1)
    mean = jnp.sum(weights * scaled, axis=-1) / jnp.maximum(total, _TINY)
    unit = math.pi * jnp.maximum(jnp.exp(least), _TINY)
    return jnp.where(total > 0, least + jnp.log(jnp.arctan2(unit, mean) / unit), 0)


def _explain(
    blocks: Float[Array, "axes axes pieces"],
    scores: Float[Array, "axes pieces"],
    precisions: Float[Array, " sizes"],
) -> tuple[Float[Array, "axes sizes pieces"], Float[Array, "axes sizes pieces"]]:
    """Eliminate the axes of ``blocks + precision I`` in turn, for each precision.

    Returns each axis's pivot, and the square that it explains beyond the axes before it.
    """
    axes, pieces = scores.shape
    matrix = blocks[:, :, None] + jnp.eye(axes)[:, :, None, None] * precisions[None, None, :, None]
    right = jnp.broadcast_to(scores[:, None], (axes, len(precisions), pieces))

    def eliminate(system: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        """Zeros take the place of the first axis, at the other end."""
        matrix, right = system
        pivot = jnp.maximum(matrix[0, 0], _NOTHING_LEFT)
        multiples = matrix[0, 1:] / pivot[None]
        rest = matrix[1:, 1:] - multiples[:, None] * matrix[:1, 1:]
        rest_right = right[1:] - multiples * right[:1]
        # Without the barrier, the compiler would compute each step again inside all later ones.
        rest, rest_right = lax.optimization_barrier((rest, rest_right))
        edge, none = (0, 1), (0, 0)
        padded = jnp.pad(rest, [edge, edge, none, none]), jnp.pad(rest_right, [edge, none, none])
        return padded, (pivot, right[0])

    found = []
    while len(right):
        steps = min(_LOOPED_AXES, len(right))
        (matrix, right), both = lax.scan(eliminate, (matrix, right), length=steps)
        matrix, right = matrix[:-steps, :-steps], right[:-steps]
        found.append(both)
    pivots, rights = lax.optimization_barrier(
        [jnp.concatenate(x) for x in zip(*found, strict=True)]
    )
    return pivots, rights**2 / pivots


def _by_bin(
    bins: Int[Array, "column_bins width"], columns: int, log_odds: Float[Array, " candidates"]
) -> tuple[Int[Array, " bins"], Float[Array, " bins"]]:
    """The ``best`` and ``log_breadth`` of ``Scans``."""
    members = log_odds[bins]
    top = members.max(1, keepdims=True)
    best = jnp.where(members == top, bins, columns).min(1)
    relative = jnp.where(members == top, 0, members - top)  # since the top may be minus infinity
    log_breadth = jnp.log(jnp.exp(_short(relative)).sum(1))
    pieces = jnp.arange(columns, len(log_odds), dtype=best.dtype)
    return jnp.append(best, pieces), jnp.pad(log_breadth, (0, len(pieces)))


def _scan(tables: Tables, degrees: Array, given: Conditional) -> Scans:
    columns = len(given.squares)
    axes, _, pieces = given.blocks.shape
    sizes = tables.sizes[:, None]
    squares = jnp.maximum(given.squares, 0)
    single = given.scores[:columns] ** 2
    precisions = jnp.append(1 / tables.sizes, _NOTHING_LEFT)  # the last is for the score test
    pivots, explained = _explain(
        given.blocks, given.scores[columns:].reshape(axes, pieces), precisions
    )

    def share(square: Array) -> Array:
        return jnp.minimum(square / given.square, BELOW_ONE)

    # The Bayes factor of an effect of variance t is |I + t D|^(-1/2) (1 - share)^(-degrees / 2).
    log_determinants = jnp.concatenate(
        [
            jnp.log(_short(1 + sizes * squares[None])),
            jnp.log(_short(pivots[:, :-1] * sizes[None])).sum(0),
        ],
        axis=1,
    )
    gains = jnp.concatenate(
        [single[None] / (squares[None] + 1 / sizes), explained[:, :-1].sum(0)], axis=1
    )
    log_factors = -(log_determinants + _short(degrees) * _log_rest(share(gains))) / 2
    log_factors += _short(tables.log_size_chances[:, None])
    top = log_factors.max(0)
    log_odds = tables.log_prior + top + jnp.log(jnp.exp(log_factors - top[None]).sum(0))
    log_odds = jnp.where(given.held, -jnp.inf, log_odds)
    best, log_breadth = _by_bin(tables.bins, columns, log_odds)

    alive = squares > _NOTHING_LEFT
    log_single = log_t_tail(share(single / jnp.where(alive, squares, jnp.inf)), degrees)
    log_single = lax.optimization_barrier(log_single)  # or it is computed inside a gather, slowly
    used = (jnp.arange(axes)[:, None] < tables.tested[None]) & (pivots[:, -1] > 10 * _NOTHING_LEFT)
    rank = used.sum(0)
    spread = share(jnp.sum(jnp.where(used, explained[:, -1], 0), axis=0))
    log_spread = log_f_tail(spread, jnp.maximum(rank, 1), degrees)
    members = alive[tables.table]
    count = members.sum(1, keepdims=True)
    spread_weight = (1 - _SINGLE_WEIGHT) * ((count > 1) & (rank[:, None] > 0))
    single_weights = _SINGLE_WEIGHT * members / jnp.maximum(count, 1)
    log_p = _combine(
        jnp.concatenate([log_spread[:, None], log_single[tables.table]], axis=1),
        _short(jnp.concatenate([spread_weight, single_weights], axis=1)),
    )
    size = lax.optimization_barrier(log_factors.argmax(0).astype(jnp.int8))[best]
    return Scans(
        best, size, log_odds[best], log_breadth, log_p, given.square, given.log_determinant
    )


@quick_jit
def scan(tables: Tables, degrees: Array, given: Conditional) -> Scans:
    """Every bin's odds, and every piece's p-value, beside each model."""
    return jax.vmap(_scan, (None, None, 0))(tables, degrees, given)
