"""A scan: the odds of adding each candidate to a model, and each piece's score test beside it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from eaugjax._base.precision import AnyArray
from eaugjax.inference.default.candidates import SIZE_CHANCES
from eaugjax.inference.default.covariance import Conditional
from eaugjax.inference.default.design import Design
from eaugjax.inference.default.quick_tails import (
    Terms,
    combine,
    log_f_tail,
    log_rest,
    log_t_tail,
    short,
)

_SINGLE_WEIGHT = 0.2  # of the single columns in a piece's p-value; the spread effect has the rest
_NOTHING_LEFT = 1e-10  # the variance of a direction that the model has used up
_BELOW_ONE = 1 - 1e-15
_LOOPED_AXES = 4  # are eliminated at one shape; fewer take longer to compile, and more to run


class Scan(NamedTuple):
    """Attributes:
    log_odds: each candidate's prior chance times its Bayes factor, or 0 if the model holds it.
    size: the likeliest size of an effect there.
    inflation: the factor by which the scores vary more than the noise explains.
    """

    log_odds: Float[AnyArray, " candidates"]
    size: Int[Array, " candidates"]
    log_p: Float[AnyArray, " pieces"]
    inflation: Float[Array, ""]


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


def _inflation(shares: Array, alive: Array, degrees: Array) -> Array:
    """Devlin and Roeder's (1999) genomic control, from the mean size of the columns' z-scores."""
    mean = jnp.sum(jnp.sqrt(short(shares * degrees))) / jnp.maximum(alive.sum(), 1)
    return jnp.maximum(math.pi / 2 * mean**2, 1)


def _piece_tests(
    design: Design, single: Array, alive: Array, spread: Array, rank: Array, degrees: Array
) -> Array:
    """Join the F test of each piece's axes to its columns' t tests, from their shares of y."""
    log_single = log_t_tail(single, degrees)
    members = alive[design.table]
    if design.table.shape[1] == 1:
        return jnp.where(members, log_single[design.table], 0)[:, 0]
    log_spread = log_f_tail(spread, jnp.maximum(rank, 1), degrees)
    count = members.sum(1, keepdims=True)
    spread_weight = (1 - _SINGLE_WEIGHT) * ((count > 1) & (rank[:, None] > 0))
    single_weights = _SINGLE_WEIGHT * members / jnp.maximum(count, 1)
    # The terms come before the gather. Inside it, the compiler would compute them one by one.
    terms = jax.tree.map(
        lambda of_axes, of_columns: jnp.column_stack([of_axes, of_columns[design.table]]),
        Terms.of(log_spread),
        Terms.of(log_single),
    )
    return combine(terms, short(jnp.concatenate([spread_weight, single_weights], axis=1)))


def scan(
    design: Design, degrees: Array, given: Conditional, held: Bool[Array, " candidates"]
) -> Scan:
    columns = len(given.squares)
    axes, _, pieces = given.blocks.shape
    sizes = design.sizes[:, None]
    squares = jnp.maximum(given.squares, 0)
    alive = squares > _NOTHING_LEFT
    single = given.scores[:columns] ** 2
    single_gain = single / jnp.where(alive, squares, jnp.inf)
    inflation = _inflation(single_gain / given.square, alive, degrees)
    inflation = jnp.where(design.is_inflated, inflation, 1)
    precisions = jnp.append(1 / design.sizes, _NOTHING_LEFT)  # the last is for the score test
    pivots, explained = _explain(
        given.blocks, given.scores[columns:].reshape(axes, pieces), precisions
    )

    def share(gain: Array) -> Array:
        return jnp.minimum(gain / (inflation * given.square), _BELOW_ONE)

    # The Bayes factor of an effect of variance t is |I + t D|^(-1/2) (1 - share)^(-degrees / 2).
    log_determinants = jnp.concatenate(
        [
            jnp.log(short(1 + sizes * squares[None])),
            jnp.log(short(pivots[:, :-1] * sizes[None])).sum(0),
        ],
        axis=1,
    )
    gains = jnp.concatenate(
        [single[None] / (squares[None] + 1 / sizes), explained[:, :-1].sum(0)], axis=1
    )
    log_factors = -(log_determinants + short(degrees) * log_rest(share(gains))) / 2
    log_factors = lax.optimization_barrier(log_factors + short(np.log(SIZE_CHANCES))[:, None])
    top = log_factors.max(0)
    log_odds = design.log_prior + top + jnp.log(jnp.exp(log_factors - top[None]).sum(0))

    used = (jnp.arange(axes)[:, None] < design.tested[None]) & (pivots[:, -1] > 10 * _NOTHING_LEFT)
    spread = share(jnp.sum(jnp.where(used, explained[:, -1], 0), axis=0))
    return Scan(
        log_odds=jnp.where(held, -jnp.inf, log_odds),
        size=log_factors.argmax(0),
        log_p=_piece_tests(design, share(single_gain), alive, spread, used.sum(0), degrees),
        inflation=inflation,
    )
