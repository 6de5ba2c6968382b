"""Noise with chosen lengths: in a basis, in the other columns of X, and beyond.

Directions stay uniform, so no region within the basis is favoured. The law of
the squared lengths, in logs, is a multivariate Student's t fitted by the cross-entropy method. If
the basis is a single direction, the share of the draws on each of its sides is fitted too.
Mixed in are a wide copy of it, and scouts strung along the way back to the typical lengths. If the
event can also be had at shorter lengths, by luck in the directions outside the basis, the scouts'
hits carry large weights, the efficiency falls, and the method stands down.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array
from scipy.special import digamma, gammaln, logsumexp, polygamma

from eaugjax._base.linalg import svd
from eaugjax._base.precision import AnyArray, dot
from eaugjax._base.streams import TailStream, as_key
from eaugjax.sampling.tail.cuts import padded
from eaugjax.sampling.tail.estimate import Estimate, effective_size
from eaugjax.sampling.tail.event import Event, reaches

_DEGREES = 5  # of the t laws; their tails must be heavier than the target's
_WIDE_FACTOR = 9.0  # on the fitted law's covariance, for its wide copy
_SCOUTS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])  # how far along the way back each one stands
_SCOUT_SPREAD = 1 / 8  # of the squared distance, added to a scout's variance
_SHARES = np.array([0.6, 0.1, *[0.06] * 5])  # of the fitted law, its copy, the scouts
# Lengths are clipped only where their probability is nil next to any that we can report.
_LOG_RANGE = (-60, 40)
_FITTED_CAP = 10  # times the fitted squared length,
_TYPICAL_CAP = 100  # plus this times one more than half the dimension

_LEAST_SIDE = 0.1  # share of the draws, on a side where the fit has met no hit
_FIT_STEPS = 16
_LEAST_HITS = 8  # in a step, to fit to
_LEAST_EFFECTIVE = 12  # draws behind a step's fit,
_EFFECTIVE_SHARE = 1 / 16  # or this share of its draws
_TEMPERING = 0.85  # of the weights' power, until that many draws carry them
_ARRIVED = 0.6  # a power above this means that the fit is near its goal
_POOLED_STEPS = 3
_ROOM = 0.1  # of the last spread and jump, kept while the fit still moves

_WAYPOINTS = 16  # laws between the farthest and the typical lengths, from which a curve is fitted
_DRAWS_A_WAYPOINT = 32
_CURVE_STEPS = 3

# Efficiency is the share of effective draws.
ENOUGH = 0.2  # at which fitting stops
LEAST_EFFICIENCY = 0.04  # below this, the event is not round and weights have heavy tails
_MOST_WIDENING = 1.5  # of the error, for skewed weights


class LengthLaw(NamedTuple):
    """The fitted law of the log squared lengths, and its efficiency in the last draws."""

    centre: np.ndarray
    spread: np.ndarray
    efficiency: float = 0.0
    forward: float = 0.5  # the share of the draws on the positive side of a single direction


class Drawn(NamedTuple):
    """``z`` is None unless the event keeps its draws."""

    logs: np.ndarray  # of their squared lengths
    sides: np.ndarray  # of a single direction, as 1 or -1; and 0 if the basis has several
    log_weights: np.ndarray
    values: np.ndarray
    z: np.ndarray | None = None

    @classmethod
    def reaching(cls, turns: list["Drawn"], threshold: float) -> "Drawn":
        """The hits among all the draws of these turns."""
        fields = [np.concatenate(parts) for parts in zip(*(t[:-1] for t in turns), strict=True)]
        inside = reaches(cls(*fields).values, threshold)
        return cls(*(field[inside] for field in fields))


class _Parts(NamedTuple):
    """The first two parts of the space, of which the second may be empty. The third is the rest."""

    basis: AnyArray
    others: AnyArray
    key: AnyArray


def widened(found: Estimate, efficiency: float) -> Estimate:
    """The less round the event, the more skewed the weights, and the more their variance hides."""
    skew = np.clip(ENOUGH / 2 / efficiency, 1, _MOST_WIDENING**2)
    return found._replace(relative_error=found.relative_error * skew**0.5)


def _with_lengths(
    shared: tuple[Callable, _Parts], rows: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """Responses and their normals, whose directions are uniform and whose lengths are given."""
    source, space = shared
    indices, sides, lengths = rows

    def normals(index: Array) -> Array:
        key = jax.random.fold_in(as_key(space.key), index)
        return jax.random.normal(key, space.basis.shape[:1], lengths.dtype)

    z = jax.vmap(normals)(indices)
    z = jnp.where(sides[:, None] * dot(z, space.basis[:, :1]) < 0, -z, z)
    within, beside = (dot(dot(z, basis), basis.T) for basis in (space.basis, space.others))
    parts = jnp.stack([within, beside, z - within - beside], axis=1)
    sizes = jnp.linalg.norm(parts, axis=2)
    z = jnp.sum(parts * (lengths / jnp.where(sizes > 0, sizes, 1))[:, :, None], axis=1)
    return source(z), z


def _power(log_weights: np.ndarray, effective: float) -> float:
    """The power of the weights at which so many draws carry them, or else half of the draws."""
    power = 1.0
    while effective_size(power * log_weights) < min(len(log_weights) / 2, effective):
        power *= _TEMPERING
    return power


def _law_of(hits: Drawn, power: float) -> LengthLaw:
    """With the moments of the hits, whose weights are raised to this power."""
    weights = np.exp(power * (hits.log_weights - hits.log_weights.max()))
    forward = (1 + np.average(hits.sides, weights=weights)) / 2
    return LengthLaw(
        centre=np.average(hits.logs, axis=0, weights=weights),
        spread=np.atleast_2d(np.cov(hits.logs.T, aweights=weights)),
        forward=float(np.clip(forward, _LEAST_SIDE, 1 - _LEAST_SIDE)),
    )


def laws_from(turns: list[Drawn], thresholds: Iterable[float]) -> dict[float, LengthLaw]:
    """A law for each of the thresholds that enough of these draws reach."""
    fitted = {}
    for threshold in thresholds:
        hits = Drawn.reaching(turns, threshold)
        if len(hits.values) >= _LEAST_HITS:
            fitted[threshold] = _law_of(hits, _power(hits.log_weights, _LEAST_HITS))
    return fitted


class Lengths:
    """Draws noise with chosen lengths in each part of the space.

    With ``one_side``, the event is known to lie on the positive side of a single direction.
    """

    def __init__(
        self, event: Event, basis: np.ndarray, columns: np.ndarray | None, one_side: bool = False
    ):
        self.event = event
        self.basis = basis
        others = basis[:, :0]
        if columns is not None and columns.shape[1] > basis.shape[1]:
            others = svd(columns - basis @ (basis.T @ columns))[0]
            others = others[:, : columns.shape[1] - basis.shape[1]]
        sizes = np.array([basis.shape[1], others.shape[1], 0])
        sizes[-1] = event.dimension - sizes.sum()
        self._one_side = one_side
        self._space = event.runner.place(_Parts(padded(basis), padded(others), key=None))
        self._present = sizes > 0
        self._half = sizes[self._present] / 2
        self._typical = digamma(self._half) + np.log(2)  # the mean log of a chi-squared

    def _components(self, laws: list[LengthLaw]) -> tuple[list[tuple], np.ndarray]:
        """Their centres and spreads, and their shares. The first law is the farthest out."""
        parts = [(law.centre, factor * law.spread) for law in laws for factor in (1, _WIDE_FACTOR)]
        for shift in np.outer(_SCOUTS, self._typical - laws[0].centre):
            spread = laws[0].spread + _SCOUT_SPREAD * np.outer(shift, shift)
            parts.append((laws[0].centre + shift, spread))
        shares = np.append(np.tile(_SHARES[:2], len(laws)), _SHARES[2:])
        return parts, shares / shares.sum()

    def _propose(
        self, laws: list[LengthLaw], size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Log squared lengths from the mixture, and their log-density."""
        parts, shares = self._components(laws)
        students = [scipy.stats.multivariate_t(*part, df=_DEGREES) for part in parts]
        each = zip(students, rng.multinomial(size, shares), strict=True)
        logs = np.vstack([law.rvs(count, rng).reshape(count, -1) for law, count in each if count])
        logs = rng.permutation(logs)
        densities = [law.logpdf(logs).reshape(size) for law in students]
        return logs, logsumexp(densities, axis=0, b=shares[:, None])

    def draw(self, laws: list[LengthLaw], size: int, rng: np.random.Generator) -> Drawn:
        """The host draws the few lengths, and the devices make the noise."""
        half = self._half
        logs, proposal = self._propose(laws, size, rng)
        squares = np.exp(np.clip(logs, *_LOG_RANGE))
        # The density of the log of a chi-squared variable with 2 * half degrees of freedom.
        target = (half * (logs - np.log(2)) - squares / 2 - gammaln(half)).sum(1)
        sides = np.zeros(size)
        if self.basis.shape[1] == 1:
            forward = 1.0 if self._one_side else np.mean([law.forward for law in laws])
            sides = np.where(rng.random(size) < forward, 1.0, -1.0)
            proposal += np.log(2 * np.where(sides > 0, forward, 1 - forward))
        longest = np.max([law.centre for law in laws], axis=0)
        cap = _FITTED_CAP * np.exp(longest) + _TYPICAL_CAP * (half + 1)
        lengths = np.zeros((size, len(self._present)))
        lengths[:, self._present] = np.sqrt(np.minimum(squares, cap))
        space = self._space._replace(key=rng.integers(2**32, size=2, dtype=np.uint32))
        rows = np.arange(size, dtype=np.uint32), sides, lengths
        values, z = self.event.values_of_made(_with_lengths, space, rows)
        return Drawn(logs, sides, target - proposal, values, z)

    def _first_law(self, factor: float, ratio: bool) -> LengthLaw:
        half = self._half
        centre = self._typical + np.log([factor, 1.0, 1.0])[: len(half)]
        if ratio:  # scaling all the noise changes little, so start at its likeliest length
            ends = [0, -1][: len(half)]
            centre[ends] -= np.log(np.exp(centre[ends]).sum() / (2 * half[ends].sum()))
        return LengthLaw(centre, np.diag(np.minimum(polygamma(1, half), 1)))

    def fit(self, factor: float, ratio: bool, size: int, allowance: int) -> LengthLaw:
        """Start from the variance inflated by ``factor``, and adapt within ``allowance`` solves."""
        law = self._first_law(factor, ratio)
        rng = self.event.random(TailStream.LENGTHS_FIT)
        threshold = self.event.threshold
        settled: list[Drawn] = []
        for _ in range(min(allowance // size, _FIT_STEPS)):
            drawn = self.draw([law], size, rng)
            hits = Drawn.reaching([drawn], threshold)
            if len(hits.values) < _LEAST_HITS:
                return law._replace(efficiency=0.0)
            power = _power(hits.log_weights, max(_LEAST_EFFECTIVE, _EFFECTIVE_SHARE * size))
            efficiency = effective_size(hits.log_weights) / size
            if power > _ARRIVED and efficiency < ENOUGH:  # its draws are pooled
                settled.append(drawn)
                hits = Drawn.reaching(settled, threshold)
                efficiency = effective_size(hits.log_weights) / size / len(settled)
            fitted = _law_of(hits, power)
            spread = fitted.spread
            if power < 1:
                jump = fitted.centre - law.centre
                spread = spread + _ROOM * law.spread + _ROOM * np.outer(jump, jump)
            law = fitted._replace(spread=spread, efficiency=efficiency)
            if efficiency >= ENOUGH or len(settled) == _POOLED_STEPS:
                break
        return law

    def fit_lower(self, farthest: LengthLaw) -> dict[float, LengthLaw]:
        """A law for each of the event's lower thresholds that has hits, all from the same draws."""
        rng = self.event.random(TailStream.LOWER, 0)
        ends = np.exp([farthest.centre, self._typical])
        squares = np.linspace(ends[0], ends[1], _WAYPOINTS)
        # Each waypoint reaches to the next, and is never tighter than the law at the end.
        reach = (ends[0] - ends[1]) / (_WAYPOINTS * squares)
        laws = [
            LengthLaw(np.log(square), farthest.spread + np.outer(step, step))
            for square, step in zip(squares, reach, strict=True)
        ]
        for _ in range(_CURVE_STEPS):
            drawn = self.draw(laws, _WAYPOINTS * _DRAWS_A_WAYPOINT, rng)
            fitted = laws_from([drawn], self.event.lower)
            laws = [farthest, *fitted.values()]
        return fitted
