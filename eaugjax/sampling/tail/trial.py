"""Fitting one region to its own draws, step after step, by the cross-entropy method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from eaugjax._base.lanes import choose
from eaugjax._base.precision import dot
from eaugjax.sampling.tail.directions import Sample, find_directions
from eaugjax.sampling.tail.event import Answer, Scene
from eaugjax.sampling.tail.regions import (
    ROUND,
    SHAPED,
    Region,
    Shell,
    degrees_of,
    region_of,
    round_shell,
    shell_log_densities,
    sizes_of,
    split,
)
from eaugjax.sampling.tail.settings import TUNING

_LEAST_HITS = 8  # to fit anything to


class Trial(NamedTuple):
    """A region that is being fitted, with the draws of its last steps."""

    region: Region
    points: Float[Array, "steps rows dimension"]
    log_weights: Float[Array, "steps rows"]
    steps: Array
    best: Float[Array, " 2"]  # the highest logs so far of its mass, and of its effective draws
    stale: Array  # steps since either rose
    guided: Array  # whether its draws have gradients

    @classmethod
    def of(cls, region: Region, pool: Array) -> "Trial":
        """``pool`` lends its memory."""
        zero = jnp.zeros((), jnp.int32)
        nothing = jnp.full(pool.shape[:2], -jnp.inf, pool.dtype)
        return cls(
            region, pool, nothing, zero, jnp.full(2, -jnp.inf, pool.dtype), zero, jnp.asarray(True)
        )

    @property
    def has_hits(self) -> Array:
        return jnp.isfinite(self.log_weights).sum() >= _LEAST_HITS


def effective_size(log_weights: Array) -> Array:
    """Kish's (1965) effective number of draws, ``sum(w)^2 / sum(w^2)``."""
    any_hit = jnp.isfinite(log_weights).any()
    return jnp.where(any_hit, 1 / jnp.sum(jax.nn.softmax(log_weights) ** 2), 0)


def _capped(log_weights: Array, wanted: Array | float) -> Array:
    """The largest are cut down, so that ``wanted`` draws carry the weight."""
    hits = jnp.isfinite(log_weights)
    wanted = jnp.minimum(wanted, hits.sum() / 2)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        enough = effective_size(jnp.minimum(log_weights, middle)) >= wanted
        return jnp.where(enough, middle, ends[0]), jnp.where(enough, ends[1], middle)

    top = log_weights.max()
    cut = lax.fori_loop(0, 16, halve, (jnp.where(hits, log_weights, top).min(), top))[0]
    return jnp.minimum(log_weights, cut)


def _shares(log_weights: Array) -> Array:
    return jnp.where(log_weights > -jnp.inf, jax.nn.softmax(log_weights), 0)


def _cholesky(matrix: Array) -> Array:
    """Written out, since the matrix is 3 by 3."""
    columns = []
    for k in range(3):
        columns.append(jnp.where(jnp.arange(3) >= k, matrix[k], 0) * lax.rsqrt(matrix[k, k]))
        matrix -= jnp.outer(columns[k], columns[k])
    return jnp.stack(columns, axis=1)


def _with_sizes(shell: Shell, sample: Sample, inner: int, *point: Array) -> Shell:
    """The shell with the mean and covariance of the sample's sizes."""
    present = degrees_of(shell.members, inner) > 0
    sizes = jnp.where(present[None], sizes_of(shell, *point), 0)
    centre = sample.mean(sizes)
    gaps = sizes - centre[None]
    covariance = dot(gaps.T * sample.weights[None], gaps)
    # Few draws understate the spread, and no shell is thinner than the normal law's own fall.
    thinnest = jnp.minimum(jnp.exp(-centre[:2]), 0.1)
    thinnest = jnp.append(thinnest, 1 / (10 + 2 * jnp.abs(centre[2])))
    covariance += jnp.diag(jnp.diag(covariance) / sample.effective + thinnest**2)
    return shell._replace(centre=centre, root=_cholesky(covariance))


def _stretch(sample: Sample, coordinates: Array, members: Array) -> Array:
    """Tyler's (1987) estimate from the points' angles, shrunk to 1 as James and Stein's is."""
    squares = jnp.where(members[None], coordinates**2, 0)

    def improved(_: int, variances: Array) -> Array:
        shares = squares / (dot(squares, 1 / variances)[:, None] + 1e-30)
        return jnp.where(members, sample.mean(shares) + 1e-9, 1)

    logs = jnp.log(lax.fori_loop(0, 6, improved, jnp.ones_like(squares[0])))
    gaps = members * (logs - logs.sum() / jnp.maximum(members.sum(), 1))
    by_chance = 2 * (members.sum() + 2) / sample.effective
    return jnp.exp(gaps / 2 * jnp.maximum(1 - by_chance / (jnp.sum(gaps**2) + 1e-9), 0))


def _fitted(
    scene: Scene,
    old: Region,
    sample: Sample,
    latest: Sample,
    normals: Array,
    own: Array,
    guess: Array,
) -> tuple[Array, Shell, Shell]:
    """A basis and two shells.

    ``normals`` are the unit gradients at the ``latest`` points, or 0. ``own`` marks those that lie
    in the trial's round directions.
    """
    roots = jnp.sqrt(latest.weights)[:, None]
    basis, steep = find_directions(scene.columns, sample, roots * normals, guess)
    coordinates, outside = split(basis, sample.points)
    mean = sample.mean(coordinates)
    variance = sample.mean((coordinates - mean[None]) ** 2)
    used = (basis != 0).any(0)

    # A sphere's normal turns alike in all its directions, as the point moves along them.
    along = dot(latest.points[:, :-1], basis) * own[:, None]
    turning = latest.mean(dot(normals, basis) * along) / (latest.mean(along**2) + 1e-9)
    curved = steep & (turning > jnp.abs(turning[0]) / 2)
    far = used & (mean**2 + variance > 2)
    unfitted = jnp.zeros(3, mean.dtype)
    round_ = round_shell(jnp.where((curved & far).any(), curved, far), unfitted, unfitted)
    # The variance takes in the mean's last move, or it would shrink faster than the mean travels.
    before = dot(dot(old.basis, old.shells.offset[SHAPED]), basis)
    shaped = round_._replace(
        members=used & (sample.evidence(coordinates) > 0),
        offset=mean,
        scale=jnp.sqrt(variance + jnp.minimum((mean - before) ** 2, 1) / 2 + 1e-6),
    )
    round_ = round_._replace(stretch=_stretch(sample, coordinates, round_.members))
    point = coordinates, outside, sample.points[:, -1]
    shaped, round_ = (_with_sizes(shell, sample, len(basis), *point) for shell in (shaped, round_))
    return basis, shaped, round_


def _membership(
    trial: Trial, points: Array, normals: Array, log_weights: Array
) -> tuple[Bool[Array, " rows"], Bool[Array, " rows"]]:
    """Whether each point's gradient lies in the trial's round directions, and whether it belongs.

    A hit whose gradient and position both lie outside them is another region's. At the first step
    the trial's one direction is the gradient at its heaviest hit.
    """
    heaviest = jnp.argmax(log_weights)
    own = trial.region.basis * trial.region.shells.members[ROUND][None]
    first = (jnp.arange(own.shape[1]) == 0)[None] * normals[heaviest][:, None]
    own = jnp.where(trial.steps == 0, first, own)
    squares = jnp.sum(dot(points[:, :-1], own) ** 2, axis=1)
    within = jnp.sum(dot(normals, own) ** 2, axis=1)
    along = within >= dot(_shares(_capped(log_weights, TUNING.fitted_draws)), within) / 2
    usual = jnp.exp(trial.region.shells.centre[ROUND, 0])
    far = squares > 0.5 * jnp.where(trial.steps == 0, squares[heaviest], usual)
    has_gradient = (normals != 0).any(1)
    return along & has_gradient, along | far | ~has_gradient


class Verdict(NamedTuple):
    ended: Array
    sound: Array  # its weights are even enough to be trusted
    behind_a_jump: Array  # its draws lie far beyond the threshold, to judge by their gradients
    log_mass: Array


def refit(
    scene: Scene, trial: Trial, points: Array, log_weights: Array, answer: Answer, guess: Array
) -> tuple[Trial, Verdict]:
    """``log_weights`` are those of the hits that it is to serve. ``guess`` is a random basis."""
    rows, dimension = points.shape
    hits = log_weights > -jnp.inf
    gradients = answer.gradients[:, :-1]
    lengths = jnp.linalg.norm(gradients, axis=1, keepdims=True)
    guided = 2 * jnp.sum(hits & (lengths[:, 0] > 0)) >= hits.sum()
    normals = jnp.where(guided & (lengths > 0), gradients / lengths, 0)
    own, belong = _membership(trial, points, normals, log_weights)
    log_weights = jnp.where(belong, log_weights, -jnp.inf)

    slot = trial.steps % TUNING.pool
    pool = trial.points.at[slot].set(points)
    pooled = trial.log_weights.at[slot].set(log_weights)
    # Directions that come from the points alone need about as many draws as a point has entries.
    wanted = TUNING.fitted_draws + jnp.where(guided, 0, dimension)
    capped = _capped(pooled.ravel(), wanted)
    sample = Sample(pool.reshape(-1, dimension), _shares(capped))
    latest = Sample(points, _shares(_capped(log_weights, rows / 4)))
    # The two laws share the draws by how well each foretold the latest hits.
    densities = shell_log_densities(trial.region, points)
    chances = jax.nn.sigmoid(densities[SHAPED] - densities[ROUND])
    chance = latest.mean(jnp.where(latest.weights > 0, chances, 0))
    share = jnp.clip(chance**2 / (chance**2 + (1 - chance) ** 2), 0.15, 0.85)
    region = region_of(*_fitted(scene, trial.region, sample, latest, normals, own, guess), share)

    effective = effective_size(log_weights)
    log_mass = jax.nn.logsumexp(log_weights) - jnp.log(rows)
    scores = jnp.stack([jax.nn.logsumexp(capped), jnp.log(effective)])
    rose = scores > trial.best + 0.4
    best, stale = jnp.where(rose, scores, trial.best), jnp.where(rose.any(), 0, trial.stale + 1)
    new = Trial(trial.region, pool, pooled, trial.steps + 1, best, stale, guided)
    new = new._replace(region=choose(new.has_hits, region, trial.region))

    good = effective >= TUNING.good_efficiency * rows
    good &= guided | (effective_size(pooled.ravel()) >= dimension / 2)
    patience = TUNING.patience + jnp.where(guided, 0, TUNING.pool)
    log_mass = jnp.maximum(log_mass, jax.nn.logsumexp(pooled) - jnp.log(pooled.size))
    sound = good | (effective_size(pooled.ravel()) >= TUNING.fitted_draws)
    deep = answer.values - scene.threshold > 3 * lengths[:, 0]
    behind_a_jump = latest.mean(1.0 * deep) > 0.5
    return new, Verdict(good | (stale >= patience), sound, behind_a_jump, log_mass)
