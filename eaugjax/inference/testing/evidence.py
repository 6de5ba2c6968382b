"""Score tests of sets of columns against one fitted null model."""

from typing import NamedTuple

import numpy as np

from eaugjax.inference.fit.null import KNOWN_SCALE, Null
from eaugjax.inference.predictors import Predictors, piece_table
from eaugjax.inference.scores.least_squares import LeastSquares
from eaugjax.inference.testing.tails import (
    log_cauchy_combination,
    log_share_tail,
    log_weighted_share_tail,
)

_SIGNAL = 50.0  # the non-centrality at which the test of a spread effect is the most powerful
_SINGLE_WEIGHT = 0.2  # of the single columns in a piece's p-value; the spread effect has the rest
_WHOLE_WEIGHT = 0.2  # of an effect spread over all the pieces of a set
_WIDEST_WHOLE = 512  # columns in a set that is also tested whole
_NOTHING_LEFT = 1e-10  # the variance of a direction that the null model has used up
_NEARLY_NORMAL = 2.0  # z-scores below this keep the normal tail, whatever the law of the rows
_AT_ONCE = 2**22  # array entries


def tail_factors(null: Null, directions: np.ndarray) -> np.ndarray:
    """By what the squared score of each direction must shrink for a normal tail to be right.

    It is ``(z* / z)^2``, at most 1, where z* has the normal tail that the law of the rows gives
    to the z-score. For a test of several columns the direction is the one that the data point in.
    """
    factors = np.ones(len(directions))
    if null.law is None:
        return factors
    lengths = np.maximum(np.linalg.norm(directions, axis=1), _NOTHING_LEFT**0.5)
    z = directions @ null.residual / lengths
    far = np.flatnonzero(np.abs(z) > _NEARLY_NORMAL)
    weights = null.row_weights(directions[far]) * np.sign(z[far, None])
    factors[far] = np.minimum((null.law.normal_scores(weights, np.abs(z[far])) / z[far]) ** 2, 1)
    return factors


def _log_p_spread(null: Null, directions: np.ndarray) -> np.ndarray:
    """Test each (columns, coordinates) block for independent normal effects in its columns.

    The statistic is the likelihood ratio's: ``sum(z_i^2 s_i / (1 + s_i))`` along the principal
    axes, where axis i has the share ``s_i`` of the signal. It is near the F test for unrelated
    columns, and wastes no degree of freedom on axes that have next to no variance.
    """
    values, vectors = np.linalg.eigh(directions @ directions.transpose(0, 2, 1))
    values = np.maximum(values, _NOTHING_LEFT * 1e-3)
    scores = np.einsum("gk,gki->gi", directions @ null.residual, vectors)
    signal = _SIGNAL * values / values.sum(1, keepdims=True)
    weights = signal / (1 + signal)
    statistic = np.sum(weights * scores**2 / values, axis=1)
    if null.law is not None:
        mix = np.einsum("gki,gi->gk", vectors, weights * scores / values)
        statistic *= tail_factors(null, np.einsum("gk,gkd->gd", mix, directions))
    most = min(weights.shape[1], int(null.degrees) - 1)
    return log_weighted_share_tail(statistic / null.degrees, weights[:, -most:], null.degrees)


class _Pieces(NamedTuple):
    log_p: np.ndarray
    testable: np.ndarray  # whether the null model leaves anything of the piece


def _test_pieces(null: Null, table: np.ndarray) -> _Pieces:
    directions = null.directions(table)
    squares = np.einsum("gkd,gkd->gk", directions, directions)
    testable = squares > _NOTHING_LEFT
    z_squares = (directions @ null.residual) ** 2 / np.where(testable, squares, np.inf)
    z_squares *= tail_factors(null, directions.reshape(table.size, -1)).reshape(table.shape)
    single = log_share_tail(z_squares / null.degrees, 1, null.degrees)
    counts = testable.sum(1, keepdims=True)
    weights = np.hstack(
        [(1 - _SINGLE_WEIGHT) * (counts > 1), _SINGLE_WEIGHT * testable / np.maximum(counts, 1)]
    )
    log_p = np.column_stack([_log_p_spread(null, directions), single])
    return _Pieces(log_cauchy_combination(log_p, weights), counts[:, 0] > 0)


class Evidence(NamedTuple):
    """A set's p-value under one null model, and the columns of its strongest piece."""

    log_p: float
    strongest: np.ndarray


def weigh_sets(null: Null, predictors: Predictors, sets: list[np.ndarray]) -> list[Evidence]:
    """Test each set for an effect in one column, in one of its groups, or in all of it."""
    splits = [predictors.split(columns) for columns in sets]
    pieces = [piece for split in splits for piece in split]
    log_p = np.zeros(len(pieces))
    testable = np.zeros(len(pieces), bool)
    by_width = np.argsort([len(piece) for piece in pieces], kind="stable")
    step = max(_AT_ONCE // (max(map(len, pieces), default=1) * len(null.residual)), 1)
    for first in range(0, len(pieces), step):
        some = by_width[first : first + step]
        table = piece_table([pieces[index] for index in some], predictors.p)
        log_p[some], testable[some] = _test_pieces(null, table)

    found = []
    ends = np.cumsum([len(split) for split in splits])
    for columns, split, end in zip(sets, splits, ends, strict=True):
        own = slice(end - len(split), end)
        if not testable[own].any():
            found.append(Evidence(0.0, columns[:0]))
            continue
        strongest = split[int(log_p[own].argmin())]
        if len(split) == 1:
            found.append(Evidence(float(log_p[own][0]), strongest))
            continue
        parts = log_p[own]
        weights = (1 - _WHOLE_WEIGHT) * testable[own] / testable[own].sum()
        if len(columns) <= _WIDEST_WHOLE:
            parts = np.append(parts, _log_p_spread(null, null.directions(columns[None])))
            weights = np.append(weights, _WHOLE_WEIGHT)
        found.append(Evidence(float(log_cauchy_combination(parts, weights)), strongest))
    return found


class FTest(NamedTuple):
    """The test of a subspace. ``statistic`` is the root of its rank times F."""

    statistic: float
    log_p: float
    tail_factor: float


def f_test(null: Null, basis: np.ndarray, others: LeastSquares | None = None) -> FTest:
    """Test the orthonormal rows of ``basis``, beside all the columns in ``others`` if given."""
    if len(basis) == 0:
        return FTest(0.0, 0.0, 1.0)
    scores = basis @ null.residual
    explained = float(scores @ scores)
    factor = float(tail_factors(null, (scores @ basis)[None])[0])
    if null.degrees == KNOWN_SCALE:
        spare = left = KNOWN_SCALE
    else:
        span = basis if others is None else others.span
        spare = null.degrees - len(span)
        left = np.sum((null.residual - (span @ null.residual) @ span) ** 2)
        left = max(left, np.finfo(float).eps * null.degrees)
    share = np.array([factor * explained / (explained + left)])
    log_p = float(log_share_tail(share, len(basis), spare + len(basis))[0])
    return FTest(np.sqrt(explained * spare / left), log_p, factor)
