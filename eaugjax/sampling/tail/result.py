"""A tail probability as people meet it."""

import dataclasses
import math
from typing import Any

import numpy as np

from eaugjax._base.display import format_p, from_log
from eaugjax._base.errors import InputError
from eaugjax.sampling.tail.sensitivity import Sensitivity
from eaugjax.sampling.tail.state import Doubt, Estimate

NAN_STATISTIC = (
    "The statistic returned NaN for some draws. Check it for 0 / 0, as when no group is active."
)
_MAY_BE_WRONG = "the estimate may be wrong by far more than its error says. Raise num_draws."
_REASONS = {
    Doubt.UNREACHED: "The threshold was not reached within the budget, so this is only a rough "
    "upper bound. Check that the statistic can reach it, and that the law has a noise_from_normal "
    "method. Or raise num_draws, or pass a proposal.",
    Doubt.UNSEARCHED: f"The search for the event's regions was not complete, so {_MAY_BE_WRONG}",
    Doubt.UNEVEN: f"A few draws carry most of the weight, so {_MAY_BE_WRONG}",
    Doubt.CONTRADICTED: "Annealing found less than importance sampling did, so it has lost a part "
    "of the event. The probability is probably larger. Pass a proposal that covers every part.",
}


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
        method: "bootstrap", "importance sampling", "annealing" or "given proposal".
        log_weights: of some of the draws in the tail, or of a run's families of particles.
        gradient: whether the statistic's gradient was "used" or "not needed", or "none" and why.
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
    def of(cls, log_p: float, message: str = "", **others: Any) -> "TailResult":
        """From the natural log of an estimate, which is reliable unless there is a ``message``."""
        log_p = min(float(log_p), 0.0)
        p_value, log10_p = float(from_log(log_p)), log_p / math.log(10)
        return cls(p_value, log10_p, reliable=not message, message=message, **others)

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


def explain(found: Estimate, level: int, target: float, budget: int) -> str:
    """Why the estimate at this level is not reliable, or nothing if it is."""
    doubt = Doubt(int(found.doubt))
    error = found.relative_error[level]
    if doubt == Doubt.UNDEFINED:
        raise InputError(f"{NAN_STATISTIC} Or else the law gave a NaN or infinite response.")
    if doubt == Doubt.UNCONVERGED:
        return (
            f"{int(found.unconverged):,} solves did not converge. Raise the model's max_steps, or "
            "give it dtype='float64'."
        )
    if doubt in _REASONS:
        return _REASONS[doubt]
    if error > np.asarray(target, error.dtype):
        needed = budget * min(error / target, 10) ** 2 * 1.5
        return (
            f"The relative error is {error:.0%}, above the {target:.0%} asked for. "
            f"Raise num_draws to about {float(f'{needed:.1g}'):,.0f} or more."
        )
    return ""
