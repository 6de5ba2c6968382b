"""One bootstrap for all sets, and further shared draws where those are cheaper than refining."""

from typing import NamedTuple

import numpy as np

from eaugjax._base.streams import Stream, derive
from eaugjax.inference.debiased.pivots import Pivots
from eaugjax.laws.law import Law
from eaugjax.runtime.runner import Runner
from eaugjax.sampling.draws import Source, draw_responses
from eaugjax.sampling.statistic import measure

KEPT_DRAWS = 20_000  # for quantiles and the family-wise adjustment; counts use all the draws


class Counts(NamedTuple):
    hits: np.ndarray  # for each set, the draws that reach its statistic
    draws: np.ndarray  # (draws, sets), the first statistics drawn


class PValues(NamedTuple):
    """Estimates for each set. Where nothing was hit, ``bound`` is true and p is an upper bound."""

    log_p: np.ndarray
    relative_error: np.ndarray
    bound: np.ndarray

    @classmethod
    def counted(cls, hits: np.ndarray, draws: int) -> "PValues":
        """``(hits + 1) / (draws + 1)``, which is a valid p-value at any number of draws."""
        error = np.sqrt((draws - hits) / draws / np.maximum(hits, 1))
        return cls(np.log((hits + 1) / (draws + 1)), error, hits == 0)

    def replaced(self, where: np.ndarray, other: "PValues") -> "PValues":
        return PValues(*(np.where(where, new, old) for old, new in zip(self, other, strict=True)))


class NullDraws(NamedTuple):
    """All that is needed to draw the sets' statistics under their null hypotheses."""

    runner: Runner
    law: Law
    pivots: Pivots
    observed: np.ndarray
    key: np.ndarray

    def count_hits(self, total: int, turn: int = 0) -> Counts:
        """Turn 0 is the main bootstrap, and later turns only count."""

        def update(state: Counts, values: np.ndarray, first: int) -> Counts:
            draws = state.draws
            if turn == 0 and first < KEPT_DRAWS:
                draws = np.concatenate([draws, values[: KEPT_DRAWS - first]])
            return Counts(state.hits + np.sum(values >= self.observed[None], axis=0), draws)

        if turn == 0:
            stage = "bootstrap"
            key = derive(self.key, Stream.SHARED_BOOTSTRAP)
        else:
            stage = f"more draws/{turn}"
            key = derive(self.key, Stream.MORE_DRAWS, turn)
        sets = len(self.observed)
        nothing = Counts(np.zeros(sets, int), np.zeros((0, sets), np.float32))
        job = self.runner.job(draw_responses, Source(self.law, key), measure, self.pivots)
        return self.runner.stream(job, total, stage, update, nothing)
