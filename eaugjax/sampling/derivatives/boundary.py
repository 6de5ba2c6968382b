"""The part of a mean's derivative that comes from its function's jumps.

Two surfaces may coincide at just these parameters, and part as they move: ``x > 0.2`` and
``x > lam / 2`` at a lam of 0.4, say. A crossing could not tell which of them made its jump. So
crossings are sought at parameters that are *nudged*: one way for half of the draws, and the other
way for the rest, which cancels the nudge's own effect.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eaugjax._base.precision import einsum
from eaugjax.sampling.derivatives.crossings import Arcs, Crossings, advances, find_crossings
from eaugjax.sampling.derivatives.integrand import Integrand
from eaugjax.sampling.derivatives.rules import slope_of

_SPAN = math.pi / 4  # of an arc. A longer one crosses more, but also more often crosses back
_NUDGE = 0.01  # the most, as a share of each parameter and of each margin's spread
_PILOT_DRAWS = 256


def _nudge(integrand: Integrand, tangents: Integrand, points: Array, key: Array) -> Integrand:
    """A small random change in what is being differentiated. The law moves all surfaces alike."""
    tangents = tangents._replace(source=jax.tree.map(lambda _: None, integrand.source))
    moves, structure = jax.tree.flatten(tangents)
    keys = jax.tree.unflatten(structure, list(jax.random.split(key, len(moves))))

    def drawn(value: Array, key: Array | None) -> Array | None:
        if key is None:
            return None
        return _NUDGE * value * jax.random.normal(key, value.shape, value.dtype)

    nudge = jax.tree.map(drawn, integrand, keys)

    y = integrand.responses(points[:_PILOT_DRAWS])
    found = integrand.solver.solve(y)

    def margins(moved: Integrand) -> Array:
        return moved.decisions(moved.solver.fit(y, found)).margins

    shifts = jnp.abs(slope_of(margins, integrand, nudge)).mean(0) / margins(integrand).std(0)
    factor = _NUDGE / jnp.maximum(jnp.nan_to_num(shifts, posinf=0).max(), _NUDGE)
    return jax.tree.map(lambda move: factor * move, nudge)


def _nudged(integrand: Integrand, nudge: Integrand, sign: Array) -> Integrand:
    moved = jax.tree.map(lambda x, move: x if move is None else x + sign * move, integrand, nudge)
    if nudge.solver.model.X is None:
        return moved
    return moved._replace(solver=moved.solver._replace(problem=moved.solver.model.problem))


def slope_at_jumps(
    integrand: Integrand, tangents: Integrand, points: Array, centre: Array, key: Array
) -> Float[Array, "2 outputs"]:
    """Of the function's mean, and of its mean square about ``centre``, from these plain draws."""
    for_nudge, for_halves = jax.random.split(key)
    nudge = _nudge(integrand, tangents, points, for_nudge)
    signs = jnp.array([1, -1], points.dtype)
    halves = points[: len(points) // 2 * 2].reshape(2, -1, points.shape[1])

    def cross(half: tuple[Array, Array, Array]) -> Crossings:
        sign, starts, (for_arcs, for_halving) = half
        nudged = _nudged(integrand, nudge, sign)
        arcs = Arcs.of(nudged, starts, for_arcs)
        return find_crossings(nudged, arcs, _SPAN, for_halving, is_curious=True)

    crossings = lax.map(cross, (signs, halves, jax.random.split(for_halves, (2, 2))))
    in_square = 2 * (crossings.levels - centre[None, None]) * crossings.jumps
    jumps = jnp.stack([crossings.jumps, in_square]) / crossings.steepness.size

    def moments(moved: Integrand) -> Array:
        def advance(half: tuple[Array, Crossings]) -> Array:
            return advances(_nudged(moved, nudge, half[0]), half[1])

        return einsum("hd,mhdo->mo", lax.map(advance, (signs, crossings)), jumps)

    return slope_of(moments, integrand, tangents)
