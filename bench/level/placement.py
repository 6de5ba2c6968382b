"""How many effects the default tree places in small clusters, beside susieR, and its ghosts.

python -m bench level placement [designs] [loci] [ghosts] [--sets N]

susieR's columns are left out unless Rscript is on the path.
"""

import argparse

import numpy as np

from bench.shared import people, susie
from bench.shared.common import Journal, show, sized
from bench.shared.designs import (
    SIZE,
    at_the_level,
    autoregressive,
    design,
    share,
    simulate,
    summary,
)
from bench.shared.study import PLACED, any_false, placed, run_batch, simulated
from bench.shared.workloads import standardise

LOCUS_EFFECTS = (80, 50)  # squared z-scores


def on_designs(journal, sets):
    rows = []
    for name in ("finemap", "mice", "riboflavin"):
        X, groups = design(name)
        X, groups = X[:, :500], groups[:500]
        scenarios = {
            "two spread": {"active": 2},
            "five single": {"active": 5, "single": True},
            "three spread, z^2 = 40": {"active": 3, "strength": (40 / len(X)) ** 0.5},
        }
        for scenario, options in scenarios.items():
            draws = [simulate(X, seed, groups=groups, **options) for seed in range(sets)]
            runs = journal.get(f"{name} {scenario} {sets}", simulated, X, groups, draws)
            rows.append(
                {
                    "design": name,
                    "effects": scenario,
                    "of": sets * options["active"],
                    "placed": placed(runs),
                    "tree FWER": share(any_false(runs, "tree")),
                }
            )
    show(rows, at_the_level(sets))


def _placed_by_susie(fits, windows, active, most):
    """Each effect counts once, if a credible set of at most so many windows holds its window."""
    count = 0
    for fit, truth in zip(fits, active, strict=True):
        sets = [set(windows[columns]) for columns in fit["sets"]]
        small = set().union(*(found for found in sets if len(found) <= most))
        count += len(small & set(np.flatnonzero(truth)))
    return count


def on_loci(journal, sets):
    rows = []
    for count in sized((500, 5000, 20_000), (200,)):
        X, windows = people.locus(count)
        for single in (True, False):
            generators = (np.random.default_rng([seed, 21]) for seed in range(sets))
            draws = [
                people.add_effects(X, windows, LOCUS_EFFECTS, rng, single) for rng in generators
            ]
            Y = np.column_stack([y for y, _ in draws])
            active = np.array([np.isin(np.unique(windows), found) for _, found in draws])
            runs = journal.get(f"{count} {single} {sets}", run_batch, X, Y, windows, active)
            row = {"people": count, "effects": "single" if single else "spread", "of": 2 * sets}
            row |= {"in five windows": placed(runs), "in one": placed(runs, 1)}
            if single and susie.installed():
                fits = Journal("susie").get(f"{count} {sets}", susie.credible_sets, X, Y, True)
                row["susieR: in five"] = _placed_by_susie(fits, windows, active, PLACED)
                row["susieR: in one"] = _placed_by_susie(fits, windows, active, 1)
                ratio = row["in five windows"] / max(row["susieR: in five"], 1)
                row["in five, over susieR"] = f"{ratio:.2f}"
            errors = summary(runs)
            row |= {name: errors[name] for name in errors if "size" in name or "FWER" in name}
            rows.append(row)
    show(rows, at_the_level(sets), at_least={"in five, over susieR": 0.85})


def hub(rng):
    """Column 0 correlates 0.85 with the sum of six columns of other groups, which have effects."""
    X = autoregressive(rng, 100, 300, 0.5)
    beta = np.zeros(300)
    beta[SIZE * rng.choice(np.arange(1, 60), 6, replace=False) + rng.integers(SIZE, size=6)] = 0.3
    X[:, 0] = 0.85 * standardise(X @ beta) + (1 - 0.85**2) ** 0.5 * rng.standard_normal(100)
    return X, np.arange(300) // SIZE, beta


def haplotype(rng):
    """Five rare variants with effects each lie in a sixth of the carriers of column 0."""
    X = rng.binomial(2, rng.uniform(0.05, 0.5, 400), (300, 400)).astype(float)
    X[:, 0] = rng.permutation(300) < 75
    causes = SIZE * rng.choice(np.arange(1, 80), 5, replace=False) + rng.integers(SIZE, size=5)
    sixths = np.array_split(rng.permutation(np.flatnonzero(X[:, 0])), 6)
    for cause, carriers in zip(causes, sixths, strict=False):
        X[:, cause] = np.isin(np.arange(300), carriers)
    return X, np.arange(400) // SIZE, 1.0 * np.isin(np.arange(400), causes)


def triples(X, groups, rng, count):
    """Of many triples of nearby SNPs, those whose sum a SNP of another window tags best.

    Best means by the widest margin over the SNPs of their own windows. Returns their coefficients.
    """
    correlations = X.T @ X / len(X)
    tried = rng.integers(X.shape[1] - 200, size=(20_000, 1)) + rng.integers(200, size=(20_000, 3))
    margins = []
    for causes in tried:
        products = correlations[causes].sum(0)
        tags = products**2 / max(products[causes].sum(), 1)
        own = np.isin(groups, groups[causes])
        margins.append(tags[~own].max() - tags[own].max())
    betas = [np.isin(np.arange(X.shape[1]), tried[k]) for k in np.argsort(margins)[::-1][:count]]
    return [0.3 * beta / (X @ beta).std() for beta in betas]


def ghost_runs(name, sets):
    """The first two scenarios have a new design for every ten data sets."""
    rng = np.random.default_rng(22)
    if name == "triples":
        X, groups = design("finemap")
        betas = triples(X, groups, rng, sets)
        return simulated(X, groups, [(X @ b + rng.standard_normal(len(X)), b) for b in betas])
    runs = []
    while len(runs) < sets:
        X, groups, beta = {"hub": hub, "haplotype": haplotype}[name](rng)
        draws = [(X @ beta + rng.standard_normal(len(X)), beta) for _ in range(min(sets, 10))]
        runs += simulated(X, groups, draws)
    return runs


def on_ghosts(journal, sets):
    rows = []
    for name in ("hub", "haplotype", "triples"):
        runs = journal.get(f"{name} {sets}", ghost_runs, name, sets)
        row = {"scenario": name}
        for test in ("flat", "tree"):
            row[f"{test} FWER"] = share(any_false(runs, test))
        row["true findings"] = sum(effects > 0 for run in runs for _, effects in run["tree"])
        rows.append(row)
    show(rows, at_most={"flat FWER": 0.1, "tree FWER": 0.1})


def main():
    studies = {"designs": (on_designs, 100), "loci": (on_loci, 200), "ghosts": (on_ghosts, 200)}
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--sets", type=int)
    arguments = parser.parse_args()
    for name in arguments.studies:
        study, sets = studies[name]
        study(Journal("placement"), arguments.sets or sets)


if __name__ == "__main__":
    main()
