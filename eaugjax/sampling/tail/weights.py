"""Importance weights on the host: their sums in logs, and the shape of their tail."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import logsumexp

from eaugjax._base.precision import AnyArray

_SHOWN = 4096  # weights kept for diagnostics
_ENOUGH_DRAWS = 8192  # in the event, for the derivatives of its probability
_LEAST_TAIL = 20  # distinct weights, to fit a tail to


def log_sum(values: np.ndarray) -> float:
    return float(logsumexp(values)) if np.isfinite(values).any() else -math.inf


def pareto_shape(largest: np.ndarray, count: int) -> float:
    """The tail's shape k, from the ``largest`` of ``count`` log-weights, in rising order.

    Weights have moments only below 1 / k (Vehtari et al. 2024). Too few give minus infinity.
    """
    size = int(min(count / 5, 3 * math.sqrt(count), len(largest) - 1))
    if size < _LEAST_TAIL:
        return -math.inf
    weights = np.exp(largest[-size - 1 :] - largest[-1])
    excess = weights[weights > weights[0]] - weights[0]
    if len(np.unique(excess)) < _LEAST_TAIL:
        return -math.inf
    return float(scipy.stats.genpareto.fit(excess / np.median(excess), 0.5, floc=0, scale=1.0)[0])


class TailDraws(NamedTuple):
    """Weighted points in an event. Those of different ``units`` are independent."""

    points: AnyArray
    log_weights: AnyArray
    units: AnyArray

    @classmethod
    def independent(cls, points: np.ndarray, log_weights: np.ndarray) -> "TailDraws":
        return cls(points, log_weights, np.arange(len(points)))


def gathered(earlier: TailDraws | None, new: TailDraws) -> TailDraws:
    """The draws so far. Once there are enough, later ones add none."""
    if earlier is None or len(earlier.units) == 0:
        return new
    if len(earlier.units) >= _ENOUGH_DRAWS:
        return earlier
    new = new._replace(units=new.units + earlier.units.max() + 1)
    return TailDraws(*map(np.concatenate, zip(earlier, new, strict=True)))


class Average(NamedTuple):
    """A probability with its Monte Carlo error. An infinite error marks a mere bound."""

    log_p: float
    relative_error: float
    effective_draws: float


class WeightSums(NamedTuple):
    """Independent draws so far. ``WeightSums()`` holds none."""

    count: int = 0  # type: ignore[assignment]
    sums: np.ndarray = np.full(2, -np.inf)  # logs of the sums of the weights and of their squares
    shown: np.ndarray = np.zeros(0)  # the first log-weights

    def plus(self, log_weights: np.ndarray, count: int) -> "WeightSums":
        """Add ``count`` draws, given the log-weights of those in the event."""
        return WeightSums(
            count=self.count + count,
            sums=np.logaddexp(self.sums, [log_sum(log_weights), log_sum(2 * log_weights)]),
            shown=np.concatenate([self.shown, log_weights[: _SHOWN - len(self.shown)]]),
        )

    def average(self) -> Average:
        """The mean weight, with the standard error of a mean."""
        first, second = self.sums
        if first == -math.inf:
            return Average(-math.log(self.count + 1), math.inf, 0.0)
        effective = math.exp(2 * first - second)
        error = math.inf
        if self.count > 1:
            error = math.sqrt(max(self.count / effective - 1, 0) / (self.count - 1))
        return Average(first - math.log(self.count), error, effective)
