"""The designs of the calibration studies, their simulated responses, and rates of error."""

import numpy as np
import pandas as pd

from bench.shared.study import any_false
from bench.shared.workloads import data_file, equicorrelated, riboflavin, standardise

DESIGNS = ("block", "AR", "riboflavin", "mice", "finemap")
HELD_OUT = ("factors", "bardet")  # these had no part in choosing the method
SIZE = 5


def mice_genotypes(first, count, every):
    columns = range(3 + first, 3 + first + count)
    return pd.read_csv(data_file("mice.csv.gz"), usecols=columns).to_numpy(float)[::every]


def autoregressive(rng, n, p, rho):
    X = rng.standard_normal((n, p))
    for column in range(1, p):
        X[:, column] = rho * X[:, column - 1] + (1 - rho**2) ** 0.5 * X[:, column]
    return X


def design(name):
    rng = np.random.default_rng(0)
    if name == "block":
        X = equicorrelated(rng, 100, 300, SIZE, 0.5)
    elif name == "AR":
        X = autoregressive(rng, 100, 300, 0.9)
    elif name == "factors":
        X = rng.standard_normal((250, 8)) @ rng.standard_normal((8, 600)) / 8**0.5
        return standardise(X + rng.standard_normal(X.shape)), np.arange(600) // 3
    elif name == "bardet":
        X = pd.read_csv(data_file("bardet.csv")).drop(columns="TRIM32").to_numpy(float)
    elif name == "riboflavin":
        X = riboflavin()
        X = X[:, np.sort(np.argsort(-X.var(0))[:300])]
    elif name == "mice":
        X = mice_genotypes(0, 400, every=9)
    else:
        X = pd.read_csv(data_file("finemap.csv.gz")).to_numpy(float)[:, 2:]
        return standardise(X), np.arange(X.shape[1]) // 10
    return standardise(X), np.arange(X.shape[1]) // SIZE


def effects(X, groups, rng, active, strength=0.8, single=False):
    """Coefficients by which each active group contributes a signal with an SD of ``strength``."""
    beta = np.zeros(X.shape[1])
    for group in rng.choice(groups.max() + 1, active, replace=False):
        mine = np.flatnonzero(groups == group)
        spread = 0
        while spread < 1e-6:
            signs = rng.choice([-1.0, 1.0], len(mine))
            if single:
                signs *= np.arange(len(mine)) == rng.integers(len(mine))
            spread = (X[:, mine] @ signs).std()
        beta[mine] = strength * signs / spread
    return beta


def simulate(X, seed, active=2, errors="normal", groups=None, **options):
    """A response with unit noise, and its coefficients."""
    rng = np.random.default_rng([seed, active])
    groups = np.arange(X.shape[1]) // SIZE if groups is None else groups
    beta = effects(X, groups, rng, active, **options)
    noise = rng.standard_t(5, len(X)) * 0.6**0.5 if errors == "t" else rng.standard_normal(len(X))
    if errors == "unequal":  # the variance follows a random column
        spread = 0.3 + np.abs(X[:, rng.integers(X.shape[1])])
        noise *= spread / np.sqrt(np.mean(spread**2))
    return X @ beta + noise, beta


def share(hits, among=True):
    """A proportion, with a standard error that treats data sets as the units."""
    hits, among = np.broadcast_arrays(hits, among)
    counts, totals = (x.reshape(len(x), -1).sum(1) for x in (hits * among, among))
    if not totals.any():
        return ""
    mean = counts.sum() / totals.sum()
    return f"{mean:.3f} ± {np.linalg.norm(counts - mean * totals) / totals.sum():.3f}"


def at_the_level(sets):
    """Limits on the errors of so many data sets: the level, plus three standard errors."""
    most = 0.05 + 3 * (0.05 * 0.95 / sets) ** 0.5
    return {"size at 0.05": most, "FWER": most, "tree FWER": most}


def summary(runs):
    p, active = (np.array([run[key] for run in runs]) for key in ("p", "active"))
    padded = np.pad(active, [(0, 0), (1, 1)])
    row = {
        "size at 0.05": share(p <= 0.05, ~active),
        "size at 0.01": share(p <= 0.01, ~active),
        "neighbours at 0.05": share(p <= 0.05, (padded[:, 2:] | padded[:, :-2]) & ~active),
        "FWER": share(any_false(runs, "flat")),
    }
    if "tree" in runs[0]:
        row["tree FWER"] = share(any_false(runs, "tree"))
    return row | {"power at 0.01": share(p <= 0.01, active)}
