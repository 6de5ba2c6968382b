"""The test by the de-biased group Lasso: fit, bootstrap, refine, annotate."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from eaugjax._base.errors import warn
from eaugjax._base.options import option
from eaugjax._base.streams import Stream, derive
from eaugjax.inference.data.settings import NORMAL_OR_AUTO, Settings
from eaugjax.inference.debiased.design_notes import design_notes
from eaugjax.inference.debiased.errors import error_law
from eaugjax.inference.debiased.initial import COLLAPSED, InitialFit, excess_density, fit_initially
from eaugjax.inference.debiased.pivots import build_pivots, metric
from eaugjax.inference.debiased.refinement import Effort, refine
from eaugjax.inference.debiased.scores import Scores
from eaugjax.inference.debiased.shared_bootstrap import (
    KEPT_DRAWS,
    Counts,
    NullDraws,
    PValues,
    count_hits_together,
)
from eaugjax.inference.statistics import notes
from eaugjax.inference.statistics.least_squares import f_test
from eaugjax.inference.statistics.notes import Note, Notes
from eaugjax.inference.statistics.protocol import Trait
from eaugjax.inference.statistics.tails import KNOWN_SCALE
from eaugjax.runtime.progress import progress_bar
from eaugjax.runtime.runner import Runner

# More sets leave more p-values to refine, which a larger shared bootstrap spares.
_DRAWS_PER_HUNDRED_SETS = 2000
_DRAWS_RANGE = (2000, 10_000)
_REFINEMENT_WORK = 1.2e11  # solves times entries of the design, for one set
_SOLVES_RANGE = (4000, 1_000_000)


@dataclasses.dataclass(frozen=True)
class Estimates:
    """The de-biased estimates of the sets for one response, in the working units of ``fit``."""

    scores: Scores
    fit: InitialFit
    values: list[np.ndarray]  # of each set's ``seen @ beta``
    metrics: list[np.ndarray]
    statistic: np.ndarray
    cautions: list[Note]  # which concern every set


class Bootstrapped(NamedTuple):
    """``degrees`` are those of sigma if the statistics are exactly F's, and None otherwise."""

    p_values: PValues
    draws: np.ndarray
    num_solves: int
    degrees: float | None = None


class Outcome(NamedTuple):
    estimates: Estimates
    null: Bootstrapped
    notes: list[Notes]


def effort_for(scores: Scores, settings: Settings) -> Effort:
    num_draws = settings.num_draws
    if num_draws is None:
        num_draws = int(np.clip(len(scores.sets) // 100 * _DRAWS_PER_HUNDRED_SETS, *_DRAWS_RANGE))
    max_solves = settings.max_solves
    if max_solves is None:
        max_solves = int(
            np.clip(round(_REFINEMENT_WORK / scores.design.U.size, -3), *_SOLVES_RANGE)
        )
    return Effort(num_draws, max_solves, settings.relative_error)


def estimate(scores: Scores, y: np.ndarray, settings: Settings) -> Estimates:
    """Fit the group Lasso, and de-bias it: ``Q'(residual + X_j b_j)`` for each set j."""
    design = scores.design
    fit = fit_initially(design, y, settings, scores.exact)
    values = [score.Q.T @ fit.residual + score.own @ fit.b[score.working] for score in scores.items]
    metrics = [metric(design, score, settings.statistic) for score in scores.items]
    lengths = [np.linalg.norm(M @ value) for M, value in zip(metrics, values, strict=True)]
    cautions = []
    density = excess_density(design, fit)
    if settings.sigma is None and fit.sigma < COLLAPSED:
        cautions.append(Note(notes.EXACT_FIT))
    elif density is not None:
        cautions.append(Note(notes.TOO_DENSE, density))
    for caution in cautions:
        warn(f"{str(caution).capitalize()}.")
    return Estimates(scores, fit, values, metrics, np.array(lengths) / fit.sigma, cautions)


def null_draws(runner: Runner, estimates: Estimates, settings: Settings) -> NullDraws:
    scores = estimates.scores
    design = scores.design
    fit = estimates.fit
    known = None if settings.sigma is None else np.asarray(fit.sigma)
    columns = design.vectors if design.classical and known is None else None
    pivots = build_pivots(
        design, scores.items, estimates.metrics, runner.problem, fit.centre, known, columns
    )
    law = error_law(design, fit, settings.errors)
    return NullDraws(runner, law, pivots, estimates.statistic, settings.key)


def _in_closed_form(estimates: Estimates, settings: Settings, effort: Effort) -> Bootstrapped:
    """The F test. Only the family-wise adjustment needs draws, and they need no solve."""
    design = estimates.scores.design
    items = estimates.scores.items
    ranks = np.array([score.Q.shape[1] for score in items])
    spare = design.n - len(design.values) if settings.sigma is None else KNOWN_SCALE
    log_p = f_test(estimates.statistic**2, ranks, np.array(spare), spare).log_p
    rng = np.random.default_rng(derive(settings.key, Stream.SHARED_BOOTSTRAP))
    count = min(effort.num_draws, KEPT_DRAWS)
    noise = rng.standard_normal((count, len(design.values)))
    noise /= np.sqrt(rng.chisquare(spare, (count, 1)) / spare)
    draws = [np.linalg.norm(noise @ (design.vectors.T @ score.Q), axis=1) for score in items]
    exact = PValues(log_p, np.zeros(len(items)), np.zeros(len(items), bool))
    return Bootstrapped(exact, np.column_stack(draws), num_solves=0, degrees=spare)


def annotate(estimates: Estimates, p_values: PValues, settings: Settings) -> list[Notes]:
    remedy = option("max_solves" if settings.refine else "num_draws")
    rows = []
    for index, (_, error, bound) in enumerate(zip(*p_values, strict=True)):
        row = estimates.cautions + design_notes(estimates.scores, index)
        if bound:
            row.append(Note(notes.BEYOND_THE_DRAWS, remedy))
        elif error > settings.relative_error:
            row.append(Note(notes.IMPRECISE, f"{settings.relative_error:.0%}; raise {remedy}"))
        rows.append(tuple(row))
    return rows


def _in_one_batch(nulls: list[NullDraws], total: int) -> Iterator[Counts | None]:
    """Small bootstraps share a batch. One that fills it, or has a checkpoint, gets None."""
    size = nulls[0].runner.size // total
    if size < 2 or any(own.runner.checkpoint.path is not None for own in nulls):
        yield from [None] * len(nulls)
        return

    def kind(own: NullDraws) -> tuple:
        leaves, structure = jax.tree.flatten(own.law)
        return id(own.runner.problem), structure, list(map(np.shape, leaves))

    for _, alike in itertools.groupby(nulls, kind):
        while some := list(itertools.islice(alike, size)):
            yield from count_hits_together(some, total) if len(some) > 1 else [None]


def _by_draws(
    estimates: list[Estimates], traits: Sequence[Trait], effort: Effort
) -> list[Bootstrapped]:
    """The responses' bootstraps, and then all their refinements in one batch."""
    settings = traits[0].settings
    with contextlib.ExitStack() as stack:
        nulls = [
            null_draws(
                stack.enter_context(Runner(own.fit.model, False, trait.checkpoint)), own, settings
            )
            for own, trait in zip(estimates, traits, strict=True)
        ]
        total = len(nulls) * effort.num_draws
        with progress_bar(settings.progress, " solves", total, "bootstrap") as bar:
            counts = []
            for null, shared in zip(nulls, _in_one_batch(nulls, effort.num_draws), strict=True):
                null.runner.bar = bar
                counts.append(null.count_hits(effort.num_draws) if shared is None else shared)
        p_values = [PValues.counted(own.hits, effort.num_draws) for own in counts]
        chosen = [
            k for k, own in enumerate(estimates) if settings.refine and own.fit.sigma >= COLLAPSED
        ]
        some = [nulls[k] for k in chosen], [counts[k] for k in chosen]
        refined = refine(*some, estimates[0].scores, effort, settings.progress)
        for k, own in zip(chosen, refined, strict=True):
            p_values[k] = own
    each = zip(p_values, counts, nulls, strict=True)
    return [Bootstrapped(own, shared.draws, null.runner.solves) for own, shared, null in each]


def run_tests(scores: Scores, traits: Sequence[Trait], always_draw: bool = False) -> list[Outcome]:
    """Test each of the sets for responses that have the same settings.

    With ``always_draw``, an F test is bootstrapped too.
    """
    settings = traits[0].settings
    effort = effort_for(scores, settings)
    estimates = [estimate(scores, trait.y, trait.settings) for trait in traits]
    is_f_test = scores.exact and settings.statistic == "wald" and settings.errors in NORMAL_OR_AUTO
    if is_f_test and not always_draw:
        nulls = [_in_closed_form(own, settings, effort) for own in estimates]
    else:
        nulls = _by_draws(estimates, traits, effort)
    return [
        Outcome(own, null, annotate(own, null.p_values, settings))
        for own, null in zip(estimates, nulls, strict=True)
    ]
