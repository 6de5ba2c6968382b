"""Streams of draws: the loop that batches, shards, retries, reports and resumes them."""

import collections
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from eaugjax._base.errors import InputError
from eaugjax._base.integers import ceil_div
from eaugjax._base.precision import AnyArray, cast, has_float64, precision, staging, traced
from eaugjax.runtime.checkpoint import Checkpoint, Record, digest
from eaugjax.runtime.devices import Devices, require_agreement, require_same_design
from eaugjax.runtime.jobs import Context, Job, Padding, Solved
from eaugjax.runtime.progress import progress_bar
from eaugjax.solver.model import BlockLasso, exact_problem, kernel_inputs, require_model
from eaugjax.solver.problem import Problem, Solution
from eaugjax.solver.retry import failed, solve_again, warn_unconverged
from eaugjax.solver.rounds import rounding_residual, solve_batch

_DESIGN_COPIES = 3  # that a solve holds at once: as given, transposed, and a working set
_ROW_COPIES = 12  # likewise of each row's coefficients and residual
_LARGE_DESIGN = 2**22  # entries; with more, one turn of the slots is worth a batch of its own
_LEAST_ROWS = 128  # of a batch on a smaller design
_USUAL = 0.5  # share of the first batch that must select a group for it to start the others

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Batch(NamedTuple):
    """``start`` and ``factor`` may have one row for all."""

    rows: PyTree
    start: np.ndarray
    factor: np.ndarray


class _Done(NamedTuple):
    kept: PyTree
    solution: Solution
    failed: np.ndarray


class _Progress(NamedTuple):
    """How far a stream has come. ``start`` is the first guess of its later batches."""

    done: int
    unconverged: int
    start: np.ndarray


class _Guess(NamedTuple):
    """``start`` and ``factor`` on the devices. Whichever has a row for each draw is None here."""

    start: AnyArray
    factor: AnyArray


class _SolverRows(NamedTuple):
    y: Array
    live: Array
    guess: _Guess


def _solve(shared: tuple[Context, _Guess], rows: _SolverRows) -> Solution:
    context, common = shared
    start = rows.guess.start if common.start is None else common.start
    factor = rows.guess.factor if common.factor is None else common.factor
    dtype = context.penalty.dtype
    penalty = context.penalty[None] * factor
    return solve_batch(
        context.problem, rows.y.astype(dtype), penalty, start.astype(dtype), rows.live
    )


def _for_each_row(start: Array, live: Array) -> Array:
    return jnp.broadcast_to(start, (len(live), start.shape[1]))


def _usual(_: None, b: Float[Array, "batch packed"]) -> Float[Array, "1 packed"]:
    return jnp.where((b != 0).sum(0) > _USUAL * len(b), b.mean(0), 0)[None]


def describe_model(model: BlockLasso) -> dict[str, object]:
    """What a checkpoint records of a model."""
    names = ("X", "lam", "weights", "norm", "scaled", "tol", "max_steps")
    facts = {name: getattr(model, name) for name in names}
    return {**facts, "groups": model.partition.codes, "dtype": model.dtype.name}


def require_host(*arguments: object) -> None:
    if traced(*arguments) or staging():
        raise InputError(
            "This function loops on the host, so call it outside jit, vmap and grad. Under them, "
            "use ea.sample for draws and their weights, or ea.estimate_tail for a tail probability."
        )


def bytes_needed(problem: Problem, itemsize: int) -> int:
    """The memory that one device needs for a full batch."""
    design = _DESIGN_COPIES * problem.columns.size + sum(runs.grams.size for runs in problem.runs)
    if problem.basis is not None:
        design += problem.basis.size
    rows = _ROW_COPIES * problem.plan.batch * (problem.layout.width + problem.n)
    return itemsize * (design + rows)


def require_room(model: BlockLasso) -> None:
    """Check that the devices can hold the model's batches."""
    need = bytes_needed(model.problem, model.dtype.itemsize)
    Devices().require_room(need, "Solving this design")


class Runner:
    """Solves many responses of one model. Leaving its ``with`` block reports any failures."""

    def __init__(
        self,
        model: BlockLasso,
        progress: bool = True,
        checkpoint: Checkpoint | None = None,
    ):
        require_model(model)
        require_host(model)
        require_room(model)
        self.model = model
        self.devices = Devices()
        self.checkpoint = Checkpoint() if checkpoint is None else checkpoint
        self.solves = 0
        self.unconverged = 0
        self.problem, self.penalty = kernel_inputs(model)
        self.size = self.problem.plan.batch * self.devices.count
        if jax.process_count() > 1:
            require_agreement(digest(model.partition.codes), "the groups")
            require_same_design(np.asarray(model.X))
        self._dtype = np.float64 if has_float64() else model.dtype
        self._context = self.place(Context(self.problem, self.penalty, after=None))
        self._compiled: set[Hashable] = set()
        self.bar = progress_bar(progress, " solves")

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        self.bar.close()
        self.checkpoint.save()
        if kind is None:
            warn_unconverged(self.unconverged, self.solves)

    @functools.cached_property
    def _exact(self) -> Problem:
        return exact_problem(self.model)

    @property
    def no_start(self) -> np.ndarray:
        return np.zeros((1, self.problem.layout.width))

    def place(self, tree: PyTree) -> PyTree:
        """Put constants on the devices, in the working precision."""
        with precision(self._dtype):
            return self.devices.replicate(cast(tree, self.model.dtype))

    def call(self, kernel: Callable, shared: PyTree, rows: PyTree) -> PyTree:
        """Run ``kernel(shared, rows)``. Its result stays on the devices."""
        with precision(self._dtype):
            return self.devices.call(kernel, shared, rows)

    def _measure(self, job: Job, solved: Solved) -> PyTree:
        return self.call(job.measure, self._context._replace(after=job.after), solved)

    def job(self, respond: Callable, before: PyTree, measure: Callable, after: PyTree) -> Job:
        return Job(respond, self.place(before), measure, self.place(after))

    def _padding(self, count: int) -> Padding:
        """At most ``size`` rows are dealt to the devices in equal runs.

        The solver skips the padding, so all batches have one shape and compile once.
        """
        each = self.problem.plan.batch
        edges = np.arange(self.devices.count + 1) * count // self.devices.count
        source = (edges[:-1, None] + np.arange(each)).ravel()
        return Padding(np.minimum(source, count - 1), source < np.repeat(edges[1:], each))

    def _step(self, count: int) -> int:
        """The rows in each batch of so many."""
        if self.problem.plan.accelerator:
            return self.size
        # Two batches at least, so that a second core has work; the cut ignores the core count.
        large = self.problem.columns.size > _LARGE_DESIGN
        least = self.problem.plan.slots if large else _LEAST_ROWS
        return min(self.size, ceil_div(count, 2 * least) * least * self.devices.count)

    def _solve_rows(
        self, job: Job, rows: PyTree, live: Array, common: _Guess, own: _Guess
    ) -> Solved:
        y, passed_on = self.call(job.respond, job.before, rows)
        solution = self.call(_solve, (self._context, common), _SolverRows(y, live, own))
        return Solved(solution, y, passed_on, live)

    def _run_batch(self, job: Job, batch: _Batch, warm: bool = False) -> _Done:
        """On any thread. If ``warm``, a common start is copied to each row, to share a kernel."""
        devices = self.devices
        source, live = self._padding(len(jax.tree.leaves(batch.rows)[0]))

        def spread(x: np.ndarray) -> np.ndarray:
            return x if live.all() else x[source]

        with precision(self._dtype):
            batch = cast(batch, self.model.dtype)
            guess = batch.start, batch.factor
            common = _Guess(*(x if len(x) == 1 else None for x in guess))
            own = _Guess(*(None if len(x) == 1 else spread(x) for x in guess))
            factor = batch.factor if own.factor is None else own.factor
            rows = jax.tree.map(spread, batch.rows)
            common, (rows, alive, own) = devices.for_one_batch(common, (rows, live, own))
            if warm and own.start is None:
                own = own._replace(start=self.call(_for_each_row, common.start, alive))
                common = common._replace(start=None)
            solved = self._solve_rows(job, rows, alive, common, own)
            solution = solved.solution
            # Failures are rare, so one transfer brings both the check and the results.
            residuals, kept = devices.gather((solution.kkt_residual, self._measure(job, solved)))
            bad = ~(residuals <= self.problem.tolerance)
            if bad.any() and job.to_rounding:
                y, sigma = devices.gather((solved.y, solution.sigma))
                penalty = self.penalty[None] * factor * sigma[:, None]
                bad &= ~(residuals <= np.asarray(rounding_residual(self.problem, y, penalty)))
            if bad.any():
                solution, bad = self._mend(solved.y, self.penalty * factor, solution, bad)
                kept = devices.gather(self._measure(job, solved._replace(solution=solution)))
        if not live.all():
            kept = jax.tree.map(lambda x: x[live], kept)
        return _Done(kept, solution, bad[live])

    def _mend(
        self, y: Array, penalty: np.ndarray, solution: Solution, bad: np.ndarray
    ) -> tuple[Solution, np.ndarray]:
        responses, found = self.devices.gather((y, solution))
        if not np.isfinite(responses).all():
            raise InputError("The law gave a NaN or infinite response. Check its noise.")
        found = solve_again(self._exact, responses, penalty, found, bad)
        return self.devices.split(found), failed(self.problem, found)

    def _in_order(
        self, kernels: Hashable, run: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[Result]:
        """``run`` each item, on several threads once its ``kernels`` are compiled."""
        items = iter(items)
        if kernels not in self._compiled:  # alone, or each thread would compile them
            for item in items:
                yield run(item)
                self._compiled.add(kernels)
                break
        if self.devices.threads == 1:
            yield from map(run, items)
            return
        pool = ThreadPoolExecutor(self.devices.threads)
        waiting = collections.deque[Future[Result]]()
        try:
            for item in items:
                waiting.append(pool.submit(run, item))
                if len(waiting) > 2 * self.devices.threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _run_batches(self, job: Job, batches: Iterable[_Batch], warm: bool) -> Iterator[_Done]:
        kernels = job.respond, job.measure
        return self._in_order(kernels, functools.partial(self._run_batch, job, warm=warm), batches)

    def _count(self, bad: np.ndarray) -> None:
        self.solves += len(bad)
        self.unconverged += int(bad.sum())
        self.bar.update(len(bad))

    def map(
        self,
        job: Job,
        rows: PyTree,
        start: np.ndarray | None = None,
        factor: np.ndarray | None = None,
    ) -> PyTree:
        """Run a job on each row. ``start`` holds first guesses, ``factor`` multiplies penalties.

        Either may have one row for all.
        """
        count = len(jax.tree.leaves(rows)[0])
        whole = _Batch(
            rows,
            start=self.no_start if start is None else start,
            factor=np.ones((1, 1)) if factor is None else factor,
        )
        step = self._step(count)

        def piece(first: int) -> _Batch:
            return jax.tree.map(lambda x: x[first : first + step] if len(x) == count else x, whole)

        parts = []
        for done in self._run_batches(job, map(piece, range(0, count, step)), warm=True):
            parts.append(done.kept)
            self._count(done.failed)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)

    def stream(
        self,
        job: Job,
        total: int,
        stage: str,
        update: Callable[[Record, PyTree, int], Record],
        state: Record,
    ) -> Record:
        """Fold draws 0 to ``total`` into a record, by ``update(state, kept, first_index)``.

        Batches start at multiples of their size, so a draw has the same companions in any run.
        The groups that most of the first batch selects start the others.
        """
        progress = self.checkpoint.get(stage, _Progress)
        saved = self.checkpoint.get(stage, type(state))
        if progress is None or saved is None:
            progress = _Progress(done=0, unconverged=0, start=self.no_start)
        else:
            state = saved
        if progress.start.shape != self.no_start.shape:  # saved with another padding
            progress = progress._replace(start=self.no_start)
        self.solves += progress.done
        self.unconverged += progress.unconverged
        if self.bar.total is None:
            self.bar.total = total - progress.done

        while progress.done < total:
            is_first = progress.done == 0
            firsts = range(progress.done, 1 if is_first else total, self.size)
            batches = map(functools.partial(self._indices, progress.start), firsts)
            for done in self._run_batches(job, batches, warm=False):
                wanted = min(len(done.failed), total - progress.done)
                kept = jax.tree.map(lambda x, wanted=wanted: x[:wanted], done.kept)
                state = update(state, kept, progress.done)
                progress = _Progress(
                    done=progress.done + wanted,
                    unconverged=progress.unconverged + int(done.failed[:wanted].sum()),
                    start=self._usual_solution(done.solution) if is_first else progress.start,
                )
                self._count(done.failed[:wanted])
                self.checkpoint.put(stage, state, progress)
        return state

    def _indices(self, start: np.ndarray, first: int) -> _Batch:
        """The last batch is whole too, so that a longer run repeats a shorter one."""
        return _Batch(first + np.arange(self.size, dtype=np.uint32), start, np.ones((1, 1)))

    def _usual_solution(self, solution: Solution) -> np.ndarray:
        """That of the first device's draws, which are the same for any number of devices."""
        with precision(self._dtype):
            return self.devices.gather(self.devices.call(_usual, None, solution.coefficients))[:1]
