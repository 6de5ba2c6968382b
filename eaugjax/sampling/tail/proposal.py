"""Importance sampling from a given proposal: the paper's Algorithm 2.

At the target's own lam the Jacobians cancel, and a weight is a ratio of two densities of the drawn
response, exact whatever the solver's tolerance. At another lam they are computed.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from eaugjax._arrays import dot, in_float64
from eaugjax._errors import InputError
from eaugjax.geometry.jacobian import log_jacobian_at, unique_at
from eaugjax.geometry.kkt import at_points
from eaugjax.geometry.space import Space, design_basis, space_of
from eaugjax.sampling.checkpoint import State
from eaugjax.sampling.density import NOT_UNIQUE
from eaugjax.sampling.laws import Law, NoDensity
from eaugjax.sampling.runner import Runner, draw_responses
from eaugjax.sampling.tail.estimate import Estimate, add_draws, no_draws, plain_average
from eaugjax.sampling.tail.event import reaches
from eaugjax.solver.model import BlockLasso


def _measure(shared: tuple, rows: tuple) -> tuple:
    (problem, penalty, (statistic, whole)), (solution, y, *_) = shared, rows
    fit = problem.fit(solution, penalty)
    return statistic(problem, penalty, solution), (fit.beta, fit.subgradient) if whole else y


@eqx.filter_jit
def _log_ratios(law: Law, proposal: Law, basis: Array | None, y: Array) -> Array:
    return jax.vmap(lambda y: law._log_density(y, basis) - proposal._log_density(y, basis))(y)


def _log_ratio_across(space: Space, b: Array, s: Array, extra: tuple) -> tuple[Array, Array]:
    def log_density(law: Law, space: Space) -> Array:
        y = dot(space.basis, space.response(b, s))
        return law._log_density(y, space.basis) + log_jacobian_at(space, b, s, None)[0]

    law, proposal, lam = extra
    other = eqx.tree_at(lambda space: space.lam, space, lam)
    return log_density(law, space) - log_density(proposal, other), unique_at(space, b, s)


def _weigher(model: BlockLasso, law: Law, proposal: Law, lam: Any) -> Callable[[Any], np.ndarray]:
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
    # Noise outside the columns of X adds variance to the weights and nothing to a fixed-lam fit.
    basis = None if model.scaled else design_basis(model)[0]
    probe = np.zeros((1, model.X.shape[0]))
    try:
        in_float64(_log_ratios, law, proposal, basis, probe)
    except NoDensity:
        basis = None
        in_float64(_log_ratios, law, proposal, basis, probe)
    return lambda y: np.asarray(in_float64(_log_ratios, law, proposal, basis, y))


def weigh(
    runner: Runner,
    model: BlockLasso,
    laws: tuple[Law, Law],
    lam: Any,
    statistic: Callable,
    threshold: float,
    total: int,
    key: np.ndarray,
) -> State:
    """Sums of the weights inside the event and outside it.

    ``runner`` solves at the proposal's lam; ``laws`` are the target and the proposal.
    """
    weigher = _weigher(model, *laws, lam)

    def update(state: State, kept: tuple, first: int) -> State:
        count, inside = len(kept[0]), reaches(kept[0], threshold)
        whole = np.minimum(np.arange(runner.size), count - 1)  # one shape, so one compilation
        log_weights = weigher(jax.tree.map(lambda x: x[whole], kept[1]))[:count]
        if not (log_weights < np.inf).all():
            raise InputError(
                "The proposal's density is zero or NaN at its own draws. Check the law."
            )
        rest = add_draws({**no_draws(), "sums": state["rest"]}, log_weights[~inside], count)
        return {**add_draws(state, log_weights[inside], count), "rest": rest["sums"]}

    job = runner.job(draw_responses, (laws[1], key), _measure, (statistic, lam is not None))
    return runner.stream(
        job, total, "importance sampling", update, {**no_draws(), "rest": no_draws()["sums"]}
    )


def average(state: State, self_normalised: bool) -> Estimate:
    """The estimate from the sums of ``weigh``."""
    found = plain_average(state, "given proposal")
    if not self_normalised or found.effective_draws == 0:
        return found
    first, second = np.logaddexp(state["sums"], state["rest"])
    log_p = state["sums"][0] - first
    # The delta method. The estimate is only as good as its denominator.
    variance = math.expm1(log_p) ** 2 / found.effective_draws + math.exp(
        state["rest"][1] - 2 * first
    )
    effective = min(found.effective_draws, math.exp(2 * first - second))
    return Estimate(
        log_p, math.sqrt(variance), effective, "given proposal, self-normalised", found.log_weights
    )
