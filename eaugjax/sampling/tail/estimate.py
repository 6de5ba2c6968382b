"""Estimates of a probability, and sums of importance weights kept in logs."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

_SHOWN = 4096  # weights kept for diagnostics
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
    return float(stats.genpareto.fit(excess / np.median(excess), 0.5, floc=0, scale=1.0)[0])


class Estimate(NamedTuple):
    """A probability with its Monte Carlo error. An infinite error marks a mere bound."""

    log_p: float
    relative_error: float
    effective_draws: float
    method: str
    log_weights: np.ndarray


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
