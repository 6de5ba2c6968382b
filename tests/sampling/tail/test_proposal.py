import jax.numpy as jnp
import numpy as np
import pytest
from cases import GROUPS, NORMS, design, sparse_beta
from scipy import stats

import eaugjax as ea


def size(fit):
    return jnp.abs(fit.beta).sum()


def assert_matches_bootstrap(model, law, level=0.9, **options):
    values = np.abs(ea.bootstrap(model, law, 8000, seed=1).beta).sum(1)
    found = ea.tail_probability(
        model, law, size, np.quantile(values, level), num_draws=6000, **options
    )
    error = np.hypot(found.p_value * found.relative_error, np.sqrt(level * (1 - level) / 8000))
    assert found.reliable and found.relative_error < 0.07
    assert abs(found.p_value - (1 - level)) < 4 * error


@pytest.mark.parametrize("n", [8, 30])
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.unoptimised
def test_another_lam_against_the_bootstrap(norm, n):
    model, law = ea.BlockLasso(design(n), GROUPS, 0.2, norm=norm), ea.Gaussian(sparse_beta())
    assert_matches_bootstrap(model, law, 0.7, proposal=law, proposal_lam=0.17)


@pytest.mark.parametrize("self_normalised", [False, True])
@pytest.mark.parametrize("X", [design(8), design(30), design(8) - design(8).mean(0)])
def test_mixture_against_the_bootstrap(X, self_normalised):
    beta = sparse_beta()
    parts = [
        (0.3, ea.Gaussian(beta, 1.3)),
        (0.4, ea.Gaussian(1.2 * beta)),
        (0.3, ea.Gaussian(beta)),
    ]
    options = {"proposal": ea.Mixture(parts), "self_normalised": self_normalised}
    assert_matches_bootstrap(ea.BlockLasso(X, GROUPS, 0.2), ea.Gaussian(beta), **options)


@pytest.mark.parametrize("n", [8, 30])
def test_heavy_tails_against_the_bootstrap(n):
    model = ea.BlockLasso(design(n), GROUPS, 0.2)
    assert_matches_bootstrap(model, ea.Laplace(), proposal=ea.Laplace(sigma=1.15))


def test_a_shifted_proposal_against_a_normal_tail_that_underflows():
    X = design(8)
    model, row = ea.BlockLasso(X, GROUPS, 0.2), np.linalg.pinv(X.T)[0]

    def first_response(fit):
        return X[0] @ fit.beta + 8 * 0.2 * 3**0.5 * row @ fit.subgradient

    shifted = ea.Gaussian(mean=40 * np.eye(8)[0])
    found = ea.tail_probability(
        model, ea.Gaussian(), first_response, 40, proposal=shifted, num_draws=20_000
    )
    assert found.p_value > 0 and found.reliable and "e-350" in str(found)
    assert abs(found.log10_p * np.log(10) - stats.norm.logsf(40)) < 4 * found.relative_error


@pytest.mark.parametrize("threshold", [9, 1000])
def test_too_few_effective_draws_are_flagged(threshold):
    model, wide = ea.BlockLasso(design(8), GROUPS, 0.2), ea.Gaussian(sigma=3.0)
    with pytest.warns(ea.EaugjaxWarning, match="effective draws"):
        found = ea.tail_probability(
            model, ea.Gaussian(), size, threshold, proposal=wide, num_draws=2000
        )
    assert not found.reliable and found.p_value > 0 and np.isfinite(found.log10_p)


def test_heavy_weights_are_flagged_however_many_draws_are_effective(monkeypatch):
    """Drawn with 0.3 of sigma, the weights are Pareto with the shape 1 - 0.3^2."""
    model = ea.BlockLasso(np.eye(2), [0, 1], 0.1)
    narrow = ea.Gaussian(sigma=0.3)
    monkeypatch.setattr("eaugjax.sampling.tail.proposal._LEAST_EFFECTIVE", 0)
    with pytest.warns(ea.EaugjaxWarning, match="heavy tail"):
        found = ea.tail_probability(
            model, ea.Gaussian(), lambda fit: fit.beta[0], -9.0, proposal=narrow, num_draws=200_000
        )
    assert not found.reliable


@pytest.mark.parametrize("sigma", [0.2, 1.0])
def test_with_no_hit_the_result_lies_above_the_truth(sigma):
    model, threshold = ea.BlockLasso(design(8), GROUPS, 0.2), 5 * sigma
    options = {"proposal": ea.Gaussian(sigma=sigma), "num_draws": 2000}
    with pytest.warns(ea.EaugjaxWarning, match="No draw reached"):
        found = ea.tail_probability(model, ea.Gaussian(), lambda f: f.y[0], threshold, **options)
    assert found.p_value > stats.norm.sf(threshold) and not found.reliable
    assert sigma < 1 or found.p_value == pytest.approx(1 / 2001, rel=1e-3)
