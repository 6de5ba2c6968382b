"""Tails in closed form, and the combination of p-values. All probabilities are logs."""

import numpy as np
from scipy.special import betaincc, betaln, log_ndtr, logsumexp, roots_laguerre

_UNDERFLOW = 1e-280
_NODES, _NODE_WEIGHTS = roots_laguerre(32)
_BISECTIONS = 44
_NEAR_THE_MEAN = 1e-2  # a saddlepoint's r below this is too near 0 to divide by
_LARGEST_P = 0.999  # in a combination, or one p-value of 1 would outweigh all the others
_BELOW_ONE = 1 - 1e-15


def log_share_tail(share: np.ndarray, rank: np.ndarray | int, degrees: float) -> np.ndarray:
    """The chance that ``rank`` of ``degrees`` standard normals hold this share of their squares.

    This is the F test: the share has the law Beta(a, b), with ``a = rank / 2`` and
    ``b = (degrees - rank) / 2``. Where the tail underflows, it is integrated in the form

        (1 - x)^b / (b B(a, b)) * integral of exp(-u) (1 - (1 - x) exp(-u / b))^(a - 1) du.
    """
    share, a = np.broadcast_arrays(np.clip(share, 0, _BELOW_ONE), np.maximum(rank, 1) / 2)
    b = np.maximum(degrees / 2 - a, 0.5)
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


def log_weighted_share_tail(share: np.ndarray, weights: np.ndarray, degrees: float) -> np.ndarray:
    """The chance that ``sum(weights z^2)`` is this share of the squares of ``degrees`` normals.

    Each row of ``weights`` goes with one share. The event is that a sum of chi-squared variables
    with weights ``w_i - share`` is positive, whose tail is Kuonen's (1999) saddlepoint.
    """
    share = np.clip(share, 1e-12 / degrees, _BELOW_ONE * weights.max(1))
    terms = np.column_stack([weights, np.zeros(len(weights))]) - share[:, None]
    counts = np.append(np.ones(weights.shape[1]), degrees - weights.shape[1])
    high = 0.5 / terms.max(1)
    low = -weights.shape[1] / (share * max(counts[-1], 1))
    low = np.maximum(low, -0.5 / share)
    for _ in range(_BISECTIONS):
        tilt = (low + high) / 2
        rising = (terms / (1 - 2 * tilt[:, None] * terms)) @ counts > 0
        high = np.where(rising, tilt, high)
        low = np.where(rising, low, tilt)
    r = np.sign(tilt) * np.sqrt(np.abs(np.log1p(-2 * tilt[:, None] * terms) @ counts))
    tilted = terms / (1 - 2 * tilt[:, None] * terms)
    curvature = 2 * tilted**2 @ counts
    away = np.abs(r) > _NEAR_THE_MEAN
    safe = np.where(away, r, 1)
    correction = np.log(np.where(away, tilt * np.sqrt(curvature), 1) / safe) / safe
    skewness = 8 * tilted**3 @ counts / curvature**1.5
    return log_ndtr(-(r + np.where(away, correction, skewness / 6)))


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
