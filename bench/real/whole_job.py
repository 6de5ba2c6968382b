"""The whole command with default settings and an empty cache, beside an earlier commit.

    python -m bench real whole_job [--against 5c307a7] [JOB ...]

Each run is a new process on one core, timed from its start to its end. The jobs small, medium and
wide compare the bootstrap's rate on those workloads of the solver.
"""

import argparse
import tempfile

import numpy as np
import pandas as pd
from bed_reader import to_bed

from bench.shared.commits import checked_out, launch
from bench.shared.common import OUT, ROOT, Journal, show
from bench.shared.workloads import data_file
from eaugjax.cli.demos import demo_data

EXAMPLES = ROOT / "examples"
LINKAGE = 0.97  # the correlation of neighbouring SNPs' liabilities
PATIENCE = 240  # seconds, after which the earlier commit is stopped
# Public names alone, so that any commit can run it.
DRAWS = """
import eaugjax as ea
from bench.shared import common, workloads
X, groups, beta, sigma, lam = workloads.workload("{}")
model, law = ea.BlockLasso(X, groups, lam, weights=1.0), ea.Gaussian(beta, sigma)
count = 65536 if X.size < 10_000 else 2048
print(count / min(common.seconds_to_draw(model, law, count) for _ in range(4)))
"""


def public(name, response, *more):
    files = [data_file(f"{name}.csv.gz"), "--groups", data_file(f"{name}_groups.csv")]
    return [*files, "--response", response, *more]


def demo():
    X, y, _ = demo_data()
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(OUT / "demo.csv", index=False)
    return [OUT / "demo.csv", "--response", "y", "--window", "5"]


def genome(people, snps):
    """A bed file with linked SNPs, of which ten have an effect with a z-score of 10."""
    stem = OUT / f"genome-{people}-{snps}"
    if not stem.with_suffix(".txt").exists():
        rng = np.random.default_rng(0)
        X = np.empty((people, snps), np.int8, order="F")
        liability = rng.standard_normal((2, people))
        for column, cut in enumerate(rng.uniform(0, 1.5, snps)):
            liability = LINKAGE * liability + (1 - LINKAGE**2) ** 0.5 * rng.standard_normal(
                (2, people)
            )
            X[:, column] = np.sum(liability > cut, axis=0)
        ids = [f"p{k}" for k in range(people)]
        places = {"chromosome": ["1"] * snps, "bp_position": 1000 * np.arange(snps) + 1}
        to_bed(stem.with_suffix(".bed"), X, {"iid": ids, **places})
        causes = X[:, snps // 20 :: snps // 10].astype(float)
        y = np.sum(causes / causes.std(0), axis=1) * 10 / people**0.5 + rng.standard_normal(people)
        pd.DataFrame({"IID": ids, "y": y}).to_csv(stem.with_suffix(".txt"), index=False)
    files = [stem.with_suffix(".bed"), "--phenotypes", stem.with_suffix(".txt")]
    return [*files, "--response", "y", "--window", "20kb", "--tree"]


def example(data, *more):
    return [EXAMPLES / data, "--response", "height", "--covariates", "age,sex", *more]


JOBS = {
    "genes": lambda: example("data.csv", "--groups", EXAMPLES / "groups.csv"),
    "windows": lambda: example(
        "study.bed",
        "--phenotypes",
        EXAMPLES / "traits.txt",
        "--window",
        "50kb",
        "--tree",
        "--plot",
        "loci.png",
        "--out",
        "report.html",
    ),
    "demo": demo,
    "riboflavin": lambda: public("riboflavin", "y"),
    "hiv": lambda: public("hiv", "log_APV", "--errors", "gaussian"),
    "mice": lambda: public("mice", "HDL", "--covariates", "sex,weight", "--tree"),
}


def compare(name, earlier):
    words = ["-m", "eaugjax", "test", *JOBS[name](), "--quiet"]
    _, now, peak = launch(ROOT, *words)
    _, then, then_peak = launch(earlier, *words, limit=PATIENCE)
    over = "over " if then >= PATIENCE else ""
    return {
        "job": name,
        "seconds then": f"{over}{then:.1f}",
        "seconds now": f"{now:.1f}",
        "times as fast": f"{over}{then / now:.1f}",
        "peak MB then": f"{over}{then_peak:,.0f}",
        "peak MB now": f"{peak:,.0f}",
    }


def compare_draws(workload, earlier):
    rates = [float(launch(source, "-c", DRAWS.format(workload))[0]) for source in (earlier, ROOT)]
    return {"job": f"draws, {workload}", "times as fast": f"{rates[1] / rates[0]:.2f}"}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--against", default="5c307a7")
    parser.add_argument("jobs", nargs="*", default=[*JOBS, "small", "medium", "wide"])
    arguments = parser.parse_args()
    journal = Journal("whole_job")
    with tempfile.TemporaryDirectory() as earlier:
        checked_out(arguments.against, earlier)
        show(
            [
                journal.get(name, compare if name in JOBS else compare_draws, name, earlier)
                for name in arguments.jobs
            ]
        )


if __name__ == "__main__":
    main()
