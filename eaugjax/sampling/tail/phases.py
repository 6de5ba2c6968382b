"""What each phase of the engine asks to have solved, and what it makes of the answer.

    sampling -> exploring <-> trying -> sampling -> annealing

Sampling begins with the law itself, which is the bootstrap. Each later phase is entered only if
sampling would cost too much, or if its weights cannot be trusted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eaugjax._base.lanes import choose, when
from eaugjax._base.streams import as_key
from eaugjax.sampling.tail import annealing, explorers, pilot, regions, search
from eaugjax.sampling.tail.event import Answer, Request, Scene
from eaugjax.sampling.tail.settings import TUNING
from eaugjax.sampling.tail.state import (
    ANNEALING,
    DONE,
    EXPLORING,
    SAMPLING,
    TRYING,
    Goal,
    State,
    is_plain,
    levels_sampled,
    trusts_its_weights,
)
from eaugjax.sampling.tail.tally import Kept, Tally

_NIL = -16  # the log of a weight, over p, below which a draw need not be solved
_FINEST_AIM = 0.04  # at which costs are compared, since all methods scale alike beyond it


class Draft(NamedTuple):
    """A step's random numbers and its request, with what its phase needs to read the answer."""

    key: Array
    random: regions.Randomness
    request: Request
    log_weights: Float[Array, " rows"]
    sent: explorers.Explorer
    flight: annealing.Flight


def plain_draft(scene: Scene, goal: Goal, state: State) -> Draft:
    """It asks for draws from the law itself."""
    rows = state.shown.shape[1]
    first, second = jax.random.split(jax.random.fold_in(as_key(goal.key), state.steps))
    random = regions.Randomness.of(first, rows, scene.dimension, scene.dtype)
    points = random.normals
    start = jnp.broadcast_to(scene.start, (rows, len(scene.start)))
    live = (state.phase != DONE) & (jnp.arange(rows) < goal.budget - state.solves)
    zeros = jnp.zeros(rows, scene.dtype)
    return Draft(
        key=second,
        random=random,
        request=Request(points, start, live, jnp.int32(0)),
        log_weights=zeros,
        sent=explorers.Explorer(points, start, points, zeros),
        flight=annealing.Flight(points, points, points, zeros[:, None]),
    )


def _asking(draft: Draft, points: Array, wanted: Array, steps: Array | int = 0) -> Draft:
    live = draft.request.live & wanted
    points = jnp.where(live[:, None], points, draft.random.normals)
    return draft._replace(request=Request(points, draft.request.start, live, jnp.int32(steps)))


def ask_sampling(scene: Scene, state: State, draft: Draft) -> Draft:
    if state.search is None:
        return draft
    known = state.search.known
    points = known.draw(draft.random)
    log_weights = known.log_weights(points)
    log_p = jnp.maximum(known.log_mass, state.sampled.log_mean[0])
    return _asking(draft._replace(log_weights=log_weights), points, log_weights > log_p + _NIL)


def ask_exploring(scene: Scene, state: State, draft: Draft) -> Draft:
    assert state.search is not None
    known, _, seed, square, radius, *_ = state.search
    sent = explorers.set_out(scene, draft.key, draft.random.normals, radius, seed, square > 0)
    points = explorers.pulled_back(known, sent.noise + sent.shifts(scene), sent.pull)
    return _asking(draft._replace(sent=sent), points, explorers.are_clear(known, points))


def ask_trying(scene: Scene, state: State, draft: Draft) -> Draft:
    """Points far beyond the explorers are slow to solve, and tell nothing."""
    assert state.search is not None
    trial = state.search.trial
    points = regions.draw(trial.region, draft.random)
    near = jnp.mean(points**2, axis=1) < 4 * (1 + state.search.radius**2)
    return _asking(draft, points, near, trial.guided * TUNING.gradient_steps[1])


def ask_annealing(scene: Scene, state: State, draft: Draft) -> Draft:
    assert state.search is not None and state.annealing is not None
    run = state.annealing.run
    scales = pilot.first_scales(state.annealing, state.search.radius)
    flight = annealing.launch(run, draft.random.normals, draft.random.law, scales)
    steps = jnp.int32(state.annealing.smooth * TUNING.gradient_steps[0])
    request = Request(flight.points, run.particles.coefficients, draft.request.live, steps)
    return draft._replace(request=request, flight=flight)


def _cost_of(goal: Goal, efficiency: Array | float) -> Array:
    """The solves that the error asked for takes, if this share of them is effective."""
    return 1 / (efficiency * jnp.maximum(goal.error, _FINEST_AIM) ** 2)


def _paid(goal: Goal, state: State, draft: Draft) -> State:
    """Count the step. The work ends if the budget cannot pay for another."""
    rows = len(draft.request.live)
    cost = rows * (1 + (draft.request.gradient_steps > 0))
    solves = state.solves + jnp.minimum(cost, goal.budget - state.solves)
    spent = goal.budget - solves < jnp.where(state.phase == SAMPLING, 1, 2 * rows)
    phase = jnp.where(spent, DONE, state.phase)
    return state._replace(phase=phase, steps=state.steps + 1, solves=solves)


def _audited(state: State, answer: Answer, bearing: Array) -> State:
    """Count the faults among the solves that bear on the estimate."""
    return state._replace(
        counted=state.counted + bearing.sum(),
        unconverged=state.unconverged + jnp.sum(bearing & answer.unconverged),
        undefined=state.undefined + jnp.sum(bearing & jnp.isnan(answer.values)),
    )


def _entering(phase: int, state: State) -> State:
    return state._replace(phase=jnp.int32(phase))


def _sampling_afresh(state: State) -> State:
    return state._replace(
        sampled=Tally.empty(state.sampled.total),
        shown=jnp.full_like(state.shown, -jnp.inf),
        kept=state.kept.cleared(),
    )


def _has_sampled_enough(scene: Scene, goal: Goal, state: State) -> Array:
    """Higher levels are served too, while that costs less than a search for each."""
    tally = state.sampled
    plain = is_plain(state)
    met = tally.relative_error <= goal.error * jnp.where(plain, 1, TUNING.safety)
    others = (met | ~levels_sampled(scene, state)).all() | (tally.units > TUNING.search_cost / 3)
    fewest = TUNING.rows * jnp.where(state.searched & ~plain, 4, 1)
    return met[0] & others & (tally.units >= fewest) & trusts_its_weights(state)


def tell_sampling(scene: Scene, goal: Goal, draft: Draft, answer: Answer, state: State) -> State:
    rows = len(answer.values)
    reached = answer.values[:, None] >= scene.levels[None]
    log_weights = jnp.where(reached, draft.log_weights[:, None], -jnp.inf)
    tally = state.sampled.plus(log_weights, jnp.minimum(rows, goal.budget - state.solves))
    units = jnp.arange(rows, dtype=jnp.int32) % TUNING.families
    drawn = Kept(draft.request.points, log_weights[:, 0], units)
    bearing = draft.log_weights > tally.log_mean[0] + jnp.log(TUNING.negligible)
    state = _audited(state, answer, draft.request.live & bearing)._replace(
        sampled=tally,
        shown=state.shown.at[state.steps % TUNING.pool].set(log_weights[:, 0]),
        kept=state.kept.plus(state.steps, drawn, draft.random.spare[0]),
    )
    done = _has_sampled_enough(scene, goal, state) | (state.undefined > 0)
    if state.search is not None:
        state = choose(done, state, _on_from_sampling(scene, goal, state))
    return _paid(goal, state._replace(phase=jnp.where(done, DONE, state.phase)), draft)


def _on_from_sampling(scene: Scene, goal: Goal, state: State) -> State:
    """Search, tame the proposal or anneal, if even a hopeful view of the draws calls for it."""
    assert state.search is not None
    tally, known = state.sampled, state.search.known
    left = goal.budget - state.solves
    hopeful = (tally.effective[0] + 2) / tally.units
    cost = _cost_of(goal, hopeful)
    further_cost = cost - tally.units
    is_first_look = ~state.searched & (scene.hint is None)
    searches = is_first_look & (left >= TUNING.explorers + 2 * tally.units)
    searches &= further_cost > jnp.minimum(TUNING.search_cost, left)
    searching = _sampling_afresh(_entering(EXPLORING, state)._replace(searched=jnp.asarray(True)))

    mistrusted = ~trusts_its_weights(state)
    in_doubt = mistrusted | (further_cost > jnp.minimum(left, 10 * TUNING.annealing_cost))
    is_hopeless = (hopeful < TUNING.least_efficiency / 4) & ~state.complete
    in_doubt &= ~is_first_look & (is_hopeless | (tally.units >= TUNING.pool * TUNING.rows))
    # If half of the draws come from the law itself, no weight is above 2. Where the proposal is no
    # better than the law, all of them do. Annealing without a gradient costs several times more.
    p = jnp.exp(tally.log_mean[0])
    is_useless = tally.effective[0] < 2 * p * tally.units
    tamed_cost = jnp.where(is_useless, _cost_of(goal, p), jnp.maximum(2 * cost, 20 / p))
    is_smooth = state.search.smooth | ~state.searched
    dearest = TUNING.annealing_cost * jnp.where(is_smooth, 1, 10)
    is_common = tamed_cost < dearest * _cost_of(goal, 1.0) / 100
    tamed = known._replace(
        shares=known.shares * jnp.where(is_useless, 0, 0.5),
        used=jnp.where(is_useless, 1, known.used),
    )
    taming = _sampling_afresh(state._replace(search=state.search._replace(known=tamed)))
    tames = in_doubt & is_common & (mistrusted | is_useless) & (known.shares.sum() > 0.5)
    anneals = in_doubt & ~is_common & (left > TUNING.annealing_cost / 2)
    state = choose(anneals, _entering(ANNEALING, state), state)
    return choose(searches, searching, choose(tames, taming, state))


def _on_from_searching(goal: Goal, state: State) -> State:
    """Explore further, unless that is complete, is in vain, or costs too much."""
    found = state.search
    assert found is not None
    # A budget that is to be spent whole pays for a longer search.
    wanted = jnp.maximum(TUNING.explorers, (goal.error == 0) * TUNING.defensive * goal.budget)
    complete = found.quiet >= jnp.minimum(wanted, 2 * TUNING.defensive * goal.budget)
    plain_cost = _cost_of(goal, jnp.exp(found.known.log_mass))
    too_dear = state.solves > jnp.minimum(TUNING.search_share * goal.budget, plain_cost / 2)
    lacks_room = search.is_full(found) & (found.seed_square > 0)  # for an explorer's hit
    over = complete | too_dear | search.has_given_up(found) | lacks_room
    anneals = is_plain(state) & (goal.budget - state.solves > TUNING.annealing_cost)
    phase = jnp.where(over, jnp.where(anneals, ANNEALING, SAMPLING), EXPLORING)
    return state._replace(phase=phase, complete=complete)


def tell_exploring(scene: Scene, goal: Goal, draft: Draft, answer: Answer, state: State) -> State:
    assert state.search is not None
    points = draft.request.points
    found, tries = search.after_exploring(scene, state.search, points, draft.sent, answer)
    state = state._replace(search=found)
    trying = state._replace(phase=jnp.where(tries, TRYING, EXPLORING))
    follows_a_hit = (tries | (found.seed_square > 0)) & ~search.is_full(found)
    state = choose(follows_a_hit, trying, _on_from_searching(goal, state))
    return _paid(goal, state, draft)


def tell_trying(scene: Scene, goal: Goal, draft: Draft, answer: Answer, state: State) -> State:
    assert state.search is not None
    late = state.solves > TUNING.search_share * goal.budget
    points = draft.request.points
    found, ended = search.after_trying(scene, state.search, points, answer, draft.key, late)
    state = state._replace(search=found)
    return _paid(goal, choose(ended, _on_from_searching(goal, state), state), draft)


def _surroundings(scene: Scene, goal: Goal, state: State) -> pilot.Surroundings:
    assert state.search is not None and state.annealing is not None
    known = state.search.known.regions
    centre = known.shells.centre[jnp.argmax(known.log_mass), regions.ROUND]
    variance = (jnp.exp(centre[:2]).sum() + centre[2] ** 2) / scene.dimension
    step_cost = state.shown.shape[1] * (1 + state.annealing.smooth)
    left = (goal.budget - state.solves) // step_cost - 2
    return pilot.Surroundings(
        radius=state.search.radius,
        jumps=state.search.jumps,
        variance=jnp.where(state.searched | (scene.hint is not None), variance, jnp.inf),
        steps_left=left - jnp.clip(left // 2, 0, goal.stay),  # the stay gets at most half
    )


def _after_a_run(scene: Scene, goal: Goal, state: State, steps_left: Array) -> State:
    """A first run whose families are very uneven was too fast. A slower one takes its place."""
    ended = state.annealing
    assert ended is not None
    estimates = ended.run.estimates
    tally = state.annealed.plus(estimates, len(estimates))
    hasty = (state.annealed.units == 0) & (tally.relative_error[0] > 2 * TUNING.worst_error)
    hasty &= steps_left * ended.pace > 4 * ended.length
    restarted = ended.restarted(scene, ended.pace / jnp.where(hasty, 3, 1), steps_left)
    errors = jnp.where(ended.run.counts > 0, tally.relative_error, 0)
    done = (errors <= TUNING.safety * goal.error).all() | (restarted.pace > ended.pace)
    shown = jnp.full(state.shown.size, -jnp.inf).at[: len(estimates)].set(estimates[:, 0])
    return state._replace(
        phase=jnp.where(done & ~hasty, DONE, state.phase),
        annealed=choose(hasty, state.annealed, tally),
        annealing=restarted,
        shown=shown.reshape(state.shown.shape),
        kept=choose(hasty, state.kept.cleared(), state.kept),
    )


def tell_annealing(scene: Scene, goal: Goal, draft: Draft, answer: Answer, state: State) -> State:
    assert state.annealing is not None
    given = _surroundings(scene, goal, state)
    was_running = state.annealing.task == pilot.RUNNING
    spare = draft.random.spare
    new, drawn = pilot.advance(scene, state.annealing, draft.flight, answer, spare, given)
    kept = choose(was_running, state.kept, state.kept.cleared())
    state = _audited(state, answer, draft.request.live & was_running)
    state = state._replace(
        annealing=new,
        kept=kept.plus(state.steps, drawn, spare[2]),
        phase=jnp.where((new.task == pilot.LOST) | (state.undefined > 0), DONE, state.phase),
    )
    has_ended = new.has_ended(jnp.where(given.steps_left > 0, goal.stay, 0))
    state = when(has_ended, lambda: _after_a_run(scene, goal, state, given.steps_left), state)
    return _paid(goal, state, draft)


ASK = {
    SAMPLING: ask_sampling,
    EXPLORING: ask_exploring,
    TRYING: ask_trying,
    ANNEALING: ask_annealing,
}
TELL = {
    SAMPLING: tell_sampling,
    EXPLORING: tell_exploring,
    TRYING: tell_trying,
    ANNEALING: tell_annealing,
}
