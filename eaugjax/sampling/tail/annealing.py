"""Sequential Monte Carlo from an inflated variance down to the law's own.

Particles start from the paper's proposal, a normal law with its variance multiplied. If too few
are in the event, the threshold is first raised in stages. Then the variance is lowered in stages,
with reweighting, resampling and Markov moves at each. A pilot run chooses the stages and the step
sizes. Independent runs on that frozen schedule are unbiased, and their spread is the error bar.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from eaugjax.sampling.checkpoint import State
from eaugjax.sampling.tail.estimate import Estimate, effective_size
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.particles import Particles

_RUNS = 24
_CLIMB_SHARE = 0.35  # share of the particles above the next threshold


class _Kernel(NamedTuple):
    move: Callable
    moves: int  # at each stage
    acceptance: float
    kept: float  # effective share of the particles after one stage of cooling
    most_solves: int  # for one move


_BOUNCE, _DIFFUSE = (
    _Kernel(Particles.bounce, 2, 0.78, 0.92, 3),
    _Kernel(Particles.diffuse, 10, 0.28, 0.75, 1),
)


class Annealing:
    def __init__(self, event: Event, basis: np.ndarray | None, gradients: bool):
        self.event, self.basis, self.kernel = event, basis, _BOUNCE if gradients else _DIFFUSE

    def _next_stage(self, cloud: Particles) -> tuple[float, float] | None:
        values, threshold = cloud.values.astype(float), self.event.threshold
        if cloud.level < threshold:
            if self.event.holds(cloud.values).mean() >= _CLIMB_SHARE:
                return threshold, cloud.factor
            above = np.sort(values[values > values.min() + 1e-6 * abs(values.min())])
            if len(above) == 0:
                return None
            return min(
                above[-min(int(_CLIMB_SHARE * len(values)), len(above))], threshold
            ), cloud.factor
        squares = cloud.squares()

        def surplus(log_factor: float) -> float:
            weights = cloud.log_weights(threshold, math.exp(log_factor), squares)
            return effective_size(weights) - self.kernel.kept * np.isfinite(weights).sum()

        return threshold, 1.0 if surplus(0) >= 0 else math.exp(
            brentq(surplus, 0, math.log(cloud.factor), xtol=1e-5)
        )

    def pilot(self, factor: float, label: int, allowance: int) -> State:
        """Choose the schedule, within ``allowance`` solves.

        Each row holds a threshold, a variance factor, rounds of moves and two step angles.
        """
        event, kernel, floor = self.event, self.kernel, max(self.event.left - allowance, 0)
        size = int(np.clip(allowance // 600, 64, 160))
        cloud = Particles(event, self.basis, factor, 1, size, event.random(4, label))
        angles, schedule, stalled = np.full(2, 0.4), [], 0
        while (cloud.level, cloud.factor) != (event.threshold, 1) and stalled < 3:
            rounds = 3 if cloud.level < event.threshold and kernel is _BOUNCE else 1
            if event.left - floor < rounds * kernel.moves * kernel.most_solves * len(cloud.z):
                break
            stage = self._next_stage(cloud)
            stalled = stalled + 1 if stage is None else 0
            if stage is not None:
                cloud.advance(*stage)
            for _ in range(rounds * kernel.moves // 2):
                surplus = kernel.move(cloud, angles, 2) - kernel.acceptance
                angles = np.clip(angles * np.exp(surplus), 1e-5, math.pi / 2)
            if stage is not None:
                schedule.append([*stage, rounds, *angles])
        done = (cloud.level, cloud.factor) == (event.threshold, 1)
        log_p = cloud.log_p[0]
        if not done:  # bound the probability by that of the level reached
            log_p += logsumexp(cloud.log_weights(cloud.level, 1.0)) - math.log(len(cloud.z))
        return {
            "factor": factor,
            "schedule": np.reshape(schedule, (-1, 5)),
            "done": done,
            "log_p": min(log_p, 0.0) if schedule else 0.0,
        }

    def _replicates(self, plan: State, size: int, turn: int) -> State:
        event, kernel = self.event, self.kernel
        cloud = Particles(
            event, self.basis, float(plan["factor"]), _RUNS, size, event.random(5, turn)
        )
        for index, (level, factor, rounds, *angles) in enumerate(plan["schedule"], 1):
            cloud.advance(level, factor)
            for _ in range(int(rounds) if index < len(plan["schedule"]) else 0):
                # Skipping moves keeps the budget, and costs precision only.
                if event.left >= kernel.moves * kernel.most_solves * len(cloud.z):
                    kernel.move(cloud, np.array(angles), kernel.moves)
        return {"log_p": cloud.log_p}

    def estimate(self, plan: State, aim: float) -> Estimate:
        """Add independent runs until the error is below ``aim``."""
        event, kernel, stages = self.event, self.kernel, len(plan["schedule"])
        found = Estimate(float(plan["log_p"]), math.inf, 0.0, "annealing", np.zeros(0))
        cost = _RUNS * (
            1 + kernel.moves * (1 + kernel.most_solves) / 2 * 1.15 * plan["schedule"][:-1, 2].sum()
        )
        most = max(2**25 // (_RUNS * (event.dimension + event.runner.problem.layout.width)), 16)
        size = min(
            max(20, (2 if kernel is _BOUNCE else 10) * stages)
            * (0.08 / np.clip(aim, 0.02, 0.12)) ** 2,
            most,
        )
        logs, sizes = np.zeros(0), np.zeros(0)
        for turn in range(10**9 if plan["done"] else 0):
            affordable = int(event.left / cost)
            size = int(size) if affordable > 1.5 * size else min(affordable, most)
            if size < (4 if turn == 0 else sizes.max() / 4):
                break
            new = event.once(f"runs{turn}", functools.partial(self._replicates, plan, size, turn))
            logs, sizes = np.append(logs, new["log_p"]), np.append(sizes, np.full(_RUNS, size))
            if np.isfinite(logs).any():
                share, ratios = sizes / sizes.sum(), np.exp(logs - logs.max())
                mean = share @ ratios
                error = (
                    math.sqrt(np.sum((share * (ratios - mean)) ** 2) * len(logs) / (len(logs) - 1))
                    / mean
                )
                found = Estimate(
                    logs.max() + math.log(mean), error, max(error, 1e-9) ** -2, "annealing", logs
                )
            if found.relative_error <= aim:
                break
            wanted = (
                sizes.sum() / _RUNS * (1.2 * min(found.relative_error / max(aim, 1e-9), 2) ** 2 - 1)
            )
            size = min(max(wanted, sizes.max() / 2), most)
        return found
