"""Measuring the user's own devices, and checking their answers against float64 on the CPU."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from eaugjax._version import __version__
from eaugjax.cli import benchmark_jobs
from eaugjax.cli.benchmark_jobs import CHECKED, GROUP, JOBS, MEDIUM, SMALL, Answers, model_of
from eaugjax.laws.families import Gaussian
from eaugjax.runtime.devices import is_accelerator
from eaugjax.sampling.bootstrap import bootstrap
from eaugjax.solver.plan import BATCH_VARIABLE

Value = TypeVar("Value")

_FIRST_BATCHES = 4
_OTHER_BATCHES = (1 / 4, 4)  # times the default
_CLEAR_GAIN = 1.1  # timings vary by less than this
_ACCELERATOR_ITEMS = 256  # at the least, since it takes as long for a few
_WIDEST_GAP = 5  # in errors
_HEADER = ("job", "design", "batch", "speed", "compiling", "gap to float64")


class _Row(NamedTuple):
    job: str
    shape: tuple[int, int]
    batch: int
    rate: float
    items: str
    compiling: float
    gap: float

    @property
    def cells(self) -> tuple[str, ...]:
        return (
            self.job,
            "{:,} x {:,}".format(*self.shape),
            f"{self.batch:,}",
            f"{self.rate:,.{int(self.rate < 100)}f} {self.items} a second",
            f"{self.compiling:.0f} s",
            f"{self.gap:.1f} errors",
        )


def _timed(work: Callable[[], Value]) -> tuple[float, Value]:
    began = time.perf_counter()
    found = work()
    return time.perf_counter() - began, found


def _reference_answers() -> dict[str, Answers]:
    """From a process of its own, in which JAX sees only the CPU."""
    settings = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    command = [sys.executable, "-m", benchmark_jobs.__name__]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def largest_gap(found: Answers, reference: Answers) -> float:
    """In errors, over the items that the reference has."""
    expected, its_errors = np.array(reference)
    values, errors = np.array(found)[:, : len(expected)]
    return float(np.max(np.abs(values - expected) / np.hypot(errors, its_errors)))


def _solver(shape: tuple[int, int], seconds: float, reference: dict[str, Answers]) -> _Row:
    model = model_of(*shape)
    law = Gaussian(0.2 * (np.arange(shape[1]) < 2 * GROUP))

    def seconds_for(count: int) -> float:
        return _timed(lambda: bootstrap(model, law, count, keep="converged", progress=False))[0]

    batch = model.problem.plan.batch
    count = _FIRST_BATCHES * batch * jax.device_count()
    first = seconds_for(count)
    second = seconds_for(count)
    count *= max(round(seconds / second), 1)
    rate = count / seconds_for(count)
    gap = largest_gap(benchmark_jobs.coefficients(shape), reference[str(shape)])
    return _Row("the solver", shape, batch, rate, "solves", max(first - second, 0), gap)


def _with_batch(batch: int, seconds: float, reference: dict[str, Answers]) -> _Row:
    before = os.environ.get(BATCH_VARIABLE, "")
    os.environ[BATCH_VARIABLE] = str(batch)
    try:
        return _solver(SMALL, seconds, reference)
    finally:
        os.environ[BATCH_VARIABLE] = before


def _job(name: str, seconds: float, reference: dict[str, Answers]) -> _Row:
    job = JOBS[name]
    least = _ACCELERATOR_ITEMS * jax.device_count() if is_accelerator(jax.devices()[0]) else CHECKED
    count = max(round(job.rate * seconds), least)
    first, _ = _timed(lambda: job.run(count))
    second, found = _timed(lambda: job.run(count))
    gap = largest_gap(found, reference[name])
    return _Row(name, job.shape, count, count / second, job.items, max(first - second, 0), gap)


def _print_line(cells: tuple[str, ...]) -> None:
    widths = 18, 11, 6, 27, 9, 14
    print("|", " | ".join(map(str.ljust, cells, widths)), "|", flush=True)


def run(arguments: argparse.Namespace) -> None:
    """Print a Markdown table, a row at a time. The exit status is 1 if an answer is wrong."""
    device = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    print(f"{device}, eaugjax {__version__}, jax {jax.__version__}\n", flush=True)
    given = arguments.seconds, _reference_answers()
    _print_line(_HEADER)
    _print_line(("---",) * len(_HEADER))
    rows = []

    def add(row: _Row) -> _Row:
        _print_line(row.cells)
        rows.append(row)
        return row

    default = add(_solver(SMALL, *given))
    for factor in _OTHER_BATCHES:
        add(_with_batch(max(int(default.batch * factor), 1), *given))
    best = max(rows, key=lambda row: row.rate)
    add(_solver(MEDIUM, *given))
    for name in JOBS:
        add(_job(name, *given))

    if best.rate > _CLEAR_GAIN * default.rate:
        print(f"\nFor designs like the first, set {BATCH_VARIABLE}={best.batch}.")
    else:
        print("\nThe solver's default batch is as fast as the others tried.")
    wrong = sorted({row.job for row in rows if not row.gap <= _WIDEST_GAP})
    if wrong:
        sys.exit(f"eaugjax: error: this device disagrees with float64 in {', '.join(wrong)}.")
    print(f"Every answer that was checked is within {_WIDEST_GAP} errors of float64 on the CPU.")
