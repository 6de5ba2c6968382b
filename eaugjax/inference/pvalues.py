"""From a response to p-values: the fit, the shared bootstrap and the refinement of small ones."""

import dataclasses

import numpy as np

from eaugjax._arrays import derive
from eaugjax._errors import listing, warn
from eaugjax.geometry.space import column_basis
from eaugjax.inference.errors import error_law, noise_directions, outlier_prone
from eaugjax.inference.hypotheses import Scores
from eaugjax.inference.pivots import Pivots, build_pivots, metric
from eaugjax.inference.settings import Settings
from eaugjax.inference.tuning import COLLAPSED, Tuned, tune
from eaugjax.sampling.checkpoint import Checkpoint, State
from eaugjax.sampling.laws import Law
from eaugjax.sampling.runner import Runner, draw_responses
from eaugjax.sampling.statistic import measure
from eaugjax.sampling.tail.adaptive import Hint, adapt
from eaugjax.sampling.tail.event import Event

_KEPT_DRAWS = 20_000  # for quantiles and the family-wise adjustment; counts use all the draws
_OUTLIERS = "few rows carry the test and the residuals have heavy tails; set errors to t"


@dataclasses.dataclass(frozen=True)
class Outcome:
    """One response's tests. Estimates and sigma are in units of ``scale``."""

    scores: Scores
    settings: Settings
    y: np.ndarray
    scale: float
    fit: Tuned
    estimates: list[np.ndarray]  # of each set's ``seen @ beta``
    metrics: list[np.ndarray]
    statistic: np.ndarray
    draws: np.ndarray
    log_p: np.ndarray
    relative_error: np.ndarray
    notes: list[str]
    num_solves: int


def _shared(
    runner: Runner,
    law: Law,
    pivots: Pivots,
    observed: np.ndarray,
    total: int,
    key: np.ndarray,
    turn: int,
) -> State:
    """A bootstrap for all sets. Turn 0 is the main one, and later turns only count."""

    def update(state: State, values: np.ndarray, first: int) -> State:
        kept = state["draws"]
        if turn == 0 and first < _KEPT_DRAWS:
            kept = np.concatenate([kept, values[: _KEPT_DRAWS - first]])
        return {"hits": state["hits"] + np.sum(values >= observed[None], axis=0), "draws": kept}

    start = {
        "hits": np.zeros(len(observed), int),
        "draws": np.zeros((0, len(observed)), np.float32),
    }
    job = runner.job(
        draw_responses, (law, derive(key, 2, turn) if turn else derive(key, 0)), measure, pivots
    )
    return runner.stream(job, total, f"more draws/{turn}" if turn else "bootstrap", update, start)


def _counted(hits: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """Log p-values and their relative errors."""
    return np.log((hits + 1) / (draws + 1)), np.sqrt((draws - hits) / draws / np.maximum(hits, 1))


def _draws_worth_making(scores: Scores, hits: np.ndarray, made: int, settings: Settings) -> int:
    """How many more shared draws are cheaper than refining the sets that they would resolve.

    Refining one set is quick where its statistic is nearly a chi, as it is with many rows. The
    draws are paid for from the budgets of those sets.
    """
    target, spent = settings.relative_error, made - (settings.num_draws or 0)
    each = (30 if scores.exact or scores.design.n >= 400 else 800) / target**2
    needed = np.sort(made * (1.15 / target**2 / hits[hits >= 2] - 1))
    options, resolved = np.append(0, needed), np.arange(len(needed) + 1)
    affordable = (spent + options <= (settings.max_solves or 0) * resolved) | (resolved == 0)
    return int(options[np.argmin(np.where(affordable, options - each * resolved, np.inf))])


def _refine(
    runner: Runner,
    law: Law,
    pivots: Pivots,
    index: int,
    observed: float,
    hint: Hint | None,
    settings: Settings,
) -> State:
    name, key = f"set{index}", derive(settings.key, 1, index)

    def compute() -> State:
        event = Event(
            runner,
            law,
            pivots.only(index),
            observed,
            key,
            settings.max_solves or 0,
            name,
            settings.sigma is None,
        )
        event.start = pivots.centre[None]
        found = adapt(event, settings.relative_error, hint)
        return {"log_p": min(found.log_p, 0.0), "error": found.relative_error}

    return runner.once(name, compute)


def run_tests(scores: Scores, y: np.ndarray, settings: Settings) -> Outcome:
    """Test each of the sets for the response ``y``, given in the user's rows and units."""
    design, count = scores.design, len(scores.items)
    settings = dataclasses.replace(
        settings,
        # More sets leave more p-values to refine, which a larger shared bootstrap spares.
        num_draws=settings.num_draws or int(np.clip(count // 100 * 2000, 2000, 10_000)),
        max_solves=settings.max_solves or int(np.clip(round(4e10 / design.U.size, -3), 4000, 1e6)),
    )
    total, target = settings.num_draws or 0, settings.relative_error
    facts = {
        "function": "group test",
        "y": y,
        "sets": list(scores.sets.values()),
        "scores": scores.method,
    }
    checkpoint = Checkpoint(
        settings.checkpoint, lambda: facts | scores.identity | settings.shaping()
    )

    working, scale = design.response(y)
    fit = tune(design, working, scale, settings.lam, settings.sigma, settings.key, scores.exact)
    estimates = [
        score.Q.T @ fit.residual + score.own @ fit.b[score.working] for score in scores.items
    ]
    metrics = [metric(design, score, settings.statistic) for score in scores.items]
    observed = (
        np.array([np.linalg.norm(M @ x) for M, x in zip(metrics, estimates, strict=True)])
        / fit.sigma
    )
    law = error_law(design, working, fit, settings.errors)
    known = None if settings.sigma is None else np.asarray(fit.sigma)
    columns = design.vectors if design.classical and known is None else None

    with Runner(fit.model, settings.progress, checkpoint) as runner:
        pivots = build_pivots(
            design, scores.items, metrics, runner.problem, fit.centre, known, columns
        )
        shared = _shared(runner, law, pivots, observed, total, settings.key, 0)
        hits, made = shared["hits"], total
        log_p, error = _counted(hits, made)
        unresolved = (error > target) & settings.refine & (fit.sigma >= COLLAPSED)
        for turn in range(1, 5):
            more = _draws_worth_making(scores, hits[unresolved], made, settings)
            if more == 0:
                break
            hits = hits + _shared(runner, law, pivots, observed, more, settings.key, turn)["hits"]
            made += more
            log_p[unresolved], error[unresolved] = _counted(hits[unresolved], made)
            unresolved &= error > target
        bound, todo = hits == 0, np.flatnonzero(unresolved).tolist()
        for done, index in enumerate(todo, 1):
            runner.announce(f"refining {done} of {len(todo)}")
            basis = noise_directions(law, column_basis(scores.items[index].Q)[0])
            factor = max(observed[index] ** 2 / np.sum(metrics[index] ** 2), 1)
            hint = (
                None
                if basis is None
                else Hint(basis, factor, known is None, columns, not scores.exact)
            )
            found = _refine(runner, law, pivots, index, observed[index], hint, settings)
            if found["error"] < min(error[index], 0.5):
                log_p[index], error[index], bound[index] = found["log_p"], found["error"], False

    remedy = "max_solves" if settings.refine else "num_draws"
    notes, labels = [], list(scores.sets)
    small = np.flatnonzero((log_p <= np.log(0.01)) & (settings.errors == "gaussian"))
    prone = small[outlier_prone(design, working, fit, [scores.items[index].Q for index in small])]
    for index in range(count):
        precision = f"Monte Carlo error above {target:.0%}; raise {remedy}" * bool(
            error[index] > target
        )
        precision = (
            f"beyond the draws, so p is an upper bound; raise {remedy}"
            if bound[index]
            else precision
        )
        cautions = (fit.caution, scores.note(index), _OUTLIERS * (index in prone), precision)
        notes.append("; ".join(filter(None, cautions)))
    if missed := [labels[index] for index in todo if error[index] > target]:
        warn(
            f"The p-value of {listing(missed)} did not reach a relative error "
            f"of {target:.0%}. Raise max_solves."
        )
    return Outcome(
        scores,
        settings,
        y,
        scale,
        fit,
        estimates,
        metrics,
        observed,
        shared["draws"],
        log_p,
        error,
        notes,
        runner.solves,
    )
