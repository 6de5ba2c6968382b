"""Measuring the user's own devices."""

import argparse
import time

import jax
import numpy as np
import pandas as pd

from eaugjax._arrays import positive
from eaugjax._display import text_table
from eaugjax.sampling.bootstrap import bootstrap
from eaugjax.sampling.laws import Gaussian
from eaugjax.solver.model import BlockLasso


def _measure(n: int, p: int, seconds: float) -> dict:
    X = np.random.default_rng(0).standard_normal((n, p))
    model = BlockLasso(
        X, np.arange(p) // 10, (10**0.5 + np.log(p / 10) ** 0.5 / 2) / n**0.5, weights=1.0
    )
    law = Gaussian(0.2 * (np.arange(p) < 20))

    def timed(count: int) -> float:
        began = time.perf_counter()
        bootstrap(model, law, count, keep="converged", progress=False)
        return time.perf_counter() - began

    count = 4 * model._problem.plan.batch * jax.device_count()
    first, second = timed(count), timed(count)
    count *= max(round(seconds / second), 1)
    return {
        "rows": n,
        "columns": p,
        "solves a second": round(count / timed(count)),
        "compile seconds": max(first - second, 0.0),
    }


def run(arguments: argparse.Namespace) -> None:
    seconds = float(positive(arguments.seconds, "--seconds"))
    print(
        f"{jax.device_count()} x {jax.devices()[0].device_kind}, jax "
        f"{jax.__version__}, KKT residual 1e-4\n",
        flush=True,
    )
    print(text_table(pd.DataFrame([_measure(n, p, seconds) for n, p in ((30, 100), (200, 2000))])))
