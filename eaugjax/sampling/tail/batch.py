"""Many tails at once: the engine as a task of the driver."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from eaugjax._base.precision import has_float64
from eaugjax.runtime.devices import memory_of, workers
from eaugjax.runtime.driver import Slot, drive
from eaugjax.runtime.kernels import Kernels
from eaugjax.sampling.tail import engine
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.settings import TUNING
from eaugjax.sampling.tail.state import DONE, Estimate, Goal, Shape, State, begin, conclude
from eaugjax.solver.plan import Plan

_LANES_SHARE = 0.25  # of an accelerator's memory
_COPIES = 12  # of a lane's arrays, which a step holds at once
_MOST_LANES = 1024
_MOST_ROWS = 4096


class Tail(NamedTuple):
    """One job. Its arrays are in the working precision."""

    event: Event
    goal: Goal


def shape_for(plan: Plan, budget: int, error: float) -> Shape:
    """An accelerator is faster with more rows in a step, if the estimate is long enough."""
    if not plan.accelerator:
        return Shape()
    solves = min(budget, TUNING.annealing_cost * (0.1 / max(error, 1e-9)) ** 2)
    return Shape(
        int(np.clip(2 ** np.floor(np.log2(solves / TUNING.rows)), TUNING.rows, _MOST_ROWS))
    )


@dataclasses.dataclass(frozen=True)
class _Engine:
    shape: Shape
    done: int = DONE

    def begin(self, call: Kernels, job: Tail) -> State:
        return call(begin, job.event.scene, self.shape)

    def step(self, call: Kernels, job: Tail, state: State) -> State:
        return engine.step(call, job.event, job.goal, state)

    def conclude(self, call: Kernels, job: Tail, state: State) -> Estimate:
        return call(conclude, job.event.scene, job.goal, state)

    def watch(self, state: State) -> tuple[Array, Array]:
        return state.phase, state.solves

    def lanes(self, job: Tail) -> int:
        """A CPU gains nothing from a longer batch, and its cores each take a tail of their own."""
        problem, scene = job.event.problem, job.event.scene
        if not problem.plan.accelerator:
            return 1
        each = (
            problem.layout.width
            + problem.n
            + (TUNING.pool + self.shape.kept_slots) * scene.dimension
        )
        size = _COPIES * self.shape.rows * each * scene.dtype.itemsize
        return int(np.clip(_LANES_SHARE * memory_of(workers()[0]) // size, 1, _MOST_LANES))


def estimate_all(
    tails: Sequence[Tail], slots: Sequence[Slot], shape: Shape, bar: tqdm
) -> list[Estimate]:
    """Tails may differ in anything. Those whose arrays have the same shapes advance together."""
    is_wide = has_float64() or any(tail.event.scene.dtype == np.float64 for tail in tails)
    return drive(_Engine(shape), tails, slots, Estimate, np.float64 if is_wide else np.float32, bar)
