"""What the accelerator's plan sends to its devices, forced on four CPU devices. It times nothing.

    python -m bench solver gpu_plan [demo] [riboflavin] [tails] [mapped]

The first two count the Wald test's bootstrap. "tails" counts the waits of a batch of tails, and
"mapped" sets ``jit(vmap(estimate_tail))`` beside single calls.
"""

# ruff: noqa: SLF001

import collections
import os
import sys

os.environ["JAX_NUM_CPU_DEVICES"] = "4"

import jax
import numpy as np
import pandas as pd
from scipy import stats

import eaugjax as ea
from bench.shared.common import show, sized
from bench.shared.workloads import data_file
from eaugjax.cli.demos import demo_data
from eaugjax.runtime import driver, runner
from eaugjax.runtime.devices import Devices
from eaugjax.solver import problem
from eaugjax.solver.plan import choose_plan


class Traffic:
    """Counts by wrapping the few methods through which all data reach and leave the devices."""

    def __init__(self):
        self.reset()
        put, gather, call = Devices._put, Devices.gather, Devices.call

        def counted_put(devices, tree, spec):
            self.bytes += size_of(tree) * (1 if spec else devices.count)
            return put(devices, tree, spec)

        def counted_gather(devices, tree):
            self.bytes += size_of(tree)
            self.trips += 1
            return gather(devices, tree)

        def counted_call(devices, function, shared, rows):
            if function is runner._solve:
                self.live += np.asarray(rows.live).reshape(devices.count, -1).sum(1)
            return call(devices, function, shared, rows)

        Devices._put, Devices.gather, Devices.call = counted_put, counted_gather, counted_call

    def reset(self):
        self.bytes = 0
        self.trips = 0
        self.live = np.zeros(4, int)


def size_of(tree):
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))


def riboflavin():
    table = pd.read_csv(data_file("riboflavin.csv.gz"))
    groups = pd.read_csv(data_file("riboflavin_groups.csv"))
    return table[groups["column"]], table["y"], list(groups["group"])


def show_bootstraps(names):
    traffic = Traffic()
    rows = []
    for name in names:
        traffic.reset()
        data = {"demo": demo_data, "riboflavin": riboflavin}[name]()
        options = {"refine": False, "num_draws": sized(20_000, 100)}
        result = ea.group_test(*data, statistic="wald", progress=False, **options)
        rows.append(
            {
                "job": name,
                "solves": f"{result.num_solves:,}",
                "rows solved": f"{traffic.live.sum():,}",
                "least device's share": f"{traffic.live.min() / traffic.live.mean():.2f}",
                "bytes a solve": f"{traffic.bytes / traffic.live.sum():,.0f}",
                "round trips": traffic.trips,
            }
        )
    show(rows)
    X = np.random.default_rng(0).standard_normal((8000, 100))
    need = runner.bytes_needed(ea.BlockLasso(X, np.arange(100) // 5, 0.1).problem, 4)
    print(f"\nData of 8,000 x 100 need {2 * need / 1e9:.1f} GB, with two batches in flight.")


def orthogonal(count):
    """A model with eight groups of three, and thresholds of a group's norm from 1e-3 to 1e-30."""
    X = 24**0.5 * np.linalg.qr(np.random.default_rng(0).standard_normal((24, 24)))[0]
    truth = np.geomspace(1e-3, 1e-30, count)
    thresholds = stats.chi.isf(truth, 3) / 24**0.5 - 0.3
    return ea.BlockLasso(X, np.arange(24) // 3, 0.3, weights=1.0), thresholds, truth


def show_round_trips():
    """The devices wait side by side, so a batch has as many round trips as its busiest device."""
    trips = collections.Counter()
    look, collect = driver._Lanes._look, driver._Lanes._collect

    def counted_look(lanes):
        trips[lanes._device] += 1
        look(lanes)

    def counted_collect(lanes):
        results = collect(lanes)
        trips[lanes._device] += bool(results)
        return results

    driver._Lanes._look, driver._Lanes._collect = counted_look, counted_collect
    model, thresholds, _ = orthogonal(256)
    groups = np.arange(256) % 8
    event = model, ea.Gaussian(), lambda fit: fit.block_norms[groups]
    tails = ea.tail_probabilities(*event, thresholds, progress=False)
    together = max(trips.values())
    slowest = int(np.argmax([tail.num_solves for tail in tails]))
    trips.clear()
    event = model, ea.Gaussian(), lambda fit: fit.block_norms[groups[slowest]]
    ea.tail_probability(*event, thresholds[slowest], progress=False)
    print(f"\nRound trips: {together} for 256 tails, {max(trips.values())} for the slowest alone.")


def show_mapped():
    model, thresholds, truth = orthogonal(64)

    def estimate(threshold, key):
        first_norm = lambda fit: fit.block_norms[0]  # noqa: E731
        return ea.estimate_tail(model, ea.Gaussian(), first_norm, threshold, key, 20_000)

    mapped = jax.jit(jax.vmap(estimate))(thresholds, jax.random.split(jax.random.key(0), 64))
    alone = map(jax.jit(estimate), thresholds, jax.random.split(jax.random.key(1), 64))
    alone = jax.tree.map(lambda *x: np.array(x), *alone)
    apart = (mapped.log_p - alone.log_p) / np.hypot(mapped.relative_error, alone.relative_error)
    off = (mapped.log_p - np.log(truth)) / mapped.relative_error
    row = {"mapped tails that are reliable": f"{mapped.reliable.sum()} of 64"}
    for name, errors in {"single calls": apart, "the truth": off}.items():
        row[f"errors from {name}: RMS, most"] = (
            f"{np.sqrt(np.mean(errors**2)):.2f}, {np.abs(errors).max():.2f}"
        )
    show([row])


def main(names):
    problem.choose_plan = lambda rows, layout, _, n: choose_plan(rows, layout, "gpu", n)
    if bootstraps := [name for name in names if name not in ("tails", "mapped")]:
        show_bootstraps(bootstraps)
    if "tails" in names:
        show_round_trips()
    if "mapped" in names:
        show_mapped()


if __name__ == "__main__":
    main(sys.argv[1:] or ["demo", "riboflavin", "tails", "mapped"])
