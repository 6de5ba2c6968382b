"""The pure functions, under JAX's transformations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import GROUPS, assert_within, design, orthogonal, sparse_beta
from scipy import stats

import eaugjax as ea

pytestmark = pytest.mark.unoptimised

MODEL, LAW, KEY = (
    ea.BlockLasso(design(8), GROUPS, 0.3),
    ea.Gaussian(sparse_beta()),
    jax.random.key(3),
)
THETA = np.linalg.pinv(design(8).T @ design(8) / 8)


def test_the_draws_are_the_bootstraps_and_the_weights_are_density_ratios():
    proposal = ea.Laplace(sigma=2.0)
    # With as many active columns as rows, the default tolerance leaves beta looser than this.
    model = ea.BlockLasso(MODEL.X, GROUPS, MODEL.lam, tol=2e-5)
    draws = jax.jit(lambda key: ea.sample(model, LAW, key, 2500, proposal=proposal))(KEY)
    np.testing.assert_allclose(
        draws.fit.beta, ea.bootstrap(model, proposal, 2500, seed=3).beta, atol=2e-3
    )
    y = np.asarray(draws.y)
    ratios = stats.norm.logpdf(y - design(8) @ sparse_beta()) - stats.laplace.logpdf(y, 0, 2**0.5)
    np.testing.assert_allclose(draws.log_weights, ratios.sum(1), atol=1e-3)
    norms = np.linalg.norm(np.reshape(draws.fit.beta, (-1, 3, 4)), axis=1)
    np.testing.assert_allclose(draws.fit.block_norms, norms, atol=1e-6)


def test_debiased_is_least_squares_with_the_inverse_gram_matrix():
    X, y = design(30), np.sin(np.arange(60.0)).reshape(2, 30)
    model = ea.BlockLasso(X, GROUPS, 0.1, scaled=True)
    found = ea.debiased(model, model.solve(y), np.linalg.inv(X.T @ X / 30))
    np.testing.assert_allclose(found, np.linalg.lstsq(X, y.T)[0].T, atol=1e-4)


def summary(model, sigma):
    draws = ea.sample(model, ea.Gaussian(sparse_beta(), sigma), KEY, 4)
    assert not draws.log_weights.shape[1:]
    return draws.fit.block_norms.sum() + ea.debiased(model, draws.fit, THETA)[:, 0].sum()


@pytest.mark.parametrize("passed", [False, True], ids=["closed over", "as an argument"])
def test_under_jit_vmap_scan_and_grad(passed):
    sigmas = jnp.array([0.99, 1.0, 1.01])

    def transformed(model):
        mapped = jax.vmap(jax.value_and_grad(lambda sigma: summary(model, sigma)))(sigmas)
        return *mapped, jax.lax.scan(lambda _, sigma: (None, summary(model, sigma)), None, sigmas)[
            1
        ]

    values, slopes, scanned = (
        jax.jit(transformed)(MODEL) if passed else jax.jit(lambda: transformed(MODEL))()
    )
    np.testing.assert_allclose(scanned, values, atol=2e-3)
    np.testing.assert_allclose(values[1], summary(MODEL, 1.0), atol=2e-3)
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 0.02, rtol=0.03)


@pytest.mark.parametrize("p", [1e-2, 1e-10])
def test_derivatives_of_a_tail_probability_against_their_closed_form(p):
    X = orthogonal(12)
    model, z = ea.BlockLasso(X, np.arange(12), 0.1), stats.norm.isf(p)
    proposal = ea.Gaussian(np.eye(12)[0] * z / 12**0.5)

    def terms(sigma, beta):
        law = ea.Gaussian(beta * np.eye(12)[0], sigma)
        draws = ea.sample(model, law, KEY, 2000, proposal=proposal)
        return (draws.fit.beta[:, 0] >= z / 12**0.5 - 0.1) * jnp.exp(draws.log_weights) / p

    slopes = jax.jit(jax.jacfwd(terms, (0, 1)))(1.0, 0.0)
    for each, expected in zip(slopes, stats.norm.pdf(z) / p * np.array([z, 12**0.5]), strict=True):
        assert abs(each.mean() - expected) < 4 * stats.sem(each) < 0.4 * expected


def test_a_mixtures_shares_get_their_derivative_through_the_weights():
    def log_weights(share):
        law = ea.Mixture([(share, ea.Gaussian()), (1 - share, ea.Gaussian(sigma=1.2))])
        return ea.sample(MODEL, law, KEY, 4, proposal=LAW).log_weights

    values, slopes = jax.jit(jax.vmap(lambda x: jax.jvp(log_weights, (x,), (1.0,))))(
        jnp.array([0.29, 0.3, 0.31])
    )
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 0.02, rtol=0.01)


def test_the_host_samplers_point_to_sample():
    with pytest.raises(ea.InputError, match=r"ea\.sample"):
        jax.grad(lambda sigma: ea.bootstrap(MODEL, ea.Gaussian(sigma=sigma), 5).beta.sum())(1.0)
    with pytest.raises(ea.InputError, match=r"ea\.sample"):
        eqx.filter_jit(ea.tail_probability)(MODEL, LAW, lambda fit: fit.beta[0], 1.0)


def test_methods_can_be_given_to_jit():
    y = np.sin(np.arange(8.0))
    np.testing.assert_allclose(jax.jit(MODEL.solve)(y).beta, MODEL.solve(y).beta, atol=1e-4)
    assert jax.jit(LAW.noise_log_density)(y) == pytest.approx(stats.norm.logpdf(y).sum())


def chance_terms(law, proposal=None):
    """Of the event that a standard normal's multiple exceeds 2."""
    model = ea.BlockLasso(2 * np.eye(4), range(4), 0.5)
    draws = ea.sample(model, law, KEY, 20_000, proposal=proposal)
    return jnp.exp(draws.log_weights) * (draws.fit.beta[:, 0] > 0.5)


def test_the_log_weights_carry_a_mixtures_shares():
    def terms(share):
        inner = ea.Mixture([(share, ea.Gaussian(sigma=3.0)), (1 - share, ea.Gaussian())])
        return chance_terms(ea.Mixture([(share, inner), (1 - share, ea.Gaussian())]))

    slopes = jax.jit(jax.jacfwd(terms))(0.5)
    assert_within(slopes.mean(), stats.sem(slopes), stats.norm.sf(2 / 3) - stats.norm.sf(2))


def test_a_proposal_is_held_while_the_law_moves_and_otherwise_has_paths():
    def terms(sigma):
        return chance_terms(ea.Gaussian(sigma=sigma), ea.Gaussian(sigma=2 * sigma))

    slopes = jax.jit(jax.jacfwd(terms))(1.0)
    assert_within(slopes.mean(), stats.sem(slopes), 2 * stats.norm.pdf(2))

    @jax.jit
    def responses(sigma, wider):
        law, proposal = ea.Gaussian(sigma=sigma), ea.Gaussian(sigma=wider)
        return ea.sample(MODEL, law, KEY, 4, proposal=proposal).y

    np.testing.assert_allclose(jax.jacfwd(responses, 1)(1.0, 2.0), responses(1.0, 1.0), rtol=1e-5)


def test_every_fit_holds_its_response():
    y = np.sin(np.arange(8.0)).astype(np.float32)
    np.testing.assert_array_equal(MODEL.solve(y).y, y)
    draws = ea.sample(MODEL, LAW, 3, 50)
    np.testing.assert_array_equal(draws.fit.y, draws.y)
    for keep in (None, ["y"], lambda fit: fit):
        found = ea.bootstrap(MODEL, LAW, 50, seed=3, keep=keep)
        np.testing.assert_allclose(found.y, draws.y, atol=1e-5)
    found = ea.bootstrap(MODEL, LAW, 50, seed=3, keep=lambda fit: fit.y)
    np.testing.assert_allclose(found, draws.y, atol=1e-5)
    assert ea.bootstrap(MODEL, LAW, 50, keep=["beta"]).y is None


@pytest.mark.parametrize("proposal", [None, ea.Gaussian(mean=4 * np.eye(16)[9])])
def test_a_tail_of_y_beyond_the_columns(proposal):
    tall = ea.BlockLasso(4 * np.eye(16, 2), range(2), lam=0.25)
    tail = ea.tail_probability(tall, ea.Gaussian(), lambda fit: fit.y[9], 4.0, proposal=proposal)
    assert tail.reliable
    assert_within(tail.p_value / stats.norm.sf(4), tail.relative_error, 1)
