"""Importance sampling from a given proposal: the paper's Algorithm 2.

At the target's own lam the Jacobians cancel, and a weight is a ratio of two densities of the drawn
response, exact whatever the solver's tolerance. At another lam they are computed.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from eaugjax._base.compiling import open_jit
from eaugjax._base.errors import InputError
from eaugjax._base.precision import AnyArray, dot, in_float64
from eaugjax._base.streams import derive
from eaugjax.geometry.jacobian import log_jacobian_at, unique_at
from eaugjax.geometry.kkt import at_points
from eaugjax.geometry.space import Space, design_basis, space_of
from eaugjax.laws.families import Gaussian
from eaugjax.laws.law import Law, NoDensity
from eaugjax.runtime.checkpoint import Checkpoint
from eaugjax.runtime.jobs import Context, Solved
from eaugjax.runtime.runner import Runner
from eaugjax.sampling.density import NOT_UNIQUE
from eaugjax.sampling.draws import Source, draw_responses, log_ratios
from eaugjax.sampling.statistic import OfFit, reads
from eaugjax.sampling.tail.event import least_reaching
from eaugjax.sampling.tail.result import NAN_STATISTIC, TailResult
from eaugjax.sampling.tail.weights import Average, TailDraws, WeightSums, gathered, pareto_shape
from eaugjax.solver.model import BlockLasso, with_lam
from eaugjax.solver.rounds import MOST_UNCONVERGED

_LARGEST_KEPT = 1024  # weights, for judging their tail
_LEAST_EFFECTIVE = 100  # draws behind an estimate; fewer hide their own error


class Given(NamedTuple):
    """A bound proposal, the lam at which to solve its draws if not the model's, and how to draw."""

    proposal: Law
    lam: AnyArray
    self_normalised: bool
    num_draws: int
    key: np.ndarray


def reaches(values: np.ndarray, threshold: float) -> np.ndarray:
    """``values >= threshold``, with ties."""
    if values.dtype.kind != "f":
        return values >= threshold
    if np.isnan(values).any():
        raise InputError(NAN_STATISTIC)
    return values.astype(float) >= least_reaching(threshold, values.dtype)


class _Wanted(NamedTuple):
    statistic: OfFit
    own_penalty: AnyArray  # the model's ``lam * w``, if the draws are solved at another lam


class _Weighed(NamedTuple):
    """``WeightSums`` inside the event, with the sums outside it."""

    count: int  # type: ignore[assignment]
    sums: np.ndarray
    shown: np.ndarray
    rest: np.ndarray
    hits: int = 0
    largest: np.ndarray = np.zeros(0)  # log-weights inside the event, in rising order
    largest_of_all: np.ndarray = np.zeros(0)

    @property
    def inside(self) -> WeightSums:
        return WeightSums(self.count, self.sums, self.shown)


def _largest(*log_weights: np.ndarray) -> np.ndarray:
    return np.sort(np.concatenate(log_weights))[-_LARGEST_KEPT:]


def _measure(context: Context, solved: Solved) -> tuple[Array, PyTree]:
    problem, penalty, wanted = context
    if wanted.own_penalty is None:
        return wanted.statistic(problem, penalty, solved.solution), solved.y
    fit = problem.fit(solved.solution, penalty)
    fit = dataclasses.replace(fit, penalty=jnp.broadcast_to(wanted.own_penalty, fit.active.shape))
    return jax.vmap(wanted.statistic.function)(fit), (fit.beta, fit.subgradient)


_log_ratios = open_jit(log_ratios)


def _log_ratio_across(space: Space, b: Array, s: Array, extra: tuple) -> tuple[Array, Array]:
    def log_density(law: Law, space: Space) -> Array:
        y = dot(space.basis, space.response(b, s))
        return law.response_log_density(y, space.basis) + log_jacobian_at(space, b, s, None)[0]

    law, proposal, lam = extra
    other = eqx.tree_at(lambda space: space.lam, space, lam)
    return log_density(law, space) - log_density(proposal, other), unique_at(space, b, s)


def _weighed_basis(model: BlockLasso, law: Law, proposal: Law, reads_y: bool) -> np.ndarray | None:
    """Noise outside the columns of X adds variance to the weights, and nothing to a plain fit."""
    basis = None if model.scaled or reads_y else design_basis(model)[0]
    probe = np.zeros((1, model.X.shape[0]))
    try:
        in_float64(_log_ratios, law, proposal, basis, probe)
    except NoDensity:
        in_float64(_log_ratios, law, proposal, None, probe)
        return None
    return basis


def _weigher(
    model: BlockLasso, law: Law, proposal: Law, lam: AnyArray, basis: np.ndarray | None
) -> Callable[[PyTree], np.ndarray]:
    """The function from what a batch keeps to its float64 log-weights."""
    if lam is not None:
        space_of(model)

        def across(points: tuple) -> np.ndarray:
            values, unique = at_points(
                _log_ratio_across, model, *points, extra=(law, proposal, lam)
            )  # type: ignore[misc]
            if not np.all(unique):
                raise InputError(NOT_UNIQUE + " Or leave proposal_lam out.")
            return np.asarray(values)

        return across
    return lambda y: np.asarray(in_float64(_log_ratios, law, proposal, basis, y))


def _as_whole_responses(
    law: Law, proposal: Law, basis: np.ndarray | None, y: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Responses with the same fits, and log-weights that give them the law in every direction.

    The estimate's own weights may leave out the noise beyond the columns of X. For a Gaussian law
    that noise is independent of the rest, and is drawn afresh.
    """
    if basis is None or type(law) is not Gaussian:
        return y, np.asarray(in_float64(_log_ratios, law, proposal, None, y))
    fresh = np.asarray(law.mean) + np.asarray(law.sigma) * rng.standard_normal(y.shape)
    y = fresh + (y - fresh) @ basis @ basis.T
    return y, np.asarray(in_float64(_log_ratios, law, proposal, basis, y))


def _weigh(
    runner: Runner,
    model: BlockLasso,
    law: Law,
    given: Given,
    event: tuple[Callable, float],
    keep: Callable[[TailDraws], None] | None,
) -> _Weighed:
    """Sum the weights of all the draws. ``keep`` is given each batch's responses in the event."""
    proposal, lam, _, total, key = given
    statistic, threshold = event
    reads_y = reads(statistic, model, "y")
    if reads_y and lam is not None:
        raise InputError("A statistic that uses fit.y cannot have a proposal_lam.")
    basis = _weighed_basis(model, law, proposal, reads_y)
    weigher = _weigher(model, law, proposal, lam, basis)
    rng = np.random.default_rng(derive(key, 0))

    def update(state: _Weighed, kept: tuple[np.ndarray, PyTree], first: int) -> _Weighed:
        values, points = kept
        count = len(values)
        whole = np.minimum(np.arange(runner.size), count - 1)  # one shape, so one compilation
        points = jax.tree.map(lambda x: x[whole], points)
        log_weights = weigher(points)[:count]
        if not (log_weights < np.inf).all():
            raise InputError(
                "The proposal's density is zero or NaN at its own draws. Check the law."
            )
        hit = reaches(values, threshold)
        if keep is not None:
            y, of_all = _as_whole_responses(law, proposal, basis, points, rng)
            keep(TailDraws.independent(y[:count][hit], of_all[:count][hit]))
        outside = WeightSums(sums=state.rest).plus(log_weights[~hit], count)
        return _Weighed(
            *state.inside.plus(log_weights[hit], count),
            rest=outside.sums,
            hits=state.hits + int(hit.sum()),
            largest=_largest(state.largest, log_weights[hit]),
            largest_of_all=_largest(state.largest_of_all, log_weights),
        )

    wanted = _Wanted(
        OfFit(statistic), None if lam is None else np.asarray(model.lam * model.weights)
    )
    job = runner.job(draw_responses, Source(proposal, key), _measure, wanted)
    nothing = _Weighed(*WeightSums(), rest=WeightSums().sums)
    return runner.stream(job, total, "importance sampling", update, nothing)


def _log_bound(state: _Weighed) -> float:
    """Of an event that no draw reached.

    It may hold as much as the heaviest draw stands for, and all of the law that the draws miss.
    """
    unseen = -math.expm1(min(state.rest[0] - math.log(state.count), 0))
    heaviest = math.exp(min(state.largest_of_all[-1] - math.log(state.count + 1), 0))
    return math.log(unseen + heaviest)


def _average(state: _Weighed, self_normalised: bool) -> Average:
    if state.sums[0] == -math.inf:
        return Average(_log_bound(state), math.inf, 0.0)
    found = state.inside.average()
    if not self_normalised:
        return found
    first, second = np.logaddexp(state.sums, state.rest)
    log_p = state.sums[0] - first
    # The delta method. The estimate is only as good as its denominator.
    variance = math.expm1(log_p) ** 2 / found.effective_draws + math.exp(state.rest[1] - 2 * first)
    return Average(
        log_p, math.sqrt(variance), min(found.effective_draws, math.exp(2 * first - second))
    )


def _doubt(state: _Weighed, found: Average, self_normalised: bool) -> str:
    if found.effective_draws == 0:
        return (
            "No draw reached the event, so there are no effective draws, and this is only a rough "
            "upper bound. Move the proposal towards the event, or pass proposal=None."
        )
    if found.effective_draws < _LEAST_EFFECTIVE:
        return (
            f"The estimate rests on {found.effective_draws:.1f} effective draws, and may be wrong "
            "by far more than its error says. Raise num_draws, or pass proposal=None."
        )
    shape = pareto_shape(state.largest, state.hits)
    if self_normalised:
        shape = max(shape, pareto_shape(state.largest_of_all, state.count))
    # Beyond this shape, so many draws are too few (Vehtari et al. 2024).
    if shape > min(1 - 1 / math.log10(state.count), 0.7):
        return (
            f"The weights have a heavy tail (Pareto k {shape:.2f}), so the estimate may be wrong "
            "by far more than its error says. Widen the proposal, or pass proposal=None."
        )
    return ""


def from_proposal(
    model: BlockLasso,
    law: Law,
    given: Given,
    statistic: Callable,
    threshold: float,
    checkpoint: Checkpoint,
    progress: bool,
    keeps_draws: bool,
) -> tuple[TailResult, TailDraws | None]:
    """The result, and its responses in the event if it ``keeps_draws``."""
    draws: TailDraws | None = None

    def keep(new: TailDraws) -> None:
        nonlocal draws
        draws = gathered(draws, new)

    solved = model if given.lam is None else with_lam(model, given.lam)
    with Runner(solved, progress, checkpoint) as runner:
        sums = _weigh(
            runner, model, law, given, (statistic, threshold), keep if keeps_draws else None
        )
    found = _average(sums, given.self_normalised)
    message = _doubt(sums, found, given.self_normalised)
    if not message and runner.unconverged > MOST_UNCONVERGED * runner.solves:
        message = f"{runner.unconverged:,} solves did not converge. Raise the model's max_steps."
    result = TailResult.of(
        found.log_p,
        message,
        relative_error=found.relative_error,
        effective_draws=found.effective_draws,
        num_solves=runner.solves,
        threshold=threshold,
        method="given proposal" + ", self-normalised" * given.self_normalised,
        log_weights=sums.shown,
    )
    return result, draws
