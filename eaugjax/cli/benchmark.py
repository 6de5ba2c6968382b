"""Measuring the user's own devices."""

import argparse
import os
import time
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from eaugjax._base.display import text_table
from eaugjax.cli.commands import demo_data
from eaugjax.inference.calls.flat import group_test, group_tests
from eaugjax.laws.families import Gaussian
from eaugjax.sampling.bootstrap import bootstrap
from eaugjax.solver.model import BlockLasso
from eaugjax.solver.plan import BATCH_VARIABLE

_SMALL = (30, 100)
_MEDIUM = (200, 2000)
_GROUP = 10  # columns
_RESPONSES_A_SECOND = 250  # of --seconds
_FIRST_BATCHES = 4
_OTHER_BATCHES = (1 / 4, 4)  # times the default
_CLEAR_GAIN = 1.1  # timings vary by less than this


class _Timing(NamedTuple):
    rows: int
    columns: int
    batch: int
    rate: int
    compiling: float


def _measure(n: int, p: int, seconds: float) -> _Timing:
    X = np.random.default_rng(0).standard_normal((n, p))
    lam = (_GROUP**0.5 + np.log(p / _GROUP) ** 0.5 / 2) / n**0.5  # a few groups of noise enter
    model = BlockLasso(X, np.arange(p) // _GROUP, lam, weights=1.0)
    law = Gaussian(0.2 * (np.arange(p) < 2 * _GROUP))

    def timed(count: int) -> float:
        began = time.perf_counter()
        bootstrap(model, law, count, keep="converged", progress=False)
        return time.perf_counter() - began

    batch = model.problem.plan.batch
    count = _FIRST_BATCHES * batch * jax.device_count()
    first = timed(count)
    second = timed(count)
    count *= max(round(seconds / second), 1)
    return _Timing(n, p, batch, round(count / timed(count)), max(first - second, 0.0))


def _with_batch(batch: int, seconds: float) -> _Timing:
    before = os.environ.get(BATCH_VARIABLE, "")
    os.environ[BATCH_VARIABLE] = str(batch)
    try:
        return _measure(*_SMALL, seconds)
    finally:
        os.environ[BATCH_VARIABLE] = before


def _time_demo(statistic: str) -> str:
    began = time.perf_counter()
    result = group_test(*demo_data(), statistic=statistic, refine=False, progress=False)
    return f"{time.perf_counter() - began:.1f} s and {result.num_solves:,} solves"


def _time_responses(seconds: float) -> str:
    """Of the demo's design. One response in ten has its effects."""
    X, y, groups = demo_data()
    count = max(round(_RESPONSES_A_SECOND * seconds), 2)
    Y = np.random.default_rng(0).standard_normal((len(y), count))
    Y[:, ::10] += y[:, None]
    group_tests(X, Y, groups, progress=False)  # compiles
    began = time.perf_counter()
    group_tests(X, Y, groups, progress=False)
    return (
        f"{count / (time.perf_counter() - began):,.0f} responses a second, in a batch of {count:,}"
    )


def run(arguments: argparse.Namespace) -> None:
    device = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    print(f"{device}, jax {jax.__version__}, KKT residual 1e-4\n", flush=True)
    default = _measure(*_SMALL, arguments.seconds)
    batches = [max(int(default.batch * factor), 1) for factor in _OTHER_BATCHES]
    tried = [default, *(_with_batch(batch, arguments.seconds) for batch in batches)]
    names = ["rows", "columns", "batch", "solves a second", "compile seconds"]
    print(text_table(pd.DataFrame([*tried, _measure(*_MEDIUM, arguments.seconds)], columns=names)))
    best = max(tried, key=lambda timing: timing.rate)
    if best.rate > _CLEAR_GAIN * default.rate:
        print(f"\nFor designs like the first, set {BATCH_VARIABLE}={best.batch}.")
    else:
        print("\nThe default batch is as fast as the others tried.")
    print(
        f"The demo's whole job takes {_time_demo('auto')}; with the de-biased test's "
        f"bootstrap, unrefined, {_time_demo('wald')}."
    )
    print(f"On its design the default test takes {_time_responses(arguments.seconds)}.")
