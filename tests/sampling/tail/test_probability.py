import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import GROUPS, design, orthogonal
from scipy import stats

import eaugjax as ea

ORTHOGONAL, CUT = ea.BlockLasso(orthogonal(12), GROUPS, 0.3), 0.3 * 3**0.5
TALL = design(30)
THETA = np.linalg.inv(TALL.T @ TALL / 30)
ROOT = np.linalg.cholesky(30 * np.linalg.inv(THETA[::4, ::4]))


def assert_right(found, log_p, most_error=0.1):
    assert found.reliable and found.relative_error <= most_error
    assert abs(found.log10_p * math.log(10) - log_p) < 4 * found.relative_error


def block_norms(fit):
    return jnp.linalg.norm(fit.beta.reshape(3, 4), axis=0)


def wald(fit, sigma=1.0):
    """Chi-squared with 3 degrees of freedom, since the de-biased estimate is least squares."""
    return jnp.sum(((fit.beta + CUT * sigma * THETA @ fit.subgradient)[::4] @ ROOT) ** 2)


def f_ratio(fit):
    shift = CUT * fit.sigma * THETA @ fit.subgradient
    return wald(fit, fit.sigma) / 3 / ((30 * fit.sigma**2 - jnp.sum((TALL @ shift) ** 2)) / 18)


@pytest.mark.parametrize("p", [0.2, 1e-6, 1e-100])
def test_against_chi_squared(p):
    model = ea.BlockLasso(TALL, GROUPS, 0.3)
    found = ea.tail_probability(model, ea.Gaussian(), wald, stats.chi2.isf(p, 3))
    assert_right(found, math.log(p))
    assert (found.method == "bootstrap") == (p == 0.2)
    assert found.gradient == ("not needed" if p == 0.2 else "used")


def test_a_budget_is_spent_and_kept_far_below_the_smallest_float():
    model = ea.BlockLasso(TALL, GROUPS, 0.3)
    found = ea.tail_probability(model, ea.Gaussian(), wald, 1600, num_draws=20_000)
    assert_right(found, math.log(2 / math.pi) / 2 + math.log(40 + 1 / 40) - 800, 0.03)
    assert 19_000 < found.num_solves <= 20_000 and found.p_value > 0


def test_a_long_run_of_importance_sampling_shows_no_bias():
    model = ea.BlockLasso(TALL, GROUPS, 0.3)
    found = ea.tail_probability(model, ea.Gaussian(), wald, 100, num_draws=200_000)
    assert_right(found, stats.chi2.logsf(100, 3), most_error=0.01)


def test_without_a_gradient():
    model = ea.BlockLasso(TALL, GROUPS, 0.3)
    found = ea.tail_probability(model, ea.Gaussian(), lambda fit: jnp.floor(wald(fit)), 100)
    assert_right(found, stats.chi2.logsf(100, 3))
    assert found.gradient.startswith("none: it is zero")


def test_a_step_function_of_few_directions_among_many_needs_no_annealing():
    model = ea.BlockLasso(orthogonal(48), np.arange(48) // 3, 0.3, weights=1.0)

    def steps(fit):
        return jnp.floor(48 * jnp.sum((fit.beta + 0.3 * fit.subgradient)[:3] ** 2))

    found = ea.tail_probability(model, ea.Gaussian(), steps, 256)
    assert_right(found, stats.chi2.logsf(256, 3))
    assert found.method == "importance sampling" and found.num_solves < 50_000


@pytest.mark.parametrize("p", [1e-8, 1e-20])
def test_with_sigma_estimated_against_f(p):
    model = ea.BlockLasso(TALL, GROUPS, 0.3, scaled=True)
    threshold = 6 * (1 / stats.beta.ppf(p, 9, 1.5) - 1)
    assert_right(ea.tail_probability(model, ea.Gaussian(), f_ratio, threshold), math.log(p))


def test_a_union_with_an_atom_at_zero():
    found = ea.tail_probability(ORTHOGONAL, ea.Gaussian(), lambda fit: block_norms(fit).max(), 2.0)
    assert_right(found, math.log(4) + stats.chi2.logsf(12 * (2 + CUT) ** 2, 3))


def residual_square(fit):
    shift = CUT * fit.sigma * THETA @ fit.subgradient
    return 30 * fit.sigma**2 - jnp.sum((TALL @ shift) ** 2)


def test_a_narrow_region_is_not_lost_beside_a_wide_one():
    wide, narrow = stats.chi2.isf(1e-12, 5), stats.norm.isf(3e-12)

    def either(fit):
        z = 12**0.5 * (fit.beta + CUT * fit.subgradient)
        return jnp.maximum(jnp.sum(z[:5] ** 2) / wide, z[7] / narrow)

    found = ea.tail_probability(ORTHOGONAL, ea.Gaussian(), either, 1.0)
    assert_right(found, math.log(4e-12))
    assert found.num_solves < 20_000


def test_a_region_where_sigma_collapses_is_not_lost():
    large, small = stats.chi2.isf(1e-7, 3), stats.chi2.ppf(3e-7, 18)

    def either(fit):
        return jnp.maximum(wald(fit, fit.sigma) / large, small / residual_square(fit))

    model = ea.BlockLasso(TALL, GROUPS, 0.3, scaled=True)
    assert_right(ea.tail_probability(model, ea.Gaussian(), either, 1.0), math.log(4e-7))


def log_tail_of_the_sum(threshold):
    """Of the four block norms of an orthogonal design of 12 rows, by convolution."""
    edges = CUT + (np.arange(8000) + 0.5) / 2000
    cells = -np.diff(stats.chi.sf(edges * 12**0.5, 3), prepend=1)
    total = np.convolve(*[np.convolve(cells, cells)] * 2)
    return math.log(total[round(threshold * 2000) :].sum())


def test_a_sum_that_one_group_could_reach_alone_keeps_the_others():
    model = ea.BlockLasso(12**0.5 * np.eye(12), np.arange(12) // 3, 0.3)
    found = ea.complete_null_test(model, model.X[:, 0] * (4 + CUT), sigma=1.0)
    assert found.num_solves < 200_000
    assert_right(found, log_tail_of_the_sum(found.threshold))


def test_a_long_run_of_annealing_shows_no_bias():
    y = orthogonal(12) @ np.repeat([0.6, 0.45, 0.3], 4)
    found = ea.complete_null_test(
        ORTHOGONAL, np.stack([1.1 * y, y]), sigma=1.0, relative_error=0.025
    )
    assert found[0].method == "annealing"
    for tail in found:
        assert_right(tail, log_tail_of_the_sum(tail.threshold), 0.025)


def test_long_runs_for_near_and_far_sums_show_no_bias():
    y = orthogonal(12) @ np.repeat([0.8, 0.5, 0.4], 4)
    responses = np.stack([y, y / 2, 1.5 * y])
    for tail in ea.complete_null_test(ORTHOGONAL, responses, sigma=1.0, relative_error=0.025):
        assert_right(tail, log_tail_of_the_sum(tail.threshold), 0.025)


def test_complete_null_against_convolution():
    y = orthogonal(12) @ np.repeat([0.8, 0.5, 0.4], 4)
    found = ea.complete_null_test(ORTHOGONAL, y, sigma=1.0)
    assert found.threshold == pytest.approx(4 * (1.05**0.5 - CUT), rel=1e-4)
    assert_right(found, log_tail_of_the_sum(found.threshold))
    with pytest.raises(ea.InputError, match="sigma"):
        ea.complete_null_test(ORTHOGONAL, y)


@pytest.mark.parametrize(
    ("law", "truth"),
    [(ea.Laplace(), stats.laplace(0, 0.5**0.5)), (ea.StudentT(), stats.t(5, 0, 0.6**0.5))],
)
def test_heavy_tails_against_scipy(law, truth):
    row = orthogonal(12)[0]

    def first_response(fit):
        return row @ (fit.beta + CUT * fit.subgradient)

    assert_right(
        ea.tail_probability(ORTHOGONAL, law, first_response, truth.isf(1e-7)), math.log(1e-7)
    )


def test_a_threshold_out_of_reach_is_flagged():
    with pytest.warns(ea.EaugjaxWarning, match="not reached"):
        found = ea.tail_probability(
            ORTHOGONAL, ea.Gaussian(), lambda fit: fit.subgradient[0], 2.0, num_draws=20_000
        )
    assert not found.reliable and found.p_value > 0 and found.num_solves <= 20_000


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda fit: fit.beta, "one number"),
        (lambda fit: float(fit.beta[0]), "JAX function"),
        (lambda fit: fit.beta[0] / fit.beta[0], "NaN"),
    ],
)
def test_bad_statistics_are_named(statistic, message):
    with pytest.raises(ea.InputError, match=message):
        ea.tail_probability(ORTHOGONAL, ea.Gaussian(), statistic, 1.0)


def test_a_missing_derivative_is_reported_and_a_faulty_one_is_raised():
    model = ea.BlockLasso(TALL, GROUPS, 0.3)

    def looped(fit):
        return jax.lax.while_loop(lambda x: x > 1e9, lambda x: x / 2, wald(fit))

    found = ea.tail_probability(model, ea.Gaussian(), looped, 36, relative_error=0.3)
    assert "Reverse-mode" in found.gradient and "Gradient" in str(found)
    assert_right(found, stats.chi2.logsf(36, 3), 0.3)

    faulty = jax.custom_jvp(lambda x: x)
    faulty.defjvp(lambda primals, tangents: (primals[0], jnp.ones(2) * jnp.ones(3)))
    with pytest.raises(TypeError, match="shapes"):
        ea.tail_probability(model, ea.Gaussian(), lambda fit: faulty(wald(fit)), 36)
