"""One bootstrap for all sets, and further shared draws where those are cheaper than refining."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from eaugjax._base.streams import Stream, derive
from eaugjax.inference.debiased.pivots import Pivots
from eaugjax.laws.law import Law
from eaugjax.runtime.jobs import Context, Solved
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
        return self.runner.stream(job._replace(to_rounding=True), total, stage, update, nothing)


def _draw_for_owners(sources: Source, rows: tuple[Array, Array]) -> tuple[Array, Array]:
    """Each row names a response and one of its draws. ``sources`` has a row for each response."""

    def one(owner: Array, index: Array) -> Array:
        return draw_responses(jax.tree.map(lambda x: x[owner], sources), index[None])[0][0]

    return jax.vmap(one)(*rows), rows[0]


def _measure_for_owners(context: Context, solved: Solved) -> Array:
    pivots = context.after
    centre, sigma = jax.tree.map(lambda x: x[solved.passed_on], (pivots.centre, pivots.sigma))
    own = dataclasses.replace(pivots, centre=centre, sigma=sigma)
    return own(context.problem, context.penalty, solved.solution)


def count_hits_together(nulls: list[NullDraws], total: int) -> list[Counts]:
    """The main bootstraps of responses whose models differ in lam alone, in one batch."""

    def stacked(trees: list) -> PyTree:
        return jax.tree.map(lambda *leaves: np.array(leaves), *trees)

    runner = nulls[0].runner
    sources = stacked([Source(own.law, derive(own.key, Stream.SHARED_BOOTSTRAP)) for own in nulls])
    centre, sigma = stacked([(own.pivots.centre, own.pivots.sigma) for own in nulls])
    pivots = dataclasses.replace(nulls[0].pivots, centre=centre, sigma=sigma)
    owners, indices = np.divmod(np.arange(len(nulls) * total, dtype=np.uint32), np.uint32(total))
    factors = np.array([own.runner.model.lam / runner.model.lam for own in nulls])
    job = runner.job(_draw_for_owners, sources, _measure_for_owners, pivots)
    values = runner.map(
        job._replace(to_rounding=True), (owners, indices), factor=factors[owners, None]
    )
    for own in nulls:
        own.runner.solves = total
    return [
        Counts(np.sum(draws >= own.observed[None], axis=0), draws[:KEPT_DRAWS])
        for own, draws in zip(nulls, np.split(values, len(nulls)), strict=True)
    ]
