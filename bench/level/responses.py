"""Size and family-wise error of the default test for skewed, heavy, counted and binary responses.

    python -m bench level responses [--sets 300] [--cases hiv,rare]

Each case runs with no effect and beside one active group. Power is given next to that of the same
test with normal errors on the rank-normalised response.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import eaugjax as ea
from bench.shared.common import Journal, show
from bench.shared.designs import SIZE, at_the_level, effects, mice_genotypes, share, summary
from bench.shared.study import simulated
from bench.shared.workloads import data_file, standardise


def mice():
    return standardise(mice_genotypes(0, 360, every=7)[:259]), np.arange(360) // SIZE


def hiv():
    groups = pd.read_csv(data_file("hiv_groups.csv"))
    table = pd.read_csv(data_file("hiv.csv.gz"))
    return standardise(table[groups["column"]].to_numpy(float)), pd.factorize(groups["group"])[0]


def rare():
    """Twenty genes of three variants, each carried by 2 to 12 of 400 people."""
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.permutation(400) < rng.integers(2, 13) for _ in range(60)])
    return standardise(X.astype(float)), np.arange(60) // 3


def cases_of(count):
    """The cases are the rows of highest liability, so the model is logistic given their number."""

    def respond(signal, rng):
        liability = signal + rng.logistic(size=len(signal))
        return (stats.rankdata(-liability) <= count) * 1.0

    return respond


def resistance(signal, rng):
    values = np.exp(pd.read_csv(data_file("hiv.csv.gz"), usecols=["log_APV"])["log_APV"].to_numpy())
    return signal + rng.permutation(values) / values.std()


LOG_NORMAL_SD = np.sqrt(np.e * (np.e - 1))
# The design, the response to a signal, and the signal's SD.
CASES = {
    "log-normal": (mice, lambda s, rng: s + rng.lognormal(size=len(s)) / LOG_NORMAL_SD, 0.5),
    "8% cases": (mice, cases_of(21), 1.5),
    "hiv": (hiv, resistance, 0.15),
    "rare": (rare, cases_of(12), 0.6),
    "t(3)": (mice, lambda s, rng: s + rng.standard_t(3, len(s)) / 3**0.5, 0.5),
    "counts": (mice, lambda s, rng: rng.poisson(np.exp(s)) * 1.0, 0.5),
    "normal": (mice, lambda s, rng: s + rng.standard_normal(len(s)), 0.5),
}


def run(X, groups, case, active, sets):
    _, respond, strength = CASES[case]
    draws = []
    for seed in range(sets):
        rng = np.random.default_rng([seed, active, 14])
        beta = effects(X, groups, rng, active, strength)
        draws.append((respond(X @ beta, rng), beta))
    runs = simulated(X, groups, draws)
    if active:
        if case != "normal":
            draws = [(special.ndtri((stats.rankdata(y) - 0.5) / len(y)), beta) for y, beta in draws]
        others = simulated(X, groups, draws, tree=False, errors="gaussian")
        runs = [own | {"other": other["p"]} for own, other in zip(runs, others, strict=True)]
    return runs


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--cases", default=",".join(CASES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    journal = Journal("responses")
    rows = []
    for case in arguments.cases.split(","):
        X, groups = CASES[case][0]()
        for active in (0, 1):
            sets = arguments.sets
            runs = journal.get(f"{case} {active} {sets}", run, X, groups, case, active, sets)
            row = {"response": case, "active groups": active, **summary(runs)}
            del row["neighbours at 0.05"]
            if active:
                other, truth = (np.array([run[key] for run in runs]) for key in ("other", "active"))
                row["with normal errors"] = share(other <= 0.01, truth)
            rows.append(row)
    show(rows, at_the_level(arguments.sets))


if __name__ == "__main__":
    main()
