"""Events that a gradient cannot follow. bench/tails/known.py has the full study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import design
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import eaugjax as ea
from eaugjax.sampling.tail import noise, regions
from eaugjax.sampling.tail.relaxation import relaxed

MODEL = ea.BlockLasso(8**0.5 * np.eye(8), range(8), 8**-0.5)


def responses(fit):
    return 8**0.5 * fit.beta + fit.subgradient


def assert_near(tail, truth):
    assert tail.reliable and abs(np.log(tail.p_value / truth)) < 4 * tail.relative_error


def or_missed(fit):
    return 8**0.5 * jnp.abs(fit.beta[1]) + 10 * ~fit.active[0]


def or_in_a_slab(fit):
    y = responses(fit)
    return y[1] + 10 * ((y[2] > 5) & (y[2] < 5.1))


def corner(fit):
    return jnp.min(responses(fit)[:3] * jnp.array([1, -1, 1]))


def two_selected(fit):
    return jnp.sum(responses(fit) > 3) >= 2


def by_callback(fit):
    """No gradient at all, not even a relaxed one."""
    shape = jax.ShapeDtypeStruct((), jnp.float32)
    inside = lambda y: np.float32(np.sum(y[..., :3] ** 2, axis=-1) > 50)  # noqa: E731
    return jax.pure_callback(inside, shape, responses(fit), vmap_method="expand_dims")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("statistic", "mean", "threshold", "truth"),
    [
        (or_missed, 7, 5.5, stats.norm.sf(6) + 2 * stats.norm.sf(6.5)),
        (or_in_a_slab, 0, 5.5, stats.norm.sf(5.5) + stats.norm.sf(5) - stats.norm.sf(5.1)),
        (corner, 0, 3, stats.norm.sf(3) ** 3),
        (two_selected, 0, 1, stats.binom.sf(1, 8, stats.norm.sf(3))),
        (by_callback, 0, 1, stats.chi2.sf(50, 3)),
    ],
    ids=["a jump", "a thin slab", "a corner", "a count", "a callback"],
)
def test_against_closed_forms(statistic, mean, threshold, truth, seed):
    law = ea.Gaussian(mean=mean * np.eye(8)[0])
    assert_near(ea.tail_probability(MODEL, law, statistic, threshold, seed=seed), truth)


@pytest.mark.parametrize("place", range(3))
def test_the_rare_part_of_a_mixture_wherever_it_is_listed(place):
    parts = [(0.5, ea.Gaussian()), (0.5 - 1e-9, ea.Gaussian(sigma=0.5))]
    parts.insert(place, (1e-9, ea.Gaussian(mean=20 * np.eye(8)[1])))
    assert_near(ea.tail_probability(MODEL, ea.Mixture(parts), or_in_a_slab, 20), 0.5e-9)


@pytest.mark.parametrize("p", [0.3, 1e-2, 2e-3, 2e-4])
def test_a_common_event_costs_no_more_than_a_bootstrap(p):
    tail = ea.tail_probability(MODEL, ea.Gaussian(), corner, stats.norm.isf(p ** (1 / 3)))
    assert_near(tail, p)
    # A bootstrap stops at 100 hits, whose number of draws has an error of a tenth.
    assert tail.num_solves <= 1.4 * 100 * (1 - p) / p + 256


def test_a_search_that_the_budget_cuts_short_is_not_reliable():
    with pytest.warns(ea.EaugjaxWarning, match="Raise num_draws"):
        tail = ea.tail_probability(MODEL, ea.Gaussian(), or_in_a_slab, 5.5, num_draws=5000)
    assert not tail.reliable


def test_a_true_or_false_statistic_on_a_correlated_design():
    X = design(48)
    model = ea.BlockLasso(X, np.arange(12) // 3, 0.05)
    theta = np.linalg.inv(X.T @ X / 48)

    def is_large(fit):
        return (ea.debiased(model, fit, theta)[0] > 8 * (theta[0, 0] / 48) ** 0.5) & fit.active[0]

    assert_near(ea.tail_probability(model, ea.Gaussian(), is_large, 1), stats.norm.sf(8))


def test_the_relaxed_gradient_points_across_the_nearest_edge():
    def gradient(function):
        found = jax.grad(lambda x: relaxed(function, x))(jnp.array([1.0, 2.0, 3.0]))
        return np.sign(found).tolist()

    assert gradient(lambda x: (x[0] > 0.9) & (x[1] < 5)) == [1, 0, 0]
    assert gradient(lambda x: (x[0] > 9) | ~(x[1] > 2.5)) == [0, -1, 0]
    assert gradient(lambda x: jnp.sum(x[1:] > 0) >= 2) == [0, 1, 1]
    assert gradient(lambda x: jnp.floor(x[2] - x[0])) == [-1, 0, 1]
    assert gradient(lambda x: jnp.where(x[1] > 1, 3.0, 0.0)) == [0, 1, 0]


@given(degrees=st.integers(1, 20_000), log_p=st.floats(-300, -1))
def test_the_last_entry_gives_a_chi_variable(degrees, log_p):
    table = noise._chi_quantiles(degrees)
    p = np.exp(log_p)
    high = np.exp(np.interp(stats.norm.isf(p), *table))
    assert stats.chi.logsf(high, degrees) == pytest.approx(log_p, abs=0.01)
    p = max(p, 1e-12 ** min(degrees, 10))
    low = np.exp(np.interp(stats.norm.ppf(p), *table))
    assert stats.chi.logcdf(low, degrees) == pytest.approx(np.log(p), abs=0.01)


@pytest.mark.parametrize("used", [0, 1, 3, 5])
def test_a_regions_density_is_that_of_its_draws(used):
    """So the mean weight of its draws under the normal law is 1."""
    basis = np.linalg.qr(np.random.default_rng(used).standard_normal((5, 5)))[0]
    members = jnp.arange(5) < used
    round_ = regions.round_shell(members, jnp.array([1.0, 0.8, 0.3]), jnp.array([1.0, 0.9, 1.2]))
    round_ = round_._replace(stretch=jnp.linspace(0.7, 1.4, len(members)))
    root = round_.root.at[1, 0].set(0.3).at[2, 1].set(-0.2)
    shaped = round_._replace(offset=jnp.full(5, 0.3), scale=jnp.linspace(0.8, 1.3, 5), root=root)
    region = regions.region_of(jnp.asarray(basis * members[None]), shaped, round_, 0.5)
    points = regions.draw(region, regions.Randomness.of(jax.random.key(0), 400_000, 6, jnp.float32))
    weights = np.exp(regions.normal_log_density(points) - regions.log_density(region, points))
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.02
