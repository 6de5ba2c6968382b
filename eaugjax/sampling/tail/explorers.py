"""Points that look for new regions of an event, without any gradient.

Noise that is inflated everywhere meets a wide region far more often than a thin one of the same
probability. So an explorer is plain noise plus large *terms*, which may be in all of the design's
columns or in as few as one, or else in the point's own entries. Each is pulled back from the
regions that are known, so that a hit shows something new. A hit is then *pruned*: copies of it drop
terms at random, and the shortest that still hits shows which terms matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from eaugjax._base.lanes import choose, most_of_any_lane
from eaugjax._base.precision import dot
from eaugjax.sampling.tail.directions import span_of_columns
from eaugjax.sampling.tail.event import Scene
from eaugjax.sampling.tail.regions import (
    ROUND,
    SHAPED,
    Proposal,
    Region,
    degrees_of,
    region_of,
    round_shell,
    sizes_of,
    split,
    take,
    usual_sizes,
)
from eaugjax.sampling.tail.settings import TUNING


class Explorer(NamedTuple):
    noise: Float[Array, "*rows dimension"]
    columns: Float[Array, "*rows packed"]  # the term in each of the design's columns
    entries: Float[Array, "*rows dimension"]  # and in each entry of the point
    pull: Float[Array, "*rows"]  # uniform, for how far it is pulled back from known regions

    def shifts(self, scene: Scene) -> Array:
        along = dot(self.columns, scene.columns)
        return self.entries + jnp.concatenate([along, jnp.zeros_like(along[..., :1])], axis=-1)


def _some_of(among: Array, uniform: Array, density: Array) -> Array:
    """Half of the rows keep all. The others keep any number, on a log scale, but at least one."""
    uniform = jnp.where(among, uniform, 1)
    share = (among.sum(1, keepdims=True) + 1.0) ** -jnp.maximum(2 * density - 1, 0)
    return among & (uniform <= jnp.maximum(share, uniform.min(1, keepdims=True)))


def _terms(uniform: Array) -> Array:
    """Of either sign, from 1/2 to 1. They come from digits that ``_some_of`` hardly sees."""
    signed = 2 * (1024 * uniform % 1) - 1
    return (signed + jnp.sign(signed)) / 2


def set_out(
    scene: Scene, key: Array, noise: Array, radius: Array, seed: Explorer, pruning: Array
) -> Explorer:
    """New explorers whose terms are about ``radius``, or else pruned copies of ``seed``."""
    rows, dimension = noise.shape
    layout = scene.layout
    groups = sum(count for _, count in layout.buckets)
    ends = np.cumsum([7, groups, layout.width, dimension])
    uniform = jax.random.uniform(key, (rows, ends[-1]), noise.dtype)
    own, by_group, by_column, by_entry = jnp.split(uniform, ends[:-1], axis=1)
    kind, density, thinning, size, shrinking, pull, last = own.T[:, :, None]

    # Terms in the entries are also tried in the columns, which is exact if X is orthogonal.
    is_last = (jnp.arange(dimension) == dimension - 1)[None]
    whole = (jnp.arange(rows) == 0)[:, None]
    as_columns = (kind < 0.7) & ~whole
    seed_columns = seed.columns[None] + as_columns * dot(scene.columns, seed.entries[:-1])[None]
    seed_entries = seed.entries[None] * (is_last | ~as_columns)
    available = jnp.where(pruning, seed_columns != 0, (scene.columns != 0).any(1)[None])
    in_groups = layout.reduce(lambda block: block.any(-2, keepdims=True), available)
    in_groups = layout.scale(available, _some_of(in_groups, by_group, density))
    # Some have no term but that in the last entry. Some shrink the noise, as a tiny sigma needs.
    shrunk = shrinking < TUNING.defensive
    bare = (jnp.abs(last - 0.5) > (1 - TUNING.defensive) / 2) | (shrunk & (kind < 0.7))
    columns = ~bare & _some_of(in_groups, by_column, thinning)
    entries = ~bare & _some_of(~is_last & ((seed.entries != 0) | ~pruning)[None], by_entry, density)
    entries |= is_last & (last < 0.5)

    # A thin slab matters only if it is about as near as the known regions, so most look there.
    scale = radius * jnp.where(size < 0.6, 1 + size / 2, 8 ** (2.5 * size - 2.15))
    fresh = Explorer(
        noise=noise * jnp.where(shrunk & ~is_last, 64 ** -(shrinking / TUNING.defensive), 1),
        columns=scale * _terms(by_column) * (columns & (kind < 0.7)),
        entries=scale * _terms(by_entry) * (entries & (is_last | (kind >= 0.7))),
        pull=pull[:, 0],
    )
    crowding = jnp.mean((fresh.shifts(scene) / scale) ** 2, axis=1, keepdims=True)
    fresh = fresh._replace(columns=fresh.columns * lax.rsqrt(jnp.maximum(crowding, 1)))

    factor = jnp.where(whole, 1, jnp.minimum(0.2 + 1.6 * size, 1))
    pruned = Explorer(
        noise=jnp.broadcast_to(seed.noise, noise.shape),
        columns=seed_columns * factor * (columns | whole),
        entries=seed_entries * factor * (entries | whole),
        pull=jnp.broadcast_to(seed.pull, rows),
    )
    return choose(pruning, pruned, fresh)


class _Bearing(NamedTuple):
    """Where points lie in relation to a region's edge, which is taken as flat among the sizes."""

    excess: Float[Array, " rows"]  # beyond the edge, in logs of probability
    normal: Float[Array, " 3"]  # the direction across the edge
    within: Float[Array, "rows inner"]  # each point's part in the region's round directions


def _bearing(region: Region, points: Array) -> _Bearing:
    """At a region's centre, the normal law falls most steeply across the edge."""
    shell = take(region.shells, ROUND)
    degrees = degrees_of(shell.members, len(region.basis))
    fall = jnp.append((jnp.exp(shell.centre[:2]) - degrees[:2]) / 2, shell.centre[2])
    usual, spread = usual_sizes(degrees)
    normal = jnp.where((degrees > 0) & (jnp.abs(shell.centre - usual) > spread), fall, 0)
    coordinates, outside = split(region.basis, points)
    sizes = sizes_of(shell, coordinates, outside, points[:, -1])
    terms = (sizes - shell.centre[None]) * normal[None]
    # Where large terms cancel, the edge's curvature counts, so the doubt goes to the region.
    excess = terms.sum(1) + TUNING.defensive * 2 * (jnp.abs(terms).sum(1) - jnp.abs(terms.sum(1)))
    # A region that lies on one side of the origin says nothing of the other.
    side = region.shells.offset[SHAPED] * shell.members
    one_sided = jnp.sum(side**2) > jnp.exp(shell.centre[0]) / 2
    behind = (one_sided & (dot(coordinates, side) < 0)) | (normal == 0).all() | ~region.sound
    within = dot(coordinates * shell.members[None], region.basis.T)
    return _Bearing(jnp.where(behind, -jnp.inf, excess), normal, within)


def are_clear(known: Proposal, points: Array) -> Bool[Array, " rows"]:
    """Whether each point is short of the edge of every region."""

    def check(index: Array, clear: Array) -> Array:
        excess = _bearing(take(known.regions, index), points).excess
        return clear & ((excess < -2) | (index >= known.used))

    return lax.fori_loop(1, most_of_any_lane(known.used), check, jnp.ones(len(points), bool))


def pulled_back(known: Proposal, points: Array, uniform: Array) -> Array:
    """The points, each moved to a random distance short of every region's edge."""

    def pull(index: Array, points: Array) -> Array:
        excess, normal, within = _bearing(take(known.regions, index), points)
        margin = 3 + jnp.linalg.norm(normal) * (0.1 - 2 * jnp.log(uniform))
        excess = jnp.where((excess + margin > 0) & (index < known.used), excess + margin, 0)
        moves = -excess[:, None] * normal[None] / (jnp.sum(normal**2) + 1e-9)
        factors = jnp.exp(moves[:, :2] / 2)
        inner = within * factors[:, :1] + (points[:, :-1] - within) * factors[:, 1:]
        return jnp.concatenate([inner, points[:, -1:] + moves[:, 2:]], axis=1)

    return lax.fori_loop(1, most_of_any_lane(known.used), pull, points)


def first_region(scene: Scene, point: Array, seed: Explorer, width: int) -> Region:
    """A broad first guess at the region of an explorer, which hit the event at ``point``.

    Its directions are the explorer's columns, the rest of the chief one's group, and its shift.
    """
    layout = scene.layout
    sizes = jnp.abs(seed.columns)
    chief = layout.reduce(lambda block: block.max(-2, keepdims=True), sizes) == sizes.max()
    priority = sizes + layout.scale(jnp.ones_like(sizes), chief) * 1e-3 * sizes.max()
    shift = seed.shifts(scene)[:-1, None]
    basis, members = span_of_columns(scene.columns, priority, shift, width)
    coordinates = dot(point[:-1], basis)
    length = jnp.linalg.norm(coordinates)

    usual, spread = usual_sizes(degrees_of(members, len(basis)))
    shrinking = jnp.minimum(jnp.log(jnp.mean(seed.noise[:-1] ** 2)), 0)
    last = jnp.where(seed.entries[-1] != 0, point[-1], 0)
    centre = usual + jnp.stack([-1, shrinking, last])
    spread += jnp.stack([0, -shrinking / 4, jnp.abs(last) / 8])
    # The shaped law comes at any distance from the hit, however near, since a slab may be thin.
    shaped = round_shell(members, centre, spread.at[0].set(2))._replace(
        offset=coordinates,
        scale=jnp.full(width, 0.2 * length * lax.rsqrt(members.sum() + 0.1) + 0.1),
    )
    round_ = round_shell(members, centre.at[0].set(jnp.log(length**2 + 1)), spread.at[0].set(0.4))
    return region_of(basis, shaped, round_, 0.6)
