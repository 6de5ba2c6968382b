"""Tail events whose probabilities are known."""

import json
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, special, stats

import eaugjax as ea
from bench.shared.workloads import data_file


class Case(NamedTuple):
    model: Any
    statistic: Any
    threshold: float
    log10_p: float
    log10_error: float = 0.0  # of the reference, where that is a Monte Carlo value
    budget: int | None = None


def sum_of_norms(fit):
    return jnp.linalg.norm(fit.beta.reshape(-1, 10), axis=1).sum()


def log10_chi2_tail(x):
    """With 5 degrees of freedom, in a form that does not underflow."""
    polynomial = math.log(2 / math.pi) / 2 + math.log(x**0.5 + x**1.5 / 3) - x / 2
    return np.logaddexp(math.log(2) + special.log_ndtr(-(x**0.5)), polynomial) / math.log(10)


def chi2_threshold(log10_p):
    return optimize.brentq(lambda x: log10_chi2_tail(x) - log10_p, 1, 5000)


def wald(n, p, scaled=False):
    """A model, and functions of a fit that equal |Q_j'y|^2 and the least-squares RSS."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1))
    lam, gram = 0.2, X.T @ X / n
    theta = np.linalg.inv(gram)
    model = ea.BlockLasso(X, np.arange(p) // 5, lam, weights=1.0, scaled=scaled)

    def correction(fit):
        return lam * (fit.sigma if scaled else 1.0) * (theta @ fit.subgradient)

    def square(fit, group=0):
        mine = slice(5 * group, 5 * group + 5)
        root = np.linalg.cholesky(n * np.linalg.inv(theta[mine, mine]))
        return jnp.sum(((fit.beta + correction(fit))[mine] @ root) ** 2)

    def rss(fit):
        return n * (fit.sigma**2 - correction(fit) @ gram @ correction(fit))

    return model, square, rss


def cases():
    found = {}
    X = 10 * np.linalg.qr(np.random.default_rng(0).standard_normal((100, 100)))[0]
    model = ea.BlockLasso(X, np.arange(100) // 10, 0.45, weights=1.0)
    for threshold, log10_p in [(0.5, -9.022), (1, -19.063), (2, -41.559), (3, -67.185)]:
        found[f"orthogonal {threshold}"] = Case(model, sum_of_norms, threshold, log10_p)
    for name in ("independent", "correlated"):
        saved = json.loads(data_file(f"../reference/tail_{name}.json").read_text())
        model = ea.BlockLasso(saved["X"], np.arange(100) // 10, saved["lam"], weights=1.0)
        truth = saved["log10_p"], saved["log10_standard_error"]
        found[name] = Case(model, sum_of_norms, saved["threshold"], *truth)

    model, square, _ = wald(100, 70)
    for x in (36, 256, 1600):
        found[f"chi-squared {x}"] = Case(model, square, x, log10_chi2_tail(x))
    for x in (36, chi2_threshold(-20), 256, chi2_threshold(-100)):
        found[f"chi-squared {x:.0f}, budget"] = Case(
            model, square, x, log10_chi2_tail(x), budget=20_000
        )
    found["no gradient"] = Case(
        model, lambda fit: jnp.floor(square(fit)), 256, log10_chi2_tail(256)
    )

    model, square_scaled, rss = wald(100, 20, scaled=True)

    def f_ratio(fit):
        return square_scaled(fit) / 5 / (rss(fit) / 80)

    for log10_p in (-8, -20):
        x = optimize.brentq(lambda x, t=log10_p: stats.f.logsf(x, 5, 80) / math.log(10) - t, 1, 500)
        found[f"F 1e{log10_p}"] = Case(model, f_ratio, x, log10_p)

    # Two regions so far apart that their chances add, the first three times as likely.
    p = 1e-12
    wide, narrow = stats.chi2.isf(0.75 * p, 5), stats.norm.isf(0.25 * p)

    def two_regions(fit):
        projected = 10 * (fit.beta + 0.45 * fit.subgradient)  # the noise, in the columns of X / 10
        return jnp.maximum(jnp.sum(projected[:5] ** 2) / wide, projected[50] / narrow)

    def or_collapse(fit):
        return jnp.maximum(square_scaled(fit) / wide, stats.chi2.ppf(0.25 * p, 80) / rss(fit))

    def f_or_collapse(fit):
        ratio = f_ratio(fit) / stats.f.isf(0.25 * p, 5, 80)
        return jnp.maximum(ratio, stats.chi2.ppf(0.75 * p, 80) / rss(fit))

    def or_f(fit):
        ratio = square_scaled(fit, 1) / 5 / (rss(fit) / 80)
        return jnp.maximum(square_scaled(fit) / wide, ratio / stats.f.isf(0.25 * p, 5, 80))

    found["two regions"] = Case(found["orthogonal 1"].model, two_regions, 1.0, -12)
    found["chi-squared or collapse"] = Case(model, or_collapse, 1.0, -12)
    found["chi-squared or F"] = Case(model, or_f, 1.0, -12)
    # These two overlap, so the first is integrated over the RSS that the second leaves.
    least, ratio = stats.chi2.ppf(0.75 * p, 80), stats.f.isf(0.25 * p, 5, 80) * 5 / 80
    beyond = integrate.quad(
        lambda rss: stats.chi2.pdf(rss, 80) * stats.chi2.sf(ratio * rss, 5) / p, least, 200
    )[0]
    found["F or collapse"] = Case(model, f_or_collapse, 1.0, math.log10(p * (0.75 + beyond)))

    # The largest of ten block norms: a union of ten regions, with an atom at 0.
    def largest(fit):
        return jnp.linalg.norm(fit.beta.reshape(-1, 10), axis=1).max()

    union = math.log10(10 * stats.chi2.sf(12.5**2, 10))
    flat = ea.BlockLasso(X, np.arange(100) // 10, 0.8, weights=1.0)
    barely = math.log10(10 * stats.chi2.sf(8.01**2, 10))
    found["union, barely selected"] = Case(flat, largest, 0.001, barely)
    found["union"] = Case(found["orthogonal 1"].model, largest, 0.8, union)
    return found
