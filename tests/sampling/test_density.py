import json
import math

import jax
import numpy as np
import pytest
from cases import (
    EXAMPLE_GROUPS,
    EXAMPLE_PROBABILITIES,
    EXAMPLE_X,
    GROUPS,
    design,
    orthogonal,
    responses,
    sparse_beta,
)
from scipy import stats

import eaugjax as ea

pytestmark = pytest.mark.unoptimised

LAM = 0.6


def example_1(active, first, second):
    """Points for coordinates in the unit square, their ``free``, density and area element."""
    r, zero = 6 * first, 0 * first
    if active == 0:  # half of the shaded area, by s1 in (0, 1) and s2 between its two edges
        s1 = np.sin(first * np.pi / 2)
        low, high = -np.sqrt(1 - s1**2), 1 - s1
        s2, beta, free = low + second * (high - low), [zero] * 3, [0, 1]
        density = LAM**2 * np.exp(-(LAM**2) * (s1**2 + s2**2))
        area = np.pi * np.cos(first * np.pi / 2) * (high - low)
    elif active == 1:
        s1, s2 = np.sin(second * np.pi / 2), -np.cos(second * np.pi / 2)
        beta, free, area = [r * s1, r * s2, zero], [0], -6 * np.pi * s2
        density = np.exp(-((r + LAM) ** 2)) * (r + LAM) / -s2
    elif active == 2:
        s1, s2, beta, free, area = second, 1 - second, [zero, zero, r], [0], 12
        density = 2 * LAM * np.exp(-2 * r * (r + LAM) - LAM**2 * (s1**2 + s2**2))
    else:
        s1, s2, beta, free, area = zero + 1, zero, [r, zero, 6 * second], [], 144
        density = np.exp(-((r + 6 * second + LAM) ** 2) - (6 * second) ** 2)
    return np.stack(beta, 1), np.stack([s1, s2, s1 + s2], 1), free, density / np.pi, area


@pytest.mark.parametrize("active", range(4))
def test_against_example_1(active):
    model = ea.BlockLasso(EXAMPLE_X, EXAMPLE_GROUPS, LAM, weights=1.0)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    grid = [x.ravel() for x in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2)]
    beta, s, free, density, area = example_1(active, *grid)
    found = ea.log_density(model, ea.Gaussian(), beta, s, free=free)
    np.testing.assert_allclose(found, np.log(density), atol=1e-8)
    mass = np.sum(np.outer(weights, weights).ravel() / 4 * area * np.exp(found))
    assert mass == pytest.approx(EXAMPLE_PROBABILITIES[active], abs=1e-5)


def solved(X, lam, norm=2):
    model = ea.BlockLasso(X, GROUPS, lam, norm=norm, dtype="float64")
    Y = responses(X, 4)
    fit = model.solve(Y)
    return model, Y[0], fit.beta[0], fit.subgradient[0]


def test_against_example_2():
    model, _, b, s = solved(orthogonal(12), 0.25)
    r, cut = np.linalg.norm(b.reshape(3, 4), axis=0), 0.25 * 3**0.5
    assert r.any() and not r.all()
    expected = stats.norm.logpdf((r[GROUPS] + cut) * s, sparse_beta(), 1.3 / 12**0.5).sum()
    expected += np.log(np.where(r > 0, (r + cut) ** 2 / np.abs(s[:4]), cut**3)).sum()
    free = np.setdiff1d(np.arange(12), np.flatnonzero(r))
    found = ea.log_density(model, ea.Gaussian(sparse_beta(), 1.3), b, s, free=free)
    assert found == pytest.approx(expected, abs=1e-6)


def test_against_example_3():
    X = design(8)
    model, y, b, s = solved(X, 0.15, norm=1)
    active, inactive = np.flatnonzero(b), np.flatnonzero(b == 0)
    free = inactive[: 8 - len(active)]
    frame = np.concatenate([np.eye(12)[free], np.eye(12)[active], np.linalg.svd(X)[2][8:]])
    M = np.hstack([X.T @ X[:, active] / 8, 0.15 * 3**0.5 * np.linalg.inv(frame)[:, : len(free)]])
    expected = stats.norm.logpdf(y).sum() + np.linalg.slogdet(8 * np.linalg.pinv(X.T) @ M)[1]
    assert ea.log_density(model, ea.Gaussian(), b, s, free=free) == pytest.approx(expected)


@pytest.mark.parametrize(("norm", "rank"), [(math.inf, 8), (1.5, 8), (2, 6)])
def test_against_finite_differences_of_the_solver(norm, rank):
    """The density of y over the volume by which the solver stretches it."""
    basis = np.linalg.svd(design(8))[0][:, :rank]
    X = basis @ basis.T @ design(8)
    model = ea.BlockLasso(X, GROUPS, 0.25, norm=norm, dtype="float64", tol=1e-13)
    y = responses(X, 1)[0]
    fit = model.solve(y + 1e-6 * np.concatenate([np.zeros((1, 8)), basis.T, -basis.T]))
    sizes = np.linalg.norm(fit.beta.reshape(-1, 3, 4), norm, axis=1)
    active = sizes[0] > 0
    loose = (np.abs(fit.beta[0]) < sizes[0, GROUPS]) & (norm == math.inf)
    free = np.flatnonzero(~loose)[::-1]
    free = np.setdiff1d(free, [free[GROUPS[free] == j][0] for j in np.flatnonzero(active)])
    free = free[: rank - active.sum() - loose.sum()]
    theta = np.hstack([sizes[:, active], fit.beta[:, loose], fit.subgradient[:, free]])
    stretch = np.linalg.slogdet((theta[1 : rank + 1] - theta[rank + 1 :]) / 2e-6)[1]
    found = ea.log_density(model, ea.Gaussian(), fit.beta[0], fit.subgradient[0], free=free)
    assert found == pytest.approx(stats.norm.logpdf(y @ basis).sum() - stretch, abs=1e-4)


def test_against_eainference(reference):
    saved = json.loads((reference / "eainference_weights.json").read_text())

    def density(side):
        model = ea.BlockLasso(saved["X"], saved["groups"], side["lam"], weights=saved["weights"])
        law = ea.Gaussian(side["beta"], side["sigma2"] ** 0.5)
        return ea.log_density(model, law, saved["beta"], saved["subgradient"])

    found = density(saved["target"]) - density(saved["proposal"])
    np.testing.assert_allclose(found, saved["log_weight"], atol=1e-3)


def test_off_the_sample_space_and_gradient():
    model, _, b, s = solved(design(8), 0.4)
    assert ea.log_density(model, ea.Gaussian(), b, 1.1 * s) == -np.inf
    assert ea.log_density(model, ea.Gaussian(), -b, s) == -np.inf

    def along(t):
        return ea.log_density(model, ea.Gaussian(sigma=t), t * b, s)

    numeric = (along(1 + 1e-6) - along(1 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(along))(1.0) == pytest.approx(numeric, rel=1e-3)
