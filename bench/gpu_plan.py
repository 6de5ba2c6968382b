"""What the accelerator's plan sends to its devices, forced on four CPU devices. It times nothing.

    python bench/gpu_plan.py [demo] [riboflavin]

The default test makes no solves, so the jobs ask for the Wald test.
"""

# ruff: noqa: SLF001

import os
import sys

os.environ["JAX_NUM_CPU_DEVICES"] = "4"

import jax
import numpy as np
import pandas as pd
from common import show, sized
from workloads import data_file

import eaugjax as ea
from eaugjax.cli.commands import demo_data
from eaugjax.runtime import runner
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
                self.sent += len(rows.live)
                self.sizes.add(len(rows.live))
                self.live += np.asarray(rows.live).reshape(devices.count, -1).sum(1)
            elif function.__name__ == "_propose":  # has no padding
                solved = rows.log_weights.size
                self.sent += solved
                self.live += solved // devices.count
            return call(devices, function, shared, rows)

        Devices._put, Devices.gather, Devices.call = counted_put, counted_gather, counted_call

    def reset(self):
        self.bytes = 0
        self.trips = 0
        self.sent = 0
        self.sizes = set()
        self.live = np.zeros(4, int)


def size_of(tree):
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))


def riboflavin():
    table = pd.read_csv(data_file("riboflavin.csv.gz"))
    groups = pd.read_csv(data_file("riboflavin_groups.csv"))
    return table[groups["column"]], table["y"], list(groups["group"])


def main(names):
    problem.choose_plan = lambda rows, layout, _, n: choose_plan(rows, layout, "gpu", n)
    traffic = Traffic()
    rows = []
    for name in names:
        traffic.reset()
        data = {"demo": demo_data, "riboflavin": riboflavin}[name]()
        options = sized({"relative_error": 0.2}, {"refine": False, "num_draws": 100})
        result = ea.group_test(*data, statistic="wald", progress=False, **options)
        rows.append(
            {
                "job": name,
                "solves": f"{result.num_solves:,}",
                "live rows": f"{traffic.live.sum() / traffic.sent:.0%}",
                "least device's share": f"{traffic.live.min() / traffic.live.mean():.2f}",
                "bytes a solve": f"{traffic.bytes / traffic.live.sum():,.0f}",
                "round trips": traffic.trips,
                "batch sizes": len(traffic.sizes),
            }
        )
    show(rows)
    X = np.random.default_rng(0).standard_normal((8000, 100))
    need = runner.bytes_needed(ea.BlockLasso(X, np.arange(100) // 5, 0.1).problem, 4)
    print(f"\nData of 8,000 x 100 need {2 * need / 1e9:.1f} GB, with two batches in flight.")


if __name__ == "__main__":
    main(sys.argv[1:] or ["demo", "riboflavin"])
