"""Ordinary study designs that give false findings unless they are modelled.

python -m bench level study_designs [errors] [repeats] [kinship] [--sets 300] [--only TEXT]
"""

import argparse
import functools
import warnings

import numpy as np
from scipy.special import expit

from bench.shared.common import Journal, show
from bench.shared.designs import at_the_level, autoregressive, effects, share, summary
from bench.shared.study import simulated

EACH = 50  # data sets on one design


def subjects_of(rng, p, unequal):
    """150 subjects with three rows each, or with one to eight. X is constant within a subject."""
    counts = rng.integers(1, 9, 150) if unequal else np.full(150, 3)
    labels = np.repeat(np.arange(150), counts)
    return autoregressive(rng, 150, p, 0.3)[labels], labels


def repeated(rng, wide, unequal=False, related=False):
    X, labels = subjects_of(rng, 800 if wide else 50, unequal)
    options = {"subjects": labels}
    families = labels // 5
    if related:
        options["kinship"] = 0.5 * (families[:, None] == families) + 0.5 * (
            labels[:, None] == labels
        )
        X = X + rng.standard_normal((30, X.shape[1]))[families]

    def respond(signal):
        shared = rng.standard_normal(150)[labels] + related * rng.standard_normal(30)[families]
        return signal + (shared + rng.standard_normal(len(X))) / 2**0.5

    return X, 5, 0.4, respond, options


def noisy_batch(rng, wide, noise=2.0):
    """A quarter of the rows have twice the SD in X, and ``noise`` times that of the errors."""
    batch = np.arange(400) < 100
    X = rng.standard_normal((400, 600 if wide else 100)) * (1 + batch[:, None])

    def respond(signal):
        return signal + np.where(batch, noise, 1) * rng.standard_normal(400)

    return X, 5, 0.4, respond, {"covariates": 1.0 * batch}


def by_genotype(rng, wide):
    X = rng.binomial(2, 0.2, (400, 600 if wide else 100)).astype(float)

    def respond(signal):
        return signal + (0.7 + X[:, rng.integers(X.shape[1])]) * rng.standard_normal(400)

    return X, 5, 0.35, respond, {}


def by_mean(rng, wide):
    X = autoregressive(rng, 400, 600 if wide else 100, 0.7)

    def respond(signal):
        return signal + np.exp(0.7 * signal) * rng.standard_normal(400)

    return X, 5, 0.6, respond, {}


def logistic(rng, wide, columns=40):
    X = rng.standard_normal((500, 800 if wide else columns))
    return X, 4, 1.5, lambda signal: 1.0 * (rng.random(500) < expit(signal)), {}


SCENARIOS = {
    "three rows a subject": repeated,
    "one to eight rows a subject": functools.partial(repeated, unequal=True),
    "subjects in families": functools.partial(repeated, related=True),
    "noisy batch": noisy_batch,
    "batch with equal variances": functools.partial(noisy_batch, noise=1.0),
    "variance follows a genotype": by_genotype,
    "variance follows the mean": by_mean,
    "logistic, strong effects": logistic,
    "the same in 24 columns": functools.partial(logistic, columns=24),
}


def run(name, wide, sets):
    rng = np.random.default_rng([wide, 23])
    runs = []
    while len(runs) < sets:
        X, size, strength, respond, options = SCENARIOS[name](rng, wide)
        groups = np.arange(X.shape[1]) // size
        active = 4 if size == 4 else 2
        betas = [effects(X, groups, rng, active, strength) for _ in range(min(sets, EACH))]
        draws = [(respond(X @ beta), beta) for beta in betas]
        found = simulated(X, groups, draws, **options)
        if "batch" in name:
            plain = simulated(X, groups, draws, tree=False, errors="gaussian", **options)
            found = [own | {"plain": other["p"]} for own, other in zip(found, plain, strict=True)]
        runs += found
    return runs


def errors(journal, sets, only):
    rows = []
    for name in SCENARIOS:
        for wide in (False, True)[: 1 + ("24" not in name)] if only in name else ():
            runs = journal.get(f"{name} {wide} {sets}", run, name, wide, sets)
            row = {"scenario": name, "columns": "p > n" if wide else "p < n", **summary(runs)}
            del row["neighbours at 0.05"]
            if "plain" in runs[0]:
                plain, active = (
                    np.array([run[key] for run in runs]) for key in ("plain", "active")
                )
                row["with normal errors"] = share(plain <= 0.01, active)
            rows.append(row)
    show(rows, at_the_level(sets))


def undeclared(correlation, wide, sets):
    """Three rows a subject, which only the predictors show."""
    rng = np.random.default_rng([wide, 24])
    X, labels = subjects_of(rng, 800 if wide else 50, unequal=False)
    groups = np.arange(X.shape[1]) // 5
    draws = []
    for _ in range(sets):
        beta = effects(X, groups, rng, 2, 0.4)
        noise = correlation**0.5 * rng.standard_normal(150)[labels]
        noise += (1 - correlation) ** 0.5 * rng.standard_normal(len(X))
        draws.append((X @ beta + noise, beta))
    return simulated(X, groups, draws)


def repeats(journal, sets, _):
    rows = []
    for correlation in (0.5, 0.0):
        for wide in (False, True):
            runs = journal.get(f"{correlation} {wide} {sets}", undeclared, correlation, wide, sets)
            row = {"correlation within subjects": correlation}
            rows.append(row | {"columns": "p > n" if wide else "p < n"} | summary(runs))
    show(rows, at_the_level(sets))


def unrelated(columns, sets):
    rng = np.random.default_rng([columns, 25])
    X = rng.binomial(2, 0.3, (300, columns)).astype(float)
    groups = np.arange(columns) // 3
    betas = [effects(X, groups, rng, 2, 0.3) for _ in range(sets)]
    draws = [(X @ beta + rng.standard_normal(300), beta) for beta in betas]
    return {
        name: summary(simulated(X, groups, draws, tree=False, kinship=given))["power at 0.01"]
        for name, given in {"no kinship": None, "estimate": "estimate"}.items()
    }


def kinship(journal, sets, _):
    show([{"columns": p} | journal.get(f"{p} {sets}", unrelated, p, sets) for p in (12, 60, 500)])


def main():
    studies = {"errors": errors, "repeats": repeats, "kinship": kinship}
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--only", default="", help="the scenarios whose names hold this text")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The law of the errors")  # the comparison takes it as normal
    for name in arguments.studies:
        studies[name](Journal("study_designs"), arguments.sets, arguments.only)


if __name__ == "__main__":
    main()
