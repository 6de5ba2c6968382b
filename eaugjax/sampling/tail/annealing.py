"""Sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), for events that no few regions cover.

Particles follow a normal law of variance ``1 / cold``, times a *wall* that depends on the
statistic. From step to step the wall is pushed towards the threshold and the variance is lowered to
1. Each step reweighs the particles, and moves them by Hamiltonian Monte Carlo with a persistent
momentum (Horowitz 1991).

Where the statistic has a gradient, the wall's log is a parabola about one standard deviation of the
noise wide. A far tail is much thinner than that, so the particles take far longer steps than they
could within it. Below that soft wall lies a hard floor, which alone serves other statistics.

``pilot.py`` chooses the stages. Runs on that frozen schedule are unbiased.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eaugjax._base.lanes import choose, when
from eaugjax._base.precision import dot
from eaugjax.sampling.tail.event import Answer, Scene
from eaugjax.sampling.tail.settings import TUNING

NO_FLOOR = -1e30  # finite, so that it can be interpolated
_MOST_BENT = -0.75  # beyond it the scale goes on straight


class Stage(NamedTuple):
    """A target, and the step that suits it. In a schedule, each field has an axis of knots."""

    cold: Array
    anchor: Array
    bend: Array  # how fast the statistic's gradient grows with its value, as a share of itself
    force: Array  # the slope of the wall's log at the anchor
    stiffness: Array  # how fast that slope falls, until it is 0
    floor: Array
    angle: Array  # by which a step turns the position into the momentum

    def straightened(self, values: Array) -> Array:
        """The statistic less the anchor, on a scale on which its gradient has about one length."""
        gaps = jnp.clip(values, NO_FLOOR, -NO_FLOOR) - self.anchor
        bent = jnp.maximum(self.bend * gaps, _MOST_BENT)
        curved = jnp.log1p(bent) / self.bend + (gaps - bent / self.bend) / (1 + bent) * (
            bent == _MOST_BENT
        )
        return jnp.where(jnp.abs(bent) > 1e-4, curved, gaps)

    def _rise(self, values: Array) -> Array:
        top = self.force / jnp.maximum(self.stiffness, 1e-30)
        return jnp.minimum(self.straightened(values), top)

    def log_wall(self, values: Array) -> Array:
        rise = self._rise(values)
        soft = jnp.where(
            self.force + self.stiffness > 0, rise * (self.force - self.stiffness * rise / 2), 0
        )
        return jnp.where(values >= self.floor, soft, -jnp.inf)

    def slope(self, values: Array) -> Array:
        """Of the wall's log."""
        scale = 1 + jnp.maximum(self.bend * (values - self.anchor), _MOST_BENT)
        slope = (self.force - self.stiffness * self._rise(values)) / scale
        return jnp.where((values >= self.floor) & (self.force + self.stiffness > 0), slope, 0)

    def pull(self, values: Array, gradients: Array) -> Array:
        return self.slope(values)[:, None] * gradients

    def log_ratio(self, points: Array, values: Array) -> Array:
        """Of the target to the standard normal law."""
        inflation = points.shape[1] * jnp.log(self.cold) + (1 - self.cold) * jnp.sum(points**2, 1)
        return self.log_wall(values) + inflation / 2


class Particles(NamedTuple):
    points: Float[Array, "rows dimension"]
    momentum: Float[Array, "rows dimension"]  # standard normal
    values: Float[Array, " rows"]
    gradients: Float[Array, "rows dimension"]
    coefficients: Float[Array, "rows packed"]
    family: Float[Array, " rows"]  # of its first ancestor. Families are nearly independent


class Run(NamedTuple):
    particles: Particles
    log_weights: Float[Array, " rows"]  # their mean estimates the target's total mass
    stage: Stage
    steps: Array  # at 0 it has no particles yet, and at 1 they have no momentum
    way: Array  # that it has come, in the pilot's paces
    log_sums: Float[Array, "families levels"]  # of the estimates at each level's steps
    counts: Float[Array, " levels"]  # of those steps

    @classmethod
    def at(cls, stage: Stage, scene: Scene, rows: int) -> "Run":
        points = jnp.zeros((rows, scene.dimension), scene.dtype)
        zeros = points[:, 0]
        families = min(TUNING.families, rows)
        start = jnp.broadcast_to(scene.start, (rows, len(scene.start)))
        family = jnp.arange(rows, dtype=jnp.int32) % families
        return cls(
            particles=Particles(points, points, zeros, points, start, family),
            log_weights=zeros,
            stage=stage,
            steps=jnp.int32(0),
            way=zeros[0],
            log_sums=jnp.full((families, len(scene.levels)), -jnp.inf, scene.dtype),
            counts=jnp.zeros_like(scene.levels),
        )

    @property
    def estimates(self) -> Float[Array, "families levels"]:
        """In logs. Their mean is the run's estimate."""
        members = len(self.log_weights) / len(self.log_sums)
        return self.log_sums - jnp.log(members * jnp.maximum(self.counts, 1))[None]


class Flight(NamedTuple):
    """A move that lacks its second half kick."""

    points: Float[Array, "rows dimension"]
    refreshed: Float[Array, "rows dimension"]  # the momentum with which it began
    arrived: Float[Array, "rows dimension"]  # and that with which it came
    kick: Float[Array, "rows 1"]


def launch(run: Run, normals: Array, uniform: Array, first_scales: Array) -> Flight:
    """Refresh the momentum in part, give half a kick, and follow the normal law's exact flow.

    A run without particles draws them instead, with these standard deviations.
    """
    particles, stage = run.particles, run.stage
    scale = stage.cold**-0.5
    turn = (stage.angle * (0.5 + uniform))[:, None]  # varied, so that none is caught in a cycle
    kick = scale * jnp.tan(turn / 2)  # exact for a constant force
    kept = jnp.where(run.steps > 1, jnp.exp(-stage.angle), 0)
    refreshed = kept * particles.momentum + jnp.sqrt(1 - kept**2) * normals
    pushed = refreshed + kick * stage.pull(particles.values, particles.gradients)
    points = jnp.cos(turn) * particles.points + jnp.sin(turn) * scale * pushed
    arrived = jnp.cos(turn) * pushed - jnp.sin(turn) * particles.points / scale
    points = jnp.where(run.steps == 0, first_scales[:, None] * normals, points)
    return Flight(points, refreshed, arrived, kick)


def land(run: Run, flight: Flight, answer: Answer, uniform: Array) -> tuple[Run, Array]:
    """The second half kick, and Metropolis's rule. Also returns the share that is accepted.

    A rejected particle reverses its momentum.
    """
    old, stage = run.particles, run.stage
    gradients = answer.gradients * answer.smooth[:, None]
    pushed = flight.refreshed + flight.kick * stage.pull(old.values, old.gradients)
    final = flight.arrived + flight.kick * stage.pull(answer.values, gradients)
    heating = jnp.sum(final**2 - flight.arrived**2 + pushed**2 - flight.refreshed**2, axis=1) / 2
    log_wall = stage.log_wall(answer.values)
    is_new = run.steps == 0
    accepted = is_new | (jnp.log(uniform) < log_wall - stage.log_wall(old.values) - heating)
    moved = Particles(
        flight.points, final, answer.values, gradients, answer.coefficients, old.family
    )
    return run._replace(
        particles=choose(accepted, moved, old._replace(momentum=-flight.refreshed)),
        log_weights=jnp.where(is_new, log_wall, run.log_weights),
    ), accepted.mean()


def count(scene: Scene, run: Run, arrived: Array) -> tuple[Run, Array]:
    """Add this step's estimates at the levels that lie among the particles.

    Also returns the particles' log-weights under the law, in the event itself.
    """
    stage, values = run.stage, run.particles.values
    alive = run.log_weights > -jnp.inf
    log_weights = jnp.where(alive, run.log_weights - stage.log_wall(values), -jnp.inf)
    reached = values[:, None] >= scene.levels[None]
    near = (stage.stiffness > 0) & (stage.stiffness * (scene.levels - stage.anchor) ** 2 < 1)
    served = jnp.where(scene.levels == scene.threshold, arrived, near)
    served &= (stage.cold == 1) & (scene.levels >= stage.floor) & (scene.levels <= scene.threshold)
    top = jnp.where(alive.any(), log_weights.max(), 0)
    member = run.particles.family[None] == jnp.arange(len(run.log_sums))[:, None]
    sums = dot(member * jnp.exp(log_weights - top)[None], reached.astype(values.dtype))
    log_sums = jnp.logaddexp(run.log_sums, jnp.where(served[None], jnp.log(sums) + top, -jnp.inf))
    run = run._replace(log_sums=log_sums, counts=run.counts + served)
    return run, jnp.where(served[0] & reached[:, 0], log_weights, -jnp.inf)


def move_on(run: Run, stage: Stage, pace: Array, uniform: Array) -> Run:
    """Reweigh to the next stage, and resample systematically if the weights have grown uneven."""
    points, values = run.particles.points, run.particles.values
    change = stage.log_ratio(points, values) - run.stage.log_ratio(points, values)
    log_weights = jnp.where(run.log_weights > -jnp.inf, run.log_weights + change, -jnp.inf)
    run = run._replace(
        log_weights=log_weights, stage=stage, steps=run.steps + 1, way=run.way + pace
    )
    rows = len(log_weights)
    shares = jax.nn.softmax(log_weights)

    def resampled() -> Run:
        edges = jnp.cumsum(shares)
        picks = jnp.searchsorted(
            edges[:-1], edges[-1] * (jnp.arange(rows) + uniform) / rows, "right"
        )
        return run._replace(
            particles=jax.tree.map(lambda x: x[picks], run.particles),
            log_weights=jnp.full(rows, jax.nn.logsumexp(log_weights, b=1 / rows)),
        )

    return when((jnp.sum(shares**2) > 1.3 / rows) | (shares == 0).any(), resampled, run)
