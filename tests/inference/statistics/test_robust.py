"""Errors that are not normal. bench/level/responses.py has the full study."""

import numpy as np
import pytest
from scipy import stats

import eaugjax as ea
from eaugjax.inference.statistics.row_law import RowLaw

RNG = np.random.default_rng(0)
RARE = (RNG.random((200, 60)) < 0.02).astype(float)
LAWS = {
    "log-normal": lambda rng, size: rng.lognormal(size=size),
    "t": lambda rng, size: rng.standard_t(3, size),
    "mostly zero": lambda rng, size: rng.poisson(0.1, size) * rng.lognormal(size=size),
}


@pytest.mark.parametrize("law", LAWS)
def test_rare_columns_hold_the_family_wise_level(law):
    Y = LAWS[law](np.random.default_rng(1), (200, 40))
    results = ea.group_tests(RARE, Y, np.arange(60) // 3).values()
    false = sum(result.to_frame()["p_fwer"].min() <= 0.05 for result in results)
    assert false <= stats.binom.isf(1e-3, 40, 0.05)


def test_a_strong_skewed_covariate_changes_nothing():
    rng = np.random.default_rng(1)
    Z = rng.standard_normal((400, 10))
    X, covariate = np.c_[Z[:, :9], rng.random(400) < 0.02], np.exp(2 * Z[:, :1])
    noise = rng.standard_t(3, 400)
    weak, strong = (
        ea.group_test(X, noise + slope * covariate[:, 0], range(10), covariates=covariate)
        for slope in (0, 5)
    )
    assert strong.settings["errors"] == "empirical"
    np.testing.assert_allclose(strong.to_frame()["p_value"], weak.to_frame()["p_value"], rtol=1e-4)


def test_estimates_keep_their_units():
    rng = np.random.default_rng(2)
    y = 3 * RARE[:, 0] + rng.lognormal(size=200)
    result = ea.group_test(RARE, 10 * y, np.arange(60) // 3)
    row = result.coefficients(0.999).iloc[0]
    assert result.settings["errors"] == "empirical" and 0 < row["lower"] < 30 < row["upper"]


def test_the_saddlepoint_against_binomial_tails():
    law = RowLaw.bernoulli(np.full(200, 0.03))
    counts = np.array([12, 20, 40, 100])
    sums = (counts - 6) / np.sqrt(200 * 0.03 * 0.97)
    found = stats.norm.logsf(law.normal_scores(np.full((4, 200), 200**-0.5), sums))
    assert (stats.binom.logsf(counts, 200, 0.03) < found).all()
    assert (found < stats.binom.logsf(counts - 1, 200, 0.03)).all()


def test_one_carrier_is_never_rarer_than_one_case():
    law = RowLaw.bernoulli(np.full(5, 0.03))
    z = law.normal_scores(np.eye(5)[:1], np.sqrt([0.97 / 0.03]))
    assert stats.norm.sf(z[0]) == pytest.approx(0.03, rel=0.02)
