"""Size, family-wise error, power and coverage on four designs.

    python bench/calibration.py [--sets 400] [--designs block,AR] [--scenarios two,none]

The flat test, the hierarchical test and the regions of a data set see the same draws, so one
bootstrap is made for the three; the first data set checks that against the public calls. Small
p-values are left unrefined, except in the scenario "refined".
"""

import argparse
import dataclasses
import warnings

import numpy as np
from common import Journal, show
from designs import DESIGNS, SIZE, design, share, simulate, summary

import eaugjax as ea
from eaugjax.inference.hierarchy import HierarchyResult
from eaugjax.inference.pvalues import run_tests
from eaugjax.inference.regions import region
from eaugjax.inference.results import GroupTestResult
from eaugjax.inference.settings import Settings
from eaugjax.inference.trees import build_tree

# Active groups, true errors, and options.
SCENARIOS = {
    "two": (2, "normal", {}),
    "none": (0, "normal", {}),
    "five": (5, "normal", {"num_draws": 511}),
    "t": (2, "t", {"num_draws": 511}),
    "t fitted": (2, "t", {"num_draws": 511, "errors": "t"}),
    "unequal": (2, "unequal", {"num_draws": 511, "errors": "wild"}),
    "refined": (2, "normal", {}),
    "nodewise": (2, "normal", {"num_draws": 511}),
}


def _part(outcome, scores, first):
    rows = slice(first, first + len(scores.items))
    names = ("estimates", "metrics", "statistic", "log_p", "relative_error", "notes")
    fields = {name: getattr(outcome, name)[rows] for name in names}
    return dataclasses.replace(outcome, scores=scores, draws=outcome.draws[:, rows], **fields)


def _flat(result):
    frame = result.to_frame()
    found = {"p": frame["p_value"], "fwer": frame["p_fwer"]}
    found["noted"] = frame["note"].str.contains("heavy tails")
    return {name: column.to_numpy() for name, column in found.items()}


def _unnoted(runs):
    """The family-wise error among the rows that carry no note of heavy tails."""
    fwer, active, noted = (
        np.array([run[key] for run in runs]) for key in ("fwer", "active", "noted")
    )
    return {"FWER without a note": share(((fwer <= 0.05) & ~active & ~noted).any(1))}


class Study:
    def __init__(self, name):
        self.X, self.groups = design(name)
        options = {"num_draws": 20, "refine": False, "progress": False}
        y = simulate(self.X, 0)[0]
        self.nested = ea.hierarchical_test(self.X, y, self.groups, **options).scores
        self.flat = ea.group_test(self.X, y, self.groups, **options).scores
        self.tree, self.nodewise = build_tree(self.flat.design, "cluster"), "nodewise"
        items = self.nested.items + self.flat.careful.items
        sets = {index: item.columns for index, item in enumerate(items)}
        self.joint = dataclasses.replace(self.nested, sets=sets, items=items)

    def run(self, scenario, seed):
        active, errors, options = SCENARIOS[scenario]
        y, beta = simulate(self.X, seed, active, errors)
        truth = beta.reshape(-1, SIZE)
        options = {"seed": seed, "progress": False, "refine": scenario == "refined", **options}
        found = {"active": truth.any(1)}
        if scenario not in ("two", "none"):
            scores = self.nodewise if scenario == "nodewise" else self.flat
            result = ea.group_test(self.X, y, self.groups, scores=scores, **options)
            self.nodewise = result.scores if scenario == "nodewise" else self.nodewise
            return found | _flat(result)
        outcome = run_tests(
            self.joint, y, Settings(**options, num_draws=2000)
        )  # each one's default
        found |= _flat(GroupTestResult(_part(outcome, self.flat, 0)))
        if seed == 0:
            public = ea.group_test(self.X, y, self.groups, **options)
            np.testing.assert_allclose(_flat(public)["p"], found["p"], atol=2e-3)
        careful = _part(outcome, self.flat.careful, len(self.nested.items))
        found["covered"] = [region(careful, j, 0.95).contains(b) for j, b in enumerate(truth)]
        tree = HierarchyResult(_part(outcome, self.nested, 0), self.tree, 0.05, "cluster")
        null = [not truth[list(tree.members[name])].any() for name in self.nested.sets]
        p = np.exp(outcome.log_p[: len(null)])[null]
        return found | {
            "clusters": tree.clusters,
            "node size": [np.mean(p <= a) for a in (0.05, 0.01)],
        }


def tree_summary(runs):
    fwer, active, covered, size = (
        np.array([run[key] for run in runs]) for key in ("fwer", "active", "covered", "node size")
    )
    wrong, located = [], np.zeros_like(active)
    for row, run in enumerate(runs):
        wrong.append(any(not active[row, list(cluster)].any() for cluster in run["clusters"]))
        located[row, [g for cluster in run["clusters"] if len(cluster) <= 5 for g in cluster]] = (
            True
        )
    return {
        "node size at 0.05": share(size[:, 0]),
        "node size at 0.01": share(size[:, 1]),
        "tree FWER": share(np.array(wrong)),
        "in a cluster of at most 5": share(located, active),
        "found flat, family-wise": share(fwer <= 0.05, active),
        "null coverage": share(covered, ~active),
        "active coverage": share(covered, active),
    }


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--sets", type=int, default=400)
    parser.add_argument("--designs", default=",".join(DESIGNS))
    parser.add_argument("--scenarios", default="two,none,five,t,unequal")
    arguments, journal, flat, trees = parser.parse_args(), Journal("calibration"), [], []
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    for name in arguments.designs.split(","):
        study = Study(name)
        for scenario in arguments.scenarios.split(","):
            seeds = range(arguments.sets)
            runs = [journal.get(f"{name} {scenario} {s}", study.run, scenario, s) for s in seeds]
            flat.append({"design": name, "scenario": scenario, **summary(runs), **_unnoted(runs)})
            if "clusters" in runs[0]:
                trees.append({"design": name, "scenario": scenario, **tree_summary(runs)})
    show(flat)
    if trees:
        show(trees)


if __name__ == "__main__":
    main()
