"""Tails in closed form, and the combination of p-values. All probabilities are logs."""

import numpy as np
from scipy.special import betaincc, betaln, log_ndtr, logsumexp, ndtri_exp, roots_laguerre

KNOWN_SCALE = 1e9  # the degrees of freedom of a sigma that is not estimated
_UNDERFLOW = 1e-280
_NODES, _NODE_WEIGHTS = roots_laguerre(32)
_LARGEST_P = 0.999  # in a combination, or one p-value of 1 would outweigh all the others
_BELOW_ONE = 1 - 1e-15


def normal_score(log_p: np.ndarray) -> np.ndarray:
    """The z-score with this two-sided p-value."""
    return np.abs(ndtri_exp(log_p - np.log(2)))


def log_p_of_factor(log_factor: np.ndarray) -> np.ndarray:
    """A mixture B of normal likelihood ratios exceeds b with at most this chance.

    It is the normal tail at ``sqrt(2 log b)`` (Gozlan, Madiman, Roberto and Samson 2019).
    """
    return np.where(log_factor > 0, log_ndtr(-np.sqrt(2 * np.maximum(log_factor, 0))), 0)


def log_p_against_rivals(log_factor: np.ndarray, degrees: int) -> np.ndarray:
    """``log_p_of_factor`` for a null that is itself fitted, and so may lack some effects.

    Student's tail takes the place of the normal one. Markov's bound ``1 / b`` holds in any case.
    """
    found = np.zeros(len(log_factor))
    favoured = log_factor > 0
    square = 2 * log_factor[favoured]
    student = log_share_tail(square / (square + degrees), 1, degrees + 1) - np.log(2)
    found[favoured] = np.minimum(student, -log_factor[favoured])
    return found


def log_share_tail(
    share: np.ndarray, rank: np.ndarray | int, degrees: np.ndarray | float
) -> np.ndarray:
    """The chance that ``rank`` of ``degrees`` standard normals hold this share of their squares.

    This is the F test: the share has the law Beta(a, b), with ``a = rank / 2`` and
    ``b = (degrees - rank) / 2``. Where the tail underflows, it is integrated in the form

        (1 - x)^b / (b B(a, b)) * integral of exp(-u) (1 - (1 - x) exp(-u / b))^(a - 1) du.
    """
    a = np.maximum(rank, 1) / 2
    b = np.maximum(degrees / 2 - a, 0.5)
    share, a, b = np.broadcast_arrays(np.clip(share, 0, _BELOW_ONE), a, b)
    tail = betaincc(a, b, share)
    log_tail = np.log(np.maximum(tail, _UNDERFLOW))
    far = tail < _UNDERFLOW
    if far.any():
        a = a[far]
        b = b[far]
        log_rest = np.log1p(-share[far])
        terms = (a - 1) * np.log(-np.expm1(log_rest - _NODES[:, None] / b))
        integral = logsumexp(terms, axis=0, b=_NODE_WEIGHTS[:, None])
        log_tail[far] = b * log_rest - np.log(b) - betaln(a, b) + integral
    return log_tail


def log_cauchy_combination(log_p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One p-value from those along the last axis (Liu and Xie 2020). No weight gives 1.

    It is the Cauchy tail of the weighted mean of ``cot(pi p)``. For small p-values that is their
    weighted harmonic mean, whose level is right, as it tends to 0, however normal scores correlate.
    """
    total = weights.sum(-1, keepdims=True)
    log_p = np.where(weights > 0, np.minimum(log_p, np.log(_LARGEST_P)), np.log(0.5))
    least = log_p.min(-1, keepdims=True)
    angles = np.pi * np.maximum(np.exp(log_p), _UNDERFLOW)
    # The cotangents times pi times the least p-value, which cannot overflow.
    scaled = np.exp(least - log_p) * angles / np.tan(angles)
    mean = np.sum(weights * scaled, axis=-1) / np.maximum(total[..., 0], _UNDERFLOW)
    least = least[..., 0]
    unit = np.pi * np.maximum(np.exp(least), _UNDERFLOW)
    combined = least + np.log(np.arctan2(unit, mean) / unit)
    return np.where(total[..., 0] > 0, combined, 0.0)
