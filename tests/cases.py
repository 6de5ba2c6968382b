"""Designs that many tests share, so that their kernels compile once."""

import math

import numpy as np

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
