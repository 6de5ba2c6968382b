"""Particles inside a tail event: reweighting, resampling and Markov moves.

Their law is normal, with the variance multiplied by ``factor`` within a basis, or everywhere. A
move follows that law's exact Hamiltonian flow, so it is accepted whenever it ends in the event.
Without gradients that is a preconditioned Crank-Nicolson step. With them, a particle that leaves
the event bounces back off its boundary and keeps its momentum, which carries it much further along
the thin shell that a far tail is.
"""

import math

import numpy as np
from scipy.special import logsumexp

from eaugjax.sampling.tail.directions import inflate, unit_rows
from eaugjax.sampling.tail.event import Event, reaches

_ROUGH_STEPS = 5  # a bounce is valid off any mirror that depends on the point alone
_JITTER = (0.3, 1.3)  # of each particle's step, so that none is caught in a cycle


class Particles:
    """Independent runs side by side, each with its running estimate ``log_p``."""

    def __init__(
        self,
        event: Event,
        basis: np.ndarray | None,
        factor: float,
        runs: int,
        size: int,
        rng: np.random.Generator,
    ):
        self.event = event
        self.rng = rng
        self.factor = factor
        self.level = -math.inf
        self.basis = None if basis is None else basis.astype(event.runner.model.dtype)
        self.log_p = np.zeros(runs)
        self.z = self._normal(runs * size, factor)
        self.values, self.b = event.values_and_solutions(self.z, event.start)

    def _normal(self, count: int, factor: float) -> np.ndarray:
        z = self.rng.standard_normal(
            (count, self.event.dimension), dtype=self.event.runner.model.dtype
        )
        return inflate(z, self.basis, factor)

    def squares(self) -> tuple[np.ndarray, int]:
        """Each particle's squared length in the inflated directions, and their number."""
        within = self.z if self.basis is None else self.z @ self.basis
        return np.einsum("ij,ij->i", within, within, dtype=float), within.shape[1]

    def log_weights(self, level: float, factor: float, squares: tuple | None = None) -> np.ndarray:
        square, count = self.squares() if squares is None else squares
        # The log-ratio of the two normal densities.
        change = (1 / self.factor - 1 / factor) / 2 * square + count / 2 * math.log(
            self.factor / factor
        )
        return np.where(reaches(self.values, level), change, -np.inf)

    def advance(self, level: float, factor: float) -> None:
        """Reweigh to the next stage, and resample systematically within each run."""
        log_weights = self.log_weights(level, factor).reshape(len(self.log_p), -1)
        size = log_weights.shape[1]
        picks = np.arange(len(self.z)).reshape(-1, size)
        self.log_p = self.log_p + logsumexp(log_weights, axis=1) - math.log(size)
        for run in np.flatnonzero(np.isfinite(self.log_p)):
            edges = np.cumsum(np.exp(log_weights[run] - log_weights[run].max()))
            points = (np.arange(size) + self.rng.random()) / size * edges[-1]
            picks[run] = run * size + np.minimum(np.searchsorted(edges, points), size - 1)
        self.z, self.values, self.b = (x[picks.ravel()] for x in (self.z, self.values, self.b))
        self.level = float(level)
        self.factor = float(factor)

    def _accept(self, z: np.ndarray, values: np.ndarray, b: np.ndarray) -> np.ndarray:
        stays = reaches(values, self.level)
        self.z[stays], self.values[stays], self.b[stays] = z[stays], values[stays], b[stays]
        return stays

    def diffuse(self, angles: np.ndarray, count: int) -> np.ndarray:
        """Crank-Nicolson steps, in the basis and outside it by turns. Returns acceptance rates."""
        rates: list[list[float]] = [[], []]
        split = self.basis is not None and self.basis.shape[1] < self.event.dimension
        for turn in range(count):
            part = turn % 2 if split else 0
            cos, sin = math.cos(angles[part]), math.sin(angles[part])
            step = (cos - 1) * self.z + sin * self._normal(len(self.z), self.factor)
            if split:
                within = step @ self.basis @ self.basis.T  # type: ignore[union-attr]
                step = step - within if part else within
            z = self.z + step
            rates[part].append(self._accept(z, *self.event.values_and_solutions(z, self.b)).mean())
        return np.array([np.mean(rate if rate else rates[0]) for rate in rates])

    def bounce(self, angles: np.ndarray, count: int) -> np.ndarray:
        """Steps of a discrete bouncy particle sampler. Returns the acceptance rate."""
        angle = (angles[0] * self.rng.uniform(*_JITTER, (len(self.z), 1))).astype(self.z.dtype)
        cos, sin = np.cos(angle), np.sin(angle)
        rates = []
        momentum = self._normal(len(self.z), self.factor)
        for _ in range(count):
            z = cos * self.z + sin * momentum
            ahead = cos * momentum - sin * self.z
            values, b = self.event.values_and_solutions(z, self.b)
            out = np.flatnonzero(~reaches(values, self.level))
            if len(out):
                # Reflect in the coordinates in which the law is standard.
                normal = unit_rows(
                    inflate(
                        self.event.gradients(z[out], b[out], _ROUGH_STEPS), self.basis, self.factor
                    )
                )
                speed = np.sum(
                    normal * inflate(ahead[out], self.basis, 1 / self.factor), axis=1, keepdims=True
                )
                back = ahead[out] - 2 * speed * inflate(normal, self.basis, self.factor)
                z[out], ahead[out] = (
                    cos[out] * z[out] + sin[out] * back,
                    cos[out] * back - sin[out] * z[out],
                )
                values[out], b[out] = self.event.values_and_solutions(z[out], b[out])
            stays = self._accept(z, values, b)
            momentum = np.where(stays[:, None], ahead, -momentum)
            rates.append(stays.mean())
        return np.full(2, np.mean(rates))
