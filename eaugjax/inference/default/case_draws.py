"""The exact tail of a binary response's F statistic, by drawing the cases again."""

from typing import NamedTuple

import numpy as np

from eaugjax.inference.statistics.row_fit import RowFit, ScoreTest

_BATCH_ENTRIES = 2**20
_MOST_ENTRIES = 2**28  # of all draws for one set, a few seconds' work
_TIE = 1 - 1e-6  # rare columns give the observed statistic again, but for rounding


class Count(NamedTuple):
    hits: int
    draws: int


def count_larger(
    null: RowFit, test: ScoreTest, wanted_hits: float, rng: np.random.Generator
) -> Count:
    """Count the draws whose scores are as long as the observed ones.

    Each draw has the fitted number of cases. They are chosen by Rosen's (1997) Pareto sampling,
    which is a permutation where all rows have the same chance.
    """
    assert null.law is not None
    chances = np.exp(null.law.log_chances[1])
    odds = (chances / (1 - chances)).astype(np.float32)
    cases = int(np.clip(round(chances.sum()), 1, len(chances) - 1))
    weights = test.weights
    per_case = (weights / np.sqrt(null.weights)).T.astype(np.float32)
    expected = chances @ per_case
    # What the rows leave of the scores' unit covariance comes from the random effects.
    values, vectors = np.linalg.eigh(np.eye(len(weights)) - weights @ weights.T)
    rest = (vectors * np.sqrt(np.maximum(values, 0))).T
    observed = test.scores @ test.scores

    size = max(_BATCH_ENTRIES // len(chances), 1)
    count = Count(hits=0, draws=0)
    while count.hits < wanted_hits and count.draws * len(chances) < _MOST_ENTRIES:
        uniform = rng.random((size, len(chances)), dtype=np.float32)
        keys = uniform / ((1 - uniform) * odds)
        drawn = keys <= np.partition(keys, cases - 1, axis=1)[:, cases - 1 : cases]
        scores = drawn @ per_case - expected + rng.standard_normal((size, len(rest))) @ rest
        hits = int(np.sum(np.sum(scores**2, axis=1) >= _TIE * observed))
        count = Count(count.hits + hits, count.draws + size)
    return count
