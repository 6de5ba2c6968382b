"""What is kept of the draws: sums of their weights at each level, and some of the points."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from eaugjax._base.lanes import choose


class Tally(NamedTuple):
    """Sums of weights, in units of the largest so far, so that none underflows."""

    units: Array  # draws, or families of particles
    log_largest: Float[Array, " levels"]
    total: Float[Array, " levels"]
    squares: Float[Array, " levels"]

    @classmethod
    def empty(cls, levels: Array) -> "Tally":
        zeros = jnp.zeros_like(levels)
        return cls(jnp.zeros((), jnp.int32), zeros - jnp.inf, zeros, zeros)

    def plus(self, log_weights: Float[Array, "units levels"], count: Array | int) -> "Tally":
        """Add ``count`` units. Those that are left out of ``log_weights`` are 0."""
        log_largest = jnp.maximum(self.log_largest, log_weights.max(0))
        unit = jnp.where(log_largest > -jnp.inf, log_largest, 0)
        weights = jnp.exp(log_weights - unit[None])
        kept = jnp.exp(self.log_largest - unit)
        return Tally(
            units=self.units + count,
            log_largest=log_largest,
            total=kept * self.total + weights.sum(0),
            squares=kept**2 * self.squares + jnp.sum(weights**2, axis=0),
        )

    @property
    def log_mean(self) -> Array:
        return self.log_largest + jnp.log(self.total / jnp.maximum(self.units, 1))

    @property
    def effective(self) -> Array:
        """Kish's (1965) effective number of units."""
        return jnp.where(self.total > 0, self.total**2 / self.squares, 0)

    @property
    def relative_error(self) -> Array:
        """The standard error of the mean, over the mean."""
        # Even if all the units agree, the next one may not.
        variance = jnp.maximum(self.units / self.effective - 1, 1 / self.units) / (self.units - 1)
        return jnp.where((self.total > 0) & (self.units > 1), jnp.sqrt(variance), jnp.inf)


class Kept(NamedTuple):
    """Weighted points that stand for all the draws in the event.

    Each place sees a stream of draws. It keeps one, chosen by its weight, with the weight of all.
    """

    points: Float[Array, "slots rows dimension"]
    log_weights: Float[Array, "slots rows"]
    units: Float[Array, "slots rows"]  # points of different units are independent

    @classmethod
    def empty(cls, slots: int, like: Float[Array, "rows dimension"]) -> "Kept":
        shape = (slots, len(like))
        return cls(
            points=jnp.zeros((slots, *like.shape), like.dtype),
            log_weights=jnp.full(shape, -jnp.inf, like.dtype),
            units=jnp.zeros(shape, jnp.int32),
        )

    def cleared(self) -> "Kept":
        return self._replace(log_weights=jnp.full_like(self.log_weights, -jnp.inf))

    def plus(self, step: Array, new: "Kept", uniform: Array) -> "Kept":
        """``new`` has one step's draws, with no axis of slots."""
        if len(self.points) == 0:
            return self
        slot = step % len(self.points)
        old = Kept(*(x[slot] for x in self))
        total = jnp.logaddexp(old.log_weights, new.log_weights)
        merged = choose(jnp.log(uniform) < new.log_weights - total, new, old)
        merged = merged._replace(log_weights=total)
        return Kept(*(x.at[slot].set(row) for x, row in zip(self, merged, strict=True)))
