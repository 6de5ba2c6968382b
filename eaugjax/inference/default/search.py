"""The search for a response's effects, as one pure function of fixed shapes.

Each effect has a *slot*. A *visit* takes a slot's effect out, scans the rest, and puts the
likeliest candidate in its place, or none. A model that no visit changes is a *mode*. The last scan
of each slot is then the posterior of where its effect lies, given the others.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from eaugjax._base.lanes import choose
from eaugjax._base.precision import AnyArray
from eaugjax.inference.default.candidates import SIZE_CHANCES
from eaugjax.inference.default.covariance import FREE, Conditional, Covariance, Response
from eaugjax.inference.default.design import Design
from eaugjax.inference.default.scan import Scan, scan
from eaugjax.inference.default.settings import TUNING

EMPTY = -1  # the candidate of a slot with no effect
_WORTH_MOVING = 0.05  # in log-probability, so that rounding cannot move an effect back and forth
_TIED = 1e-3  # likewise, so that it cannot choose among copies
_MOST_VISITS = 30  # for each slot, after which the model stays as it is


class Model(NamedTuple):
    """Positions in ``BACKGROUNDS``, among the candidates, and among their sizes.

    The last slot is always empty.
    """

    background: Int[AnyArray, ""]
    candidates: Int[AnyArray, " slots"]
    sizes: Int[AnyArray, " slots"]


class Slots(NamedTuple):
    """What each slot's last visit saw.

    Attributes:
        log_odds: the posterior odds that its effect is each candidate's, against there being none.
        log_p: each piece's score test.
        pull: the part of each column's standardised score that the slot's effect accounts for.
        log_width: the mass of all these models, over that of the model found.
        inflation: see ``Scan``.
    """

    log_odds: Float[AnyArray, "slots candidates"]
    log_p: Float[AnyArray, "slots pieces"]
    pull: Float[AnyArray, "slots columns"]
    log_width: Float[AnyArray, " slots"]
    inflation: Float[AnyArray, " slots"]


class Found(NamedTuple):
    """A mode.

    Attributes:
        further: the slot of an effect that the mode lacks. If that effect is likely enough to be
            allowed for, the ``model`` has it there, and the slot ``beyond`` was scanned beside it.
            Otherwise the two slots are the same.
        log_likelihoods: of the mode's effects, at each background.
        log_mass: the posterior mass of the models around the mode, up to a constant.
        is_full: whether an effect was left out for lack of room.
    """

    model: Model
    slots: Slots
    further: Int[AnyArray, ""]
    beyond: Int[AnyArray, ""]
    log_likelihoods: Float[AnyArray, " backgrounds"]
    log_mass: Float[AnyArray, ""]
    is_full: Bool[AnyArray, ""]


class _Climb(NamedTuple):
    """``stale`` marks the effects that have not been visited since another one changed."""

    model: Model
    covariance: Covariance
    slots: Slots
    stale: Bool[Array, " slots"]
    slot: Array  # that was visited last
    is_growing: Array
    further: Array  # EMPTY until the mode is reached
    visits: Array
    is_full: Array
    is_done: Array


def _log_background_prior(levels: int) -> Array:
    chance = TUNING.any_background
    return jnp.log(jnp.full(levels, chance / max(levels - 1, 1)).at[0].set(1 - chance))


def _log_prior(design: Design, model: Model, counted: Array) -> Array:
    """Of the ``counted`` effects, in any order."""
    count = counted.sum()
    each = design.log_prior[model.candidates] + jnp.log(SIZE_CHANCES)[model.sizes]
    return gammaln(count + 1.0) + jnp.sum(each + math.log(TUNING.further_effect), where=counted)


def _share_left(design: Design, rest: Covariance, candidate: Array) -> Array:
    """What the other effects leave of a candidate's variation."""

    def variation(squares: Array, blocks: Array) -> Array:
        piece = candidate - len(squares)
        return jnp.where(piece < 0, squares[candidate], jnp.trace(blocks[:, :, piece]))

    whole = variation(design.squares[rest.background], design.blocks[rest.background])
    return jnp.maximum(variation(rest.given.squares, rest.given.blocks), 0) / whole


def _next_slot(state: _Climb) -> Array:
    """Add effects while that helps, and then revisit the stale ones in turn."""
    places = jnp.arange(len(state.stale))
    next_stale = jnp.argmin(
        jnp.where(state.stale, (places - state.slot - 1) % len(places), jnp.inf)
    )
    first_empty = jnp.argmax(state.model.candidates == EMPTY)
    return jnp.where(state.stale.any() & ~state.is_growing, next_stale, first_empty)


def _recorded(slots: Slots, slot: Array, seen: Scan, pull: Array, log_width: Array) -> Slots:
    new = Slots(seen.log_odds, seen.log_p, pull, log_width, seen.inflation)
    return jax.tree.map(lambda old, row: old.at[slot].set(row.astype(old.dtype)), slots, new)


def _pull(rest: Conditional, whole: Conditional) -> Array:
    change = (rest.scores - whole.scores)[: len(rest.squares)]
    return jnp.where(rest.squares > 1e-10, change * lax.rsqrt(rest.squares), 0)


def _visit(design: Design, response: Response, state: _Climb) -> _Climb:
    model, covariance = state.model, state.covariance
    slot = _next_slot(state)
    old = model.candidates[slot]
    rest = covariance.without(slot)
    others = model.candidates.at[slot].set(EMPTY)
    held = jnp.zeros(len(design.log_prior), bool).at[others].max(others != EMPTY)
    seen = scan(design, response.degrees, rest.given, held)
    log_odds = seen.log_odds + jnp.log(TUNING.further_effect * (jnp.sum(others != EMPTY) + 1))
    log_total = jnp.logaddexp(0, jax.nn.logsumexp(log_odds))

    best = jnp.argmax(log_odds >= log_odds.max() - _TIED)
    best = jnp.where((old != EMPTY) & (log_odds[best] < log_odds[old] + _WORTH_MOVING), old, best)
    # Two weak effects that share their information would each hide the other, so one must be clear.
    left = _share_left(design, rest, best)
    is_worth_it = log_odds[best] + 2 * jnp.log(left) > math.log(TUNING.worth_adding)
    has_room = rest.has_room_for(design, best) & (slot < len(others) - 1)
    is_open = (state.further == EMPTY) & (state.visits < _MOST_VISITS * len(others))
    new = jnp.where(is_open & has_room, jnp.where(is_worth_it, best, EMPTY), old)
    is_resized = is_open & (new != EMPTY) & (seen.size[new] != model.sizes[slot])
    changes = (new != old) | is_resized

    # At the mode, the likeliest further effect is added on trial, for one more scan.
    is_mode = (state.further == EMPTY) & (old == EMPTY) & ~changes & ~state.stale.any()
    is_likely = log_odds[best] - log_total > math.log(TUNING.worth_allowing_for)
    on_trial = is_mode & has_room & is_likely
    new = jnp.where(on_trial, best, new)
    size = jnp.where(changes | on_trial, seen.size[new], model.sizes[slot])
    added = jnp.where(changes | on_trial, new, EMPTY)
    covariance = choose(changes, rest, covariance).plus(design, response, slot, added, size)

    candidates = model.candidates.at[slot].set(new)
    log_width = log_total - jnp.where((new == EMPTY) | on_trial, 0, log_odds[new])
    pull = _pull(rest.given, covariance.given)
    return _Climb(
        model=Model(model.background, candidates, model.sizes.at[slot].set(size)),
        covariance=covariance,
        slots=_recorded(state.slots, slot, seen._replace(log_odds=log_odds), pull, log_width),
        stale=(state.stale | (changes & (candidates != EMPTY))).at[slot].set(False),
        slot=slot,
        is_growing=changes & (old == EMPTY),
        further=jnp.where(is_mode, slot, state.further),
        visits=state.visits + 1,
        is_full=jnp.where(is_mode, is_worth_it & ~has_room, state.is_full),
        is_done=(state.further != EMPTY) | (is_mode & ~on_trial),
    )


def _no_slots(design: Design, count: int) -> Slots:
    lengths = len(design.log_prior), len(design.table), design.squares.shape[1]
    tables = [jnp.zeros((count, length), jnp.float32) for length in lengths]
    return Slots._make([*tables, jnp.zeros(count), jnp.ones(count)])


def _climb(design: Design, response: Response, start: Model, rows: int) -> Found:
    """From this model to a mode with the same background."""
    is_used = start.candidates != EMPTY
    order = jnp.argsort(~is_used)

    def add(index: Array, covariance: Covariance) -> Covariance:
        slot = order[index]
        return covariance.plus(design, response, slot, start.candidates[slot], start.sizes[slot])

    empty = Covariance.empty(design, response, start.background, rows)
    no = jnp.asarray(False)
    first = _Climb(
        model=start,
        covariance=lax.fori_loop(0, is_used.sum(), add, empty),
        slots=_no_slots(design, len(is_used)),
        stale=is_used,
        slot=jnp.asarray(EMPTY, int),
        is_growing=no,
        further=jnp.asarray(EMPTY, int),
        visits=jnp.asarray(0, int),
        is_full=no,
        is_done=no,
    )
    last = lax.while_loop(lambda x: ~x.is_done, lambda x: _visit(design, response, x), first)

    model, owner = last.model, last.covariance.owner
    is_further = jnp.arange(len(is_used)) == last.further
    in_mode = (model.candidates != EMPTY) & ~is_further
    own_rows = (owner != FREE) & (owner != last.further)
    log_likelihoods = last.covariance.log_likelihoods(design, response, own_rows)
    log_mass = (log_likelihoods + _log_background_prior(len(log_likelihoods)))[model.background]
    log_mass += _log_prior(design, model, in_mode)
    log_mass += jnp.sum(last.slots.log_width, where=in_mode | is_further)
    return Found(
        model, last.slots, last.further, last.slot, log_likelihoods, log_mass, last.is_full
    )


def glance(design: Design, response: Response) -> tuple[Found, Bool[Array, ""]]:
    """The model with no effects, and whether ``search`` would end there after its first visit.

    Most responses of a large study end there. This has no loop or branch that depends on the
    response, so it can be mapped over many of them at the cost of one matrix product.
    """
    zero = jnp.asarray(0, int)
    nothing = Covariance.empty(design, response, zero, 1)
    seen = scan(design, response.degrees, nothing.given, jnp.zeros(len(design.log_prior), bool))
    log_odds = seen.log_odds + math.log(TUNING.further_effect)
    log_total = jnp.logaddexp(0, jax.nn.logsumexp(log_odds))
    log_likelihoods = nothing.log_likelihoods(design, response, jnp.zeros(1, bool))
    log_masses = log_likelihoods + _log_background_prior(len(log_likelihoods))
    slots = _no_slots(design, 1)
    found = Found(
        model=Model(zero, jnp.full(1, EMPTY), jnp.zeros(1, int)),
        slots=_recorded(slots, zero, seen._replace(log_odds=log_odds), slots.pull[0], log_total),
        further=zero,
        beyond=zero,
        log_likelihoods=log_likelihoods,
        log_mass=log_masses[0] + log_total,
        is_full=jnp.asarray(False),
    )
    is_worth_it = log_odds.max() > math.log(TUNING.worth_adding)
    is_likely = log_odds.max() - log_total > math.log(TUNING.worth_allowing_for)
    return found, ~is_worth_it & ~is_likely & (log_masses.argmax() == 0)


class _Round(NamedTuple):
    best: Found
    start: Model  # of the next climb
    tried: Bool[Array, " backgrounds"]
    may_restart: Array
    goes_on: Array


def search(design: Design, response: Response, start: Model, rows: int) -> Found:
    """The best mode that is reached by climbing in the effects and in the background by turns.

    A few effects may have taken the place of a background. So if the background alone explains the
    response nearly as well as that mode, the search starts again from there. The effects of a model
    have at most so many ``rows`` of features in all.
    """
    log_prior = _log_background_prior(len(design.weights))
    nothing = Covariance.empty(design, response, start.background, 1)
    alone = nothing.log_likelihoods(design, response, jnp.zeros(1, bool)) + log_prior
    only_background = Model(alone.argmax(), jnp.full_like(start.candidates, EMPTY), start.sizes)

    def next_round(state: _Round) -> _Round:
        found = _climb(design, response, state.start, rows)
        best = choose(found.log_mass > state.best.log_mass, found, state.best)
        tried = state.tried.at[found.model.background].set(True)
        background = jnp.argmax(found.log_likelihoods + log_prior)
        effects = found.model.candidates.at[found.further].set(EMPTY)
        is_settled = tried[background]
        restarts = is_settled & state.may_restart
        restarts &= alone.max() > best.log_mass + TUNING.log_worth_restarting
        return _Round(
            best=best,
            start=choose(restarts, only_background, Model(background, effects, found.model.sizes)),
            tried=tried & ~restarts,
            may_restart=state.may_restart & ~restarts,
            goes_on=~is_settled | restarts,
        )

    zero = jnp.asarray(0, int)
    slots = _no_slots(design, len(start.candidates))
    worst = Found(start, slots, zero, zero, alone, jnp.asarray(-np.inf, float), zero > 0)
    first = _Round(worst, start, jnp.zeros(len(alone), bool), alone.argmax() > 0, zero == 0)
    return lax.while_loop(lambda state: state.goes_on, next_round, first).best
