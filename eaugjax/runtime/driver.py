"""The driver: many jobs of one pure task, on every device, with progress and checkpoints.

A job's state goes from step to step until it is done. Each device keeps several jobs in *lanes*,
which advance in the same kernels, and a job that is done makes room for the next. A result depends
on its job alone, so it does not matter where or beside what it ran.
"""

import collections
import contextlib
import io
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import DTypeLike
from tqdm import tqdm

from eaugjax._base.integers import ceil_div
from eaugjax._base.lanes import choose
from eaugjax._base.precision import precision, to_host
from eaugjax.runtime.checkpoint import Checkpoint
from eaugjax.runtime.devices import exchange, workers
from eaugjax.runtime.kernels import Apart, Kernels

SECONDS_A_TURN = 0.5  # between looks at the progress bar, the checkpoints and the other processes


class Task(Protocol):
    """A pure program. Its jobs, states and results are trees of arrays."""

    @property
    def done(self) -> int:
        """The phase in which a state ends."""

    def begin(self, call: Kernels, job: PyTree) -> PyTree:
        """The first state."""

    def step(self, call: Kernels, job: PyTree, state: PyTree) -> PyTree:
        """The next state. One that is done stays as it is."""

    def conclude(self, call: Kernels, job: PyTree, state: PyTree) -> PyTree:
        """The result, which is a NamedTuple of arrays."""

    def watch(self, state: PyTree) -> tuple[Array, Array]:
        """A state's phase, and the work that it has done."""

    def lanes(self, job: PyTree) -> int:
        """How many jobs like this one a device should advance together."""


class Slot(NamedTuple):
    """Where a job is saved. Its result is the stage ``name``."""

    checkpoint: Checkpoint
    name: str

    @property
    def under_way(self) -> str:
        return f"{self.name}/under way"


class _UnderWay(NamedTuple):
    leaves: list[np.ndarray]  # of the state
    sketch: np.ndarray  # of the job


def _sketch(job: PyTree) -> np.ndarray:
    """A number for each array. It shows if another processor has chosen other axes for the job."""
    arrays = [np.ravel(x).astype(float) for x in jax.tree.leaves(job) if eqx.is_inexact_array(x)]
    arrays = [np.nan_to_num(x, posinf=0, neginf=0) for x in arrays]
    return np.array([x @ np.cos(np.arange(x.size)) / (np.linalg.norm(x) + 1e-30) for x in arrays])


def _form(tree: PyTree) -> tuple:
    """What decides the kernels that a tree needs."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)


class _Queue:
    """Jobs of one form, in the order in which they are taken."""

    def __init__(self, jobs: dict[int, PyTree], slots: Sequence[Slot]):
        self.jobs = jobs
        self.waiting = collections.deque(jobs)
        self.slots = slots
        columns = zip(*map(jax.tree.leaves, jobs.values()), strict=True)
        self.is_shared = [all(leaf is column[0] for leaf in column) for column in columns]

    def take(self) -> int | None:
        with contextlib.suppress(IndexError):
            return self.waiting.popleft()
        return None

    def saved_state(self, index: int, first: PyTree) -> PyTree | None:
        """One that is shaped like the ``first`` state, and was made for the same job."""
        slot = self.slots[index]
        saved = slot.checkpoint.get(slot.under_way, _UnderWay)
        leaves, structure = jax.tree.flatten(first)
        if saved is None or _form(saved.leaves) != _form(leaves):
            return None
        sketch = _sketch(self.jobs[index])
        is_same = len(saved.sketch) == len(sketch) and np.allclose(saved.sketch, sketch, atol=1e-3)
        return jax.tree.unflatten(structure, saved.leaves) if is_same else None


class _Lanes:
    """The jobs that one thread advances on one device. A single lane has no axis of lanes."""

    def __init__(self, task: Task, queue: _Queue, device: jax.Device, count: int):
        self._task = task
        self._queue = queue
        self._device = device
        self.indices: list[int | None] = [None] * count
        self._phases = np.full(count, task.done)
        self._work = np.zeros(count, int)
        self._shared: dict[int, Array] = {}
        self._job: PyTree = None
        self._state: PyTree = None

    def _lane(self, tree: PyTree, lane: int) -> PyTree:
        """Of a tree on the host."""
        if len(self.indices) == 1:
            return tree
        return jax.tree.map(lambda x: x[lane % len(x)], tree)

    def _placed(self, jobs: list[PyTree]) -> PyTree:
        """An array that all jobs share goes to the device once."""
        structure = jax.tree.structure(jobs[0])
        leaves = []
        for place, column in enumerate(zip(*map(jax.tree.leaves, jobs), strict=True)):
            is_shared = self._queue.is_shared[place]
            leaf = self._shared.get(place, column[0])
            if eqx.is_array(leaf) and place not in self._shared:
                if len(jobs) > 1:
                    leaf = np.asarray(leaf)[None] if is_shared else np.stack(column)
                leaf = jax.device_put(leaf, self._device)
                self._shared |= {place: leaf} if is_shared else {}
            leaves.append(leaf)
        return jax.tree.unflatten(structure, leaves)

    def _refill(self) -> None:
        queue = self._queue
        taken = [queue.take() if index is None else None for index in self.indices]
        if all(index is None for index in taken):
            return
        pairs = zip(self.indices, taken, strict=True)
        self.indices = [old if new is None else new for old, new in pairs]
        spare = next(index for index in taken if index is not None)
        self._job = self._placed([queue.jobs[spare if k is None else k] for k in self.indices])
        call = Apart(self._phases)
        fresh = self._task.begin(call, self._job)
        if any(k is not None and queue.slots[k].checkpoint.path for k in taken):
            fresh = self._resumed(to_host(fresh), taken)
        if len(taken) > 1:
            is_new = np.array([index is not None for index in taken])
            fresh = call(choose, is_new, fresh, fresh if self._state is None else self._state)
        self._state = fresh
        self._look()

    def _resumed(self, fresh: PyTree, taken: list[int | None]) -> PyTree:
        states = []
        for lane, index in enumerate(taken):
            first = self._lane(fresh, lane)
            saved = None if index is None else self._queue.saved_state(index, first)
            states.append(first if saved is None else saved)
        joined = states[0] if len(states) == 1 else jax.tree.map(lambda *x: np.stack(x), *states)
        return jax.device_put(joined, self._device)

    def _look(self) -> None:
        """The one wait for the device in a step."""
        phases, work = (np.ravel(x) for x in jax.device_get(self._task.watch(self._state)))
        is_busy = np.array([index is not None for index in self.indices])
        self._phases = np.where(is_busy, phases, self._task.done)
        self._work = np.where(is_busy, work, 0)

    def advance(self, deadline: float, dtype: DTypeLike) -> tuple[dict[int, PyTree], int]:
        """Step until the deadline. Returns the results that are new, and the work done."""
        results: dict[int, PyTree] = {}
        work = 0
        with precision(dtype), jax.default_device(self._device):
            self._refill()
            while any(index is not None for index in self.indices):
                before = self._work.sum()
                self._state = self._task.step(Apart(self._phases), self._job, self._state)
                self._look()
                work += self._work.sum() - before
                results |= self._collect()
                if time.monotonic() > deadline:
                    break
                self._refill()
        return results, work

    def _collect(self) -> dict[int, PyTree]:
        ended = {
            index: lane
            for lane, index in enumerate(self.indices)
            if index is not None and self._phases[lane] == self._task.done
        }
        if not ended:
            return {}
        found = to_host(self._task.conclude(Apart(self._phases), self._job, self._state))
        self.indices = [None if index in ended else index for index in self.indices]
        self._work[list(ended.values())] = 0
        return {index: self._lane(found, lane) for index, lane in ended.items()}

    def save(self, only_if_due: bool) -> None:
        slots = {k: self._queue.slots[k] for k in self.indices if k is not None}
        wanted = [k for k, slot in slots.items() if slot.checkpoint.is_wanted(only_if_due)]
        state = to_host(self._state) if wanted else None
        for index in wanted:
            leaves = jax.tree.leaves(self._lane(state, self.indices.index(index)))
            record = _UnderWay(leaves, _sketch(self._queue.jobs[index]))
            slots[index].checkpoint.put(slots[index].under_way, record)


def _shared_out(
    results: dict[int, PyTree], kind: type, busy: bool
) -> tuple[dict[int, PyTree], bool]:
    """The new results of all processes, and whether any has work left."""
    if jax.process_count() == 1:
        return results, busy
    arrays = {f"{index}:{k}": x for index, own in results.items() for k, x in enumerate(own)}
    message = io.BytesIO()
    np.savez(message, **arrays, busy=busy)
    told = [dict(np.load(io.BytesIO(text))) for text in exchange(message.getvalue())]
    busy = any([own.pop("busy") for own in told])
    fields = collections.defaultdict(list)
    for name, array in (item for own in told for item in own.items()):
        fields[int(name.split(":")[0])].append(array)
    return {index: kind(*own) for index, own in fields.items()}, busy


def _by_form(jobs: Sequence[PyTree], indices: Iterable[int]) -> list[list[int]]:
    alike = collections.defaultdict(list)
    for index in indices:
        alike[_form(jobs[index])].append(index)
    return list(alike.values())


def drive(
    task: Task,
    jobs: Sequence[PyTree],
    slots: Sequence[Slot],
    kind: type,
    dtype: DTypeLike,
    bar: tqdm,
) -> list[PyTree]:
    """Each job's result, as a record of this ``kind``. JAX computes in ``dtype``."""
    results = {k: slot.checkpoint.get(slot.name, kind) for k, slot in enumerate(slots)}
    devices = workers()
    for indices in _by_form(jobs, [k for k, found in results.items() if found is None]):
        own = indices[jax.process_index() :: jax.process_count()]
        queue = _Queue({index: jobs[index] for index in own}, slots)
        share = max(ceil_div(len(own), len(devices)), 1)
        # Each number of lanes compiles every kernel again, so it is a power of 4.
        count = min(task.lanes(jobs[indices[0]]), 4 ** ceil_div((share - 1).bit_length(), 2))
        all_lanes = [_Lanes(task, queue, device, count) for device in devices[: len(own)]]
        busy = True
        try:
            with ThreadPoolExecutor(len(devices)) as pool:
                while busy:
                    deadline = time.monotonic() + SECONDS_A_TURN
                    turns = [pool.submit(lanes.advance, deadline, dtype) for lanes in all_lanes]
                    ended = {k: found for turn in turns for k, found in turn.result()[0].items()}
                    left = any(results[k] is None and k not in ended for k in own)
                    ended, busy = _shared_out(ended, kind, left)
                    results |= ended
                    for index, found in ended.items():
                        slots[index].checkpoint.put(slots[index].name, found)
                    for lanes in all_lanes:
                        lanes.save(only_if_due=True)
                    bar.update(sum(turn.result()[1] for turn in turns))
        finally:
            for lanes in all_lanes:
                lanes.save(only_if_due=False)
            for index in indices:
                slots[index].checkpoint.save()
    return list(results.values())
