"""``tail_probability`` and its result."""

import dataclasses
import math
import os
from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike

from eaugjax._base.checks import as_array, positive, probability, whole
from eaugjax._base.display import format_p, from_log
from eaugjax._base.errors import InputError, warn
from eaugjax._base.precision import in_float64
from eaugjax._base.streams import Seed, TailStream, derive, key_data
from eaugjax.laws.law import Law, bind
from eaugjax.runtime.checkpoint import Checkpoint
from eaugjax.runtime.runner import Runner, describe_model, require_host
from eaugjax.sampling.statistic import OfFit, fingerprint, law_facts, require_scalar
from eaugjax.sampling.tail.adaptive import adapt
from eaugjax.sampling.tail.estimate import Estimate, TailDraws, gathered
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.proposal import average, heaviest_tail, weigh
from eaugjax.sampling.tail.sensitivity import Sensitivity, Tail, sensitivities
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso, with_lam

DEFAULT_ERROR = 0.1
DEFAULT_BUDGET = 1_000_000
_DEFAULT_DRAWS = 100_000  # from a given proposal
MOST_UNCONVERGED = 0.01  # share of the solves, for a result to be reliable
_LEAST_EFFECTIVE = 100  # draws behind a given proposal's estimate; fewer hide their own error
_HEAVIEST_TAIL = 0.7  # Pareto k of its weights, beyond which no practical sample is enough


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
        log_weights: of the first draws in the tail, or of the independent runs.
        gradient: whether the statistic's gradient was "used" or "not needed", or "none" and why.
            Without one, a far tail takes several times the solves.
        sensitivity: if asked for, the derivatives of the natural log of the probability in ``lam``,
            the ``weights``, ``X`` and the ``law``. One that cannot be had is NaN.
        sensitivity_error: their standard errors, in the same form.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.tail_probability(model, ea.Gaussian(), lambda fit: fit.beta[0], 0.1).method
    'bootstrap'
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
    gradient: str = "not needed"
    sensitivity: Sensitivity | None = dataclasses.field(default=None, repr=False, compare=False)
    sensitivity_error: Sensitivity | None = dataclasses.field(
        default=None, repr=False, compare=False
    )

    @classmethod
    def of(
        cls, found: Estimate, threshold: float, num_solves: int, message: str = ""
    ) -> "TailResult":
        """From an estimate, which is reliable unless there is a ``message``."""
        log_p = min(float(found.log_p), 0.0)
        return cls(
            p_value=float(from_log(log_p)),
            log10_p=log_p / math.log(10),
            relative_error=float(found.relative_error),
            reliable=not message,
            effective_draws=float(found.effective_draws),
            num_solves=num_solves,
            threshold=threshold,
            method=found.method,
            message=message,
            log_weights=found.log_weights,
        )

    def __str__(self) -> str:
        value = format_p(self.log10_p)
        error = f"{self.relative_error:.1%}" if self.relative_error < math.inf else "unknown"
        verdict = "" if self.reliable else f"\nNot reliable. {self.message}"
        if self.gradient.startswith("none"):
            verdict += f"\nGradient of the statistic: {self.gradient}"
        return (
            f"P(statistic >= {self.threshold:.6g}) = {value}, relative error "
            f"{error} ({self.method}, {self.num_solves:,} solves){verdict}"
        )


def _shortfall(found: Estimate, target: float, event: Event) -> str:
    if found.relative_error == math.inf:
        remedy = (
            "Check that the statistic can reach it, and that it is a number which grows towards "
            "the event rather than true or false. Or raise num_draws."
        )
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


def _doubt(found: Estimate, shape: float) -> str:
    """Of a given proposal's estimate, whose weights have a tail of this shape."""
    if found.effective_draws < _LEAST_EFFECTIVE:
        return (
            f"The estimate rests on {found.effective_draws:.1f} effective draws, and may be wrong "
            "by far more than its error says. Raise num_draws, or pass proposal=None."
        )
    if shape > _HEAVIEST_TAIL:
        return (
            f"The weights have a heavy tail (Pareto k {shape:.2f}), so the estimate may be wrong "
            "by far more than its error says. Widen the proposal, or pass proposal=None."
        )
    return ""


def _check_sensitivity(
    law: Law, rows: int, proposal: Law | None, proposal_lam: float | None, checkpoint: object
) -> None:
    if proposal_lam is not None or checkpoint is not None:
        raise InputError(
            "sensitivity needs the draws themselves, at the model's own lam. Leave out "
            f"{'checkpoint' if proposal_lam is None else 'proposal_lam'}."
        )
    if proposal is None and law.count_normals() is None:
        raise InputError("sensitivity needs a law with noise_from_normal, or else a proposal.")
    # A law without a density says so now.
    in_float64(lambda law, y: law.response_log_density(y, None), law, np.zeros(rows))


def tail_probability(
    model: BlockLasso,
    law: Law,
    statistic: Callable[[Fit], ArrayLike],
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
    sensitivity: bool = False,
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
        sensitivity: also estimate the derivatives of the log of the probability. The law needs a
            density. The statistic is held fixed as a function of the fit.

    Returns:
        The estimate, with its error and whether it is reliable.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> tail = ea.tail_probability(model, ea.Gaussian(), lambda fit: fit.beta[0], 2.5)
    >>> round(tail.log10_p), tail.reliable  # that of a normal beyond 6
    (-9, True)
    """
    require_host(law, proposal, threshold, seed)
    runner = Runner(model, progress, searching=proposal is None)
    bound = bind(law, model.X)
    key = key_data(seed)
    if np.ndim(threshold) == 1:
        raise InputError("threshold must be one number. For several, call tail_probabilities.")
    threshold = float(as_array(threshold, "threshold", (0,)))
    target = DEFAULT_ERROR
    if relative_error is not None:
        target = probability(relative_error, "relative_error")
    total = DEFAULT_BUDGET if proposal is None else _DEFAULT_DRAWS
    if num_draws is not None:
        total = whole(num_draws, "num_draws")
    require_scalar(statistic, model)
    if proposal is None and (proposal_lam is not None or self_normalised):
        raise InputError(
            "proposal_lam and self_normalised need a proposal. It may be the law itself."
        )
    if proposal is not None and relative_error is not None:
        raise InputError("A given proposal makes num_draws draws. Leave relative_error out.")
    if sensitivity:
        _check_sensitivity(bound, len(model.X), proposal, proposal_lam, checkpoint)
    source = None if proposal is None else bind(proposal, model.X, "proposal")
    lam = None if proposal_lam is None else positive(proposal_lam, "proposal_lam")

    def describe(version: int) -> dict[str, object]:
        return {
            "function": "tail_probability",
            **describe_model(model),
            "law": law_facts(law, bound, version),
            "statistic": fingerprint(statistic, model, version),
            "threshold": threshold,
            "proposal": (law_facts(proposal, source, version), lam, self_normalised),
            "num_draws": num_draws,
            "relative_error": relative_error,
            "seed": key,
        }

    if lam is not None:
        runner = Runner(with_lam(model, lam), progress)
    runner.checkpoint = Checkpoint(checkpoint, describe)
    of_fit = OfFit(statistic)
    rng = np.random.default_rng(derive(key, TailStream.SENSITIVITY))
    draws: TailDraws | None = None

    def keep(new: TailDraws) -> None:
        nonlocal draws
        draws = gathered(draws, new)

    with runner:
        if source is None:
            runner.announce("tail probability")
            event = Event(
                runner,
                bound,
                of_fit,
                threshold,
                key=key,
                budget=total,
                name="tail",
                keeps_draws=sensitivity,
            )
            spends_all = num_draws is not None and relative_error is None
            found, gradient = adapt(event, 0.0 if spends_all else target)
            message = _shortfall(found, target, event)
            draws = found.draws
            if draws is not None:
                draws = draws._replace(points=event.responses(draws.points, rng))
        else:
            sums = weigh(
                runner,
                model,
                law=bound,
                proposal=source,
                lam=lam,
                statistic=of_fit,
                threshold=threshold,
                total=total,
                key=key,
                keep=keep if sensitivity else None,
            )
            found = average(sums, self_normalised)
            gradient = "not needed"
            message = _doubt(found, heaviest_tail(sums, self_normalised))
        tail = Tail(law, statistic, threshold)
        slopes = sensitivities(runner, tail, draws, rng) if sensitivity else (None, None)
    if message:
        warn(message)
    elif runner.unconverged > MOST_UNCONVERGED * runner.solves:
        message = f"{runner.unconverged:,} solves did not converge. Raise the model's max_steps."
    result = TailResult.of(found, threshold, runner.solves, message)
    return dataclasses.replace(
        result, gradient=gradient, sensitivity=slopes[0], sensitivity_error=slopes[1]
    )
