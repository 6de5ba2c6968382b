"""Estimates of a probability, and sums of importance weights kept in logs."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import logsumexp

_SHOWN = 4096  # weights kept for diagnostics
_ENOUGH_DRAWS = 8192  # in the event, for the derivatives of its probability
_LEAST_TAIL = 20  # distinct weights, to fit a tail to


def log_sum(values: np.ndarray) -> float:
    return float(logsumexp(values)) if np.isfinite(values).any() else -math.inf


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's (1965) effective number of draws, ``sum(w)^2 / sum(w^2)``."""
    total = log_sum(log_weights)
    return math.exp(2 * total - log_sum(2 * log_weights)) if total > -math.inf else 0.0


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

    points: np.ndarray
    log_weights: np.ndarray
    units: np.ndarray

    @classmethod
    def independent(cls, points: np.ndarray, log_weights: np.ndarray) -> "TailDraws":
        return cls(points, log_weights, np.arange(len(points)))

    @classmethod
    def of_runs(cls, points: np.ndarray, log_weights: np.ndarray) -> "TailDraws":
        """``log_weights`` has a row for each run."""
        runs, size = log_weights.shape
        return cls(points, log_weights.ravel(), np.repeat(np.arange(runs), size))

    def adding_up_to(self, log_p: float) -> "TailDraws":
        return self._replace(log_weights=self.log_weights - log_sum(self.log_weights) + log_p)


def joined(first: TailDraws | None, second: TailDraws | None) -> TailDraws | None:
    if first is None or len(first.units) == 0:
        return second
    if second is None:
        return first
    second = second._replace(units=second.units + first.units.max() + 1)
    return TailDraws(*map(np.concatenate, zip(first, second, strict=True)))


def gathered(earlier: TailDraws | None, new: TailDraws) -> TailDraws | None:
    """A method's draws so far. Once there are enough, later turns add none."""
    enough = earlier is not None and len(earlier.units) >= _ENOUGH_DRAWS
    return earlier if enough else joined(earlier, new)


class Estimate(NamedTuple):
    """A probability with its Monte Carlo error. An infinite error marks a mere bound.

    ``draws`` are normals in the event, if it ``keeps_draws``. ``lower`` has the estimates at those
    of the event's lower thresholds that its draws can serve, by threshold.
    """

    log_p: float
    relative_error: float
    effective_draws: float
    method: str
    log_weights: np.ndarray
    draws: TailDraws | None = None
    lower: "dict[float, Estimate] | None" = None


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

    def average(self, method: str) -> Estimate:
        """The mean weight, with the standard error of a mean."""
        first, second = self.sums
        if first == -math.inf:
            return Estimate(-math.log(self.count + 1), math.inf, 0.0, method, self.shown)
        effective = math.exp(2 * first - second)
        error = math.inf
        if self.count > 1:
            error = math.sqrt(max(self.count / effective - 1, 0) / (self.count - 1))
        return Estimate(first - math.log(self.count), error, effective, method, self.shown)


def pooled(logs: np.ndarray, sizes: np.ndarray, method: str) -> Estimate:
    """The mean of independent runs' estimates, weighed by their sizes. One must be positive."""
    shares = sizes / sizes.sum()
    ratios = np.exp(logs - logs.max())
    mean = shares @ ratios
    variance = np.sum((shares * (ratios - mean)) ** 2) * len(logs) / (len(logs) - 1)
    error = math.sqrt(variance) / mean
    return Estimate(logs.max() + math.log(mean), error, max(error, 1e-9) ** -2, method, logs)
