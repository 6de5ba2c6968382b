import jax
import numpy as np
import pytest
from cases import GROUPS, design, responses
from scipy import stats

import eaugjax as ea
from eaugjax._base.precision import cast
from eaugjax.laws.law import bind

pytestmark = pytest.mark.unoptimised

RESIDUALS = np.array([-3.0, -0.5, -0.2, 0.1, 0.3, 0.6, 0.7, 2.0])


def draws(law, count=20_000):
    return np.asarray(
        jax.vmap(cast(bind(law, design(8)), np.float32).draw_response)(
            jax.random.split(jax.random.key(0), count)
        )
    )


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (ea.Gaussian(mean=1.0, sigma=2.0), stats.norm(1, 2)),
        (ea.Laplace(mean=1.0, sigma=2.0), stats.laplace(1, 2**0.5)),
        (ea.StudentT(mean=1.0, sigma=2.0, df=5), stats.t(5, 1, 2 * 0.6**0.5)),
    ],
)
def test_against_scipy(law, truth):
    assert stats.kstest(draws(law).ravel(), truth.cdf).pvalue > 1e-4
    found = bind(law, design(8)).response_log_density(RESIDUALS, None)
    assert found == pytest.approx(truth.logpdf(RESIDUALS).sum(), rel=1e-5)


def test_kernel_density_keeps_the_variance_and_matches_its_draws():
    law, grid = ea.KernelDensity(None, RESIDUALS), np.linspace(-8, 8, 4001)
    density = np.exp(jax.vmap(law.noise_log_density)(grid[:, None]))
    assert np.trapezoid(grid**2 * density, grid) == pytest.approx(RESIDUALS.var(), rel=1e-3)
    mass = (np.cumsum(density) - density / 2) * 0.004
    assert stats.kstest(draws(law).ravel(), lambda x: np.interp(x, grid, mass)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("multiplier", "skew"), [("gaussian", 0), ("rademacher", 0), ("mammen", 1)]
)
def test_wild_multipliers_against_their_moments(multiplier, skew):
    w = (draws(ea.Wild(None, RESIDUALS, multiplier=multiplier)) / RESIDUALS).ravel()
    for power, moment in enumerate([0, 1, skew], 1):
        assert abs(np.mean(w**power) - moment) <= 4 * stats.sem(w**power) + 1e-6


def test_mixture_of_unlike_laws_against_scipy():
    parts = [(0.2, ea.Gaussian(mean=-3.0)), (0.5, ea.Laplace()), (0.3, ea.Gaussian(mean=4.0))]
    truths = [(0.2, stats.norm(-3)), (0.5, stats.laplace(0, 0.5**0.5)), (0.3, stats.norm(4))]
    sample = draws(ea.Mixture(parts))[:, 0]
    assert stats.kstest(sample, lambda x: sum(a * law.cdf(x) for a, law in truths)).pvalue > 1e-4
    expected = np.log(sum(a * law.pdf(RESIDUALS).prod() for a, law in truths))
    assert bind(ea.Mixture(parts), design(8)).response_log_density(
        RESIDUALS, None
    ) == pytest.approx(expected)


class Uniform(ea.Law):
    def sample_noise(self, key, n):
        return jax.random.uniform(key, (n,), minval=-1, maxval=1)


def test_a_law_of_ones_own_runs_in_the_bootstrap():
    model = ea.BlockLasso(design(8), GROUPS, 0.15)
    fit = ea.bootstrap(model, Uniform(), 500)
    y = ea.recover_noise(model, fit.beta, fit.subgradient)
    assert stats.kstest(y.ravel(), stats.uniform(-1, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("law", "n", "reason"),
    [
        (Uniform(), 8, "lacks noise_log_density"),
        (ea.Wild(None, RESIDUALS, multiplier="rademacher"), 8, "no density"),
        (ea.StudentT(), 30, "projection"),
    ],
)
def test_a_missing_density_is_explained(law, n, reason):
    model = ea.BlockLasso(design(n), GROUPS, 0.15)
    fit = model.solve(responses(design(n), 4))
    with pytest.raises(ea.InputError, match=reason):
        ea.log_density(model, law, fit.beta, fit.subgradient)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ea.Gaussian(sigma=0), "sigma must be positive"),
        (lambda: ea.Gaussian(np.ones(5)), "beta has length 5"),
        (lambda: ea.Gaussian(np.ones(12), mean=0.0), "not both"),
        (lambda: ea.StudentT(df=2), "df must be above 2"),
        (lambda: ea.Mixture([(0.4, ea.Gaussian())]), "sum to 1"),
        (lambda: "gaussian", "must be a law"),
    ],
)
def test_bad_laws_are_named(make, message):
    with pytest.raises(ea.InputError, match=message):
        bind(make(), design(8))
