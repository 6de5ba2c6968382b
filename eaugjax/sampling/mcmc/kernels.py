"""Markov kernels for one chain: pure functions from random numbers and a state to the next.

Positions are whitened: a position is ``root @ w`` for the lower-triangular ``root`` of the
covariance learnt in warm-up. Failure is data: a move that goes wrong is rejected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eaugjax._arrays import dot
from eaugjax._linalg import inverse, log_det, qr
from eaugjax.sampling.mcmc.target import Target

_NEWTON_STEPS, _NEWTON_ERROR = 12, 1e-9


class State(NamedTuple):
    position: Array
    log_law: Array
    log_volume: Array


class Luck(NamedTuple):
    """The random numbers of one move. Drawing them in bulk shortens compilation."""

    normal: Float[Array, " dimension"]
    uniform: Float[Array, " 4"]  # the last one decides on acceptance


class Tuning(NamedTuple):
    step: Array
    root: Array
    leapfrogs: Array


def _log_law_inside(target: Target, position: Array) -> Array:
    value = target._log_law(position)
    return jnp.where((target._excess(position).max() <= 0) & ~jnp.isnan(value), value, -jnp.inf)


def state_at(target: Target, position: Array) -> State:
    return State(position, _log_law_inside(target, position), target._log_volume(position))


def _metropolis(
    luck: Luck, old: State, new: State, correction: Array | float
) -> tuple[State, Array]:
    log_ratio = new.log_law + new.log_volume - old.log_law - old.log_volume + correction
    chance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))
    accept = luck.uniform[-1] < chance
    return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old), chance


def random_walk(luck: Luck, target: Target, state: State, tuning: Tuning) -> tuple[State, Array]:
    shift = dot(tuning.root, luck.normal)
    return _metropolis(luck, state, state_at(target, state.position + tuning.step * shift), 0.0)


def reflective_hmc(luck: Luck, target: Target, state: State, tuning: Tuning) -> tuple[State, Array]:
    """Hamiltonian Monte Carlo that bounces off the inactive groups' constraints.

    The force is the gradient of the law at y, which is continuous for every norm. The Jacobian,
    which is slow to change but jumps for norms 1 and infinity, enters by a Metropolis step at the
    end. The candidate is drawn from the whole trajectory, so one that ends outside is not lost.
    """
    first, (back, jitter, choice, _) = luck
    root, step = tuning.root, tuning.step * (0.7 + 0.6 * jitter)

    def survey(position: Array) -> tuple[Array, Array, Array]:
        value, force = jax.value_and_grad(target._log_law)(position)
        excess, wall = jax.value_and_grad(lambda x: jnp.maximum(target._excess(x), 0).sum())(
            position
        )
        wall = jnp.where(excess > 0, dot(wall, root), 0)
        return (
            jnp.where(excess > 0, -jnp.inf, value),
            dot(force, root),
            wall / (jnp.linalg.norm(wall) + 1e-300),
        )

    def leapfrog(index: Array, carry: tuple) -> tuple:
        position, momentum, pick, total, choice, rate = carry
        # Steps before ``turn`` run backwards, so the start is anywhere along the trajectory.
        position = jnp.where(index == turn, state.position, position)
        momentum = jnp.where(index == turn, first + step / 2 * pushed, momentum)
        position = position + step * dot(root, momentum)
        value, force, wall = survey(position)
        arrival = momentum + step / 2 * force
        weight = jnp.nan_to_num(value - jnp.sum(arrival**2) / 2 - start, nan=-jnp.inf)
        total = jnp.logaddexp(total, weight)
        # Rescaled within the part in which it fell, one uniform number serves every step.
        share = jnp.exp(weight - total)
        take = choice < share
        choice = jnp.where(take, choice / share, (choice - share) / (1 - share))
        pick = jnp.where(take, position, pick)
        momentum = arrival - 2 * dot(arrival, wall) * wall + step / 2 * force
        return position, momentum, pick, total, choice, rate + jnp.exp(jnp.minimum(weight, 0))

    turn = (back * (tuning.leapfrogs + 1)).astype(int)
    pushed, start = survey(state.position)[1], state.log_law - jnp.sum(first**2) / 2
    carry = (
        state.position,
        -first + step / 2 * pushed,
        state.position,
        jnp.zeros(()),
        choice,
        jnp.zeros(()),
    )
    _, _, pick, _, _, rate = lax.fori_loop(0, tuning.leapfrogs, leapfrog, carry)
    new = state_at(target, pick)
    return _metropolis(luck, state, new, state.log_law - new.log_law)[0], rate / tuning.leapfrogs


def _project(target: Target, position: Array, along: Array) -> tuple[Array, Array]:
    """Newton's method for the point of the curved space on ``position + span(along)``."""

    def newton(carry: tuple) -> tuple:
        position, _, count = carry
        value, slope = jax.linearize(target._curve, position)
        change = dot(along, dot(inverse(jax.vmap(slope, 1, 1)(along)), value))
        return position - change, jnp.abs(change).max(), count + 1

    position, change, _ = lax.while_loop(
        lambda c: (c[1] > _NEWTON_ERROR**0.5 / 10) & (c[2] < _NEWTON_STEPS),
        newton,
        (position, jnp.inf, 0),
    )
    return position, (change < 1) & (jnp.abs(target._curve(position)).max() < _NEWTON_ERROR * 10)


def _returns(target: Target, start: Array, along: Array, home: Array) -> Array:
    position, found = _project(target, start, along)
    return found & (jnp.abs(position - home).max() < 1e-6)


def _on_manifold(
    luck: Luck, target: Target, state: State, tuning: Tuning, drift: float
) -> tuple[State, Array]:
    """A tangent step, projected back, and checked for reversibility (Zappa et al. 2018)."""
    root, step = tuning.root, tuning.step * (0.4 + luck.uniform[0])

    def frame(position: Array) -> tuple[Array, Array, Array]:
        normals, r = qr(dot(jax.jacrev(target._curve)(position), root).T)
        force = (
            dot(jax.grad(target._log_law)(position), root) if drift else jnp.zeros_like(position)
        )
        return normals, -jnp.log(jnp.abs(jnp.diag(r))).sum(), step**2 / 2 * force

    def tangent(normals: Array, w: Array) -> Array:
        return w - dot(normals, dot(w, normals))

    normals, area, pushed = frame(state.position)
    noise = tangent(normals, luck.normal)
    ahead = state.position + dot(root, step * noise + tangent(normals, pushed))
    position, found = _project(target, ahead, dot(root, normals))
    normals, new_area, pushed = frame(position)
    home = tangent(
        normals, jax.scipy.linalg.solve_triangular(root, state.position - position, lower=True)
    )
    found &= _returns(target, position + dot(root, home), dot(root, normals), state.position)
    reverse = (home - tangent(normals, pushed)) / step
    correction = new_area - area + (jnp.sum(noise**2) - jnp.sum(reverse**2)) / 2
    return _metropolis(
        luck, state, state_at(target, position), jnp.where(found, correction, -jnp.inf)
    )


def manifold_mala(luck: Luck, target: Target, state: State, tuning: Tuning) -> tuple[State, Array]:
    return _on_manifold(luck, target, state, tuning, 1.0)


def manifold_walk(luck: Luck, target: Target, state: State, tuning: Tuning) -> tuple[State, Array]:
    return _on_manifold(luck, target, state, tuning, 0.0)


def jump(
    luck: Luck, spread: Float[Array, "curved dimension"], target: Target, state: State
) -> State:
    """Mirror one active group at random, or negate everything.

    This changes the sign of a group of one column, and joins pieces of the space that the
    constraints cut apart. On a curved space the result is projected back along directions whose
    law the mirror leaves unchanged.
    """
    which, whole = luck.uniform[:2]
    position, count = state.position, len(target._chosen)
    layout, groups = target._layout, len(target._step)
    member = layout.scale(
        jnp.ones(layout.width), jnp.arange(groups) == (which * groups).astype(int)
    )
    member = jnp.pad(member[target._order.slot], (0, len(position) - count))
    mirror = member * luck.normal
    mirror = mirror / jnp.linalg.norm(mirror)
    negate = whole < 0.1

    def reflect(x: Array) -> Array:
        return jnp.where(negate, -x, x - 2 * dot(x, mirror) * mirror)

    if len(target._equations) == 0:
        return _metropolis(luck, state, state_at(target, reflect(position)), 0.0)[0]
    along = jnp.pad(target._equations, [(0, 0), (0, len(position) - count)])
    noise = spread * jnp.sqrt(jnp.mean(along**2)) * (member.sum() > 1)
    along = jnp.where(member[None] > 0, noise, along).T
    mirrored = jax.vmap(reflect, 1, 1)(along)
    new, found = _project(target, reflect(position), along)
    found &= _returns(target, reflect(new), mirrored, position)

    def log_slope(position: Array, along: Array) -> Array:
        return log_det(dot(jax.jacrev(target._curve)(position), along))

    correction = log_slope(position, mirrored) - log_slope(new, along)
    return _metropolis(luck, state, state_at(target, new), jnp.where(found, correction, -jnp.inf))[
        0
    ]
