"""The directions of a region, from weighted points in it and from their gradients.

The gradients give directions exactly. The points add any that the gradients miss, such as that of a
jump: first among the design's columns, and then wherever one stands out from the points' noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from eaugjax._base.linalg import factorise, qr
from eaugjax._base.precision import dot

_RANK_CUTOFF = 1e-3  # of a length, below which a direction is rounding or the solver's tolerance
_EVIDENCE = 4  # in logs of likelihood, beyond what chance gives, for a direction to be kept


class Sample(NamedTuple):
    points: Float[Array, "rows dimension"]
    weights: Float[Array, " rows"]  # which add up to 1

    @property
    def effective(self) -> Array:
        return 1 / jnp.sum(self.weights**2)

    def mean(self, values: Array) -> Array:
        return dot(self.weights, values)

    def evidence(self, values: Array) -> Array:
        """That each column of the values is not standard normal; it counts above 0."""
        mean = self.mean(values)
        variance = self.mean((values - mean[None]) ** 2)
        divergence = (mean**2 + variance - 1 - jnp.log(variance + 1e-9)) / 2
        return self.effective * divergence - _EVIDENCE


def _principal_axes(rows: Array, start: Array, turns: int) -> tuple[Array, Array]:
    """The leading eigenvectors and eigenvalues of ``rows' rows``, by the power method."""
    basis = lax.fori_loop(0, turns, lambda _, v: qr(dot(rows.T, dot(rows, v)))[0], start)
    seen = dot(rows, basis)
    values, vectors = factorise(lambda x: tuple(jnp.linalg.eigh(x)), dot(seen.T, seen))
    return dot(basis, vectors[:, ::-1]), values[::-1]


def _beyond(rows: Array, basis: Array) -> Array:
    return rows - dot(dot(rows, basis), basis.T)


def span_of_columns(
    columns: Array, priority: Array, others: Array, width: int
) -> tuple[Float[Array, "inner width"], Bool[Array, " width"]]:
    """A basis of the columns of highest priority above 0, then of ``others``; and its members."""
    room = min(max(width - 2, 0), len(columns))
    top, chosen = lax.top_k(priority, room)
    count = jnp.sum(top > 0)
    joined = jnp.concatenate([columns[chosen].T, others, jnp.zeros_like(others[:, :1])], axis=1)
    place = jnp.arange(width)
    place = jnp.where(place < count, place, jnp.minimum(place - count + room, joined.shape[1] - 1))
    basis, triangle = qr(joined[:, place])
    members = jnp.abs(jnp.diag(triangle)) > _RANK_CUTOFF
    return basis * members[None], members


def find_directions(
    columns: Array, sample: Sample, gradients: Array, guess: Array
) -> tuple[Float[Array, "inner width"], Bool[Array, " width"]]:
    """A basis, and which of its directions came from the gradients. ``guess`` is random."""
    inner, width = guess.shape
    axes, values = _principal_axes(gradients, guess, 2)
    steep = values > 10 * _RANK_CUTOFF**2 * values[0]
    steep &= jnp.arange(width) < (width if width == inner else width - 4)
    axes *= steep[None]
    points = _beyond(sample.points[:, :-1], axes)
    free = jnp.maximum(inner - steep.sum(), 1)

    columns = _beyond(columns, axes)
    squares = jnp.sum(columns**2, axis=1)
    left = squares > 10 * _RANK_CUTOFF
    columns *= jnp.where(left, lax.rsqrt(squares), 0)[:, None]
    along = dot(points, columns.T)
    noise = jnp.maximum(jnp.quantile(sample.mean(along**2), 0.3), 1)
    priority = jnp.where(left, sample.evidence(along / jnp.sqrt(noise)) - jnp.log(len(columns)), 0)
    spanned, _ = span_of_columns(columns, priority, 0 * guess[:, :1], width)

    points *= jnp.sqrt(sample.weights)[:, None]
    rest = _beyond(points, spanned)
    others, moments = _principal_axes(rest, guess, 3)
    noise = jnp.maximum((jnp.sum(rest**2) - moments.sum()) / jnp.maximum(free - width, 1), noise)
    # Marchenko and Pastur's (1967) bound, with room for the uneven lengths of the points.
    clear = moments > 1.6 * noise * (1 + jnp.sqrt(free / sample.effective)) ** 2
    spanned, members = span_of_columns(columns, priority, others * clear[None], width)

    others = _principal_axes(points, spanned, 0)[0] * (jnp.arange(width) < members.sum())[None]
    place = jnp.maximum(jnp.arange(width) - steep.sum(), 0)
    return jnp.where(steep[None], axes, others[:, place]), steep
