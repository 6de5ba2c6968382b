"""Size, family-wise error and power of the default test, flat and in the tree.

python -m bench level calibration [--sets 400] [--designs block,AR] [--scenarios "none;two"]
"""

import argparse

import numpy as np

from bench.shared.common import Journal, show
from bench.shared.designs import DESIGNS, HELD_OUT, at_the_level, design, simulate, summary
from bench.shared.study import judge_intervals, simulated

SCENARIOS = {
    "none": {"active": 0},
    "two": {"active": 2},
    "two, single": {"active": 2, "single": True},
    "five": {"active": 5},
    "five, single": {"active": 5, "single": True},
    "SD 3": {"active": 2, "strength": 3},
    "SD 3, single": {"active": 2, "strength": 3, "single": True},
    "ten": {"active": 10},
}


def run(X, groups, scenario, sets):
    draws = [simulate(X, seed, groups=groups, **SCENARIOS[scenario]) for seed in range(sets)]
    runs = simulated(X, groups, draws)
    for found, (_, beta) in zip(runs, draws, strict=True):
        found["intervals"] = judge_intervals(X, groups, beta, found)
    return runs


def coverage(runs):
    """Of the intervals of the findings in data sets that have an effect."""
    covers = [own for run in runs if any(run["active"]) for own, _ in run["intervals"]]
    return f"{np.mean(covers):.3f} of {len(covers):,}" if covers else ""


def far_tail(runs):
    """How often null groups beside active ones get a tiny p-value, over how often they should."""
    p = np.concatenate([np.compress(np.logical_not(run["active"]), run["p"]) for run in runs])
    ratios = {f"below {cut:g}": f"{np.mean(p < cut) / cut:.2f}" for cut in (1e-3, 1e-4, 1e-5)}
    clear = np.mean([excludes for run in runs for _, excludes in run["intervals"]] or [0])
    return {"null tests": f"{len(p):,}", **ratios, "intervals that exclude 0": f"{clear:.3f}"}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--sets", type=int, default=400)
    parser.add_argument("--designs", default=",".join(DESIGNS + HELD_OUT))
    parser.add_argument("--scenarios", default=";".join(SCENARIOS), help="parted by semicolons")
    arguments = parser.parse_args()
    journal = Journal("calibration")
    rows, tails = [], []
    for name in arguments.designs.split(","):
        X, groups = design(name)
        beside_active = []
        for scenario in arguments.scenarios.split(";"):
            sets = arguments.sets
            runs = journal.get(f"{name} {scenario} {sets}", run, X, groups, scenario, sets)
            row = {"design": name, "active groups": scenario, **summary(runs)}
            rows.append(row | {"intervals that cover": coverage(runs)})
            if scenario != "none":
                beside_active += runs
        if beside_active:
            tails.append({"design": name, **far_tail(beside_active)})
    show(rows, at_the_level(arguments.sets), at_least={"intervals that cover": 0.9})
    show(tails)


if __name__ == "__main__":
    main()
