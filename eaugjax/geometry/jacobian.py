"""Tangent bases, log-Jacobians and uniqueness at one packed point, by autodiff.

Matrices have ``rank`` rows and columns whatever the active set: the first ``k`` places hold its
``k`` coordinates, and a mask says where they end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from eaugjax._base.linalg import inverse, log_det, qr
from eaugjax._base.precision import dot
from eaugjax.geometry.faces import face
from eaugjax.geometry.space import Space
from eaugjax.solver.layout import Layout, join


class Chart(NamedTuple):
    """The sample space near a point."""

    size: Array  # k, which may exceed the number of places
    used: Array
    coordinates: Array
    fitted: Callable[[Array, Array], Array]  # X b, from the coordinates and u
    constraints: Callable[[Array], Array]  # of u


def chart(space: Space, b: Array, places: int) -> Chart:
    """Work on no more groups than can be active, so that the cost does not grow with p."""
    layout = space.layout
    small = Layout(tuple((size, min(count, places)) for size, count in layout.buckets))
    active = layout.parts(layout.reduce(space.norm.value, lax.stop_gradient(b)) > 0)
    chosen = [jnp.argsort(~on[0], stable=True)[:places] for on in active]

    def take(pieces: list[Array]) -> Array:
        return join([piece[:, i] for piece, i in zip(pieces, chosen, strict=True)])

    slots = take(layout.blocks(jnp.arange(layout.width)))
    columns = space.columns[slots]
    weights = take(layout.parts(space.weights))
    faces = [face(space.norm, block) for block in small.blocks(b[slots])]
    used = join([f.used for f in faces]) & (space.order.column[slots] < len(space.order.slot))
    place = jnp.cumsum(used) - 1
    first = jnp.argsort(~used, stable=True)[jnp.minimum(jnp.arange(places), len(used) - 1)]
    live = jnp.arange(places) < used.sum()

    def subgradient(u: Array) -> list[Array]:
        return small.blocks(small.scale(dot(columns, u), 1 / weights))

    def fitted(coordinates: Array, u: Array) -> Array:
        spread = small.blocks(jnp.where(used, coordinates[jnp.clip(place, 0, places - 1)], 0))
        triples = zip(faces, spread, subgradient(u), strict=True)
        return dot(join([f.estimate(c, s) for f, c, s in triples]), columns)

    def constraints(u: Array) -> Array:
        values = join([f.constraints(s) for f, s in zip(faces, subgradient(u), strict=True)])
        return jnp.where(live, values[first], 0)

    count = jnp.maximum(used.sum(), sum(on.sum() for on in active))
    coordinates = jnp.where(live, join([f.coordinates for f in faces])[first], 0)
    return Chart(count, live, coordinates, fitted, constraints)


def tangents(space: Space, local: Chart, u: Array, free: Array | None) -> Array:
    """Columns ``k`` onwards span the directions in which u can move; the rest are zero.

    With ``free`` they are the derivatives of u by ``s[free]``. Without, they are orthonormal.
    """
    normals = jax.jacfwd(local.constraints)(u)
    if free is None:
        others = qr(normals.T)[0].T
    else:
        rows = jax.jacrev(lambda u: space.subgradient(u)[space.order.slot[free]])(u)
        others = jnp.concatenate([jnp.zeros((space.rank - len(free), space.rank), u.dtype), rows])
    frame = inverse(jnp.where(local.used[:, None], normals, others))
    return jnp.where(local.used[None], 0, frame)


def log_jacobian_at(space: Space, b: Array, s: Array, free: Array | None) -> tuple[Array, Array]:
    """``log |det dy / d(coordinates)|``, and the number of free coordinates that the point has."""
    local = chart(space, b, space.rank)
    u = space.dual_point(s)

    def response(coordinates: Array, u: Array) -> Array:
        return local.fitted(coordinates, u) + space.n * space.lam * u

    basis = tangents(space, local, u, free)
    own = jnp.diag(local.used.astype(u.dtype))
    along = jax.vmap(lambda *move: jax.jvp(response, (local.coordinates, u), move)[1], in_axes=1)
    value = log_det(along(own, basis))
    if free is None:  # zero at the point itself, but not its second derivative
        value -= log_det(dot(basis.T, basis) + own) / 2
    return value, space.rank - local.size


def on_sample_space(space: Space, b: Array, s: Array) -> Array:
    """Whether s is a subgradient at b that lies in the row space, to within solver error."""
    b, s = lax.stop_gradient((b, s))
    distance = space.layout.reduce(space.norm.distance, b, s).max()
    return (
        jnp.maximum(distance, jnp.abs(space.subgradient(space.dual_point(s)) - s).max())
        <= space.slack
    )


def unique_at(space: Space, b: Array, s: Array) -> Array:
    """Whether the paper's Z has full column rank (appendix A).

    Z covers the groups whose subgradient is on its sphere, which a computed point shows only
    roughly. Along a null vector of the true Z the penalty is constant too, so the penalty joins Z
    as a last row: a group that is merely close to its sphere then leaves the rank full.
    """
    space, b, s = lax.stop_gradient((space, b, s))
    layout = space.layout
    u = space.dual_point(s)
    places = space.rank + 1
    size = layout.reduce(space.norm.value, b)
    unit = layout.scale(b, 1 / jnp.where(size > 0, size, 1))
    nudged = layout.apply(space.norm.prox, unit + (1 + space.slack / 4) * s, jnp.ones_like(size))
    local = chart(space, nudged, places)
    normals = jax.jacfwd(local.constraints)(u)  # the columns of Z, each over its weight
    length = jnp.where(local.used, jnp.linalg.norm(normals, axis=1), 1)
    scale = jnp.linalg.norm(u) + jnp.finfo(u.dtype).tiny
    Z = jnp.concatenate([normals.T, jnp.round(local.constraints(u))[None] / scale]) / length[None]
    pivots = jnp.abs(jnp.diag(qr(Z)[1]))
    least = max(1e-7, 30 * float(jnp.finfo(u.dtype).eps))
    return (local.size <= places) & jnp.where(local.used, pivots > least, True).all()
