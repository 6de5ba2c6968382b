"""The one loop that batches, shards, retries, reports and resumes for every sampler."""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eaugjax._arrays import as_key, cast, has_float64, precision, staging, traced
from eaugjax._errors import InputError
from eaugjax.sampling.checkpoint import Checkpoint, State, digest
from eaugjax.sampling.devices import Devices, require_agreement
from eaugjax.sampling.progress import progress_bar
from eaugjax.solver.model import BlockLasso, exact_problem, kernel_inputs
from eaugjax.solver.problem import Problem, Solution
from eaugjax.solver.retry import failed, solve_again, warn_unconverged
from eaugjax.solver.rounds import solve_batch


class Job(NamedTuple):
    """What happens before and after the solver. Each part is compiled apart from the solver.

    ``respond(before, rows)`` returns the responses and anything else to pass on.
    ``measure((problem, penalty, after), (solution, y, passed_on, live))`` returns what is kept;
    rows that are not ``live`` only pad the batch.
    """

    respond: Callable
    before: Any
    measure: Callable
    after: Any


def draw_responses(before: tuple, indices: Array) -> tuple[Array, None]:
    """A draw depends on the key and its index alone."""
    law, key = before
    return jax.vmap(lambda index: law._draw(jax.random.fold_in(as_key(key), index)))(indices), None


def as_given(_: None, y: Array) -> tuple[Array, None]:
    """The rows are the responses."""
    return y, None


def _solve(shared: tuple, rows: tuple) -> Solution:
    problem, penalty = shared
    y, start, live, factor = rows
    y, start = (jnp.where(live[:, None], x, 0).astype(penalty.dtype) for x in (y, start))
    return solve_batch(problem, y, penalty[None] * factor, start)


def describe_model(model: BlockLasso) -> dict:
    """What a checkpoint records of a model."""
    names = ("X", "lam", "weights", "norm", "scaled", "tol", "max_steps")
    facts = {name: getattr(model, name) for name in names}
    return {**facts, "groups": model._groups.codes, "dtype": model.dtype.name}


class Runner:
    """Solves many responses of one model. Leaving its ``with`` block reports any failures."""

    def __init__(
        self, model: BlockLasso, progress: bool = True, checkpoint: Checkpoint | None = None
    ):
        if not isinstance(model, BlockLasso):
            raise InputError(f"model must be an ea.BlockLasso, not {type(model).__name__}.")
        if traced(model) or staging():
            raise InputError(
                "The samplers compile themselves. Call them outside jit, vmap and grad."
            )
        self.model, self.devices, self.checkpoint = model, Devices(), checkpoint or Checkpoint()
        self.solves = self.unconverged = 0
        self.problem, self.penalty = kernel_inputs(model)
        self.size = self.problem.plan.batch * self.devices.count
        width, n = self.problem.layout.width, self.problem.n
        need = model.dtype.itemsize * (
            3 * self.problem.columns.size
            + sum(runs.grams.size for runs in self.problem.runs)
            + 12 * self.problem.plan.batch * (width + n)
        )
        self.devices.require_room(need, "Solving this design")
        if jax.process_count() > 1:
            require_agreement(digest((model.X, model._groups.codes)), "the design")
        self._dtype = np.float64 if has_float64() else model.dtype
        self._shared = self.place((self.problem, self.penalty))
        self._compiled: set = set()
        self._bar = progress_bar(progress, " solves")

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        self._bar.close()
        self.checkpoint.save()
        if kind is None:
            warn_unconverged(self.unconverged, self.solves)

    @functools.cached_property
    def _exact(self) -> Problem:
        return exact_problem(self.model)

    def announce(self, text: str, solves: int | None = None) -> None:
        """Label the progress bar, and say how many more solves are coming if that is known."""
        self._bar.total = None if solves is None else getattr(self._bar, "n", 0) + solves
        self._bar.set_description_str(text, refresh=False)

    def place(self, tree: Any) -> Any:
        """Put constants on the devices, in the working precision."""
        with precision(self._dtype):
            return self.devices.replicate(cast(tree, self.model.dtype))

    def job(self, respond: Callable, before: Any, measure: Callable, after: Any) -> Job:
        return Job(respond, self.place(before), measure, self.place(after))

    def _batch(
        self, job: Job, rows: Any, start: Any, factor: Any
    ) -> tuple[Any, Solution, np.ndarray]:
        """At most ``size`` rows, on any thread: what is kept, the solution and who failed."""
        devices, count = self.devices, len(jax.tree.leaves(rows)[0])

        def fill(x: np.ndarray) -> np.ndarray:
            return x if len(x) == self.size else x[np.minimum(np.arange(self.size), len(x) - 1)]

        with precision(self._dtype):
            rows, start, factor = jax.tree.map(fill, cast((rows, start, factor), self.model.dtype))
            y, passed = devices.call(job.respond, job.before, devices.split(rows))
            extras = devices.split((start, np.arange(self.size) < count, factor))
            solution = devices.call(_solve, self._shared, (y, *extras))
            bad = ~(devices.gather(solution.kkt_residual) <= self.problem.tolerance)
            if bad.any():
                responses, found = devices.gather((y, solution))
                if not np.isfinite(responses).all():
                    raise InputError("The law gave a NaN or infinite response. Check its noise.")
                found = solve_again(self._exact, responses, self.penalty * factor, found, bad)
                solution, bad = devices.split(found), failed(self.problem, found)
            kept = devices.call(
                job.measure, (*self._shared, job.after), (solution, y, passed, extras[1])
            )
            return jax.tree.map(lambda x: x[:count], devices.gather(kept)), solution, bad[:count]

    def _in_order(self, job: Job, batches: Iterable[tuple]) -> Iterator[tuple]:
        batches = iter(batches)
        if job[::2] not in self._compiled:  # alone, or each thread would compile it
            for batch in batches:
                yield self._batch(job, *batch)
                self._compiled.add(job[::2])
                break
        if self.devices.threads == 1:
            yield from (self._batch(job, *batch) for batch in batches)
            return
        pool, waiting = ThreadPoolExecutor(self.devices.threads), collections.deque[Any]()
        try:
            for batch in batches:
                waiting.append(pool.submit(self._batch, job, *batch))
                if len(waiting) > 2 * self.devices.threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _count(self, bad: np.ndarray) -> None:
        self.solves, self.unconverged = self.solves + len(bad), self.unconverged + int(bad.sum())
        self._bar.update(len(bad))

    def map(
        self, job: Job, rows: Any, start: np.ndarray | None = None, factor: np.ndarray | None = None
    ) -> Any:
        """Run a job on each row. ``start`` holds first guesses, ``factor`` multiplies penalties.

        Either may have one row for all.
        """
        count = len(jax.tree.leaves(rows)[0])
        start = np.zeros((1, self.problem.layout.width)) if start is None else start
        factor = np.ones((1, 1)) if factor is None else factor
        # Two batches at least, so that a second core has work; the cut ignores the core count.
        least = self.problem.plan.slots if self.problem.columns.size > 2**22 else 128
        step = min(self.size, max(-(-count // (2 * least)), 1) * least * self.devices.count)

        def piece(first: int) -> tuple:
            return jax.tree.map(
                lambda x: x[first : first + step] if len(x) == count else x, (rows, start, factor)
            )

        parts = []
        for kept, _, bad in self._in_order(job, map(piece, range(0, count, step))):
            parts.append(kept)
            self._count(bad)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)

    def stream(
        self,
        job: Job,
        total: int,
        stage: str,
        update: Callable[[State, Any, int], State],
        state: State,
    ) -> State:
        """Fold draws 0 to ``total`` into a state, by ``update(state, kept, first_index)``.

        Batches are always whole and start at multiples of their size, so a draw has the same
        companions in any run. The groups that most of the first batch selects start the others.
        """
        state = self.checkpoint.get(stage) or {**state, "done": 0, "unconverged": 0}
        self.solves += int(state["done"])
        self.unconverged += int(state["unconverged"])
        self.announce(stage.split("/")[0], total - int(state["done"]))

        def fold(state: State, kept: Any, bad: np.ndarray, start: np.ndarray) -> State:
            done, bad = int(state["done"]), bad[: total - int(state["done"])]
            new = update(state, jax.tree.map(lambda x: x[: len(bad)], kept), done)
            new |= {
                "done": done + len(bad),
                "unconverged": state["unconverged"] + bad.sum(),
                "start": start,
            }
            self._count(bad)
            self.checkpoint.put(stage, new)
            return new

        def batches(start: np.ndarray, firsts: Iterable[int]) -> Iterator[tuple]:
            rows = np.arange(self.size, dtype=np.uint32)
            return self._in_order(job, ((rows + first, start, np.ones((1, 1))) for first in firsts))

        if state["done"] == 0:
            for kept, solution, bad in batches(np.zeros((1, self.problem.layout.width)), [0]):
                b = self.devices.gather(solution.coefficients)[: self.problem.plan.batch]
                start = np.where((b != 0).mean(0) > 0.5, b.mean(0), 0)[None]
                state = fold(state, kept, bad, start)
        if state["start"].shape[1] != self.problem.layout.width:  # saved with another padding
            state = {**state, "start": np.zeros((1, self.problem.layout.width))}
        for kept, _, bad in batches(state["start"], range(int(state["done"]), total, self.size)):
            state = fold(state, kept, bad, state["start"])
        return state

    def once(self, stage: str, compute: Callable[[], State]) -> State:
        """A stage that a resumed run skips, with its solves still counted."""
        before = np.array([self.solves, self.unconverged])

        def counted() -> State:
            return {**compute(), "counts": np.array([self.solves, self.unconverged]) - before}

        state = self.checkpoint.once(stage, counted)
        self.solves, self.unconverged = (before + state["counts"]).tolist()
        return state
