"""Adjusting for all the sets tested."""

import numpy as np

_RESOLVED = 20  # draws behind a family-wise p-value; with fewer it is Bonferroni's


def family_wise(log_p: np.ndarray, observed: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Westfall and Young's single-step adjustment, in logs, from the shared (draws, sets).

    The statistics are put on one scale by matching a gamma law to each one's square. The result
    lies between the p-value and Bonferroni's bound, and keeps the order of the p-values.
    """
    count, sets = draws.shape
    squares = np.square(draws, dtype=float)
    mean = squares.mean(0) + 1e-30
    ninth = np.maximum(squares.var(0) / (9 * mean**2), 1e-6)

    def normal_score(square: np.ndarray) -> np.ndarray:  # Wilson and Hilferty's cube root
        return (np.cbrt(square / mean) - 1 + ninth) / np.sqrt(ninth)

    largest = np.sort(normal_score(squares).max(1))
    hits = count - np.searchsorted(largest, normal_score(observed**2))
    simulated = np.log((np.maximum(hits, min(_RESOLVED, count // 100)) + 1) / (count + 1))
    adjusted = np.clip(simulated, log_p, np.minimum(log_p + np.log(sets), 0))
    order = np.lexsort((adjusted, log_p))
    return np.maximum.accumulate(adjusted[order])[np.argsort(order)]


def false_discovery(log_p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjustment, in logs."""
    order = np.argsort(log_p)
    scaled = log_p[order] + np.log(len(log_p) / np.arange(1, len(log_p) + 1))
    return np.minimum(np.minimum.accumulate(scaled[::-1])[::-1], 0)[np.argsort(order)]


def step_down(log_p: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjustment, in logs. It holds under any dependence between the tests."""
    order = np.argsort(log_p, kind="stable")
    scaled = log_p[order] + np.log(np.arange(len(log_p), 0, -1))
    return np.minimum(np.maximum.accumulate(scaled), 0)[np.argsort(order)]
