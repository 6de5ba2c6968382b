"""A polygenic response among the mice, tested with and without their kinship.

    python -m bench level relatives [--sets 300]

Every fourth mouse is tested on the first 400 SNPs of chromosome 1. Half of the variance comes from
the other chromosomes, and the kinship is computed from those. Its share is checked against a REML
fit that is written apart, with dense matrices.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from bench.shared.common import Journal, show
from bench.shared.designs import SIZE, at_the_level, summary
from bench.shared.study import simulated
from bench.shared.workloads import data_file, standardise

CHECKED = 20  # data sets on which the two estimates of the share are compared


def dense_reml(y, kinship):
    ones = np.ones(len(y))

    def loss(share):
        covariance = share * kinship + (1 - share) * np.eye(len(y))
        on_ones, on_y = np.linalg.solve(covariance, np.column_stack([ones, y])).T
        square = y @ on_y - (ones @ on_y) ** 2 / (ones @ on_ones)
        logs = np.linalg.slogdet(covariance)[1] + np.log(ones @ on_ones)
        return logs + (len(y) - 1) * np.log(square)

    return minimize_scalar(loss, bounds=(0, 0.99), method="bounded").x


def run(X, elsewhere, kinship, modelled, sets):
    draws = []
    for seed in range(sets):
        rng = np.random.default_rng([seed, 16])
        genetic = elsewhere @ rng.standard_normal(elsewhere.shape[1])
        draws.append((genetic / genetic.std() + rng.standard_normal(len(X)), np.zeros(X.shape[1])))
    runs = simulated(X, np.arange(X.shape[1]) // SIZE, draws, kinship=kinship if modelled else None)
    for found, (y, _) in zip(runs[: CHECKED * modelled], draws, strict=False):
        found["gap"] = abs(found["share"] - dense_reml(y, kinship))
    return runs


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--sets", type=int, default=300)
    sets = parser.parse_args().sets
    windows = pd.read_csv(data_file("mice_groups.csv"))
    table = pd.read_csv(data_file("mice.csv.gz"), skiprows=lambda line: line % 4 != 0)
    genotypes = standardise(table[windows["column"]].to_numpy(float))
    elsewhere = genotypes[:, ~windows["group"].str.startswith("chr1_")]
    kinship = elsewhere @ elsewhere.T / elsewhere.shape[1]
    journal = Journal("relatives")
    rows = []
    for modelled in (True, False):
        arguments = genotypes[:, :400], elsewhere, kinship, modelled, sets
        runs = journal.get(f"{modelled} {sets}", run, *arguments)
        row = {"kinship": "given" if modelled else "none", **summary(runs)}
        del row["neighbours at 0.05"], row["power at 0.01"]
        if modelled:
            row["mean share"] = f"{np.mean([run['share'] for run in runs]):.3f}"
            row["largest gap"] = f"{max(run['gap'] for run in runs[:CHECKED]):.0e}"
        rows.append(row)
    show(rows[:1], at_the_level(sets) | {"largest gap": 1e-3})
    show(rows[1:])


if __name__ == "__main__":
    main()
