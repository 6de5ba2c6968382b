"""The default test's family-wise error with missing calls, and with many small effects.

python -m bench level hard_cases [missing] [small] [--sets 100]
"""

import argparse
import warnings

import numpy as np

import eaugjax as ea
from bench.shared import people
from bench.shared.common import Journal, show, sized, timed
from bench.shared.designs import share
from bench.shared.study import any_false, run_batch
from eaugjax.inference.data.table import MISSING_CALL, CompactTable
from eaugjax.io.imputation import filled

MISSING = 0.05
MOST_ERRORS = {"flat FWER": 0.07, "tree FWER": 0.07}
CAUSES = 150
SNPS = sized(4000, 400)


def with_missing_calls(by_status, sets):
    """A cause with a squared z-score of about 1,000 has a proxy. Each data set has its own gaps.

    By status, about a fifth are cases, and all the missing calls are theirs.
    """
    X = people.locus(sized(10_000, 200))[0][:, :200]
    squares = np.corrcoef(X.T) ** 2 - np.eye(200)
    causes = np.flatnonzero((np.abs(squares.max(1) - 0.9) < 0.09) & (X.std(0) > 0.3))
    runs = []
    for seed in range(sets):
        rng = np.random.default_rng([seed, 32])
        cause = rng.choice(causes)
        y = (X[:, cause] - X[:, cause].mean()) / X[:, cause].std() / 3
        y = (
            1.0 * (2 * y + rng.logistic(size=len(X)) > 1.5)
            if by_status
            else y + rng.normal(size=len(X))
        )
        chances = MISSING * (y[:, None] / y.mean() if by_status else 1)
        calls = np.where(rng.random(X.shape) < chances, MISSING_CALL, X).astype(np.int8)
        table = filled(CompactTable(calls.T))
        runs += run_batch(table, y[:, None], np.arange(200), [np.arange(200) == cause])
    return runs


def missing(journal, arguments):
    sets = arguments.sets
    rows = []
    for name, by_status in {"at random": False, "by status": True}.items():
        runs = journal.get(f"missing {name} {sets}", with_missing_calls, by_status, sets)
        row = {f"{test} FWER": share(any_false(runs, test)) for test in ("flat", "tree")}
        found = share(np.array([any(effects for _, effects in run["flat"]) for run in runs]))
        rows.append({"calls missing": name, **row, "cause found": found})
    show(rows, at_most=MOST_ERRORS)


def families(rows, rng):
    """Sibships of five. Neighbouring SNPs are linked, and ten stretches are inherited apart."""
    founders = np.empty((rows // 5, 4, SNPS), np.float32)
    founders[..., 0] = rng.standard_normal(founders.shape[:2])
    for snp in range(1, SNPS):
        founders[..., snp] = 0.9 * founders[..., snp - 1]
        founders[..., snp] += 0.19**0.5 * rng.standard_normal(founders.shape[:2])
    alleles = (founders > rng.uniform(0, 1.3, SNPS)).astype(np.int8).repeat(5, axis=0)
    picks = rng.integers(2, size=(rows, 2, 10)).repeat(SNPS // 10, axis=2) + np.array([[0], [2]])
    return np.take_along_axis(alleles, picks, axis=1).sum(1, dtype=np.int8)


def responses(X, causes, share_of_variance, sets, rng):
    chosen = np.array([rng.choice(SNPS, causes, replace=False) for _ in range(sets)])
    signals = np.column_stack([X[:, own] @ rng.standard_normal(causes) for own in chosen])
    signals *= (share_of_variance / (1 - share_of_variance)) ** 0.5 / signals.std(0)
    return signals + rng.standard_normal(signals.shape), chosen


def with_small_effects(rows, sets):
    """The causes have half of the variance. The times are of warm calls on a prepared design."""
    rng = np.random.default_rng([rows, 33])
    X = families(rows, rng)
    windows = np.arange(SNPS) // 10
    Y, causes = responses(X, sized(CAUSES, 15), 0.5, sets, rng)
    active = [np.isin(np.unique(windows), windows[own]) for own in causes]
    runs = run_batch(X, Y, windows, active)
    few = responses(X, 2, 0.1, sets, rng)[0]
    whole = [timed(ea.group_test, X, own[:, 0], windows) for own in (few, Y)]
    options = {"scores": whole[1][1].scores, "progress": False}
    each = [timed(ea.group_tests, X, own[:, :2], windows, **options)[0] for own in (few, Y)]
    return runs, whole[1][0] / whole[0][0], each[1] / each[0]


def small(journal, arguments):
    sets = arguments.sets
    rows = []
    for count in arguments.rows:
        runs, alone, in_batch = journal.get(
            f"small {count} {sets}", with_small_effects, count, sets
        )
        row = {f"{test} FWER": share(any_false(runs, test)) for test in ("flat", "tree")}
        row["findings each"] = f"{np.mean([len(run['tree']) for run in runs]):.1f}"
        row["time over two effects: one call"] = f"{alone:.1f}"
        rows.append({"rows": count, **row, "on a prepared design": f"{in_batch:.1f}"})
    show(rows, at_most=MOST_ERRORS | {"time over two effects: one call": 10})


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["missing", "small"])
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--rows", type=int, nargs="+", default=sized([1000, 3000, 10_000], [200]))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    for part in arguments.parts:
        {"missing": missing, "small": small}[part](Journal("hard_cases"), arguments)


if __name__ == "__main__":
    main()
