"""The four designs of the calibration study, their simulated responses, and rates of error."""

import numpy as np
import pandas as pd
from workloads import data_file, equicorrelated, riboflavin, standardise

DESIGNS = ("block", "AR", "riboflavin", "mice")
SIZE = 5


def design(name):
    rng = np.random.default_rng(0)
    if name == "block":
        X = equicorrelated(rng, 100, 300, SIZE, 0.5)
    elif name == "AR":
        X = rng.standard_normal((100, 300))
        for column in range(1, 300):
            X[:, column] = 0.9 * X[:, column - 1] + 0.19**0.5 * X[:, column]
    elif name == "riboflavin":
        X = riboflavin()
        X = X[:, np.sort(np.argsort(-X.var(0))[:300])]
    else:
        X = pd.read_csv(data_file("mice.csv.gz"), usecols=range(3, 403)).to_numpy(float)[::9]
    return standardise(X), np.arange(X.shape[1]) // SIZE


def simulate(X, seed, active=2, errors="normal"):
    """A response and its coefficients. Each active group contributes a signal of SD 0.8."""
    rng = np.random.default_rng([seed, active])
    beta = np.zeros(X.shape[1])
    for group in rng.choice(X.shape[1] // SIZE, active, replace=False):
        mine, spread = slice(SIZE * group, SIZE * group + SIZE), 0
        while spread < 1e-6:
            signs = rng.choice([-1.0, 1.0], SIZE)
            spread = (X[:, mine] @ signs).std()
        beta[mine] = 0.8 * signs / spread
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


def summary(runs):
    p, fwer, active = (np.array([run[key] for run in runs]) for key in ("p", "fwer", "active"))
    padded = np.pad(active, [(0, 0), (1, 1)])
    return {
        "size at 0.05": share(p <= 0.05, ~active),
        "size at 0.01": share(p <= 0.01, ~active),
        "neighbours at 0.05": share(p <= 0.05, (padded[:, 2:] | padded[:, :-2]) & ~active),
        "FWER": share(((fwer <= 0.05) & ~active).any(1)),
        "power at 0.01": share(p <= 0.01, active),
    }
