"""Derivatives through the weights, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import GROUPS, assert_within, design
from scipy import stats

import eaugjax as ea

pytestmark = pytest.mark.unoptimised


def test_the_second_derivative_of_a_kinked_mean():
    def curvature(key):
        def mean(lam):
            model = ea.BlockLasso(2 * np.eye(4), range(4), lam)
            draws = ea.sample(model, ea.Gaussian(), key, 2000, derivatives="weights")
            return jnp.mean(jnp.exp(draws.log_weights) * jnp.abs(draws.fit.beta[:, 0]))

        return jax.jacfwd(jax.grad(mean))(0.5)

    found = np.array(list(map(jax.jit(curvature), jax.random.split(jax.random.key(0), 20))))
    assert_within(found.mean(), stats.sem(found), 4 * stats.norm.pdf(1))


@pytest.mark.parametrize("rows", [20, 8])
def test_the_weights_agree_with_the_paths_where_both_are_right(rows):
    X, direction = design(rows), design(rows, seed=3)

    def mean(moved, key, derivatives):
        lam, weight, shift, sigma = moved
        weights = jnp.ones(4).at[0].set(weight)
        model = ea.BlockLasso(X + shift * direction, GROUPS, lam, weights=weights)
        law = ea.Gaussian(np.eye(12)[0], sigma)
        draws = ea.sample(model, law, key, 1000, derivatives=derivatives)
        values = jnp.tanh(draws.fit.beta[:, 0]) - 0.5
        return jnp.mean(jnp.exp(draws.log_weights) * values)

    slope = jax.jit(jax.grad(mean), static_argnums=2)
    at = jnp.array([0.3, 1.0, 0.0, 1.0])
    gaps = np.array([slope(at, k, "weights") - slope(at, k, "paths") for k in range(20)])
    known = [True, rows > 12, rows > 12, True]  # with p > n, the possible fits move with the others
    assert np.isfinite(gaps).all(0).tolist() == known
    assert_within(gaps.mean(0)[known], stats.sem(gaps)[known], 0)


def test_second_derivatives_across_the_kink_of_a_laplace_density_are_nan():
    def chance(lam, sigma=1.0):
        model = ea.BlockLasso(2 * np.eye(4, 1), [0], lam)
        law = ea.Laplace(beta=1.0, sigma=sigma)
        draws = ea.sample(model, law, 0, 4000, derivatives="weights")
        return jnp.mean(jnp.exp(draws.log_weights) * (draws.fit.beta[:, 0] > 0))

    slope, curvature = jax.jit(lambda lam: jax.jvp(jax.grad(chance), (lam,), (1.0,)))(0.5)
    assert np.isnan(curvature)
    assert_within(slope, 2 * 2**0.5 / 4000**0.5, -2 * stats.laplace.pdf(1, scale=0.5**0.5))
    assert np.isfinite(jax.jit(jax.hessian(lambda sigma: chance(0.5, sigma)))(1.0))


def test_a_traced_penalty_that_would_be_refused_gives_nan():
    @jax.jit
    def solve(lam, weights):
        return ea.BlockLasso(2 * np.eye(4), range(4), lam, weights=weights).solve(jnp.arange(4.0))

    assert solve(0.5, jnp.ones(4)).converged
    for lam, weights in [
        (-0.5, [1, 1, 1, 1]),
        (0.5, [1, 0, 1, 1]),
        (-0.5, [-1] * 4),
        (np.inf, [1] * 4),
    ]:
        fit = solve(lam, jnp.array(weights, float))
        assert not fit.converged and np.isnan(fit.beta).all()


def test_by_the_weights_y_and_the_debiased_estimate_move_with_lam():
    fixed = ea.BlockLasso(2 * np.eye(4), range(4), 0.5)

    def terms(lam):
        model = ea.BlockLasso(2 * np.eye(4), range(4), lam)
        draws = ea.sample(model, ea.Gaussian(), 0, 20_000, derivatives="weights")
        values = [draws.y, draws.fit.y, 2 * ea.debiased(fixed, draws.fit, np.eye(4))]
        return jnp.exp(draws.log_weights)[None] * (jnp.stack(values)[..., 0] ** 2 - 1)

    slopes = jax.jit(jax.jacfwd(terms))(0.5)
    assert_within(slopes.mean(1), stats.sem(slopes, axis=1), 0)
    assert stats.sem(slopes, axis=1).max() < 0.2
