"""Derivatives through the weights, and those of tail probabilities, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import GROUPS, design
from scipy import stats

import eaugjax as ea

pytestmark = pytest.mark.unoptimised

ORTHOGONAL = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)  # beta[0] is y[0] / 2, less 0.5
LAW = ea.Gaussian(beta=[1.0, 0, 0, 0])


def first(fit):
    return fit.beta[0]


def assert_within(found, error, expected):
    assert (np.abs(found - np.asarray(expected)) <= 4 * error + 1e-6).all(), (found, error)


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


@pytest.mark.parametrize(
    ("threshold", "options"),
    [(1.0, {}), (1.66, {}), (3.7, {}), (3.7, {"proposal": ea.Gaussian(mean=[8.4, 0, 0, 0])})],
)
def test_sensitivities_on_an_orthogonal_design(threshold, options):
    tail = ea.tail_probability(ORTHOGONAL, LAW, first, threshold, sensitivity=True, **options)
    # With x = X[0, 0], the event is that the noise exceeds z = x (threshold - beta) + 4 lam w / x.
    z = 2 * threshold - 1
    hazard = np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z))
    found, error = tail.sensitivity, tail.sensitivity_error
    assert_within(found.lam, error.lam, -2 * hazard)
    assert_within(found.weights, error.weights, [-hazard, 0, 0, 0])
    assert_within(found.X[0, 0], error.X[0, 0], -hazard * (threshold - 1.5))
    assert_within(found.law.sigma, error.law.sigma, hazard * z)
    assert_within(found.law.beta, error.law.beta, [2 * hazard, 0, 0, 0])
    assert error.lam < 0.2 * 2 * hazard  # a fifth of the derivative


def test_sensitivities_with_more_columns_than_rows_against_differences():
    def log_p(lam, sigma, weight, shift, **options):
        X = design(8)
        X[0, 0] += shift
        model = ea.BlockLasso(X, GROUPS, lam, weights=[weight, *[3**0.5] * 3])
        return ea.tail_probability(model, ea.Gaussian(sigma=sigma), first, 0.05, **options)

    at = np.array([0.3, 1, 3**0.5, 0])
    tail = log_p(*at, sensitivity=True, relative_error=0.02)
    found, error = tail.sensitivity, tail.sensitivity_error
    for slope, own, step in [
        (found.lam, error.lam, np.array([0.03, 0, 0, 0])),
        (found.law.sigma, error.law.sigma, np.array([0, 0.05, 0, 0])),
        (found.weights[0], error.weights[0], np.array([0, 0, 0.1, 0])),
        (found.X[0, 0], error.X[0, 0], np.array([0, 0, 0, 0.3])),
    ]:
        high, low = (log_p(*(at + side * step), relative_error=0.01) for side in (1, -1))
        width = 2 * step.sum()
        other = np.hypot(high.relative_error, low.relative_error) / width
        assert_within(slope, np.hypot(own, other), np.log(high.p_value / low.p_value) / width)


WIDE = ea.BlockLasso(2 * np.eye(4, 6), range(6), lam=0.5)  # ORTHOGONAL, and two columns of zeros


@pytest.mark.parametrize("threshold", [1.66, 3.7])
def test_the_boundary_gives_the_closed_form(threshold):
    law = ea.Gaussian(beta=np.eye(6)[0])
    tail = ea.tail_probability(WIDE, law, first, threshold, sensitivity=True)
    z = 2 * threshold - 1
    hazard = np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z))
    found, error = tail.sensitivity, tail.sensitivity_error
    assert_within(found.weights[:4], error.weights[:4], [-hazard, 0, 0, 0])
    assert_within(found.X[0, 0], error.X[0, 0], -hazard * (threshold - 1.5))
    assert error.weights[0] < 0.2 * hazard


@pytest.mark.parametrize(
    "jump",
    [lambda fit: fit.active[1], lambda fit: fit.beta[1] != 0, lambda fit: -9.0 * fit.active[1]],
    ids=["active", "non-zero", "a gate that every draw in the tail passes"],
)
def test_the_boundary_gives_nan_for_a_statistic_with_jumps(jump):
    def statistic(fit):
        return fit.beta[0] + jump(fit)

    found = ea.tail_probability(WIDE, ea.Gaussian(), statistic, 1.3, sensitivity=True).sensitivity
    assert np.isnan(found.weights).all() and np.isnan(found.X).all() and np.isfinite(found.lam)


def test_the_boundary_gives_nan_for_an_atom_at_the_threshold():
    scaled = ea.BlockLasso(4 * np.eye(16, 2), range(2), lam=0.25, scaled=True)
    found = ea.tail_probability(scaled, ea.Gaussian(), first, 0.0, sensitivity=True).sensitivity
    assert np.isnan(found.lam) and np.isnan(found.weights).all() and np.isfinite(found.law.sigma)


def test_the_boundary_serves_a_mixture():
    law = ea.Mixture([(0.5, ea.Gaussian()), (0.5, ea.Gaussian(sigma=2.0))])
    tail = ea.tail_probability(WIDE, law, first, 0.5, sensitivity=True, proposal=law)
    noise = stats.norm(scale=np.array([1, 2]))
    hazard = noise.pdf(2).sum() / noise.sf(2).sum()
    assert_within(tail.sensitivity.weights[0], tail.sensitivity_error.weights[0], -hazard)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_proposals_noise_beyond_the_columns_does_not_enter_sensitivities(mixed):
    tall = ea.BlockLasso(4 * np.eye(16, 2), range(2), lam=0.25)  # beta[0] is y[0] / 4, less 0.25
    law = ea.Mixture([(1.0, ea.Gaussian())]) if mixed else ea.Gaussian()
    proposal = ea.Gaussian(mean=4 * np.eye(16)[0], sigma=1.2 if mixed else 3.0)
    tail = ea.tail_probability(tall, law, first, 0.75, proposal=proposal, sensitivity=True)
    found, error = (
        (own.law.components[0] if mixed else own.law).sigma
        for own in (tail.sensitivity, tail.sensitivity_error)
    )
    assert_within(found, error, 4 * stats.norm.pdf(4) / stats.norm.sf(4))
    assert error < 1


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


def test_what_cannot_be_had_is_refused(tmp_path):
    with pytest.raises(ea.InputError, match="Leave out checkpoint"):
        ea.tail_probability(ORTHOGONAL, LAW, first, 1, sensitivity=True, checkpoint=tmp_path / "a")
    with pytest.raises(ea.InputError, match="derivatives must be"):
        ea.sample(ORTHOGONAL, LAW, 0, 10, derivatives="both")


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
