"""Particles inside a tail event: reweighting, resampling and Markov moves.

They stay on the devices, and the host sees only each one's statistic and length. Without gradients
a move is a preconditioned Crank-Nicolson step. With them, a particle that leaves the event bounces
back off its boundary and keeps its momentum, which carries it much further along the thin shell
that a far tail is.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array
from scipy.special import logsumexp

from eaugjax.runtime.jobs import Resident
from eaugjax.sampling.tail import moves
from eaugjax.sampling.tail.cuts import padded
from eaugjax.sampling.tail.event import Event, least_reaching, reaches
from eaugjax.sampling.tail.moves import Flow, Moving, Points

_ROUGH_STEPS = 5  # a bounce is valid off any mirror that depends on the point alone


class _AfterSteps(NamedTuple):
    """One batch after some steps. Each of them adds an array to the lists."""

    points: Points
    accepted: list[Array]
    values: list[Array]  # of all that was proposed


_Steps = Callable[[Resident, Array, Points | None], _AfterSteps]  # takes the rows' indices too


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
        self.count = runs * size
        self.log_p = np.zeros(runs)
        self._runner = event.runner
        self._directions = event.dimension if basis is None else basis.shape[1]
        self._basis = self._runner.place(
            padded(np.zeros((event.dimension, 1)) if basis is None else basis)
        )
        self._batches = self._runner.batches(self.count)
        self._live = np.concatenate([batch.live for batch in self._batches])
        self._indices = [
            self._runner.place_rows(batch.source.astype(np.uint32)) for batch in self._batches
        ]
        self._points: list = [None] * len(self._batches)
        self._run(functools.partial(self._first_points, self._flow()))

    @property
    def z(self) -> np.ndarray:
        """The particles, brought to the host."""
        parts = self._runner.devices.gather([points.z for points in self._points])
        return np.concatenate(parts)[self._live]

    def _flow(self, within: float = 0, outside: float = 0, jittered: bool = False) -> Flow:
        dtype = self._runner.model.dtype
        return Flow(
            basis=self._basis,
            factor=dtype.type(self.factor),
            bar=dtype.type(least_reaching(self.level, dtype)),
            key=self.rng.integers(2**32, size=2, dtype=np.uint32),
            angle_within=dtype.type(within),
            angle_outside=dtype.type(outside),
            jittered=np.bool_(jittered),
        )

    def _run(self, steps: _Steps) -> np.ndarray:
        """Apply the steps to every batch. Returns the share of the particles that each moved."""
        runner = self._runner
        flow = self._flow()

        def work(resident: Resident) -> tuple[Points, tuple]:
            moved = steps(resident, self._indices[resident.number], self._points[resident.number])
            squares = runner.call(moves.squared_lengths, flow, moved.points.z)
            return moved.points, (moved.points.values, squares, moved.accepted, moved.values)

        self._points, told = runner.on_devices(work, self._batches)
        values, squares, accepted, proposed = (
            np.concatenate(parts, axis=-1)[..., self._live] for parts in zip(*told, strict=True)
        )
        self.event.holds(proposed)  # which refuses a NaN
        self.values = values
        self._squares = squares.astype(float)
        return accepted.mean(1)

    def _first_points(
        self, flow: Flow, resident: Resident, indices: Array, _: Points | None
    ) -> _AfterSteps:
        z = self._runner.call(moves.random_motion, flow, indices).momentum
        points = Points(z, *self.event.solve_in(resident, z, None, resident.live))
        return _AfterSteps(points, [resident.live], [points.values])

    def log_weights(self, level: float, factor: float) -> np.ndarray:
        """The log-ratio of the two normal densities, for the particles that reach the level."""
        change = (1 / self.factor - 1 / factor) / 2 * self._squares
        change += self._directions / 2 * math.log(self.factor / factor)
        return np.where(reaches(self.values, level), change, -np.inf)

    def advance(self, level: float, factor: float) -> None:
        """Reweigh to the next stage, and resample systematically within each run."""
        log_weights = self.log_weights(level, factor).reshape(len(self.log_p), -1)
        size = log_weights.shape[1]
        picks = np.arange(self.count).reshape(-1, size)
        self.log_p = self.log_p + logsumexp(log_weights, axis=1) - math.log(size)
        for run in np.flatnonzero(np.isfinite(self.log_p)):
            edges = np.cumsum(np.exp(log_weights[run] - log_weights[run].max()))
            points = (np.arange(size) + self.rng.random()) / size * edges[-1]
            picks[run] = run * size + np.minimum(np.searchsorted(edges, points), size - 1)
        chosen = picks.ravel()
        places = np.flatnonzero(self._live).astype(np.int32)[chosen]
        runner = self._runner
        self._points = [
            runner.call(moves.take, self._points, runner.place_rows(places[batch.source]))
            for batch in self._batches
        ]
        self.values = self.values[chosen]
        self._squares = self._squares[chosen]
        self.level = float(level)
        self.factor = float(factor)

    def _fly(self, flow: Flow, resident: Resident, start: Moving, live: Array) -> Moving:
        z, motion = self._runner.call(moves.fly, flow, (start.points.z, start.motion))
        return Moving(Points(z, *self.event.solve_in(resident, z, start.points.b, live)), motion)

    def diffuse(self, angles: np.ndarray, count: int) -> np.ndarray:
        """Crank-Nicolson steps, in the basis and outside it by turns. Returns acceptance rates."""
        call = self._runner.call
        split = self._directions < self.event.dimension
        flows = [
            self._flow(outside=angles[1]) if split and turn % 2 else self._flow(within=angles[0])
            for turn in range(count)
        ]

        def steps(resident: Resident, indices: Array, points: Points | None) -> _AfterSteps:
            assert points is not None
            moved = _AfterSteps(points, [], [])
            for flow in flows:
                old = Moving(points, call(moves.random_motion, flow, indices))
                new = self._fly(flow, resident, old, resident.live)
                (points, _), inside = call(moves.accept, flow, (new, old))
                moved = _AfterSteps(
                    points, [*moved.accepted, inside], [*moved.values, new.points.values]
                )
            return moved

        rates = self._run(steps)
        return np.array([rates[::2].mean(), rates[1::2].mean()] if split else [rates.mean()] * 2)

    def bounce(self, angles: np.ndarray, count: int) -> np.ndarray:
        """Steps of a discrete bouncy particle sampler. Returns the acceptance rate."""
        call = self._runner.call
        flow = self._flow(angles[0], angles[0], jittered=True)

        def steps(resident: Resident, indices: Array, points: Points | None) -> _AfterSteps:
            assert points is not None
            old = Moving(points, call(moves.random_motion, flow, indices))
            moved = _AfterSteps(points, [], [])
            for _ in range(count):
                new = self._fly(flow, resident, old, resident.live)
                out = call(moves.have_left, flow, (new.points.values, resident.live))
                z, first_values, b = new.points
                gradients = self.event.gradients_in(resident, z, b, out, _ROUGH_STEPS)
                turned = call(moves.reflect, flow, (new.motion, gradients))
                back = self._fly(flow, resident, new._replace(motion=turned), out)
                new = call(moves.choose, None, (out, back, new))
                old, inside = call(moves.accept, flow, (new, old))
                values = [*moved.values, first_values, new.points.values]
                moved = _AfterSteps(old.points, [*moved.accepted, inside], values)
            return moved

        return np.full(2, self._run(steps).mean())
