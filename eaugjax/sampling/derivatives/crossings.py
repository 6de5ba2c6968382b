"""What the paths miss: the part of a derivative that comes from the boundary of a jump.

As a parameter moves, so does each surface on which the function jumps. The mean then gains the
jump, times the surface's speed, integrated over the surface under the law of the points. By Rice's
(1944) formula, that integral is a sum over the places at which random curves cross the surface. The
curves here are *arcs* ``z cos(t) + w sin(t)``, with w standard normal, on which a normal point
stays normal. A crossing is found by halving its arc. Its decision's margin gives its speed.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from eaugjax._base.lanes import choose
from eaugjax.sampling.derivatives.integrand import Integrand, in_batches
from eaugjax.sampling.derivatives.rules import change, held
from eaugjax.solver.problem import Solution

_HALVINGS = 12
_ASIDE = 0.005  # the angle from a crossing at which the solver's tolerance no longer blurs its side
_MOST_LOST = 0.25  # of the jumps, that may be without a gradient by chance
_MEAN_PACE = math.sqrt(2 / math.pi)  # at which an arc crosses a surface


class Arcs(NamedTuple):
    """Entries in which the response has no derivative, such as a mixture's choice, stay still."""

    starts: Float[Array, "rows dimension"]
    headings: Float[Array, "rows dimension"]
    moves: Bool[Array, "rows dimension"]

    @classmethod
    def of(cls, integrand: Integrand, starts: Array, key: Array) -> "Arcs":
        y, back = jax.vjp(integrand.responses, starts)
        first, second = jax.random.split(key)
        moves = back(jax.random.normal(first, y.shape, y.dtype))[0] != 0
        return cls(starts, jax.random.normal(second, starts.shape, starts.dtype), moves)

    def at(self, angles: Float[Array, " rows"]) -> Array:
        turned = jnp.cos(angles)[:, None] * self.starts + jnp.sin(angles)[:, None] * self.headings
        return jnp.where(self.moves, turned, self.starts)


class Probe(NamedTuple):
    """The function at one place on each arc."""

    angles: Float[Array, " rows"]
    coefficients: Float[Array, "rows packed"]
    values: Float[Array, "rows outputs"]
    states: Float[Array, "rows decisions"]


def probe(integrand: Integrand, arcs: Arcs, angles: Array, guess: Array | None = None) -> Probe:
    y = integrand.responses(arcs.at(angles))
    found = integrand.solver.solve(y, guess)
    fits = integrand.solver.fit(y, found)
    return Probe(
        angles, found.coefficients, integrand.values(fits), integrand.decisions(fits).states
    )


class _Bracket(NamedTuple):
    left: Probe
    right: Probe
    chance: Float[Array, " rows"]  # with which this part of the arc was chosen
    drift: Float[Array, "rows outputs"]  # the function's change in the half beside it


def _apart(pair: PyTree) -> tuple[PyTree, PyTree]:
    return jax.tree.map(lambda x: x[0], pair), jax.tree.map(lambda x: x[1], pair)


def _shares(halves: Float[Array, "2 rows"]) -> Array:
    total = halves.sum(0, keepdims=True)
    return halves / jnp.where(total > 0, total, 1)


def _appeal(ends: Probe, units: Array, halving: Array, is_curious: bool) -> Float[Array, "2 rows"]:
    """Of each half, from the probes at their three ends.

    A half in which the function changes most appeals most. But jumps may cancel, and a decision may
    change and change back, so a curious search gives every half some chance.
    """
    changed = jnp.sum(ends.states[1:] != ends.states[:-1], axis=2).astype(units.dtype)
    sizes = jnp.sum(jnp.abs(jnp.diff(ends.values, axis=0)) / units[None, None], axis=2)
    appeal = _shares(jnp.where(changed > 0, sizes, 0))
    if is_curious:
        appeal += _shares(changed) / 4 + 0.1 / 2.0**halving
    return appeal


def _halved(
    integrand: Integrand, arcs: Arcs, span: Array | float, uniforms: Array, is_curious: bool
) -> _Bracket:
    """Keep a random half of each arc, again and again."""
    zeros = jnp.zeros_like(uniforms[:, 0])
    ends = lax.map(lambda end: probe(integrand, arcs, end), jnp.stack([zeros, zeros + span]))
    first, last = _apart(ends)
    units = jnp.abs(last.values - first.values).mean(0)
    units = jnp.where(units > 0, units, 1)

    def halve(halving: Array, bracket: _Bracket) -> _Bracket:
        left, right, chance, _ = bracket
        guess = (left.coefficients + right.coefficients) / 2
        middle = probe(integrand, arcs, (left.angles + right.angles) / 2, guess)
        ends = jax.tree.map(lambda *x: jnp.stack(x), left, middle, right)
        chances = _shares(_appeal(ends, units, halving, is_curious))
        goes_left = uniforms[:, halving] < chances[0]
        return _Bracket(
            left=choose(goes_left, left, middle),
            right=choose(goes_left, middle, right),
            chance=chance * jnp.where(goes_left, chances[0], 1 - chances[0]),
            drift=choose(goes_left, right.values - middle.values, middle.values - left.values),
        )

    return lax.fori_loop(0, _HALVINGS, halve, _Bracket(first, last, zeros + 1, first.values))


class Crossings(NamedTuple):
    """One for each arc. If it has none, its jump is 0."""

    angles: Float[Array, " rows"]
    points: Float[Array, "rows dimension"]  # just beside the surface
    found: Solution  # at those points
    signs: Float[Array, "rows decisions"]  # of the margins whose sum rises across the surface
    steepness: Float[Array, " rows"]  # the length of that sum's gradient
    outwards: Float[Array, " rows"]  # the point's distance along that gradient
    levels: Float[Array, "rows outputs"]  # the function's value halfway up the jump
    jumps: Float[Array, "rows outputs"]  # each weighted, so that their mean is the integral


def _rise(integrand: Integrand, points: Array, found: Solution, signs: Array) -> Array:
    fits = integrand.solver.fit(integrand.responses(points), found)
    return jnp.where(signs != 0, signs * integrand.decisions(fits).margins, 0).sum(1)


def _cross(
    integrand: Integrand, arcs: Arcs, span: Array | float, uniforms: Array, is_curious: bool
) -> Crossings:
    left, right, chance, drift = _halved(integrand, arcs, span, uniforms, is_curious)
    levels = (left.values + right.values) / 2
    jumps = right.values - left.values - drift
    signs = jnp.sign(jnp.nan_to_num(right.states - left.states))

    def beside(side: Array) -> Crossings:
        points = arcs.at(left.angles + side * _ASIDE)
        y = integrand.responses(points)
        found = integrand.solver.solve(y, left.coefficients)
        # The first decision to change is the cause. Later ones may follow from its jump.
        order = integrand.decisions(integrand.solver.fit(y, found)).order
        first = jnp.where(signs != 0, order, jnp.inf).min(1, keepdims=True)
        own = jnp.where(order == first, signs, 0)
        normals = arcs.moves * jax.grad(lambda x: _rise(integrand, x, found, own).sum())(points)
        steepness = jnp.nan_to_num(jnp.linalg.norm(normals, axis=1), posinf=0)
        outwards = jnp.where(steepness > 0, jnp.sum(points * normals, axis=1) / steepness, 0)
        return Crossings(left.angles, points, found, own, steepness, outwards, levels, jumps)

    # A margin may be flat on one side, as a coefficient is where its group is inactive.
    before, after = _apart(lax.map(beside, jnp.array([-1, 1], chance.dtype)))
    found = choose(before.steepness > after.steepness, before, after)
    tilts = integrand.log_tilts(arcs.at(left.angles)) - integrand.log_tilts(arcs.starts)
    weights = (signs != 0).any(1) * jnp.exp(tilts) / (chance * span * _MEAN_PACE)
    return found._replace(jumps=weights[:, None] * found.jumps)


def find_crossings(
    integrand: Integrand, arcs: Arcs, span: Array | float, key: Array, is_curious: bool
) -> Crossings:
    """Within the angle ``span``. Unless ``is_curious``, only an arc whose ends differ has one."""
    integrand = held(integrand)
    uniforms = jax.random.uniform(key, (len(arcs.starts), _HALVINGS), arcs.starts.dtype)

    def cross(rows: tuple[Arcs, Array]) -> Crossings:
        return _cross(integrand, rows[0], span, rows[1], is_curious)

    found = in_batches(cross, (arcs, uniforms), integrand.batch)
    # A margin with no gradient, such as one behind ``stop_gradient``, tells no speed.
    sizes = jnp.abs(found.jumps)
    is_lost = jnp.sum(sizes * (found.steepness == 0)[:, None], 0) > _MOST_LOST * sizes.sum(0)
    return found._replace(jumps=jnp.where(is_lost[None], jnp.nan, found.jumps))


def advances(integrand: Integrand, crossings: Crossings) -> Float[Array, " rows"]:
    """Zeros. Their derivatives are the speeds at which the surfaces move back along the arcs."""

    def advance(own: Crossings) -> Array:
        has_speed = own.steepness > 0
        rise = _rise(integrand, own.points, own.found, own.signs * has_speed[:, None])
        return change(rise) / jnp.where(has_speed, own.steepness, 1)

    return in_batches(advance, crossings, integrand.batch)
