"""Tails in closed form, and the combination of p-values. All probabilities are logs."""

import numpy as np
from scipy.special import betainc, betaincc, betaln, logsumexp, ndtri_exp, roots_laguerre

KNOWN_SCALE = 1e9  # the degrees of freedom of a sigma that is not estimated
_UNDERFLOW = 1e-280
_MOST_MIRRORED = 1e6  # for b, up to which the mirrored form keeps ten digits of a small tail
_NODES, _NODE_WEIGHTS = roots_laguerre(32)
_LARGEST_P = 0.999  # in a combination, or one p-value of 1 would outweigh all the others
_BELOW_ONE = 1 - 1e-15


def normal_score(log_p: np.ndarray) -> np.ndarray:
    """The z-score with this two-sided p-value."""
    return np.abs(ndtri_exp(log_p - np.log(2)))


def log_p_against_rivals(log_factor: float, degrees: int) -> float:
    """The chance of so large a Bayes factor b against the truth.

    For a mixture of normal likelihood ratios it is at most the normal tail at ``sqrt(2 log b)``
    (Gozlan, Madiman, Roberto and Samson 2019). The rivals are themselves fitted, so Student's tail
    takes its place. Markov's bound ``1 / b`` holds in any case.
    """
    if log_factor <= 0:
        return 0.0
    share = np.array([2 * log_factor / (2 * log_factor + degrees)])
    return min(float(log_share_tail(share, 1, degrees + 1)[0] - np.log(2)), -log_factor)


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
    # The mirrored form is several times quicker, but b multiplies the rounding of 1 - share.
    tail = betainc(b, a, 1 - share) if b.max(initial=0) < _MOST_MIRRORED else betaincc(a, b, share)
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


def log_cauchy_combinations(log_p: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """One p-value for each run of ``counts`` p-values on the last axis (Liu and Xie 2020).

    It is the Cauchy tail of the mean of ``cot(pi p)``. For small p-values that is their harmonic
    mean, whose level is right, as it tends to 0, however normal scores correlate. A p-value of 1 is
    that of no test, and is left out.
    """
    if (counts == 1).all():
        return log_p
    starts = np.cumsum(counts) - counts
    is_test = log_p < 0
    least = np.minimum.reduceat(log_p, starts, axis=-1)
    bounded = np.minimum(log_p, np.log(_LARGEST_P))
    unit = np.minimum(least, np.log(_LARGEST_P))
    angles = np.pi * np.maximum(np.exp(bounded), _UNDERFLOW)
    # The cotangents times pi times the least p-value, which cannot overflow.
    scaled = np.exp(np.repeat(unit, counts, axis=-1) - bounded) * angles / np.tan(angles)
    tests = np.add.reduceat(is_test, starts, axis=-1, dtype=int)
    mean = np.add.reduceat(scaled * is_test, starts, axis=-1) / np.maximum(tests, 1)
    angle = np.pi * np.maximum(np.exp(unit), _UNDERFLOW)
    return np.where(tests > 1, unit + np.log(np.arctan2(angle, mean) / angle), least)


def log_cauchy_combination(log_p: np.ndarray) -> np.ndarray:
    """Of all the p-values on the last axis."""
    return log_cauchy_combinations(log_p, np.array(log_p.shape[-1:]))[..., 0]
