"""Estimating again the p-values that the shared bootstrap leaves too rough."""

import functools
from typing import NamedTuple

import numpy as np

from eaugjax._base.errors import listing, warn
from eaugjax._base.linalg import column_basis
from eaugjax._base.streams import Stream, derive
from eaugjax.inference.debiased.errors import noise_directions
from eaugjax.inference.debiased.scores import Scores
from eaugjax.inference.debiased.shared_bootstrap import NullDraws, PValues
from eaugjax.sampling.tail.adaptive import adapt
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.survey import KnownDirections

_SHARED_TURNS = 4
_MARGIN = 1.15  # on the draws that a set is expected to need
# Solves to refine one set, times the squared error. It is quick where the statistic is nearly a
# chi, as it is with many rows.
_QUICK_COST = 30
_SLOW_COST = 800
_MANY_ROWS = 400
_WORST_ERROR = 0.5  # a refinement that ends above this is no better than the bound


class Effort(NamedTuple):
    """The settings that decide how much is drawn, with the defaults filled in."""

    num_draws: int
    max_solves: int
    relative_error: float


class _Refined(NamedTuple):
    log_p: float
    error: float


def _draws_worth_making(scores: Scores, hits: np.ndarray, made: int, effort: Effort) -> int:
    """How many more shared draws are cheaper than refining the sets that they would resolve.

    The draws are paid for from the budgets of those sets.
    """
    quick = scores.exact or scores.design.n >= _MANY_ROWS
    each = (_QUICK_COST if quick else _SLOW_COST) / effort.relative_error**2
    needed = np.sort(made * (_MARGIN / effort.relative_error**2 / hits[hits >= 2] - 1))
    options = np.append(0, needed)
    resolved = np.arange(len(options))
    spent = made - effort.num_draws
    affordable = (spent + options <= effort.max_solves * resolved) | (resolved == 0)
    return int(options[np.argmin(np.where(affordable, options - each * resolved, np.inf))])


def _draw_more(null: NullDraws, scores: Scores, hits: np.ndarray, effort: Effort) -> PValues:
    made = effort.num_draws
    found = PValues.counted(hits, made)
    for turn in range(1, _SHARED_TURNS + 1):
        rough = found.relative_error > effort.relative_error
        more = _draws_worth_making(scores, hits[rough], made, effort)
        if more == 0:
            break
        hits = hits + null.count_hits(more, turn).hits
        made += more
        found = found.replaced(rough, PValues.counted(hits, made))
    return found


def _refine_one(
    null: NullDraws, scores: Scores, index: int, metric: np.ndarray, effort: Effort
) -> _Refined:
    pivots = null.pivots
    event = Event(
        null.runner,
        null.law,
        pivots.only(index),
        null.observed[index],
        key=derive(null.key, Stream.REFINEMENT, index),
        budget=effort.max_solves,
        name=f"set{index}",
        uses_residual=pivots.sigma is None,
        start=pivots.centre[None],
    )
    known = None
    basis = noise_directions(null.law, column_basis(scores.items[index].Q)[0])
    if basis is not None:
        known = KnownDirections(
            basis=basis,
            factor=max(null.observed[index] ** 2 / np.sum(metric**2), 1),
            ratio=pivots.sigma is None,
            columns=pivots.columns,
            rough=not scores.exact,
        )
    found = adapt(event, effort.relative_error, known).estimate
    return _Refined(min(found.log_p, 0.0), found.relative_error)


def refine(
    null: NullDraws, scores: Scores, metrics: list[np.ndarray], hits: np.ndarray, effort: Effort
) -> PValues:
    """Bring each p-value to the error asked for, or warn."""
    found = _draw_more(null, scores, hits, effort)
    rough = np.flatnonzero(found.relative_error > effort.relative_error).tolist()
    for done, index in enumerate(rough, 1):
        null.runner.announce(f"refining {done} of {len(rough)}")
        compute = functools.partial(_refine_one, null, scores, index, metrics[index], effort)
        refined = null.runner.once(f"set{index}", _Refined, compute)
        if refined.error < min(found.relative_error[index], _WORST_ERROR):
            found.log_p[index] = refined.log_p
            found.relative_error[index] = refined.error
            found.bound[index] = False
    labels = list(scores.sets)
    missed = [
        labels[index] for index in np.flatnonzero(found.relative_error > effort.relative_error)
    ]
    if missed:
        warn(
            f"The p-value of {listing(missed)} did not reach a relative error "
            f"of {effort.relative_error:.0%}. Raise max_solves."
        )
    return found
