"""The kernels that move particles within a tail event. Each treats every row apart.

The particles' law is normal, with the variance multiplied by ``factor`` within a basis, or
everywhere. A move follows that law's exact Hamiltonian flow, so it is accepted whenever it ends in
the event.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eaugjax._base.precision import AnyArray, dot
from eaugjax._base.streams import as_key

_JITTER = (0.3, 1.3)  # of each particle's step, so that none is caught in a cycle


class Flow(NamedTuple):
    """What all particles share in a move. A ``basis`` of zeros stands for all directions."""

    basis: Float[AnyArray, "dimension width"]
    factor: AnyArray
    bar: AnyArray  # the least value of the statistic that is in the event
    key: AnyArray
    angle_within: AnyArray
    angle_outside: AnyArray
    jittered: AnyArray

    def within(self, z: Array) -> Array:
        return jnp.where(self.basis.any(), dot(dot(z, self.basis), self.basis.T), z)

    def inflate(self, z: Array, power: float = 1) -> Array:
        """Multiply the variance by this power of the factor."""
        return z + (self.factor ** (power / 2) - 1) * self.within(z)


class Points(NamedTuple):
    """Particles, with the solutions that start their next solves."""

    z: Float[Array, "rows dimension"]
    values: Float[Array, " rows"]
    b: Float[Array, "rows packed"]


class Motion(NamedTuple):
    momentum: Float[Array, "rows dimension"]
    jitter: Float[Array, "rows 1"]  # on the angles


def random_motion(flow: Flow, indices: Array) -> Motion:
    """A momentum from the particles' own law. It depends on the key and the row's index alone."""

    def one(index: Array) -> tuple[Array, Array]:
        first, second = jax.random.split(jax.random.fold_in(as_key(flow.key), index))
        dtype = flow.basis.dtype
        normal = jax.random.normal(first, flow.basis.shape[:1], dtype)
        return normal, jax.random.uniform(second, (1,), dtype, *_JITTER)

    normals, jitter = jax.vmap(one)(indices)
    return Motion(flow.inflate(normals), jnp.where(flow.jittered, jitter, 1))


def fly(flow: Flow, state: tuple[Array, Motion]) -> tuple[Array, Motion]:
    """Rotate the position and the momentum, by one angle in the basis and another outside it."""
    z, (momentum, jitter) = state

    def rotated(z: Array, momentum: Array, angle: Array) -> tuple[Array, Array]:
        cos, sin = jnp.cos(angle * jitter), jnp.sin(angle * jitter)
        return cos * z + sin * momentum, cos * momentum - sin * z

    inner = flow.within(z), flow.within(momentum)
    within = rotated(*inner, flow.angle_within)
    outside = rotated(z - inner[0], momentum - inner[1], flow.angle_outside)
    return within[0] + outside[0], Motion(within[1] + outside[1], jitter)


def have_left(flow: Flow, state: tuple[Array, Array]) -> Bool[Array, " rows"]:
    values, live = state
    return live & ~(values >= flow.bar)


def reflect(flow: Flow, state: tuple[Motion, Array]) -> Motion:
    """Off the mirror that each gradient defines, in coordinates where the law is standard."""
    (momentum, jitter), gradients = state
    normal = flow.inflate(gradients)
    normal /= jnp.maximum(jnp.linalg.norm(normal, axis=1, keepdims=True), 1e-30)
    speed = jnp.sum(normal * flow.inflate(momentum, -1), axis=1, keepdims=True)
    return Motion(momentum - 2 * speed * flow.inflate(normal), jitter)


class Moving(NamedTuple):
    points: Points
    motion: Motion


def choose(_: None, state: tuple[Array, Moving, Moving]) -> Moving:
    """The first where the mask is true, and the second elsewhere."""
    mask, first, second = state
    return jax.tree.map(
        lambda a, b: jnp.where(mask if a.ndim == 1 else mask[:, None], a, b), first, second
    )


def accept(flow: Flow, state: tuple[Moving, Moving]) -> tuple[Moving, Bool[Array, " rows"]]:
    """A particle that ends outside the event stays where it was, and turns round."""
    new, (points, (momentum, jitter)) = state
    inside = new.points.values >= flow.bar
    return choose(None, (inside, new, Moving(points, Motion(-momentum, jitter)))), inside


def squared_lengths(flow: Flow, z: Array) -> Float[Array, " rows"]:
    """Within the inflated directions."""
    return jnp.sum(flow.within(z) ** 2, axis=1)


def take(batches: list[Points], places: Array) -> Points:
    """The particles at these places among the rows of all the batches."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[places], *batches)
