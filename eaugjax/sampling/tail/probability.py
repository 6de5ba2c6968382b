"""``tail_probability`` and its result."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from eaugjax._arrays import Seed, as_array, key_data, positive, probability, whole
from eaugjax._display import format_p
from eaugjax._errors import InputError, warn
from eaugjax.sampling.checkpoint import Checkpoint
from eaugjax.sampling.laws import Law, bind
from eaugjax.sampling.runner import Runner, describe_model
from eaugjax.sampling.statistic import OfFit, fingerprint, output_of
from eaugjax.sampling.tail.adaptive import adapt
from eaugjax.sampling.tail.estimate import Estimate
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.proposal import average, weigh
from eaugjax.solver.model import BlockLasso, with_lam
from eaugjax.solver.problem import Fit

DEFAULT_ERROR, DEFAULT_BUDGET = 0.1, 1_000_000
_LEAST_EFFECTIVE = 100  # draws behind a given proposal's estimate; fewer hide their own error


def from_log(log_p: Any) -> Any:
    """A probability that is never 0: where it underflows, the smallest positive float."""
    with np.errstate(under="ignore"):
        return np.maximum(np.exp(log_p), math.ulp(0.0))


@dataclasses.dataclass(frozen=True)
class TailResult:
    """An estimate of ``P(statistic >= threshold)``.

    Attributes:
        p_value: the estimate. It is never 0; below 1e-308, read ``log10_p``.
        log10_p: its logarithm, always finite.
        relative_error: the Monte Carlo standard error over the estimate. It is infinite if the
            event was never reached, and the estimate is then no more than a rough upper bound.
        reliable: whether the estimate and its error can be trusted. If not, see ``message``.
        effective_draws: how many independent draws from the tail the estimate is worth.
        num_solves: the solves used, those for adaptation included.
        log_weights: of the first draws in the tail, or of the independent annealing runs.
    """

    p_value: float
    log10_p: float
    relative_error: float
    reliable: bool
    effective_draws: float
    num_solves: int
    threshold: float
    method: str
    message: str
    log_weights: np.ndarray = dataclasses.field(repr=False, compare=False)

    def __str__(self) -> str:
        value = format_p(self.log10_p)
        verdict = "" if self.reliable else f"\nNot reliable. {self.message}"
        return (
            f"P(statistic >= {self.threshold:.6g}) = {value}, relative error "
            f"{self.relative_error:.1%} ({self.method}, {self.num_solves:,} solves){verdict}"
        )


def _shortfall(found: Estimate, target: float, event: Event) -> str:
    if found.relative_error == math.inf:
        remedy = "Check that the statistic can reach it, or raise num_draws."
        if event.dimension == 0:
            remedy = "Give the law a noise_from_normal method, or pass a proposal."
        return (
            "The threshold was not reached within the budget, so this is "
            f"only a rough upper bound. {remedy}"
        )
    if found.relative_error > target:
        needed = event.budget * min(found.relative_error / target, 10) ** 2 * 1.5
        return (
            f"The relative error is {found.relative_error:.0%}, above the {target:.0%} asked for. "
            f"Raise num_draws to about {float(f'{needed:.1g}'):,.0f} or more."
        )
    return ""


def tail_probability(
    model: BlockLasso,
    law: Law,
    statistic: Callable[[Fit], Any],
    threshold: float,
    *,
    proposal: Law | None = None,
    num_draws: int | None = None,
    seed: Seed = 0,
    relative_error: float | None = None,
    proposal_lam: float | None = None,
    self_normalised: bool = False,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> TailResult:
    """Estimate ``P(statistic(fit) >= threshold)`` when the response follows ``law``.

    Args:
        model: the block Lasso to solve.
        law: the law of the response.
        statistic: any JAX function from one fit to a scalar. It need not have a gradient.
        threshold: the observed value.
        proposal: a law or mixture with which to run the paper's Algorithm 2. By default the
            method adapts to the event.
        num_draws: with a proposal, how many draws (100,000). Without, the budget in solves
            (1,000,000); one that is given is spent whole unless ``relative_error`` is given too.
        seed: an integer or a JAX key.
        relative_error: the error at which the default method stops and counts as reliable (0.1).
        proposal_lam: solve the proposal's draws at this lam. Weights then need Jacobians.
        self_normalised: with a proposal, divide by the sum of the weights, not by their number.
        checkpoint: a file in which to save the work, and from which to resume it.
        progress: show a progress bar on long work.
    """
    runner = Runner(model, progress)
    bound, key = bind(law, model.X), key_data(seed)
    threshold = float(as_array(threshold, "threshold", (0,)))
    target = (
        DEFAULT_ERROR if relative_error is None else probability(relative_error, "relative_error")
    )
    default = DEFAULT_BUDGET if proposal is None else 100_000
    total = default if num_draws is None else whole(num_draws, "num_draws")
    shape = output_of(statistic, model, "statistic")
    if not isinstance(shape, jax.ShapeDtypeStruct) or shape.shape:
        raise InputError(f"statistic must return one number for one fit, not {shape}.")
    if proposal is None and (proposal_lam is not None or self_normalised):
        raise InputError(
            "proposal_lam and self_normalised need a proposal. It may be the law itself."
        )
    if proposal is not None and relative_error is not None:
        raise InputError("A given proposal makes num_draws draws. Leave relative_error out.")
    source = None if proposal is None else bind(proposal, model.X, "proposal")
    lam = None if proposal_lam is None else positive(proposal_lam, "proposal_lam")

    def describe() -> dict:
        return {
            "function": "tail_probability",
            **describe_model(model),
            "law": (type(law), bound),
            "statistic": fingerprint(statistic, model),
            "threshold": threshold,
            "proposal": (type(proposal), source, lam, self_normalised),
            "num_draws": num_draws,
            "relative_error": relative_error,
            "seed": key,
        }

    runner = runner if lam is None else Runner(with_lam(model, lam), progress)
    runner.checkpoint = Checkpoint(checkpoint, describe)
    with runner:
        if source is None:
            runner.announce("tail probability")
            event = Event(runner, bound, OfFit(statistic), threshold, key, total, "tail")
            found = adapt(
                event, 0.0 if num_draws is not None and relative_error is None else target
            )
            message = _shortfall(found, target, event)
        else:
            laws = (bound, source)
            sums = weigh(runner, model, laws, lam, OfFit(statistic), threshold, total, key)
            found = average(sums, self_normalised)
            message = (
                f"The estimate rests on {found.effective_draws:.1f} effective "
                "draws, and may be wrong "
                "by far more than its error says. Raise num_draws, or pass proposal=None."
            ) * (found.effective_draws < _LEAST_EFFECTIVE)
    if message:
        warn(message)
    elif runner.unconverged > 0.01 * runner.solves:
        message = f"{runner.unconverged:,} solves did not converge. Raise the model's max_steps."
    log_p = min(float(found.log_p), 0.0)
    return TailResult(
        p_value=float(from_log(log_p)),
        log10_p=log_p / math.log(10),
        relative_error=float(found.relative_error),
        reliable=not message,
        effective_draws=float(found.effective_draws),
        num_solves=runner.solves,
        threshold=threshold,
        method=found.method,
        message=message,
        log_weights=found.log_weights,
    )
