"""The designs that the speed benchmarks share. Needs NumPy alone, so that peers can import it."""

import csv
import gzip
import os
from pathlib import Path

import numpy as np


def data_file(name):
    folder = os.environ.get("EAUGJAX_DATA")
    if not folder:
        raise SystemExit("Set EAUGJAX_DATA to the folder that holds the public data sets.")
    return Path(folder) / name


def standardise(X):
    X = X - X.mean(0)
    return X / np.where(X.std(0) > 0, X.std(0), 1)


def equicorrelated(rng, n, p, size, rho):
    common = np.repeat(rng.standard_normal((n, p // size)), size, axis=1)
    return np.sqrt(rho) * common + np.sqrt(1 - rho) * rng.standard_normal((n, p))


def riboflavin():
    with gzip.open(data_file("riboflavin.csv.gz"), "rt") as file:
        return np.array(list(csv.reader(file))[1:], dtype=float)[:, 1:]


PAPER_V = np.array([1, 1, 1, 1, -1, -1, -1, -1, 0, 0.0])


def workload(name, p=2000):
    """X, the group of each column, beta, sigma and lam. All weights are 1."""
    rng = np.random.default_rng(0)
    if name == "small":
        return rng.standard_normal((30, 100)), np.arange(100) // 10, np.zeros(100), 5**0.5, 1.0
    if name == "medium":
        beta = np.zeros(p)
        beta[:20] = np.tile(PAPER_V / 2, 2)
        return equicorrelated(rng, 200, p, 10, 0.5), np.arange(p) // 10, beta, 1.0, 0.5
    beta = np.zeros(4088)
    beta[[72, 1277, 2563, 4002]] = 0.2, 0.2, 0.3, -0.3
    return standardise(riboflavin()), np.arange(4088) // 8, beta, 0.33, 0.167


def kkt_residual(X, groups, penalty, Y, B):
    """The group Lasso's KKT residual in float64, for groups that are runs of columns."""
    first = np.flatnonzero(np.diff(groups, prepend=-1))
    B = np.asarray(B, dtype=float)
    S = (Y - B @ X.T) @ X / (len(X) * np.broadcast_to(penalty, first.shape)[groups])
    length = np.sqrt(np.add.reduceat(B**2, first, axis=1))
    unit = B / np.where(length > 0, length, 1)[:, groups]
    gap = np.sqrt(np.add.reduceat((S - unit) ** 2, first, axis=1))
    return np.where(length > 0, gap, np.maximum(gap - 1, 0)).max(1)
