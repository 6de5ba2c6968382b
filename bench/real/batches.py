"""The default test on many responses: its rate beside susieR's, and how stable its findings are.

    python -m bench real batches [speed] [genome] [stability] [--against COMMIT]

Run the speeds on one core, as with taskset. susieR is left out unless Rscript is on the path.
"""

import argparse
import tempfile
import warnings

import jax
import numpy as np

import eaugjax as ea
from bench.shared import susie
from bench.shared.commits import checked_out, launch
from bench.shared.common import ROOT, show, sized, timed
from bench.shared.designs import autoregressive, design, share, simulate

EVERY = 10  # one response in so many has effects
FOR_PEERS = 60  # responses, since the peers take one at a time
# Prints the seconds a response of a warm flat test, and the share of them in compiled code.
CLOCKED = """
from bench.shared import compiled_time
compiled_time.install()
import sys, eaugjax as ea
from bench.real import batches
from bench.shared import common
X, groups, Y = batches.responses(int(sys.argv[1]))
ea.group_tests(X, Y, groups, progress=False)
before = compiled_time.seconds()
seconds = common.timed(ea.group_tests, X, Y, groups, progress=False)[0]
print(seconds / Y.shape[1], (compiled_time.seconds() - before) / seconds)
"""


def responses(count, kind="normal"):
    X, groups = design("finemap")
    rng = np.random.default_rng(0)
    means = np.zeros((len(X), count))
    for place in range(0, count, EVERY):
        means[:, place] = X @ simulate(X, place, groups=groups, active=2, single=True)[1] / 2
    if kind == "skewed":
        return X, groups, means + rng.exponential(size=means.shape)
    if kind == "binary":
        return X, groups, 1.0 * (2 * means + rng.logistic(size=means.shape) > 0)
    return X, groups, means + rng.standard_normal(means.shape)


def rates(kind, count):
    """Seconds a response, with the design's preparation; and what the first call adds to that."""
    X, groups, Y = responses(count, kind)
    options = {"progress": False}
    if kind == "kinship":
        options["kinship"] = np.kron(np.eye(len(X) // 2), [[1, 0.5], [0.5, 1]])
    found = {}
    for name, tests in {"flat": ea.group_tests, "tree": ea.hierarchical_tests}.items():
        first, again = (timed(tests, X, Y, groups, **options)[0] for _ in range(2))
        found[name] = again / count
        found[f"{name} compiling"] = max(first - again, 0)
    return found


def clocked(source, count):
    return map(float, launch(source, "-c", CLOCKED, count)[0].split())


def speed(against):
    rows = []
    for kind in sized(("normal", "skewed", "binary", "kinship"), ("normal",)):
        count = sized(2000 if kind == "normal" else 400, 2)
        found = rates(kind, count)
        row = {"responses": f"{count:,}, {kind}"}
        row |= {f"{name} (ms each)": f"{1000 * found[name]:.1f}" for name in ("flat", "tree")}
        if kind == "normal":
            row["compiling (s)"] = f"{found['flat compiling'] + found['tree compiling']:.1f}"
        if kind == "normal" and susie.installed():
            X, _, Y = responses(sized(FOR_PEERS, 1))
            theirs = np.mean([fit["seconds"] for fit in susie.credible_sets(X, Y)])
            row |= {"susieR (ms each)": f"{1000 * theirs:.0f}"}
            row |= {"tree over susieR": f"{theirs / found['tree']:.1f}"}
        if kind == "normal" and against:
            with tempfile.TemporaryDirectory() as folder:
                theirs, _ = clocked(checked_out(against, folder), count)
            ours, compiled = clocked(ROOT, count)
            row[f"flat over {against}"] = f"{theirs / ours:.1f}"
            row["in compiled code"] = f"{compiled:.0%}"
        rows.append(row)
    show(rows, at_least={f"flat over {against}": 2, "in compiled code": 90})


def genome(_):
    """On whichever device JAX picks. One response in ten has two effects."""
    people, snps, count = sized((500, 100_000, 200), (60, 100, 2))
    rng = np.random.default_rng(0)
    cuts = rng.uniform(0, 1.3, snps)
    X = sum((autoregressive(rng, people, snps, 0.9) > cuts).astype(np.int8) for _ in range(2))
    Y = rng.standard_normal((people, count))
    for place in range(0, count, EVERY):
        Y[:, place] += 0.6 * X[:, rng.choice(snps, 2)].sum(1)
    windows = np.arange(snps) // 10
    first, again = (timed(ea.group_tests, X, Y, windows, progress=False)[0] for _ in range(2))
    row = {"device": jax.devices()[0].device_kind, "design": f"{people:,} x {snps:,}"}
    row |= {"ms each": f"{1000 * again / count:.0f}", "compiling (s)": f"{first - again:.0f}"}
    show([row])


def findings(X, Y, groups, **options):
    options |= {"progress": False}
    flat = [
        r.to_frame().query("p_fwer <= 0.05")
        for r in ea.group_tests(X, Y, groups, **options).values()
    ]
    trees = ea.hierarchical_tests(X, Y, groups, **options).values()
    return {
        "flat": np.array([set(table["group"]) for table in flat]),
        "tree": np.array([set(map(frozenset, tree.clusters)) for tree in trees]),
    }


def stability(_):
    rows = []
    for name in sized(("AR", "riboflavin", "mice", "finemap"), ("riboflavin",)):
        X, groups = design(name)
        seeds = range(sized(60, 1))
        Y = np.column_stack(
            [simulate(X, k, groups=groups, active=2, single=True)[0] for k in seeds]
        )
        order = np.random.default_rng(0).permutation(X.shape[1])
        usual = findings(X, Y, groups)
        changes = {
            "seed": findings(X, Y, groups, seed=1),
            "order": findings(X[:, order], Y, groups[order]),
        }
        row = {"design": name}
        for change, found in changes.items():
            row |= {f"{change}, {test}": share(found[test] != usual[test]) for test in usual}
        rows.append(row)
    show(rows)


def main():
    studies = {"speed": speed, "genome": genome, "stability": stability}
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--against", help="a commit whose flat test is timed too")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    for name in arguments.studies:
        studies[name](arguments.against)


if __name__ == "__main__":
    main()
