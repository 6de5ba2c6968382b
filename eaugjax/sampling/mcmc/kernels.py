"""Markov kernels for one chain: pure functions from random numbers and a state to the next.

Positions are whitened: a position is ``root @ w`` for the lower-triangular ``root`` of the
covariance learnt in warm-up. Failure is data: a move that goes wrong is rejected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eaugjax._base.linalg import inverse, log_det, qr
from eaugjax._base.precision import dot
from eaugjax.sampling.derivatives.rules import held, slope_of, unknown_curvature, with_slope
from eaugjax.sampling.mcmc.chart import FlatChart

_NEWTON_STEPS = 12
_TRAJECTORY_JITTER = (0.7, 1.3)  # of a leapfrog step, so that no trajectory is periodic
_LEAST_MANIFOLD_STEP = 0.4  # of the tuned one; steps range up to 1 more than this
_NEGATION_CHANCE = 0.1  # that a jump negates everything and not one group


class _Accuracy(NamedTuple):
    """How closely a projection on the curved space must converge."""

    last_step: float  # of Newton's method, whose error is about its square
    on_space: float
    same_point: float


def _accuracy(position: Array) -> _Accuracy:
    if position.dtype == jnp.float64:
        return _Accuracy(last_step=10**-5.5, on_space=1e-8, same_point=1e-6)
    return _Accuracy(last_step=1e-3, on_space=1e-4, same_point=3e-3)


class State(NamedTuple):
    position: Array
    log_law: Array
    log_volume: Array


class Randomness(NamedTuple):
    """The random numbers of one move. Drawing them in bulk shortens compilation."""

    normal: Float[Array, " dimension"]
    uniform: Float[Array, " 4"]  # the last one decides on acceptance


class Tuning(NamedTuple):
    step: Array
    root: Array
    leapfrogs: Array | int


def _log_law_inside(chart: FlatChart, position: Array) -> Array:
    value = chart.log_law(position)
    return jnp.where((chart.excess(position).max() <= 0) & ~jnp.isnan(value), value, -jnp.inf)


def state_at(chart: FlatChart, position: Array) -> State:
    return State(position, _log_law_inside(chart, position), chart.log_volume(position))


def _metropolis(
    randomness: Randomness, old: State, new: State, correction: Array | float
) -> tuple[State, Array]:
    log_ratio = new.log_law + new.log_volume - old.log_law - old.log_volume + correction
    chance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))
    accept = randomness.uniform[-1] < chance
    return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old), chance


def random_walk(
    randomness: Randomness, chart: FlatChart, state: State, tuning: Tuning
) -> tuple[State, Array]:
    shift = dot(tuning.root, randomness.normal)
    return _metropolis(
        randomness, state, state_at(chart, state.position + tuning.step * shift), 0.0
    )


class _Trajectory(NamedTuple):
    position: Array
    momentum: Array
    pick: Array  # the candidate so far
    total: Array  # the log of the weights so far
    choice: Array  # a uniform number
    rate: Array  # the sum of the steps' acceptance probabilities


def reflective_hmc(
    randomness: Randomness, chart: FlatChart, state: State, tuning: Tuning
) -> tuple[State, Array]:
    """Hamiltonian Monte Carlo that bounces off the inactive groups' constraints.

    The force is the gradient of the law at y, which is continuous for every norm. The Jacobian,
    which is slow to change but jumps for norms 1 and infinity, enters by a Metropolis step at the
    end. The candidate is drawn from the whole trajectory, so one that ends outside is not lost.
    """
    first, (back, jitter, choice, _) = randomness
    root = tuning.root
    least, most = _TRAJECTORY_JITTER
    step = tuning.step * (least + (most - least) * jitter)

    def survey(position: Array) -> tuple[Array, Array, Array]:
        value, force = jax.value_and_grad(chart.log_law)(position)
        excess, wall = jax.value_and_grad(lambda x: jnp.maximum(chart.excess(x), 0).sum())(position)
        wall = jnp.where(excess > 0, dot(wall, root), 0)
        return (
            jnp.where(excess > 0, -jnp.inf, value),
            dot(force, root),
            wall / jnp.sqrt(jnp.where(excess > 0, jnp.sum(wall**2), 1)),
        )

    def leapfrog(index: Array, walk: _Trajectory) -> _Trajectory:
        position, momentum, pick, total, choice, rate = walk
        # Steps before ``turn`` run backwards, so the start is anywhere along the trajectory.
        position = jnp.where(index == turn, state.position, position)
        momentum = jnp.where(index == turn, first + step / 2 * pushed, momentum)
        position = position + step * dot(root, momentum)
        value, force, wall = survey(position)
        arrival = momentum + step / 2 * force
        weight = jnp.nan_to_num(value - jnp.sum(arrival**2) / 2 - start, nan=-jnp.inf)
        total = jnp.logaddexp(total, weight)
        # Rescaled within the part in which it fell, one uniform number serves every step.
        share = lax.stop_gradient(jnp.exp(weight - total))
        take = choice < share
        choice = lax.stop_gradient(jnp.where(take, choice / share, (choice - share) / (1 - share)))
        pick = jnp.where(take, position, pick)
        momentum = arrival - 2 * dot(arrival, wall) * wall + step / 2 * force
        rate += jnp.exp(jnp.minimum(weight, 0))
        return _Trajectory(position, momentum, pick, total, choice, rate)

    turn = (back * (tuning.leapfrogs + 1)).astype(int)
    pushed = survey(state.position)[1]
    start = state.log_law - jnp.sum(first**2) / 2
    zero = jnp.zeros_like(start)
    walk = _Trajectory(
        state.position, -first + step / 2 * pushed, state.position, zero, choice, zero
    )
    walk = lax.fori_loop(0, tuning.leapfrogs, leapfrog, walk)
    new = state_at(chart, walk.pick)
    return _metropolis(randomness, state, new, state.log_law - new.log_law)[
        0
    ], walk.rate / tuning.leapfrogs


def _newton_step(chart: FlatChart, position: Array, along: Array) -> Array:
    value, slope = jax.linearize(chart.curve, position)
    return dot(along, dot(inverse(jax.vmap(slope, 1, 1)(along)), value))


class _Projection(NamedTuple):
    chart: FlatChart
    start: Array
    along: Array
    end: Array


def _slope_of_projection(found: _Projection, tangents: _Projection) -> Array:
    """One more of Newton's steps has the derivatives of the root."""
    _, start, along, end = held(found)
    amounts = dot(inverse(dot(along.T, along)), dot(end - start, along))

    def root(moved: _Projection) -> Array:
        position = moved.start + dot(moved.along, amounts)
        return position - _newton_step(moved.chart, position, moved.along)

    return slope_of(root, held(found), tangents) + unknown_curvature(found, tangents)


def _project(chart: FlatChart, position: Array, along: Array) -> tuple[Array, Array]:
    """Newton's method for the point of the curved space on ``position + span(along)``."""
    accuracy = _accuracy(position)

    def newton(carry: tuple) -> tuple:
        position, _, count = carry
        step = _newton_step(held(chart), position, held(along))
        return position - step, jnp.abs(step).max(), count + 1

    end, last_step, _ = lax.while_loop(
        lambda c: (c[1] > accuracy.last_step) & (c[2] < _NEWTON_STEPS),
        newton,
        (held(position), jnp.asarray(jnp.inf, position.dtype), 0),
    )
    found = (last_step < 1) & (jnp.abs(held(chart).curve(end)).max() < accuracy.on_space)
    end = jnp.where(found, end, held(position))
    return with_slope(end, _Projection(chart, position, along, end), _slope_of_projection), found


def _returns(chart: FlatChart, start: Array, along: Array, home: Array) -> Array:
    position, found = _project(chart, start, along)
    return found & (jnp.abs(position - home).max() < _accuracy(home).same_point)


def _orthonormal(columns: Array) -> tuple[Array, Array]:
    """A QR factorisation whose basis follows the span of the columns under autodiff."""
    basis, triangle = qr(columns)

    def slope(factors: tuple, tangents: tuple) -> Array:
        _, basis, triangle = held(factors)
        move = dot(tangents[0], inverse(triangle))
        return move - dot(basis, dot(basis.T, move))

    return with_slope(basis, (columns, basis, triangle), slope), triangle


def _on_manifold(
    randomness: Randomness, chart: FlatChart, state: State, tuning: Tuning, drift: float
) -> tuple[State, Array]:
    """A tangent step, projected back, and checked for reversibility (Zappa et al. 2018)."""
    root = tuning.root
    step = tuning.step * (_LEAST_MANIFOLD_STEP + randomness.uniform[0])

    def frame(position: Array) -> tuple[Array, Array, Array]:
        normals, r = _orthonormal(dot(jax.jacrev(chart.curve)(position), root).T)
        force = dot(jax.grad(chart.log_law)(position), root) if drift else jnp.zeros_like(position)
        return normals, -jnp.log(jnp.abs(jnp.diag(r))).sum(), step**2 / 2 * force

    def tangent(normals: Array, w: Array) -> Array:
        return w - dot(normals, dot(w, normals))

    normals, area, pushed = frame(state.position)
    noise = tangent(normals, randomness.normal)
    ahead = state.position + dot(root, step * noise + tangent(normals, pushed))
    position, found = _project(chart, ahead, dot(root, normals))
    normals, new_area, pushed = frame(position)
    home = tangent(
        normals, jax.scipy.linalg.solve_triangular(root, state.position - position, lower=True)
    )
    found &= _returns(chart, position + dot(root, home), dot(root, normals), state.position)
    reverse = (home - tangent(normals, pushed)) / step
    correction = new_area - area + (jnp.sum(noise**2) - jnp.sum(reverse**2)) / 2
    return _metropolis(
        randomness, state, state_at(chart, position), jnp.where(found, correction, -jnp.inf)
    )


def manifold_mala(
    randomness: Randomness, chart: FlatChart, state: State, tuning: Tuning
) -> tuple[State, Array]:
    return _on_manifold(randomness, chart, state, tuning, 1.0)


def manifold_walk(
    randomness: Randomness, chart: FlatChart, state: State, tuning: Tuning
) -> tuple[State, Array]:
    return _on_manifold(randomness, chart, state, tuning, 0.0)


def jump(
    randomness: Randomness, spread: Float[Array, "curved dimension"], chart: FlatChart, state: State
) -> State:
    """Mirror one active group at random, or negate everything.

    This changes the sign of a group of one column, and joins pieces of the space that the
    constraints cut apart. On a curved space the result is projected back along directions whose
    law the mirror leaves unchanged.
    """
    which, whole = randomness.uniform[:2]
    position = state.position
    count = len(chart.chosen)
    layout = chart.layout
    groups = len(chart.step)
    member = layout.scale(
        jnp.ones(layout.width), jnp.arange(groups) == (which * groups).astype(int)
    )
    member = jnp.pad(member[chart.order.slot], (0, len(position) - count))
    mirror = member * randomness.normal
    mirror = mirror / jnp.linalg.norm(mirror)
    negate = whole < _NEGATION_CHANCE

    def reflect(x: Array) -> Array:
        return jnp.where(negate, -x, x - 2 * dot(x, mirror) * mirror)

    if len(chart.equations) == 0:
        return _metropolis(randomness, state, state_at(chart, reflect(position)), 0.0)[0]
    along = jnp.pad(chart.equations, [(0, 0), (0, len(position) - count)])
    noise = spread * jnp.sqrt(jnp.mean(along**2)) * (member.sum() > 1)
    along = jnp.where(member[None] > 0, noise, along).T
    mirrored = jax.vmap(reflect, 1, 1)(along)
    new, found = _project(chart, reflect(position), along)
    found &= _returns(chart, reflect(new), mirrored, position)

    def log_slope(position: Array, along: Array) -> Array:
        return log_det(dot(jax.jacrev(chart.curve)(position), along))

    correction = log_slope(position, mirrored) - log_slope(new, along)
    return _metropolis(
        randomness, state, state_at(chart, new), jnp.where(found, correction, -jnp.inf)
    )[0]
