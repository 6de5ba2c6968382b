"""Block norms: all that the solver needs to know about a penalty.

Blocks lie along the second-to-last axis, so ``v[i, :, j]`` may be group ``j`` of draw ``i``, and a
number for each block keeps that axis with length 1. Zero padding in a block changes nothing.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from eaugjax._base.errors import InputError

UNROLLED = 32  # columns of a block, up to which a sum is written out


def block_sum(v: Array) -> Array:
    """Sum within blocks. Short sums are unrolled, which lets XLA fuse and vectorise them."""
    if v.shape[-2] > UNROLLED:
        return v.sum(-2, keepdims=True)
    return sum((v[..., k : k + 1, :] for k in range(1, v.shape[-2])), v[..., :1, :])


def block_max(v: Array) -> Array:
    return v.max(-2, keepdims=True)


def block_sum_of(function: Callable[..., Array], *blocks: Array) -> Array:
    """``block_sum(function(*blocks))``, written so that XLA stores no whole block of terms."""
    size = blocks[0].shape[-2]
    if size > UNROLLED:
        return block_sum(function(*blocks))
    terms = [function(*(block[..., k : k + 1, :] for block in blocks)) for k in range(size)]
    return sum(terms[1:], terms[0])


@jax.custom_jvp
def root(square: Array) -> Array:
    """A square root with a zero derivative at zero.

    XLA stores the result of a root or a division, and repeats anything cheaper in each reader. A
    guard after the root would have every reader sum the squares again.
    """
    return jnp.sqrt(square)


@root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = root(*primals)
    return value, jnp.where(value == 0, 0, tangents[0]) / (2 * jnp.where(value == 0, 1, value))


def euclidean(v: Array) -> Array:
    """Euclidean length of each block, with a zero derivative at zero."""
    return root(block_sum_of(jnp.square, v))


def signed_power(v: Array, power: float) -> Array:
    """``sign(v) |v|^power``, with a finite derivative at zero."""
    return jnp.where(v == 0, 0, jnp.sign(v) * jnp.abs(jnp.where(v == 0, 1, v)) ** power)


def _power_norm(v: Array, power: float) -> Array:
    top = lax.stop_gradient(block_max(jnp.abs(v)))
    unit = jnp.abs(v) / jnp.where(top == 0, 1, top)
    return top * signed_power(block_sum(signed_power(unit, power)), 1 / power)


def _water_level(height: Array, volume: Array, member: Array) -> Array:
    """The level ``c`` at which ``sum((height - c)+)`` over members equals ``volume``.

    Michelot's iteration drops at least one member a pass, so it ends exactly and needs no sort.
    """

    def level(inside: Array, height: Array, volume: Array) -> Array:
        count = jnp.maximum(block_sum(inside.astype(height.dtype)), 1)
        return (block_sum(jnp.where(inside, height, 0)) - volume) / count

    fixed, fixed_volume = lax.stop_gradient((height, volume))
    top = block_max(jnp.where(member, fixed, -jnp.inf))

    def drop(state: tuple[Array, Array]) -> tuple[Array, Array]:
        inside = state[0] & (fixed >= jnp.minimum(level(state[0], fixed, fixed_volume), top))
        return inside, jnp.any(inside != state[0])

    inside, _ = lax.while_loop(lambda state: state[1], drop, (member, jnp.asarray(True)))
    return level(inside, height, volume)


class BlockNorm(eqx.Module):
    """A norm with its dual, its proximal map and the distance to its subdifferential."""

    polyhedral: ClassVar[bool] = False  # so the derivative of its proximal map is a projection

    @abc.abstractmethod
    def value(self, b: Array) -> Array:
        """The norm of each block."""

    @abc.abstractmethod
    def dual(self, s: Array) -> Array:
        """The dual norm of each block."""

    @abc.abstractmethod
    def prox(self, v: Array, t: Array) -> Array:
        """The minimiser of ``|b - v|^2 / 2 + t * value(b)``; differentiable almost everywhere."""

    @abc.abstractmethod
    def distance(self, b: Array, s: Array) -> Array:
        """Euclidean distance from ``s`` to the subdifferential at ``b``."""


class L2(BlockNorm):
    """The group Lasso."""

    def value(self, b: Array) -> Array:
        return euclidean(b)

    def dual(self, s: Array) -> Array:
        return euclidean(s)

    def prox(self, v: Array, t: Array) -> Array:
        length = euclidean(v)
        keep = length > t
        return v * (jnp.where(keep, length - t, 0) / jnp.where(keep, length, 1))

    def distance(self, b: Array, s: Array) -> Array:
        length = euclidean(b)
        gap = euclidean(s - b * (1 / jnp.where(length > 0, length, 1)))
        return jnp.where(length > 0, gap, jnp.maximum(gap - 1, 0))


class L1(BlockNorm):
    """The Lasso."""

    polyhedral: ClassVar[bool] = True

    def value(self, b: Array) -> Array:
        return block_sum(jnp.abs(b))

    def dual(self, s: Array) -> Array:
        return block_max(jnp.abs(s))

    def prox(self, v: Array, t: Array) -> Array:
        return jnp.where(jnp.abs(v) > t, v - jnp.sign(v) * t, 0)

    def distance(self, b: Array, s: Array) -> Array:
        return euclidean(jnp.where(b != 0, s - jnp.sign(b), jnp.maximum(jnp.abs(s) - 1, 0)))


class LInfinity(BlockNorm):
    """The largest absolute value. Its proximal map clips, so ties are exact."""

    polyhedral: ClassVar[bool] = True

    def value(self, b: Array) -> Array:
        return block_max(jnp.abs(b))

    def dual(self, s: Array) -> Array:
        return block_sum(jnp.abs(s))

    def prox(self, v: Array, t: Array) -> Array:
        keep = self.dual(v) > t
        level = _water_level(jnp.abs(v), t, jnp.broadcast_to(keep, v.shape))
        level = jnp.where(keep, jnp.maximum(level, 0), 0)
        return jnp.where(jnp.abs(v) >= level, jnp.sign(v) * level, v)

    def distance(self, b: Array, s: Array) -> Array:
        top = self.value(b)
        sign = jnp.where(top > 0, jnp.sign(b), jnp.sign(s))
        tied = jnp.abs(b) == top
        level = _water_level(sign * s, jnp.ones_like(top), tied)
        level = jnp.where(top > 0, level, jnp.maximum(level, 0))
        return euclidean(s - jnp.where(tied, sign * jnp.maximum(sign * s - level, 0), 0))


class Lp(BlockNorm):
    """Any power strictly between 1 and infinity."""

    power: float = eqx.field(static=True)

    @property
    def conjugate(self) -> float:
        return self.power / (self.power - 1)

    def value(self, b: Array) -> Array:
        return _power_norm(b, self.power)

    def dual(self, s: Array) -> Array:
        return _power_norm(s, self.conjugate)

    def prox(self, v: Array, t: Array) -> Array:
        keep = self.dual(v) > t
        # Blocks that vanish are given a harmless stand-in, so that no derivative is NaN.
        shrinks = keep & (t > 0)
        t = jnp.where(shrinks, t, 1)
        size = _shrink(self.power, jnp.where(shrinks, jnp.abs(v) / t, 2))
        return jnp.where(shrinks, jnp.sign(v) * t * size, jnp.where(keep, v, 0))

    def distance(self, b: Array, s: Array) -> Array:
        length = self.value(b)
        safe = jnp.where(length > 0, length, 1)
        # Near power 1 a coefficient underflows long before its subgradient is small.
        hidden = (16 * jnp.finfo(b.dtype).tiny / jnp.minimum(safe, 1)) ** (self.power - 1)
        gap = s - signed_power(b / safe, self.power - 1)
        gap = jnp.where(b == 0, jnp.maximum(jnp.abs(s) - hidden, 0), gap)
        outside = self.prox(jnp.where(length > 0, 0, s), jnp.ones_like(length))
        return jnp.where(length > 0, euclidean(gap), euclidean(outside))


def _shrink_values(power: float, a: Array) -> Array:
    """Proximal map of the ``power`` norm with unit step, for ``a >= 0`` outside the dual ball.

    The answer is ``r * e``, with ``e`` on the unit sphere and ``r e + e^(power - 1) = a``. For a
    given ``r`` each coordinate solves a convex equation, in ``e`` above power 2 and in
    ``e^(power - 1)`` below it, where Newton's method descends monotonically. The radius is then
    found by Newton's method inside a bracket.
    """
    eps = jnp.finfo(a.dtype).eps
    steep = power - 1 if power > 2 else 1 / (power - 1)

    def direction(r: Array) -> tuple[Array, Array]:
        linear, curved = (r, 1.0) if power > 2 else (1.0, r)

        def descend(state: tuple) -> tuple:
            x = state[0]
            bend = curved * x ** (steep - 1)
            step = (linear * x + bend * x - a) / (linear + steep * bend)
            return x - step, jnp.any(step > jnp.sqrt(eps) / (4 * steep) * x), state[2] + 1

        start = jnp.minimum(a / linear, (a / curved) ** (1 / steep))
        x = lax.while_loop(
            lambda state: state[1] & (state[2] < 50), descend, (start, jnp.asarray(True), 0)
        )[0]
        return (x, x**steep) if power > 2 else (x**steep, x)

    def refine(state: tuple) -> tuple:
        r, low, high, _, _, count = state
        e, s = direction(r)
        mass = block_sum(e * s)
        slope = block_sum(s * e * e / jnp.where(e > 0, r * e + (power - 1) * s, 1))
        low = jnp.where(mass > 1, r, low)
        high = jnp.where(mass > 1, high, r)
        # Newton's step for mass^(-1 / m) = 1, which is nearly linear in r at both extremes.
        m = min(power, power / (power - 1))
        new = r + (mass ** (1 / m) - 1) * mass * m / (power * slope)
        new = jnp.where((new >= low) & (new <= high) & (new > 0), new, (low + high) / 2)
        moving = jnp.any(jnp.abs(new - r) > 16 * eps * (1 + r))
        return new, low, high, r * e, moving, count + 1

    high = _power_norm(a, power)
    start = high * jnp.maximum(1 - 1 / _power_norm(a, power / (power - 1)), eps)
    state = (start, jnp.zeros_like(high), high, a, jnp.asarray(True), jnp.asarray(0))
    return lax.while_loop(lambda state: state[4] & (state[5] < 60), refine, state)[3]


_shrink = jax.custom_jvp(_shrink_values, nondiff_argnums=(0,))


@_shrink.defjvp
def _shrink_jvp(power: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The inverse of identity plus Hessian, which is diagonal less rank one."""
    b = _shrink(power, primals[0])
    r = _power_norm(b, power)
    e = b / jnp.where(r > 0, r, 1)
    s = signed_power(e, power - 1)
    share = jnp.where(b > 0, b / jnp.where(b > 0, b + (power - 1) * s, 1), float(power > 2))
    lean = share * s
    scale = block_sum(lean * e)
    along = (power - 1) * block_sum(lean * tangents[0]) / jnp.where(scale > 0, scale, 1)
    return b, share * tangents[0] + lean * (along / jnp.where(r > 0, r, 1))


def block_norm(power: float) -> BlockNorm:
    """The norm object for the paper's alpha."""
    if not power >= 1:
        raise InputError(f"norm must be a number from 1 to math.inf, not {power!r}.")
    special: dict[float, BlockNorm] = {1: L1(), 2: L2(), math.inf: LInfinity()}
    return special.get(power) or Lp(power)
