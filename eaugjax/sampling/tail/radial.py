"""Importance sampling of the noise's lengths: in a basis, in the other columns of X, and beyond.

Directions stay uniform, so no region within the basis is favoured and none can be lost. The law of
the squared lengths, in logs, is a multivariate Student's t fitted by the cross-entropy method.
Mixed in are a wide copy of it, and scouts strung along the way back to the typical lengths. If the
event can also be had at shorter lengths, by luck in the directions outside the basis, the scouts'
hits carry large weights, the efficiency falls, and the method stands down.
"""

import functools

import numpy as np
from scipy import stats
from scipy.special import digamma, gammaln, logsumexp, polygamma

from eaugjax.geometry.space import svd
from eaugjax.sampling.checkpoint import State
from eaugjax.sampling.tail.estimate import (
    Estimate,
    add_draws,
    effective_size,
    no_draws,
    plain_average,
)
from eaugjax.sampling.tail.event import Event

_DEGREES, _WIDE_FACTOR = 5, 9.0
_SCOUTS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])  # how far along the way back each one stands
_SHARES = np.array([0.6, 0.1, *[0.06] * 5])  # of the fitted law, its copy, the scouts
_ENOUGH = 0.2  # share of effective draws at which fitting stops
LEAST_EFFICIENCY = 0.04  # below this, the event is not round and weights have heavy tails


class Radial:
    def __init__(self, event: Event, basis: np.ndarray, columns: np.ndarray | None):
        self.event, self.bases = event, [basis]
        if columns is not None and columns.shape[1] > basis.shape[1]:
            others = svd(columns - basis @ (basis.T @ columns))[0]
            self.bases.append(others[:, : columns.shape[1] - basis.shape[1]])
        sizes = [part.shape[1] for part in self.bases]
        self.half = np.array([size for size in [*sizes, event.dimension - sum(sizes)] if size]) / 2
        self.typical = digamma(self.half) + np.log(2)

    def _propose(
        self, shape: State, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Log squared lengths from the mixture, and their log-density."""
        centre, spread = shape["centre"], shape["spread"]
        parts = [(centre, spread), (centre, _WIDE_FACTOR * spread)]
        for shift in np.outer(_SCOUTS, self.typical - centre):
            parts.append((centre + shift, spread + np.outer(shift, shift) / 8))
        laws = [stats.multivariate_t(*part, df=_DEGREES) for part in parts]
        each = np.array([law.rvs(size, rng).reshape(size, -1) for law in laws])
        logs = each[rng.choice(len(laws), size, p=_SHARES), np.arange(size)]
        densities = [law.logpdf(logs).reshape(size) for law in laws]
        return logs, logsumexp(densities, axis=0, b=_SHARES[:, None])

    def draw(
        self, shape: State, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log squared lengths of the draws that fall in the event, and their log-weights."""
        half, (logs, proposal) = self.half, self._propose(shape, size, rng)
        # Lengths are clipped only where their probability is nil next to any that we can report.
        squares = np.exp(np.clip(logs, -60, 40))
        target = (half * (logs - np.log(2)) - squares / 2 - gammaln(half)).sum(1)

        z = rng.standard_normal((size, self.event.dimension))
        parts = [z @ basis @ basis.T for basis in self.bases]
        parts = [*parts, z - sum(parts)][: len(half)]
        lengths = np.sqrt(np.minimum(squares, 10 * np.exp(shape["centre"]) + 100 * half + 100))
        z = np.zeros_like(z)
        for k, part in enumerate(parts):
            z += part * (lengths[:, [k]] / np.linalg.norm(part, axis=1, keepdims=True))
        inside = self.event.holds(self.event.values(z))
        return logs[inside], (target - proposal)[inside]

    def fit(self, factor: float, ratio: bool, size: int, allowance: int) -> State:
        """Start from the variance inflated by ``factor``, and adapt within ``allowance`` solves.

        ``efficiency`` is the share of effective draws, from the last draws made.
        """
        half = self.half
        centre = self.typical + np.log([factor, 1.0, 1.0])[: len(half)]
        if ratio:  # scaling all the noise changes little, so start at its likeliest length
            ends = [0, -1][: len(half)]
            centre[ends] -= np.log(np.exp(centre[ends]).sum() / (2 * half[ends].sum()))
        shape = {
            "centre": centre,
            "spread": np.diag(np.minimum(polygamma(1, half), 1)),
            "efficiency": 0.0,
        }
        rng, settled = self.event.random(2), list[tuple[np.ndarray, np.ndarray]]()
        for _ in range(min(allowance // size, 16)):
            logs, log_weights = self.draw(shape, size, rng)
            if len(logs) < 8:
                return shape | {"efficiency": 0.0}
            # Temper the weights until enough draws carry them.
            power, wanted = 1.0, min(len(logs) / 2, max(12, size / 16))
            while effective_size(power * log_weights) < wanted:
                power *= 0.85
            efficiency = effective_size(log_weights) / size
            if power > 0.6 and efficiency < _ENOUGH:  # it has arrived, so its draws are pooled
                settled.append((logs, log_weights))
                logs, log_weights = map(np.concatenate, zip(*settled, strict=True))
                efficiency = effective_size(log_weights) / size / len(settled)
            weights = np.exp(power * (log_weights - log_weights.max()))
            centre = np.average(logs, axis=0, weights=weights)
            spread = np.atleast_2d(np.cov(logs.T, aweights=weights))
            if power < 1:  # keep room to move on
                jump = centre - shape["centre"]
                spread = spread + 0.1 * shape["spread"] + 0.1 * np.outer(jump, jump)
            shape = {"centre": centre, "spread": spread, "efficiency": efficiency}
            if efficiency >= _ENOUGH or len(settled) == 3:
                break
        return shape

    def _more(self, shape: State, state: State, size: int, turn: int) -> State:
        return add_draws(state, self.draw(shape, size, self.event.random(3, turn))[1], size)

    def estimate(self, shape: State, aim: float, least: int, reserve: int) -> Estimate | None:
        """Sample afresh from the fitted law until the error is below ``aim``.

        Returns None if the weights turn out heavy while ``reserve`` solves are left for a method
        that can do better.
        """
        event, state = self.event, no_draws()
        size = max(
            least, 0.6 / max(float(shape["efficiency"]), LEAST_EFFICIENCY) / max(aim, 0.01) ** 2
        )
        for turn in range(10**9):
            size = int(min(size, event.left, max(2**23 // event.dimension, least), 2**16))
            state = event.once(
                f"radial{turn}", functools.partial(self._more, shape, state, size, turn)
            )
            found = plain_average(state, "importance sampling")
            efficiency = max(found.effective_draws, 1) / state["count"]
            if efficiency < LEAST_EFFICIENCY and event.left >= reserve:
                return None
            # The less round the event, the more skewed the weights, and the more their sample
            # variance falls short. So the error is widened, by up to half.
            skew = np.clip(_ENOUGH / 2 / efficiency, 1, 2.25)
            found = found._replace(relative_error=found.relative_error * skew**0.5)
            if found.relative_error <= aim or event.left <= 0:
                break
            shortfall = min(found.relative_error / max(aim, 1e-9), 1.5) ** 2
            size = max(least, int(state["count"]) * (1.1 * shortfall - 1))
        return found
