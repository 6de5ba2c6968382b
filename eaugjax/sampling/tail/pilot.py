"""The schedule of annealing: a pilot run chooses it, and later runs follow it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eaugjax._base.lanes import choose, when
from eaugjax._base.precision import AnyArray, dot
from eaugjax.sampling.tail import annealing
from eaugjax.sampling.tail.annealing import NO_FLOOR, Flight, Run, Stage
from eaugjax.sampling.tail.event import Answer, Scene
from eaugjax.sampling.tail.regions import take
from eaugjax.sampling.tail.settings import TUNING
from eaugjax.sampling.tail.tally import Kept

SIZING, PILOTING, RUNNING, LOST = range(4)
_KNOTS = 256  # the longest schedule
_HARD_STEPS = 4  # of the pilot for each knot, since particles move slowly without a gradient
_STAY = 0.2  # a run stays at the event for this share of the way there, to average its estimate


class Annealing(NamedTuple):
    task: Array
    run: Run
    schedule: Stage  # with a knot at each whole number of the pilot's paces
    length: Array  # the last knot
    pace: Array  # of a run's step, in those of the pilot
    smooth: Array  # whether the statistic has a gradient

    def has_ended(self, stay: AnyArray) -> Array:
        """Whether a run has, if it is to stay for so many further steps."""
        end = (1 + _STAY) * self.length + (4 + stay) * self.pace
        return (self.task == RUNNING) & (self.run.way > end)

    def restarted(self, scene: Scene, pace: Array, steps_left: Array) -> "Annealing":
        """A new run, which goes faster than this pace if the budget needs it."""
        pace = jnp.maximum(pace, (1 + _STAY) * self.length / jnp.maximum(steps_left - 7, 1))
        run = Run.at(take(self.schedule, 0), scene, len(self.run.log_weights))
        return self._replace(task=jnp.full_like(self.task, RUNNING), run=run, pace=pace)


def begin(scene: Scene, rows: int) -> Annealing:
    stage = Stage(*jnp.array([1, 0, 0, 0, 0, NO_FLOOR, 0.3], scene.dtype))
    schedule = jax.tree.map(lambda x: jnp.full(_KNOTS, x), stage)
    run = Run.at(stage, scene, rows)
    return Annealing(jnp.int32(SIZING), run, schedule, run.way, run.way, jnp.asarray(True))


class Surroundings(NamedTuple):
    """What annealing takes from the rest of the engine."""

    radius: Array  # of the search
    jumps: Array  # whether it found a region behind a jump, to which no gradient leads
    variance: Array  # the mean square of a point's entries in the tail, as the search found it
    steps_left: Array


def first_scales(state: Annealing, radius: Array) -> Float[Array, " rows"]:
    """Of a run's first draws. While sizing, they rise from 1 to ``radius``."""
    rising = radius ** jnp.linspace(0, 1, len(state.run.log_weights), dtype=radius.dtype)
    return jnp.where(state.task == SIZING, rising, state.run.stage.cold**-0.5)


def _sized(scene: Scene, state: Annealing, answer: Answer, given: Surroundings) -> Annealing:
    """Choose the first variance, from draws of rising scale.

    With a gradient it is the tail's own, so that the noise keeps its length on the way.
    But it is no more than makes the event common, and no less than takes the statistic off a flat.
    """
    values = answer.values
    rows = len(values)
    scales = first_scales(state, given.radius)
    flat = values == values.min()
    smooth = ~given.jumps & (2 * jnp.sum(~flat & answer.smooth) > jnp.sum(~flat))
    hits = values >= scene.threshold
    common = scales[jnp.minimum(rows - hits.sum(), rows - 1)]
    scale = jnp.minimum(jnp.sqrt(jnp.maximum(given.variance, 1)), common)
    scale = jnp.where(~smooth & (hits.mean() > TUNING.defensive), common, scale)
    # Lower levels can share the run only if it passes through them at the law's own variance.
    scale = jnp.where(smooth & (scene.levels < scene.threshold).any(), 1, scale)
    above_flat = jnp.nextafter(values.min() + 1e-30, jnp.inf)
    floor = jnp.where((flat.sum() > 1) & ~flat.all(), above_flat, NO_FLOOR)
    stage = state.run.stage._replace(
        cold=jnp.maximum(scale, scales[jnp.maximum(flat.sum() - 1, 0)]) ** -2,
        floor=jnp.minimum(floor, scene.threshold),
    )
    schedule = choose(jnp.arange(_KNOTS) == 0, stage, state.schedule)
    return Annealing(jnp.int32(PILOTING), Run.at(stage, scene, rows), schedule, *state[3:5], smooth)


def _steered(scene: Scene, state: Annealing, run: Run, accepted: Array) -> tuple[Stage, Array]:
    """The pilot's next stage, and whether it is the last."""
    particles, stage = run.particles, run.stage
    pace = TUNING.pace / jnp.where(state.smooth, 1, _HARD_STEPS)
    weights = jax.nn.softmax(run.log_weights)
    alive = jnp.where(weights > 0, particles.values, jnp.nan)
    lengths = jnp.where(weights > 0, jnp.linalg.norm(particles.gradients, axis=1), jnp.nan)
    middle, steepness = jnp.nanmedian(jnp.stack([alive, lengths]), axis=1)
    width = TUNING.wall_width * steepness * stage.cold**-0.5
    gaps = jnp.nan_to_num(jnp.clip(alive - middle, -2 * width, 2 * width))
    growths = jnp.nan_to_num(jnp.clip(jnp.log(lengths / steepness), -1, 1))
    gaps -= dot(weights, gaps)
    bend = jnp.nan_to_num(dot(weights, gaps * growths) / dot(weights, gaps**2))
    soft = stage._replace(
        anchor=middle, bend=stage.bend + pace * (jnp.clip(bend, -1 / width, 1 / width) - stage.bend)
    )
    values = jnp.nan_to_num(jnp.clip(soft.straightened(alive), -3 * width, 3 * width))
    energies = jnp.sum(particles.points**2, axis=1) / 2
    values, energies = (x - dot(weights, x) for x in (values, energies))

    # To first order, these changes take the particles to the threshold and the variance to 1.
    # The step is the part of them that changes the log-weights by the pace. Lower levels count
    # only at a variance of 1, so that is reached on the way to the lowest of them.
    cooling = 1 - stage.cold
    aim = jnp.where(state.smooth & (cooling != 0), scene.levels.min(), scene.threshold)
    gap = soft.straightened(aim) + cooling * dot(weights, values * energies)
    force = stage.slope(middle)
    push = jnp.maximum(jnp.nan_to_num(gap / dot(weights, values**2), posinf=0), -force)
    changes = jnp.where(state.smooth, push * values, 0) - cooling * energies
    part = jnp.minimum(pace / jnp.sqrt(dot(weights, changes**2)), 1)
    stiffening = jnp.clip(width**-2 - stage.stiffness, -stage.stiffness, width**-2)
    soft = soft._replace(
        force=force + part * push,
        stiffness=stage.stiffness + pace / 2 * stiffening,
        floor=jnp.maximum(stage.floor, jnp.minimum(middle - 4 * width, scene.threshold)),
    )

    # A floor rises to the next value that enough particles pass, and only then is it cooled.
    climbing = ~state.smooth & (stage.floor < scene.threshold)
    above = alive > jnp.nanquantile(alive, pace / 2, method="lower")
    floor = jnp.where(above.mean() > 0.1, jnp.where(above, alive, jnp.inf).min(), stage.floor)
    floor = jnp.where((alive >= scene.threshold).mean() > 0.25, jnp.inf, floor)
    hard = stage._replace(floor=jnp.minimum(floor, scene.threshold))

    surplus = accepted - TUNING.acceptance / jnp.where(state.smooth, 1, 2)
    new = choose(state.smooth, soft, hard)._replace(
        cold=jnp.where(climbing, stage.cold, 1 - (1 - part) * cooling),
        angle=jnp.minimum(stage.angle * jnp.exp(surplus * (run.steps > 0)), 1),
    )
    return new, ~climbing & (part == 1) & (aim == scene.threshold)


def _stage_at(state: Annealing, way: Array) -> Stage:
    way = jnp.minimum(way, state.length)
    knots = jnp.stack(state.schedule)
    before, after = (knots[:, side(way).astype(jnp.int32)] for side in (jnp.floor, jnp.ceil))
    return Stage(*(before + (way % 1) * (after - before)))


def _piloted(
    scene: Scene, state: Annealing, run: Run, accepted: Array, uniform: Array, steps_left: Array
) -> Annealing:
    """Move the pilot on, and note its stage in the schedule."""
    stage, last = _steered(scene, state, run, accepted)
    run = annealing.move_on(run, stage, jnp.where(state.smooth, 1, 1 / _HARD_STEPS), uniform)
    knot = jnp.ceil(run.way)
    schedule = choose(jnp.arange(_KNOTS) == knot, stage, state.schedule)
    lost = (knot >= _KNOTS - 1) | ~jnp.isfinite(jnp.stack(stage)).all()
    new = state._replace(task=jnp.where(lost, LOST, PILOTING), run=run, schedule=schedule)

    # A run's variance grows with the way, the pace, and the steps that a particle takes to forget.
    angle = jnp.where(jnp.arange(_KNOTS) <= knot, schedule.angle, 0).sum() / (knot + 1)
    speed = jnp.where(state.smooth, angle, angle**2)
    pace = jnp.minimum(speed * len(run.log_weights) / (100 * TUNING.pace**2 * knot), 1)
    return choose(last & ~lost, new._replace(length=knot).restarted(scene, pace, steps_left), new)


def advance(
    scene: Scene,
    state: Annealing,
    flight: Flight,
    answer: Answer,
    uniform: Array,
    given: Surroundings,
) -> tuple[Annealing, Kept]:
    """One step, once the flight's points are solved. Also returns its weighted draws."""
    run, accepted = annealing.land(state.run, flight, answer, uniform[0])
    arrived = (state.task == RUNNING) & (run.way >= state.length)
    run, log_weights = annealing.count(scene, run, arrived)
    offset = uniform[1, 0]

    def following() -> Annealing:
        stage = _stage_at(state, run.way + state.pace)
        return state._replace(run=annealing.move_on(run, stage, state.pace, offset))

    new = when(state.task == SIZING, lambda: _sized(scene, state, answer, given), state)
    new = when(
        state.task == PILOTING,
        lambda: _piloted(scene, state, run, accepted, offset, given.steps_left),
        new,
    )
    new = when(state.task == RUNNING, following, new)
    return new, Kept(run.particles.points, log_weights, run.particles.family)
