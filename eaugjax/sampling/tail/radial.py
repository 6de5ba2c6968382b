"""Importance sampling of the noise's lengths: in a basis, in the other columns of X, and beyond.

Directions stay uniform, so no region within the basis is favoured. The law of
the squared lengths, in logs, is a multivariate Student's t fitted by the cross-entropy method.
Mixed in are a wide copy of it, and scouts strung along the way back to the typical lengths. If the
event can also be had at shorter lengths, by luck in the directions outside the basis, the scouts'
hits carry large weights, the efficiency falls, and the method stands down.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import stats
from scipy.special import digamma, gammaln, logsumexp, polygamma

from eaugjax._base.linalg import svd
from eaugjax._base.precision import AnyArray, dot
from eaugjax._base.streams import TailStream, as_key
from eaugjax.sampling.tail import annealing
from eaugjax.sampling.tail.cuts import padded
from eaugjax.sampling.tail.estimate import Estimate, TailDraws, WeightSums, effective_size, gathered
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.method import growth
from eaugjax.sampling.tail.survey import Survey

_NAME = "importance sampling"
_DEGREES = 5  # of the t laws; their tails must be heavier than the target's
_WIDE_FACTOR = 9.0  # on the fitted law's covariance, for its wide copy
_SCOUTS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])  # how far along the way back each one stands
_SCOUT_SPREAD = 1 / 8  # of the squared distance, added to a scout's variance
_SHARES = np.array([0.6, 0.1, *[0.06] * 5])  # of the fitted law, its copy, the scouts
# Lengths are clipped only where their probability is nil next to any that we can report.
_LOG_RANGE = (-60, 40)
_FITTED_CAP = 10  # times the fitted squared length,
_TYPICAL_CAP = 100  # plus this times one more than half the dimension

_FIT_STEPS = 16
_LEAST_HITS = 8  # in a step, to fit to
_LEAST_EFFECTIVE = 12  # draws behind a step's fit,
_EFFECTIVE_SHARE = 1 / 16  # or this share of its draws
_TEMPERING = 0.85  # of the weights' power, until that many draws carry them
_ARRIVED = 0.6  # a power above this means that the fit is near its goal
_POOLED_STEPS = 3
_ROOM = 0.1  # of the last spread and jump, kept while the fit still moves

# Efficiency is the share of effective draws.
_ENOUGH = 0.2  # at which fitting stops
_LEAST_EFFICIENCY = 0.04  # below this, the event is not round and weights have heavy tails
_PROMISING = 1.5 * _LEAST_EFFICIENCY
_MOST_WIDENING = 1.5  # of the error, for skewed weights

_FIRST_SHARE = 0.6  # of the draws that the aim is expected to need
_FINEST_AIM = 0.01
_TURN_ENTRIES = 2**23
_MOST_TURN = 2**16
_MARGIN = 1.1
_MOST_SHORTFALL = 1.5


class Shape(NamedTuple):
    """The fitted law of the log squared lengths, and its efficiency in the last draws."""

    centre: np.ndarray
    spread: np.ndarray
    efficiency: float


class Drawn(NamedTuple):
    """``z`` is None unless the event keeps its draws."""

    logs: np.ndarray  # of their squared lengths
    log_weights: np.ndarray
    values: np.ndarray
    z: np.ndarray | None


class _Space(NamedTuple):
    """The first two parts of the space, of which the second may be empty. The third is the rest."""

    basis: AnyArray
    others: AnyArray
    one_side: AnyArray
    key: AnyArray


def _with_lengths(
    shared: tuple[Callable, _Space], rows: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Responses and their normals, whose directions are uniform and whose lengths are given."""
    source, space = shared
    indices, lengths = rows

    def normals(index: Array) -> Array:
        key = jax.random.fold_in(as_key(space.key), index)
        return jax.random.normal(key, space.basis.shape[:1], lengths.dtype)

    z = jax.vmap(normals)(indices)
    z = jnp.where(space.one_side & (dot(z, space.basis[:, :1]) < 0), -z, z)
    within, beside = (dot(dot(z, basis), basis.T) for basis in (space.basis, space.others))
    parts = jnp.stack([within, beside, z - within - beside], axis=1)
    sizes = jnp.linalg.norm(parts, axis=2)
    z = jnp.sum(parts * (lengths / jnp.where(sizes > 0, sizes, 1))[:, :, None], axis=1)
    return source(z), z


class Lengths:
    """Draws noise with chosen lengths in each part of the space."""

    def __init__(
        self, event: Event, basis: np.ndarray, columns: np.ndarray | None, one_side: bool = False
    ):
        self.event = event
        others = basis[:, :0]
        if columns is not None and columns.shape[1] > basis.shape[1]:
            others = svd(columns - basis @ (basis.T @ columns))[0]
            others = others[:, : columns.shape[1] - basis.shape[1]]
        sizes = np.array([basis.shape[1], others.shape[1], 0])
        sizes[-1] = event.dimension - sizes.sum()
        self._one_side = one_side and basis.shape[1] == 1
        self._space = event.runner.place(
            _Space(padded(basis), padded(others), np.asarray(self._one_side), key=None)
        )
        self._present = sizes > 0
        self._half = sizes[self._present] / 2
        self._typical = digamma(self._half) + np.log(2)  # the mean log of a chi-squared

    def _components(self, shape: Shape) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = [(shape.centre, shape.spread), (shape.centre, _WIDE_FACTOR * shape.spread)]
        for shift in np.outer(_SCOUTS, self._typical - shape.centre):
            spread = shape.spread + _SCOUT_SPREAD * np.outer(shift, shift)
            parts.append((shape.centre + shift, spread))
        return parts

    def _propose(
        self, shapes: list[Shape], size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Log squared lengths from the mixture of all the shapes' laws, and their log-density."""
        parts = [part for shape in shapes for part in self._components(shape)]
        laws = [stats.multivariate_t(*part, df=_DEGREES) for part in parts]
        shares = np.tile(_SHARES, len(shapes)) / len(shapes)
        each = zip(laws, rng.multinomial(size, shares), strict=True)
        logs = np.vstack([law.rvs(count, rng).reshape(count, -1) for law, count in each if count])
        logs = rng.permutation(logs)
        densities = [law.logpdf(logs).reshape(size) for law in laws]
        return logs, logsumexp(densities, axis=0, b=shares[:, None])

    def draw(self, shapes: list[Shape], size: int, rng: np.random.Generator) -> Drawn:
        """The host draws the few lengths, and the devices make the noise."""
        half = self._half
        logs, proposal = self._propose(shapes, size, rng)
        squares = np.exp(np.clip(logs, *_LOG_RANGE))
        # The density of the log of a chi-squared variable with 2 * half degrees of freedom.
        target = (half * (logs - np.log(2)) - squares / 2 - gammaln(half)).sum(1)
        if self._one_side:
            target -= np.log(2)
        longest = np.max([shape.centre for shape in shapes], axis=0)
        cap = _FITTED_CAP * np.exp(longest) + _TYPICAL_CAP * (half + 1)
        lengths = np.zeros((size, len(self._present)))
        lengths[:, self._present] = np.sqrt(np.minimum(squares, cap))
        space = self._space._replace(key=rng.integers(2**32, size=2, dtype=np.uint32))
        rows = np.arange(size, dtype=np.uint32), lengths
        return Drawn(
            logs, target - proposal, *self.event.values_of_made(_with_lengths, space, rows)
        )

    def _first_shape(self, factor: float, ratio: bool) -> Shape:
        half = self._half
        centre = self._typical + np.log([factor, 1.0, 1.0])[: len(half)]
        if ratio:  # scaling all the noise changes little, so start at its likeliest length
            ends = [0, -1][: len(half)]
            centre[ends] -= np.log(np.exp(centre[ends]).sum() / (2 * half[ends].sum()))
        return Shape(centre, np.diag(np.minimum(polygamma(1, half), 1)), efficiency=0.0)

    def fit(self, factor: float, ratio: bool, size: int, allowance: int) -> Shape:
        """Start from the variance inflated by ``factor``, and adapt within ``allowance`` solves."""
        shape = self._first_shape(factor, ratio)
        rng = self.event.random(TailStream.LENGTHS_FIT)
        settled: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(min(allowance // size, _FIT_STEPS)):
            drawn = self.draw([shape], size, rng)
            inside = self.event.holds(drawn.values)
            logs = drawn.logs[inside]
            log_weights = drawn.log_weights[inside]
            if len(logs) < _LEAST_HITS:
                return shape._replace(efficiency=0.0)
            wanted = min(len(logs) / 2, max(_LEAST_EFFECTIVE, _EFFECTIVE_SHARE * size))
            power = 1.0
            while effective_size(power * log_weights) < wanted:
                power *= _TEMPERING
            efficiency = effective_size(log_weights) / size
            if power > _ARRIVED and efficiency < _ENOUGH:  # its draws are pooled
                settled.append((logs, log_weights))
                logs, log_weights = map(np.concatenate, zip(*settled, strict=True))
                efficiency = effective_size(log_weights) / size / len(settled)
            weights = np.exp(power * (log_weights - log_weights.max()))
            centre = np.average(logs, axis=0, weights=weights)
            spread = np.atleast_2d(np.cov(logs.T, aweights=weights))
            if power < 1:
                jump = centre - shape.centre
                spread = spread + _ROOM * shape.spread + _ROOM * np.outer(jump, jump)
            shape = Shape(centre, spread, efficiency)
            if efficiency >= _ENOUGH or len(settled) == _POOLED_STEPS:
                break
        return shape


class RadialSampling:
    """Samples afresh from the fitted law, and hands over if the weights turn out heavy."""

    def __init__(self, lengths: Lengths, shape: Shape, least_turn: int):
        self._lengths = lengths
        self._event = lengths.event
        self._shape = shape
        self._least_turn = least_turn
        self._sums = WeightSums()
        self._draws: TailDraws | None = None

    def first_estimate(self) -> Estimate:
        return self._sums.average(_NAME)

    def next_size(self, found: Estimate, aim: float) -> int:
        if self._sums.count:
            size = self._sums.count * growth(found, aim, _MOST_SHORTFALL, _MARGIN)
        else:
            efficiency = max(self._shape.efficiency, _LEAST_EFFICIENCY)
            size = _FIRST_SHARE / efficiency / max(aim, _FINEST_AIM) ** 2
        most = max(_TURN_ENTRIES // self._event.dimension, self._least_turn)
        return int(min(max(size, self._least_turn), self._event.left, most, _MOST_TURN))

    def extend(self, turn: int, size: int) -> Estimate | None:
        draw = functools.partial(self._draw, turn, size)
        self._sums = self._event.once(f"radial{turn}", WeightSums, draw)
        found = self._sums.average(_NAME)
        efficiency = max(found.effective_draws, 1) / self._sums.count
        if efficiency < _LEAST_EFFICIENCY and self._event.left >= annealing.LEAST_BUDGET:
            return None
        # The less round the event, the more skewed the weights, and the more their sample
        # variance falls short.
        skew = np.clip(_ENOUGH / 2 / efficiency, 1, _MOST_WIDENING**2)
        return found._replace(relative_error=found.relative_error * skew**0.5, draws=self._draws)

    def _draw(self, turn: int, size: int) -> WeightSums:
        rng = self._event.random(TailStream.LENGTHS, turn)
        drawn = self._lengths.draw([self._shape], size, rng)
        inside = self._event.holds(drawn.values)
        log_weights = drawn.log_weights[inside]
        if drawn.z is not None:
            self._draws = gathered(self._draws, TailDraws.independent(drawn.z[inside], log_weights))
        return self._sums.plus(log_weights, size)


def prepare(survey: Survey) -> RadialSampling | None:
    event = survey.event
    focus = survey.focus
    if focus is None or not focus.reached or not event.gaussian:
        return None
    # A narrow spike of such an event can hold much of its chance, and uniform directions miss it.
    lopsided = survey.known is None and survey.exploration.lopsided
    if lopsided and event.left >= annealing.LEAST_BUDGET:
        return None
    lengths = Lengths(event, focus.known.basis, focus.known.columns, focus.known.at_design_point)
    size = survey.search_size()
    fit = functools.partial(lengths.fit, focus.factor, focus.known.ratio, size, event.left // 3)
    shape = event.once("shape", Shape, fit)
    last_resort = shape.efficiency > 0 and event.left < annealing.LEAST_BUDGET
    if last_resort or shape.efficiency >= _PROMISING:
        return RadialSampling(lengths, shape, size)
    return None
