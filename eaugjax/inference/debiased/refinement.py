"""Estimating again the p-values that the shared bootstrap leaves too rough.

All of them, of all the responses, are one batch of tails. Each starts from what the scores say: the
de-biased estimate is nearly linear in the noise, so a set's tail lies along its scores.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import gammaincinv

from eaugjax._base.cache import kept_with
from eaugjax._base.errors import listing, warn
from eaugjax._base.linalg import column_basis
from eaugjax._base.options import option
from eaugjax._base.precision import cast
from eaugjax._base.streams import Stream, derive
from eaugjax.inference.debiased.errors import noise_directions
from eaugjax.inference.debiased.scores import Scores
from eaugjax.inference.debiased.shared_bootstrap import Counts, NullDraws, PValues
from eaugjax.runtime.driver import Slot
from eaugjax.runtime.progress import progress_bar
from eaugjax.sampling.tail.batch import Tail, estimate_all, shape_for
from eaugjax.sampling.tail.event import Event, Hint, scene_of
from eaugjax.sampling.tail.noise import Noise
from eaugjax.sampling.tail.search import width_of
from eaugjax.sampling.tail.settings import TUNING
from eaugjax.sampling.tail.sharing import draws_worth_making
from eaugjax.sampling.tail.state import Doubt, Estimate, Goal

# About the solves that refine one set to an error of 0.1. With many rows its statistic is nearly a
# chi, and the scores' own proposal serves at once.
_QUICK_COST = 700
_SLOW_COST = 10_000
_MANY_ROWS = 100
_WORST_ERROR = 0.5  # a refinement that ends above this is no better than the bound


class Effort(NamedTuple):
    """The settings that decide how much is drawn, with the defaults filled in."""

    num_draws: int
    max_solves: int
    relative_error: float


class _Plan(NamedTuple):
    draws: int  # in one turn of further shared draws


class _Refined(NamedTuple):
    log_p: float
    error: float
    counts: np.ndarray  # of its solves, and of those that did not converge


class _Shared(NamedTuple):
    """A response's p-values after all its shared draws, of which so many were ``made``."""

    found: PValues
    hits: np.ndarray
    made: int


def _draw_more(null: NullDraws, scores: Scores, hits: np.ndarray, effort: Effort) -> _Shared:
    """While that is cheaper than refining the sets that it would resolve, within their budgets."""
    usual_cost = _QUICK_COST if scores.exact or scores.design.n >= _MANY_ROWS else _SLOW_COST
    aim = effort.relative_error
    cost_alone = min(usual_cost, effort.max_solves * (aim / 0.1) ** 2)
    made = effort.num_draws
    found = PValues.counted(hits, made)
    for turn in itertools.count(1):
        rough = found.relative_error > aim
        plan = _Plan(draws_worth_making(hits[rough], made, aim, cost_alone))
        stored = null.runner.checkpoint.get(f"plan {turn}", _Plan)
        if stored is None and plan.draws:
            null.runner.checkpoint.put(f"plan {turn}", plan)
        more = (plan if stored is None else stored).draws
        if more == 0:
            break
        hits = hits + null.count_hits(more, turn).hits
        made += more
        found = found.replaced(rough, PValues.counted(hits, made))
    return _Shared(found, hits, made)


def _event_of(null: NullDraws, scores: Scores) -> Event:
    """With no set chosen yet. Whatever rests on the design alone is shared between responses."""
    design = scores.design
    problem, dtype = null.runner.problem, null.runner.model.dtype
    noise = cast(Noise.of(null.law, design.vectors), dtype)
    name = ("scene", jax.tree.structure(noise), dtype)
    scene, first = kept_with(problem, name, lambda: (scene_of(problem, noise), noise))
    noise = dataclasses.replace(first, law=noise.law)
    scene = dataclasses.replace(scene, start=null.pivots.centre.astype(dtype))
    return Event(problem, null.runner.penalty, noise, null.pivots, scene)


def _hint(event: Event, null: NullDraws, Q: np.ndarray, index: int, draws: np.ndarray) -> Hint:
    """The statistic is taken for a multiple of a chi, or of the root of an F if sigma is fitted."""
    inner = event.scene.dimension - 1
    width = width_of(event.scene)
    basis = column_basis(event.noise.towards(noise_directions(null.law, Q).T).T)[0][:, :width]
    count = basis.shape[1]
    typical = 2 * gammaincinv(count / 2, 0.5) / np.median(draws[:, index] ** 2)
    within = typical * null.observed[index] ** 2 + 1
    squares = np.array([within, max(inner - count, 1)])
    if null.runner.model.scaled:
        squares *= inner / squares.sum()
    return Hint(np.pad(basis, [(0, 0), (0, width - count)]), squares)


def _tail(event: Event, null: NullDraws, hint: Hint, index: int, hits: int, effort: Effort) -> Tail:
    """It need only add what the set's ``hits`` among the shared draws lack."""
    dtype = event.scene.dtype
    lacking = max(
        effort.relative_error**-2 - hits, min(TUNING.worst_error, 2 * effort.relative_error) ** -2
    )
    goal = Goal(
        key=derive(null.key, Stream.REFINEMENT, index),
        budget=np.asarray(effort.max_solves, np.int32),
        error=np.asarray(0.999 * lacking**-0.5, dtype),
    )
    scene = dataclasses.replace(
        event.scene.at(null.observed[index : index + 1]), hint=cast(hint, dtype)
    )
    return Tail(event._replace(statistic=cast(null.pivots.only(index), dtype), scene=scene), goal)


def _pooled(found: Estimate, hits: int, made: int) -> _Refined:
    """The estimate counts as the bootstrap that would have its error, beside the shared draws.

    One that is in doubt counts for no more than its error can be trusted.
    """
    error = float(found.relative_error[0])
    if found.doubt not in (Doubt.NONE, Doubt.IMPRECISE):
        error = max(error, 2 * TUNING.worst_error)
    counts = np.array([found.num_solves, found.unconverged])
    if error == np.inf:
        return _Refined(0.0, np.inf, counts)
    worth = error**-2
    log_draws = np.logaddexp(np.log(made), np.log(worth) - float(found.log_p[0]))
    return _Refined(float(np.log(hits + worth) - log_draws), (hits + worth) ** -0.5, counts)


def refine(
    nulls: Sequence[NullDraws],
    counts: Sequence[Counts],
    scores: Scores,
    effort: Effort,
    progress: bool,
) -> list[PValues]:
    """Bring each p-value of each response to the error asked for, or warn."""
    aim = effort.relative_error
    shared = [
        _draw_more(null, scores, own.hits, effort) for null, own in zip(nulls, counts, strict=True)
    ]
    refined: dict[tuple[int, int], _Refined | None] = {}  # by response and set
    tails = {}
    for response, null in enumerate(nulls):
        rough = np.flatnonzero(shared[response].found.relative_error > aim).tolist()
        event = _event_of(null, scores) if rough else None
        for index in rough:
            refined[response, index] = null.runner.checkpoint.get(f"set{index}", _Refined)
            if event is not None and refined[response, index] is None:
                hint = _hint(event, null, scores.items[index].Q, index, counts[response].draws)
                hits = shared[response].hits[index]
                tails[response, index] = _tail(event, null, hint, index, hits, effort)

    if tails:
        slots = [Slot(nulls[own].runner.checkpoint, f"set{index}/tail") for own, index in tails]
        shape = shape_for(nulls[0].runner.problem.plan, effort.max_solves, aim)
        with progress_bar(progress, " solves", stage=f"refining {len(tails):,} p-values") as bar:
            estimates = estimate_all(list(tails.values()), slots, shape, bar)
        for (response, index), estimate in zip(tails, estimates, strict=True):
            record = _pooled(estimate, shared[response].hits[index], shared[response].made)
            nulls[response].runner.checkpoint.put(f"set{index}", record)
            refined[response, index] = record

    missed = []
    for (response, index), own in refined.items():
        assert own is not None
        found = shared[response].found
        nulls[response].runner.solves += int(own.counts[0])
        if own.error < min(found.relative_error[index], _WORST_ERROR):
            found.log_p[index], found.relative_error[index] = own.log_p, own.error
            found.bound[index] = False
        missed += [index] * int(found.relative_error[index] > aim)
    if missed:
        labels = list(scores.sets)
        warn(
            f"The p-value of {listing(labels[index] for index in sorted(set(missed)))} did not "
            f"reach a relative error of {aim:.0%}. Raise {option('max_solves')}."
        )
    return [own.found for own in shared]
