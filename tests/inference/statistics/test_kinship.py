"""Relatives. bench/level/relatives.py has the full study."""

import numpy as np
import pytest
from cases import assert_p_values, f_test
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import eaugjax as ea
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.statistics.kinship import Kinship

FAMILY = np.arange(120) // 6
KINSHIP = 0.8 * (FAMILY[:, None] == FAMILY) + 0.2 * np.eye(120)
ROOT = np.linalg.cholesky(KINSHIP)
X, GROUPS = ROOT @ np.random.default_rng(0).standard_normal((120, 12)), np.arange(12) // 2


def response(seed):
    rng = np.random.default_rng(seed)
    return 1.5 * ROOT @ rng.standard_normal(120) + rng.standard_normal(120)


@given(share=st.floats(0, 0.99))
def test_a_rounded_share_is_near_by_a_ratio_or_by_its_standard_error(share):
    effect = Kinship.of(Predictors.read(X, GROUPS, None), KINSHIP).effect
    contrasts = linalg.null_space(np.ones((1, 120)))
    inner = contrasts.T @ KINSHIP @ contrasts
    # Fisher's information on the two variances, where the kinship's is 0.
    information = np.array([[np.trace(inner @ inner), np.trace(inner)], [np.trace(inner), 119]]) / 2
    error = np.linalg.inv(information)[0, 0] ** 0.5
    rounded = effect.rounded(share)
    odds = share / (1 - share)
    assert abs(rounded / (1 - rounded) - odds) <= 0.091 * odds + error / 4
    assert effect.rounded(rounded) == pytest.approx(rounded)
    assert effect.rounded(error / 5) == 0


def test_the_share_and_the_test_against_dense_matrices():
    y, contrasts = response(1), linalg.null_space(np.ones((1, 120)))

    def covariance(share):
        return contrasts.T @ (share * KINSHIP + (1 - share) * np.eye(120)) @ contrasts

    def log_likelihood(share):
        z = contrasts.T @ y
        scale = z @ np.linalg.solve(covariance(share), z) / 119
        return stats.multivariate_normal.logpdf(z, cov=scale * covariance(share))

    result = ea.group_test(X, y, GROUPS, kinship=3 * KINSHIP)
    share = result.kinship_share
    assert log_likelihood(share) > max(log_likelihood(share + step) for step in (-0.002, 0.002))
    white = contrasts @ np.linalg.inv(np.linalg.cholesky(covariance(share))) @ contrasts.T
    expected = [f_test(white @ X, white @ y, [2 * j, 2 * j + 1]) for j in range(6)]
    assert_p_values(result.to_frame(), expected)
    assert_p_values(
        ea.group_test(X, y, GROUPS, kinship=KINSHIP, statistic="wald").to_frame(), expected
    )
    estimates = np.linalg.lstsq(white @ X, white @ y)[0]
    np.testing.assert_allclose(result.coefficients()["estimate"], estimates, rtol=1e-3)


@pytest.mark.parametrize("binary", [False, True])
def test_the_kinship_restores_the_level(binary):
    Y = np.column_stack([response(seed) for seed in range(40)])
    Y = Y > 0 if binary else Y

    def false(**options):
        results = ea.group_tests(X, Y, GROUPS, refine=False, **options).values()
        return sum(result.to_frame()["p_fwer"].min() <= 0.05 for result in results)

    assert false(kinship=KINSHIP) <= stats.binom.isf(1e-3, 40, 0.05) < false()


def test_an_estimated_kinship_claims_relatedness_but_not_a_locus():
    rng = np.random.default_rng(0)
    genotypes = np.repeat(rng.standard_normal((120, 8)), 5, 1)
    genotypes += 0.3 * rng.standard_normal((120, 40))
    y, groups = genotypes[:, 2] + rng.standard_normal(120), np.arange(40) // 5
    plain, related = (ea.group_test(genotypes, y, groups, kinship=k) for k in (None, "estimate"))
    assert related.kinship_share == 0
    np.testing.assert_allclose(related.to_frame()["p_value"], plain.to_frame()["p_value"])
    markers = ROOT @ rng.standard_normal((120, 120))
    shares = [
        ea.group_test(markers, response(seed), range(120), kinship="estimate").kinship_share
        for seed in range(3)
    ]
    assert min(shares) > 0.3  # of a true share of 0.69
