"""The kernels of sequential Monte Carlo over rays.

``rays.py`` defines a ray and a position on it. A position's depth is ``-log P(s > position)``.

Each ray is solved at one fixed position, and a Newton step from there guesses where it enters the
event. Rays are drawn towards the normal law times ``exp(-power * depth)`` of that guess, as the
power rises from 0 to 1, or as the threshold rises. A stage reweighs, resamples, and makes one step
of Hamiltonian Monte Carlo with a persistent momentum (Horowitz 1991). The normal part of the flow
is an exact rotation.

A stage is three kernels, which the device runs without waiting for the host. Only the middle one
holds the statistic, so the others are compiled once for a model.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eaugjax._base.integers import round_up
from eaugjax._base.precision import AnyArray
from eaugjax._base.streams import as_key, derive
from eaugjax.runtime.jobs import Context
from eaugjax.sampling.tail.event import Event, value_and_slopes
from eaugjax.sampling.tail.rays import Depths, Rays
from eaugjax.solver.implicit import differentiable
from eaugjax.solver.problem import Solution
from eaugjax.solver.rounds import solve_batch

NAME = "tempering"
PARTICLES = 16  # in each run
FIRST_RUNS = 24  # enough for their spread to be a fair error bar
LEAST_RUNS = 8  # in a later turn
SOLVES_A_STEP = 2  # a solve from a warm start, and a gradient, which costs less than another
_CPU_RUNS = 4  # side by side, which fills the solver's slots
_ACCELERATOR_RUNS = 24
_GRADIENT_STEPS = 6  # of conjugate gradients; a rough gradient costs acceptance, and no bias
_NEWTON_RANGE = (0.125, 32.0)  # of a guess, as multiples of the position that was solved
_CLIFF = 30.0  # a guess so much deeper than the position tells of a statistic that is flat there
_FRICTION = 1.0  # on the momentum, for each radian of rotation
_JITTER = (0.7, 1.3)  # of each particle's angle, so that none is caught in a cycle
_NEARLY = 10  # times the tolerance; these solves only guide the rays, and are not retried
_RESAMPLED_BELOW = 0.7  # effective share of a run's particles


class RayEvent(NamedTuple):
    """What defines the depth of a ray."""

    respond: Callable[[Array], Array]  # from normals to responses
    rays: Rays
    table: Depths


class RayStage(NamedTuple):
    """An angle of 0 only solves the rays afresh, as is needed whenever the position changes."""

    power: AnyArray
    angle: AnyArray
    threshold: AnyArray
    position: AnyArray  # at which every ray is solved


class Tangent(NamedTuple):
    """What one solve and its gradient tell of the statistic on each ray."""

    position: AnyArray
    value: AnyArray
    slope: AnyArray  # along the ray
    across: AnyArray  # the gradient in the ray itself
    coefficients: AnyArray


class RayGuess(NamedTuple):
    """Where each ray enters the event, to judge by its tangent."""

    entry: AnyArray
    depth: AnyArray  # of that position
    pull: AnyArray  # times the tangent's ``across``, this is about the gradient of -depth


class RayParticles(NamedTuple):
    """Every field has a row for each run, and most a second axis of particles."""

    x: AnyArray
    momentum: AnyArray
    tangent: Tangent
    guess: RayGuess
    log_weights: AnyArray  # their mean in a run estimates the mean of exp(-power * depth)
    power: AnyArray
    key: AnyArray
    accepted: AnyArray  # the mean chance of acceptance at the last stage
    flat_share: AnyArray  # the share of the last stage's proposals that fell off a cliff
    failures: AnyArray  # solves that did not converge, or gave a NaN statistic


def _first_particles(keys: np.ndarray, dimension: int, start: np.ndarray) -> RayParticles:
    """Runs that have yet to be evaluated, from each one's key words."""
    shape = (len(keys), PARTICLES)
    x, momentum = np.stack(
        [np.random.default_rng(key).standard_normal((2, PARTICLES, dimension)) for key in keys], 1
    )
    zero = np.zeros(shape)
    coefficients = np.broadcast_to(start, (*shape, start.shape[-1]))
    tangent = Tangent(
        position=zero + 1,
        value=zero,
        slope=zero,
        across=np.zeros_like(x),
        coefficients=coefficients,
    )
    zero_each_run = np.zeros(len(keys))
    return RayParticles(
        x=x,
        momentum=momentum,
        tangent=tangent,
        guess=RayGuess(entry=zero, depth=zero, pull=zero),
        log_weights=zero,
        power=zero_each_run,
        key=keys,
        accepted=zero_each_run,
        flat_share=zero_each_run,
        failures=zero_each_run,
    )


def _responses(target: RayEvent, x: Array, position: Array) -> Array:
    return target.respond(target.rays.point(x, position)).astype(x.dtype)


def _tangent(
    context: Context, x: Array, found: Solution, value: Array, slopes: Solution
) -> tuple[Tangent, Array]:
    """From each ray's solve at the position. Also returns which solves failed."""
    problem, penalty, (target, stage) = context
    position = jnp.broadcast_to(stage.position, len(x))

    def solution(x: Array, position: Array) -> Solution:
        y = _responses(target, x, position)
        return differentiable(problem, y, penalty, found, _GRADIENT_STEPS)

    # The chain rule, back to dT/dx across the rays and dT/ds along them.
    across, slope = jax.vjp(solution, x, position)[1](slopes)
    across = jnp.where(jnp.isfinite(across).all(1, keepdims=True), across, 0)
    failed = jnp.isnan(value) | ~(found.kkt_residual <= _NEARLY * problem.tolerance)
    return Tangent(position, value, slope, across, found.coefficients), failed


def _guess(table: Depths, threshold: Array, tangent: Tangent) -> RayGuess:
    """With T the statistic and s the position, the entry is ``s + (threshold - T) / (dT/ds)``."""
    position, value, slope, *_ = tangent
    gap = threshold - value
    newton = position + jnp.where(slope > 0, gap / slope, jnp.where(gap <= 0, -jnp.inf, jnp.inf))
    entry = jnp.clip(jnp.nan_to_num(newton, nan=jnp.inf), *(k * position for k in _NEWTON_RANGE))
    # The implicit function theorem, with the turn of the ray scaled from the position to the entry.
    depth, rise = jax.jvp(lambda s: jnp.interp(s, *table), (entry,), (entry / position,))
    pull = rise / slope
    return RayGuess(entry, depth, jnp.where((entry == newton) & jnp.isfinite(pull), pull, 0))


def _resample(particles: RayParticles, uniform: Array) -> RayParticles:
    """Systematic resampling within one run, if its weights have grown uneven."""
    shares = jax.nn.softmax(particles.log_weights)
    uneven = 1 / jnp.sum(shares**2) < _RESAMPLED_BELOW * PARTICLES
    places = jnp.arange(PARTICLES)
    points = (places + uniform) / PARTICLES
    picks = jnp.sum(jnp.cumsum(shares)[None, :-1] <= points[:, None], axis=1)
    picks = jnp.where(uneven, picks, places)
    mean = jax.nn.logsumexp(particles.log_weights, b=1 / PARTICLES)
    return particles._replace(
        x=particles.x[picks],
        momentum=particles.momentum[picks],
        tangent=jax.tree.map(lambda leaf: leaf[picks], particles.tangent),
        guess=jax.tree.map(lambda leaf: leaf[picks], particles.guess),
        log_weights=jnp.where(uneven, mean, particles.log_weights),
    )


class _Noise(NamedTuple):
    key: Array  # for the next stage
    normal: Array
    jitter: Array
    log_uniform: Array
    offset: Array  # for resampling


def _noise(words: Array, like: Array) -> _Noise:
    following, first, second = jax.random.split(as_key(words), 3)
    uniform = jax.random.uniform(second, (3, PARTICLES), like.dtype)
    return _Noise(
        key=jax.random.key_data(following),
        normal=jax.random.normal(first, like.shape, like.dtype),
        jitter=_JITTER[0] + (_JITTER[1] - _JITTER[0]) * uniform[0],
        log_uniform=jnp.log(uniform[1]),
        offset=uniform[2, 0],
    )


class _Flight(NamedTuple):
    """A step of Hamiltonian Monte Carlo that lacks its second half kick."""

    particles: RayParticles  # where it began, with the refreshed momentum
    noise: _Noise
    kick: Array
    x: Array
    arrived: Array  # the momentum there
    heating: Array  # what the first half kick added to the energy
    found: Solution  # at x, with the runs and their particles along one axis


def _propose(context: Context, particles: RayParticles) -> _Flight:
    """Reweigh to the new stage and resample. Then refresh, give half a kick, rotate and solve."""
    problem, penalty, (target, (power, angle, threshold, position)) = context
    noise = jax.vmap(_noise)(particles.key, particles.x)
    before = particles.guess.depth
    guess = _guess(target.table, threshold, particles.tangent)
    change = (power - particles.power)[:, None] * before + power * (guess.depth - before)
    particles = particles._replace(guess=guess, log_weights=particles.log_weights - change)
    particles = jax.vmap(_resample)(particles, noise.offset)

    turn = (angle * noise.jitter)[..., None]
    kick = power * jnp.tan(turn / 2)  # exact for a constant gradient
    kept = jnp.exp(-_FRICTION * angle)
    momentum = kept * particles.momentum + jnp.sqrt(1 - kept**2) * noise.normal
    launched = momentum + kick * particles.guess.pull[..., None] * particles.tangent.across
    x = jnp.cos(turn) * particles.x + jnp.sin(turn) * launched
    arrived = jnp.cos(turn) * launched - jnp.sin(turn) * particles.x
    heating = jnp.sum(launched**2 - momentum**2, axis=-1) / 2

    rays, start = (part.reshape(-1, part.shape[-1]) for part in (x, particles.tangent.coefficients))
    y = _responses(target, rays, jnp.broadcast_to(position, len(rays)))
    found = solve_batch(problem, y, penalty[None], start)
    return _Flight(particles._replace(momentum=momentum), noise, kick, x, arrived, heating, found)


def _accept(context: Context, measured: tuple[_Flight, Array, Solution]) -> RayParticles:
    """The second half kick, and Metropolis's rule. A rejected particle reverses its momentum.

    The rotation keeps ``|x|^2 + |momentum|^2``, so the energy changes only by ``power * depth`` and
    by what the two kicks add. A ray that is only solved afresh is reweighed for its new guess.
    """
    target, (power, angle, threshold, position) = context.after
    (particles, noise, kick, x, arrived, heating, found), value, slopes = measured
    old = particles.guess
    tangent, failed = jax.tree.map(
        lambda leaf: leaf.reshape(*x.shape[:2], *leaf.shape[1:]),
        _tangent(context, x.reshape(-1, x.shape[-1]), found, value, slopes),
    )
    new = _guess(target.table, threshold, tangent)
    final = arrived + kick * new.pull[..., None] * tangent.across

    heating += jnp.sum(final**2 - arrived**2, axis=-1) / 2
    rise = power * (old.depth - new.depth)
    log_ratio = rise - heating
    accepted = (angle == 0) | (noise.log_uniform < log_ratio)
    off_a_cliff = (new.depth > _CLIFF) | (new.entry >= _NEWTON_RANGE[1] * position)

    def choose(moved: Array, stayed: Array) -> Array:
        return jnp.where(accepted.reshape(accepted.shape + (1,) * (moved.ndim - 2)), moved, stayed)

    return RayParticles(
        x=choose(x, particles.x),
        momentum=choose(final, -particles.momentum),
        tangent=jax.tree.map(choose, tangent, particles.tangent),
        guess=jax.tree.map(choose, new, old),
        log_weights=particles.log_weights + jnp.where(angle == 0, rise, 0),
        power=jnp.full_like(particles.power, power),
        key=noise.key,
        accepted=jnp.exp(jnp.minimum(log_ratio, 0)).mean(1),
        flat_share=off_a_cliff.astype(x.dtype).mean(1),
        failures=particles.failures + failed.sum(1).astype(x.dtype),
    )


class Tempering:
    """Moves sets of rays, which stay on the devices, with rays solved near ``position``."""

    def __init__(self, event: Event, rays: Rays, position: float):
        runner = event.runner
        self.event = event
        self.rays = rays
        self.position = position
        self.table = rays.depths(event.dimension, position)
        runs = _ACCELERATOR_RUNS if runner.problem.plan.accelerator else _CPU_RUNS
        self.runs = round_up(runs, runner.devices.count)
        # Depths count from the position's own, so that float32 keeps their differences.
        shifted = Depths(self.table.positions, self.table.depths - self.table.at(position))
        self._event_of_rays = RayEvent(event.source, *runner.place((rays, shifted)))

    def start(self, *labels: int, first_run: int = 0) -> RayParticles:
        """New runs, whose first stage must have an angle of 0."""
        event = self.event
        keys = [derive(event.key, *labels, first_run + run) for run in range(self.runs)]
        start = event.runner.no_start if event.start is None else event.start
        return event.runner.place_rows(_first_particles(np.array(keys), event.dimension, start))

    def stage(self, power: float, angle: float) -> RayStage:
        """At the event's own threshold and position."""
        return RayStage(power, angle, self.event.threshold, self.position)

    def advance(self, particles: RayParticles, stages: Iterable[RayStage]) -> RayParticles:
        runner = self.event.runner
        solves = SOLVES_A_STEP * PARTICLES * self.runs
        for stage in stages:
            after = self._event_of_rays, RayStage(*np.array(stage, runner.model.dtype))
            flight = runner.advance(_propose, after, particles, solves)
            measured = runner.advance(value_and_slopes, self.event.statistic, flight.found)
            particles = runner.advance(_accept, after, (flight, *measured))
        return particles
