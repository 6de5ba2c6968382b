"""Designs that many tests share, so that their kernels compile once."""

import math

import numpy as np
import pandas as pd
from scipy import stats

NORMS = [1, 1.5, 2, 3, math.inf]
GROUPS = np.array([0, 1, 2, 3] * 3)

# The paper's Example 1, and the probabilities of the sets {}, {1}, {2}, {1, 2} at lam 0.6.
EXAMPLE_X = np.sqrt(2) * np.array([[1.0, 0, 1], [0, 1, 1]])
EXAMPLE_GROUPS = [1, 1, 2]
EXAMPLE_PROBABILITIES = np.array([0.25309, 0.34884, 0.24765, 0.15043])


def design(n, p=12, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n, p)) + 0.4 * rng.standard_normal((n, 1))


def orthogonal(n, seed=0):
    return np.sqrt(n) * np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]


def sparse_beta(p=12):
    beta = np.zeros(p)
    beta[[0, 4, 8]] = 0.7, -0.4, 0.2
    return beta


def responses(X, count, seed=1):
    noise = np.random.default_rng(seed).standard_normal((count, len(X)))
    return X @ sparse_beta(X.shape[1]) + noise


def kkt_residual(X, groups, penalties, y, beta):
    """The group Lasso's KKT residual in float64, written apart from the solver."""
    beta, worst = np.asarray(beta, float), 0.0
    for label, penalty in zip(dict.fromkeys(groups), penalties, strict=True):
        member = np.array([g == label for g in groups])
        s = X[:, member].T @ (y - X @ beta) / (len(y) * penalty)
        size = np.linalg.norm(beta[member])
        gap = np.linalg.norm(s - beta[member] / size) if size else np.linalg.norm(s) - 1
        worst = max(worst, gap)
    return worst


def tall(seed=0):
    """Data with room for least squares. Only group 0 matters."""
    X = design(40, seed=seed)
    return X, 3 + responses(X, 1, seed + 1)[0], GROUPS


def wide(seed=0, copy=0.0):
    """Twenty groups of three in forty rows. Only group 2 matters, and group 3 may resemble it."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 60))
    X[:, 9:12] = copy * X[:, 6:9] + np.sqrt(1 - copy**2) * X[:, 9:12]
    y = X @ WIDE_BETA + np.random.default_rng(seed + 1).standard_normal(40)
    return X, y, np.arange(60) // 3


WIDE_BETA = np.pad([1.0, -0.8, 0.6], (6, 51))


def f_test(X, y, columns):
    """The classical p-value for dropping some columns, with an intercept."""
    full, less = (np.column_stack([np.ones(len(y)), x]) for x in (X, np.delete(X, columns, axis=1)))
    rss, more = (np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2) for x in (full, less))
    lost, left = (
        np.linalg.matrix_rank(full) - np.linalg.matrix_rank(less),
        len(y) - np.linalg.matrix_rank(full),
    )
    return stats.f.sf((more - rss) / lost / (rss / left), lost, left)


def assert_within(found, error, expected):
    """Agreement within four errors."""
    assert (np.abs(found - np.asarray(expected)) <= 4 * error + 1e-6).all(), (
        found,
        error,
        expected,
    )


def assert_p_values(frame, expected, errors=0.0):
    """Agreement within four Monte Carlo errors."""
    gap = np.abs(np.log(frame["p_value"].to_numpy() / np.asarray(expected)))
    assert (gap <= 4 * np.hypot(frame["relative_error"].to_numpy(), errors) + 1e-3).all(), gap


def table():
    """A small table as a user might have it: a response, numbers and a factor."""
    X, y, _ = tall()
    frame = pd.DataFrame(X[:, :5].round(4), columns=["Größe", "b", "c", "d", "age"])
    return frame.assign(site=np.resize(["north", "south", "east"], 40), y=y.round(4))


def papers_design(seed):
    """Ten groups of ten in thirty rows, and the mean that two groups give (section 4.3)."""
    X = np.random.default_rng(seed).standard_normal((30, 100))
    return X, X[:, :20] @ np.tile([1, 1, 1, 1, -1, -1, -1, -1, 0, 0], 2), np.arange(100) // 10
