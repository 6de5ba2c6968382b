"""The tails of a scan's tests, in forms that are quick for a whole design. All are logs."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array

_NEAR_THE_MEAN = 1e-2  # a saddlepoint's r below this is too near 0 to divide by
_FAR_TAIL = 10.0  # a z-score from which the normal tail is its asymptotic series
_LARGEST_P = 0.999  # in a combination, or one p-value of 1 would outweigh all the others
_TINY = 1e-30


def short(x: Array) -> Array:
    """Logs and exponentials are far quicker in float32, and need no more once nothing cancels."""
    return x.astype(jnp.float32)


def log_rest(share: Array) -> Array:
    """``log(1 - share)`` in float32, right to rounding at both ends (Goldberg 1991, theorem 4)."""
    rest = short(1 - share)
    return jnp.where(rest < 1, jnp.log(rest) * short(share / (1 - rest)), -short(share))


def _log_normal_tail(z: Array) -> Array:
    far = jnp.maximum(z, _FAR_TAIL)
    series = (1 - 1 / far**2 + 3 / far**4) / (far * math.sqrt(2 * math.pi))
    near = z < _FAR_TAIL
    return jnp.log(jnp.where(near, erfc(z / 2**0.5) / 2, series)) - jnp.where(near, 0, far**2 / 2)


def log_t_tail(share: Array, degrees: Array) -> Array:
    """The two-sided t test of a share of the squares, by a normal score.

    With ``L = -log(1 - share)``, Barndorff-Nielsen's score has the square
    ``(degrees - 1) L + log(share / L)``. The last term is taken as its Pade approximant.
    """
    loss = -log_rest(share)
    square = short(degrees - 1) * loss - loss / (2 + loss / 6)
    return math.log(2) + _log_normal_tail(jnp.sqrt(square))


def log_f_tail(share: Array, rank: Array, degrees: Array) -> Array:
    """The tail of the Beta law of a share, by Barndorff-Nielsen's ``r + log(u / r) / r``."""
    mean = rank / degrees
    share = jnp.maximum(share, 1e-10 * mean)
    deviance = rank * jnp.log(mean / share) + (degrees - rank) * (
        jnp.log1p(-mean) - jnp.log1p(-share)
    )
    r = jnp.sign(share - mean) * jnp.sqrt(jnp.abs(deviance))
    u = (share - mean) * jnp.sqrt(degrees / (2 * mean * (1 - mean)))
    skewness = (1 - 2 * mean) * jnp.sqrt(8 / (rank * (1 - mean)))
    away = jnp.abs(r) > _NEAR_THE_MEAN
    return _log_normal_tail(short(r + jnp.where(away, jnp.log(u / r) / r, skewness / 6)))


class Terms(NamedTuple):
    """What p-values bring to a combination: their logs, and ``pi p cot(pi p)``."""

    log_p: Array
    bend: Array

    @classmethod
    def of(cls, log_p: Array) -> "Terms":
        log_p = jnp.minimum(log_p, math.log(_LARGEST_P))
        angles = math.pi * jnp.maximum(jnp.exp(log_p), _TINY)
        return cls(log_p, angles / jnp.tan(angles))


def combine(terms: Terms, weights: Array) -> Array:
    """Liu and Xie's (2020) Cauchy combination along the last axis. No weight gives 1."""
    log_p = jnp.where(weights > 0, terms.log_p, math.log(0.5))
    least = log_p.min(-1)
    # The cotangents times pi times the least p-value, which cannot overflow.
    scaled = jnp.exp(least[:, None] - log_p) * jnp.where(weights > 0, terms.bend, 0)
    total = weights.sum(-1)
    mean = jnp.sum(weights * scaled, axis=-1) / jnp.maximum(total, _TINY)
    unit = math.pi * jnp.maximum(jnp.exp(least), _TINY)
    return jnp.where(total > 0, least + jnp.log(jnp.arctan2(unit, mean) / unit), 0)
