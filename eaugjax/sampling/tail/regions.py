"""The proposal: a mixture with three laws for each region of the event.

A region has a few *directions* of its own. A point is described by three *sizes*: the log of its
squared length within those directions, the same of its other entries, and its last entry. A law
draws the sizes from a Student's t law, and the angles apart from them. So it can follow the thin
shell in which a far tail lies.

- The *round* law measures lengths from the origin. It suits balls, cones and two-sided events. Its
  angles are those of a stretched normal law, as an ellipsoid needs. All other angles are uniform.
- The *shaped* law has a centre and a scale in each direction. It suits corners and slabs.
- The *wide* law is round, with sizes that range back to the usual ones. It is defensive: if the
  event can be had at smaller sizes, its draws show that by their large weights.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Bool, Float

from eaugjax._base.lanes import choose, most_of_any_lane
from eaugjax._base.precision import dot, einsum
from eaugjax.sampling.tail.settings import TUNING

Record = TypeVar("Record", bound=tuple)

SHAPED, ROUND, WIDE = range(3)
_LARGEST_SIZE = 40  # keeps a draw finite; its weight is nil long before
_LOG_T_CONSTANT = math.log(3 / 8)  # of the t density with four degrees of freedom


class Shell(NamedTuple):
    """One law. In a region, each field has a leading axis of three laws."""

    members: Bool[Array, " directions"]  # those of the region's directions that it uses
    offset: Float[Array, " directions"]
    scale: Float[Array, " directions"]
    stretch: Float[Array, " directions"]  # of the normal law that gives its angles
    centre: Float[Array, " 3"]  # of the sizes
    root: Float[Array, "3 3"]  # their lower triangular scale matrix


class Region(NamedTuple):
    """In a mixture, each field has a leading axis of regions."""

    basis: Float[Array, "inner directions"]  # orthonormal, or 0 where a direction is not in use
    shells: Shell
    shares: Float[Array, " 3"]
    log_mass: Float[Array, ""]  # about the probability that it adds; -inf for an empty slot
    sound: Bool[Array, ""]  # whether it serves its part of the event, so explorers may avoid it


def take(tree: Record, index: Array | int) -> Record:
    return jax.tree.map(lambda x: x[index], tree)


def round_shell(members: Array, centre: Array, spread: Array) -> Shell:
    ones = jnp.ones(len(members), centre.dtype)
    return Shell(members, 0 * ones, ones, ones, centre, jnp.diag(spread))


def region_of(basis: Array, shaped: Shell, round_: Shell, share: Array | float) -> Region:
    """Add the wide law. ``share`` is the shaped law's, beside the round one."""
    usual, spread = usual_sizes(degrees_of(round_.members, len(basis)))
    gap = usual - round_.centre
    reach = jnp.minimum(jnp.abs(gap) / 3, 0.3 + jnp.abs(gap) / 8)
    reach = jnp.hypot(jnp.linalg.norm(round_.root, axis=1), reach)
    others = jnp.arange(3) > 0
    wide = round_shell(
        round_.members, round_.centre + others * gap / 2, jnp.maximum(reach, others * spread)
    )
    shells = jax.tree.map(lambda *laws: jnp.stack(laws), shaped, round_, wide)
    fitted = 1 - 2 * TUNING.defensive
    shares = jnp.array([fitted * share, fitted * (1 - share), 1 - fitted], basis.dtype)
    return Region(basis, shells, shares, jnp.asarray(-jnp.inf, basis.dtype), jnp.asarray(False))


def degrees_of(members: Array, inner: int) -> Float[Array, " 3"]:
    """How many entries each size measures."""
    count = members.sum()
    return jnp.stack([count, inner - count, 1])


def usual_sizes(degrees: Array) -> tuple[Array, Array]:
    """Their means under the standard normal law, and about their standard deviations."""
    half = jnp.maximum(degrees[:2], 1) / 2
    means = digamma(half) + math.log(2)
    return jnp.append(means, 0), jnp.append(half**-0.5, 1)


def split(basis: Array, points: Array) -> tuple[Array, Array]:
    """Each point's coordinates in the basis, and its squared length outside."""
    coordinates = dot(points[:, :-1], basis)
    return coordinates, jnp.sum((points[:, :-1] - dot(coordinates, basis.T)) ** 2, axis=1)


def sizes_of(shell: Shell, coordinates: Array, outside: Array, last: Array) -> Array:
    members = shell.members[None]
    standard = (coordinates - shell.offset[None]) / shell.scale[None]
    within = jnp.where(members, standard**2, 0).sum(1)
    rest = outside + jnp.where(members, 0, coordinates**2).sum(1)
    tiny = jnp.finfo(last.dtype).tiny
    return jnp.stack([jnp.log(within + tiny), jnp.log(rest + tiny), last], axis=1)


def _shell_log_density(shell: Shell, inner: int, *point: Array) -> Array:
    sizes = sizes_of(shell, *point)
    degrees = degrees_of(shell.members, inner).astype(sizes.dtype)
    total = -jnp.where(shell.members, jnp.log(shell.scale * shell.stretch), 0).sum()
    unstretched = sizes_of(shell._replace(scale=shell.scale * shell.stretch), *point)
    total -= degrees[0] / 2 * (unstretched[:, 0] - sizes[:, 0])
    standard: list[Array] = []
    for k in range(3):
        expected = shell.centre[k] + sum(shell.root[k, j] * x for j, x in enumerate(standard))
        standard.append(jnp.where(degrees[k] > 0, (sizes[:, k] - expected) / shell.root[k, k], 0))
        term = _LOG_T_CONSTANT - 2.5 * jnp.log1p(standard[k] ** 2 / 4) - jnp.log(shell.root[k, k])
        if k < 2:  # the size is spread over a sphere
            half = degrees[k] / 2
            term += gammaln(half) - half * (math.log(math.pi) + sizes[:, k])
        total += jnp.where(degrees[k] > 0, term, 0)
    return total


def shell_log_densities(region: Region, points: Array) -> Float[Array, "3 rows"]:
    point = *split(region.basis, points), points[:, -1]
    inner = len(region.basis)
    return jax.vmap(lambda shell: _shell_log_density(shell, inner, *point))(region.shells)


def log_density(region: Region, points: Array) -> Float[Array, " rows"]:
    terms = shell_log_densities(region, points) + jnp.log(region.shares)[:, None]
    return jax.nn.logsumexp(terms, axis=0)


def normal_log_density(points: Array) -> Float[Array, " rows"]:
    return -(jnp.sum(points**2, axis=1) + points.shape[1] * math.log(2 * math.pi)) / 2


class Randomness(NamedTuple):
    """All that a draw needs. Every region makes its own use of the same numbers."""

    normals: Float[Array, "rows dimension"]
    students: Float[Array, "rows 3"]
    law: Float[Array, " rows"]  # uniform, for the choice among a region's laws
    region: Float[Array, " rows"]  # uniform, for the choice among regions
    spare: Float[Array, "3 rows"]  # uniform, for whatever else the step decides

    @classmethod
    def of(cls, key: Array, rows: int, dimension: int, dtype: jnp.dtype) -> "Randomness":
        """All are made from normals, so that one generator is compiled."""
        normals = jax.random.normal(key, (rows, dimension + 20), dtype)
        normals, tops, bottoms, last = jnp.split(normals, [dimension + k for k in (0, 3, 15)], 1)
        students = tops * lax.rsqrt(jnp.mean(bottoms.reshape(rows, 3, 4) ** 2, axis=2))
        uniform = jax.scipy.special.ndtr(last).T
        return cls(normals, students, uniform[0], uniform[1], uniform[2:])


def _pick(shares: Array, uniform: Array) -> Array:
    return jnp.sum(uniform[:, None] >= jnp.cumsum(shares)[None, :-1], axis=1)


def _with_length(vectors: Array, log_square: Array) -> Array:
    square = jnp.sum(vectors**2, axis=1, keepdims=True)
    length = jnp.exp(jnp.minimum(log_square[:, None], _LARGEST_SIZE) / 2)
    return vectors * length * lax.rsqrt(jnp.where(square > 0, square, 1))


def draw(region: Region, random: Randomness) -> Float[Array, "rows dimension"]:
    shell = take(region.shells, _pick(region.shares, random.law))
    inner = len(region.basis)
    present = jax.vmap(degrees_of, (0, None))(shell.members, inner) > 0
    sizes = shell.centre + einsum("bij,bj->bi", shell.root, present * random.students)
    normals = random.normals[:, :-1]
    within = shell.members * dot(normals, region.basis)
    rest = present[:, 1:2] * _with_length(normals - dot(within, region.basis.T), sizes[:, 1])
    within = _with_length(shell.stretch * within, sizes[:, 0])
    coordinates = shell.members * (shell.offset + shell.scale * within)
    return jnp.concatenate([dot(coordinates, region.basis.T) + rest, sizes[:, 2:]], axis=1)


class Proposal(NamedTuple):
    """The regions in their shares, and the law itself in the share that they leave.

    The first slot holds a defensive region, with no mass of its own.
    """

    regions: Region
    shares: Float[Array, " regions"]
    used: Array  # the number of slots in use, which come first

    @classmethod
    def empty(cls, defensive: Region) -> "Proposal":
        slots = TUNING.regions + 1
        regions = jax.tree.map(lambda x: jnp.broadcast_to(x, (slots, *x.shape)), defensive)
        return cls(regions, jnp.zeros(slots, defensive.shares.dtype), jnp.int32(1))

    @property
    def log_mass(self) -> Array:
        return jax.nn.logsumexp(self.regions.log_mass)

    @property
    def log_plain_share(self) -> Array:
        return jnp.log1p(-self.shares.sum())

    def plus(self, region: Region) -> "Proposal":
        """Most draws go to the regions by their masses, and some to all alike."""
        slots = jnp.arange(len(self.shares))
        regions = choose(slots == self.used, region, self.regions)
        even = ((slots > 0) & (slots <= self.used)) / self.used
        shares = jax.nn.softmax(regions.log_mass) + 2 * TUNING.defensive * even
        shares *= (1 - TUNING.defensive) / shares.sum()
        return Proposal(regions, shares.at[0].set(TUNING.defensive / 2), self.used + 1)

    def draw(self, random: Randomness) -> Array:
        chosen = _pick(jnp.append(self.shares, 0), random.region)

        def add(index: Array, points: Array) -> Array:
            own = draw(take(self.regions, index), random)
            return jnp.where((chosen == index)[:, None], own, points)

        return lax.fori_loop(0, most_of_any_lane(self.used), add, random.normals)

    def log_weights(self, points: Array) -> Array:
        """The log of the standard normal density over the proposal's."""
        normal = normal_log_density(points)

        def add(index: Array, total: Array) -> Array:
            own = log_density(take(self.regions, index), points) - normal
            return jnp.logaddexp(total, own + jnp.log(self.shares[index]))

        plain = jnp.full_like(normal, self.log_plain_share)
        return -lax.fori_loop(0, most_of_any_lane(self.used), add, plain)
