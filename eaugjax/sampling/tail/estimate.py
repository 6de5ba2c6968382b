"""Sums of importance weights, kept in logs."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from eaugjax.sampling.checkpoint import State

_SHOWN = 4096  # weights kept for diagnostics


def log_sum(values: np.ndarray) -> float:
    return float(logsumexp(values)) if np.isfinite(values).any() else -math.inf


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's effective number of draws."""
    total = log_sum(log_weights)
    return math.exp(2 * total - log_sum(2 * log_weights)) if total > -math.inf else 0.0


class Estimate(NamedTuple):
    """A probability with its Monte Carlo error. An infinite error marks a mere bound."""

    log_p: float
    relative_error: float
    effective_draws: float
    method: str
    log_weights: np.ndarray


def no_draws() -> State:
    """The state that ``add_draws`` starts from."""
    return {"count": 0, "sums": np.full(2, -np.inf), "shown": np.zeros(0)}


def add_draws(state: State, log_weights: np.ndarray, count: int) -> State:
    """Add ``count`` independent draws, given the log-weights of those in the event."""
    sums = np.logaddexp(state["sums"], [log_sum(log_weights), log_sum(2 * log_weights)])
    shown = np.concatenate([state["shown"], log_weights[: _SHOWN - len(state["shown"])]])
    return {"count": state["count"] + count, "sums": sums, "shown": shown}


def plain_average(state: State, method: str) -> Estimate:
    """The mean weight, with the standard error of a mean."""
    count, (first, second) = int(state["count"]), state["sums"]
    if first == -math.inf:
        return Estimate(-math.log(count + 1), math.inf, 0.0, method, state["shown"])
    effective = math.exp(2 * first - second)
    error = math.sqrt(max(count / effective - 1, 0) / (count - 1)) if count > 1 else math.inf
    return Estimate(first - math.log(count), error, effective, method, state["shown"])
