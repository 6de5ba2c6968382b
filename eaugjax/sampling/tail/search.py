"""Finding an event's regions one by one.

Explorers look for a point of the event that no known region accounts for. That point starts a
*trial* region, which is refitted to its own draws until it serves them well. The trial then joins
the proposal, and the explorers set out again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eaugjax._base.lanes import choose
from eaugjax.sampling.tail import explorers, regions
from eaugjax.sampling.tail.event import Answer, Hint, Scene
from eaugjax.sampling.tail.explorers import Explorer
from eaugjax.sampling.tail.regions import Proposal, Region
from eaugjax.sampling.tail.settings import TUNING
from eaugjax.sampling.tail.trial import Trial, refit

_RADII = (4.0, 100.0)  # at which explorers begin and end; a probability is then about 1e-2000


class Search(NamedTuple):
    known: Proposal
    trial: Trial
    seed: Explorer  # the last hit
    seed_square: Array  # its terms' squared length while it is being pruned, and otherwise 0
    radius: Array  # of the explorers' terms
    quiet: Array  # explorers that have missed since the last region that mattered
    failures: Array  # trials since then; those that mattered but served badly are never forgotten
    poor: Array  # the number of those
    smooth: Array  # whether any trial had the statistic's own gradient
    jumps: Array  # whether any that mattered lay behind a jump of the statistic


def width_of(scene: Scene) -> int:
    return min(TUNING.directions, scene.dimension - 1)


def _everywhere(scene: Scene) -> Region:
    """Noise that is inflated or shrunk alike in all directions."""
    none = jnp.zeros(width_of(scene), bool)
    usual, spread = regions.usual_sizes(regions.degrees_of(none, scene.dimension - 1))
    shell = regions.round_shell(none, usual, spread + jnp.array([0, 0.5, 2]))
    return regions.region_of(jnp.zeros((scene.dimension - 1, len(none))), shell, shell, 0.5)


def _hinted(hint: Hint) -> Region:
    members = (hint.basis != 0).any(0)
    _, spread = regions.usual_sizes(regions.degrees_of(members, len(hint.basis)))
    spread = spread.at[0].set(jnp.minimum(0.1 + 2 / hint.squares[0], spread[0]))
    shell = regions.round_shell(members, jnp.append(jnp.log(hint.squares), 0), spread)
    return regions.region_of(hint.basis, shell, shell, 0.5)


def begin(scene: Scene, rows: int) -> Search:
    """The proposal is the law itself, unless there is a hint."""
    defensive = _everywhere(scene)
    known = Proposal.empty(defensive)
    if scene.hint is not None:
        known = known.plus(_hinted(scene.hint)._replace(log_mass=jnp.asarray(-1e4)))
    pool = jnp.zeros((TUNING.pool, rows, scene.dimension))
    point = pool[0, 0]
    zero = jnp.zeros((), jnp.int32)
    return Search(
        known=known,
        trial=Trial.of(defensive, pool),
        seed=Explorer(point, jnp.zeros_like(scene.start), point, point[0]),
        seed_square=point[0],
        radius=jnp.asarray(_RADII[0]),
        quiet=zero,
        failures=zero,
        poor=zero,
        smooth=jnp.asarray(False),
        jumps=jnp.asarray(False),
    )


def after_exploring(
    scene: Scene, search: Search, points: Array, sent: Explorer, answer: Answer
) -> tuple[Search, Array]:
    """Keep the shortest hit. Also returns whether it is pruned, so that its trial starts."""
    hits = answer.values >= scene.threshold
    squares = jnp.where(hits, 1 + jnp.sum((points - sent.noise) ** 2, axis=1), jnp.inf)
    shortest = jnp.argmin(squares)
    pruned = (search.seed_square > 0) & (squares[shortest] > 0.9 * search.seed_square)
    seed = regions.take(sent, shortest)
    region = explorers.first_region(scene, points[shortest], seed, width_of(scene))
    found = search._replace(
        trial=Trial.of(region, search.trial.points),
        seed=seed,
        seed_square=jnp.where(pruned, 0, squares[shortest]),
    )
    widening = (search.known.used == 1) & (search.radius < _RADII[1])
    missed = search._replace(
        radius=jnp.where(widening, 1.5 * search.radius, search.radius),
        quiet=search.quiet + ~widening * len(points),
        seed_square=jnp.zeros_like(search.seed_square),
    )
    return choose(hits.any(), found, missed), hits.any() & pruned


def after_trying(
    scene: Scene, search: Search, points: Array, answer: Answer, key: Array, late: Array
) -> tuple[Search, Array]:
    """Refit the trial to its draws, and add it once it has ended. Also returns whether it has.

    If it is ``late``, the trial ends as it stands.
    """
    known, region = search.known, search.trial.region
    hits = answer.values >= scene.threshold
    log_weights = regions.normal_log_density(points) - regions.log_density(region, points)
    # The trial is to serve the part of the event that the known regions draw too seldom.
    seldom = known.log_weights(points) - known.log_mass > -jnp.log(TUNING.least_efficiency)
    wanted = hits & (seldom | explorers.are_clear(known, points))
    guess = jax.random.normal(key, region.basis.shape, points.dtype)
    own = jnp.where(wanted, log_weights, -jnp.inf)
    trial, verdict = refit(scene, search.trial, points, own, answer, guess)
    search = search._replace(trial=trial, smooth=search.smooth | (hits & answer.smooth).any())

    log_total = jnp.logaddexp(known.log_mass, verdict.log_mass)
    log_added = jax.nn.logsumexp(jnp.where(hits & seldom, log_weights, -jnp.inf), b=1 / len(points))
    # A region that stands apart from the known ones counts, however small: it may be one of many,
    # of which the largest is yet to be found.
    log_own = jax.nn.logsumexp(jnp.where(hits, log_weights, -jnp.inf), b=1 / len(points))
    is_apart = verdict.sound & (log_added > log_own - jnp.log(2))
    matters = is_apart | (log_added > log_total + jnp.log(TUNING.negligible))
    grown = known.plus(trial.region._replace(log_mass=verdict.log_mass, sound=verdict.sound))
    radius = jnp.minimum(jnp.sqrt(1 - 2 * jnp.minimum(log_total, 0)), _RADII[1])
    joined = search._replace(
        known=choose(trial.has_hits, grown, known),
        radius=jnp.where(trial.has_hits, radius, search.radius),
        quiet=jnp.where(matters, 0, search.quiet),
        failures=jnp.where(matters, 0, search.failures + 1),
        poor=search.poor + (matters & ~verdict.sound),
        jumps=search.jumps | (matters & verdict.behind_a_jump),
    )
    ended = verdict.ended | late
    return choose(ended, joined, search), ended


def is_full(search: Search) -> Array:
    """Whether the proposal has no room for another region."""
    return search.known.used > TUNING.regions


def finds_only_scraps(search: Search) -> Array:
    """Whether the explorers go on hitting, in parts of the event that add nothing."""
    return search.failures > TUNING.patience


def has_given_up(search: Search) -> Array:
    """For that reason, or because the regions that matter keep serving their parts badly."""
    return finds_only_scraps(search) | (search.poor > TUNING.patience)
