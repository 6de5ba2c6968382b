"""The engine's state, and the estimate that it amounts to."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eaugjax._base.precision import AnyArray
from eaugjax.sampling.tail import pilot, search
from eaugjax.sampling.tail.event import Scene
from eaugjax.sampling.tail.settings import TUNING
from eaugjax.sampling.tail.tally import Kept, Tally
from eaugjax.solver.rounds import MOST_UNCONVERGED

SAMPLING, EXPLORING, TRYING, ANNEALING, DONE = range(5)
METHODS = ("bootstrap", "importance sampling", "annealing")


class Goal(NamedTuple):
    key: AnyArray  # its two words
    budget: AnyArray  # in solves, of which a gradient counts as one
    error: AnyArray  # the relative error at which to stop; 0 spends the whole budget
    stay: AnyArray = np.zeros((), np.int32)  # further steps at the event, for each annealing run


class Shape(NamedTuple):
    """What fixes the sizes of the state's arrays, besides the scene."""

    rows: int = TUNING.rows
    kept_slots: int = 0  # for points in the event, each slot holding a step's rows
    anneals: bool = False  # from the start, for an event that is known to have very many regions


class State(NamedTuple):
    phase: Array
    steps: Array
    solves: Array
    searched: Array  # whether a search has begun
    complete: Array  # whether it ended because the explorers found nothing more
    sampled: Tally  # the draws from the proposal, since it last changed
    annealed: Tally  # the families of the finished runs
    counted: Array  # solves that could bear on the estimate,
    unconverged: Array  # those of them that failed,
    undefined: Array  # and those at which the statistic was NaN
    shown: Float[Array, "steps rows"]  # the latest log-weights, for a picture
    kept: Kept
    search: search.Search | None  # None if the law is not made from normals
    annealing: pilot.Annealing | None


def begin(scene: Scene, shape: Shape) -> State:
    zero = jnp.zeros((), jnp.int32)
    adapts = scene.dimension > 0
    state = State(
        phase=zero + (ANNEALING if shape.anneals and adapts else SAMPLING),
        steps=zero,
        solves=zero,
        searched=jnp.asarray(False),
        complete=jnp.asarray(False),
        sampled=Tally.empty(scene.levels),
        annealed=Tally.empty(scene.levels),
        counted=zero,
        unconverged=zero,
        undefined=zero,
        shown=jnp.full((TUNING.pool, shape.rows), -jnp.inf),
        kept=Kept.empty(shape.kept_slots, jnp.zeros((shape.rows, scene.dimension))),
        search=search.begin(scene, shape.rows) if adapts else None,
        annealing=pilot.begin(scene, shape.rows) if adapts else None,
    )
    return jax.tree.map(lambda x: x.astype(scene.dtype if x.dtype.kind == "f" else x.dtype), state)


def seen_by(phase: int, scene: Scene, state: State) -> tuple[Scene, State]:
    """With None for the large parts that this phase has no use for.

    They are then not copied at each step. And the search, which is the slowest to compile, has the
    same kernels however many levels are tallied and points are kept.
    """
    nothing: Any = None
    if phase == SAMPLING:
        return scene, state._replace(annealed=nothing, annealing=None)
    if phase == ANNEALING:
        return scene, state._replace(sampled=nothing)
    state = state._replace(sampled=nothing, annealed=nothing, shown=nothing, kept=nothing)
    return dataclasses.replace(scene, levels=nothing), state._replace(annealing=None)


def is_plain(state: State) -> Array:
    """Whether the proposal is the law itself."""
    return jnp.asarray(True) if state.search is None else state.search.known.used == 1


def was_cut_short(state: State) -> Array:
    """Whether a search ended while it still found regions that mattered."""
    if state.search is None:
        return jnp.asarray(False)
    return state.searched & ~state.complete & ~search.finds_only_scraps(state.search)


def trusts_its_weights(state: State) -> Array:
    """Whether the proposal's weights are even enough for their spread to be a fair error.

    They are if the draws from the law itself are so many that no part of the event can hide.
    """
    if state.search is None:
        return jnp.asarray(True)
    tally = state.sampled
    plain_hits = tally.units * jnp.exp(state.search.known.log_plain_share + tally.log_mean[0])
    least = TUNING.least_efficiency / jnp.where(state.complete, 10, 1)
    is_even = (tally.effective[0] >= least * tally.units) & ~was_cut_short(state)
    return is_plain(state) | (plain_hits >= 10) | is_even


def levels_sampled(scene: Scene, state: State) -> Array:
    """A proposal for the threshold also covers higher levels, so long as they are not far rarer."""
    log_p = state.sampled.log_mean
    near = (scene.levels >= scene.threshold) & (log_p >= log_p[0] - jnp.log(TUNING.curve_span))
    return near & (scene.levels < jnp.inf)


class Doubt(enum.IntEnum):
    """Why an estimate is not reliable."""

    NONE = 0
    UNDEFINED = enum.auto()
    UNREACHED = enum.auto()
    UNCONVERGED = enum.auto()
    UNSEARCHED = enum.auto()
    UNEVEN = enum.auto()
    CONTRADICTED = enum.auto()
    IMPRECISE = enum.auto()


class Estimate(NamedTuple):
    """A level that the draws do not serve has an infinite error."""

    log_p: Float[AnyArray, " levels"]
    relative_error: Float[AnyArray, " levels"]
    effective_draws: Float[AnyArray, " levels"]
    doubt: AnyArray
    method: AnyArray  # its place in ``METHODS``
    num_solves: AnyArray
    unconverged: AnyArray
    had_gradient: AnyArray
    log_weights: Float[AnyArray, " shown"]
    kept_points: Float[AnyArray, "kept dimension"]
    kept_log_weights: Float[AnyArray, " kept"]
    kept_units: Float[AnyArray, " kept"]


def conclude(scene: Scene, goal: Goal, state: State) -> Estimate:
    sampled, annealed = state.sampled, state.annealed
    by_annealing = annealed.total[0] > 0
    plain = is_plain(state) & ~by_annealing
    log_p = jnp.where(by_annealing, annealed.log_mean, sampled.log_mean)
    served = jnp.where(levels_sampled(scene, state), sampled.relative_error, jnp.inf)
    error = jnp.where(by_annealing, annealed.relative_error, served)
    stopped = ~plain & (error <= goal.error)
    error = jnp.where(stopped, jnp.minimum(error / TUNING.safety, goal.error), error)

    # Weighted draws may miss a part of the event, but they do not show a part that is not there.
    least = sampled.log_mean[0] + jnp.log(jnp.maximum(1 - 4 * sampled.relative_error[0], 0))
    had_gradient, log_bound = jnp.asarray(False), jnp.asarray(-jnp.inf)
    if state.search is not None and state.annealing is not None:
        had_gradient = jnp.where(by_annealing, state.annealing.smooth, state.search.smooth)
        log_bound = jnp.where(state.searched, state.search.known.log_mass, -jnp.inf)
    mistrusted = ~by_annealing & ~trusts_its_weights(state)
    doubts = {
        Doubt.UNDEFINED: state.undefined > 0,
        Doubt.UNREACHED: log_p[0] == -jnp.inf,
        Doubt.UNCONVERGED: state.unconverged > MOST_UNCONVERGED * state.counted,
        Doubt.UNSEARCHED: mistrusted & was_cut_short(state),
        Doubt.UNEVEN: mistrusted,
        Doubt.CONTRADICTED: by_annealing & (least > log_p[0] + 4 * error[0]),
        Doubt.IMPRECISE: error[0] > jnp.maximum(goal.error, TUNING.worst_error),
    }
    log_bound = jnp.where(log_bound > -jnp.inf, log_bound, -jnp.log1p(state.solves))
    return Estimate(
        log_p=jnp.minimum(jnp.where(log_p > -jnp.inf, log_p, log_bound), 0),
        relative_error=error,
        effective_draws=jnp.where(by_annealing, annealed.effective, sampled.effective),
        doubt=jnp.select(list(doubts.values()), list(map(int, doubts)), int(Doubt.NONE)),
        method=jnp.where(by_annealing, 2, jnp.where(plain, 0, 1)),
        num_solves=state.solves,
        unconverged=state.unconverged,
        had_gradient=had_gradient,
        log_weights=state.shown.ravel(),
        kept_points=state.kept.points.reshape(state.kept.units.size, scene.dimension),
        kept_log_weights=state.kept.log_weights.ravel(),
        kept_units=state.kept.units.ravel(),
    )
