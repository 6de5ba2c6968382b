import numpy as np
import pandas as pd
import pytest
from cases import design, wide
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

import eaugjax as ea
from eaugjax.inference.default.sizes import _Estimate, _joined


def test_a_textbook_effect_against_least_squares():
    X = pd.DataFrame(design(60, 3) * [5, 1, 1], columns=["dose", "b", "c"])
    y = 0.3 * X["dose"] + np.random.default_rng(1).standard_normal(60)
    table = ea.group_test(X, y, X.columns).to_frame()
    full = np.column_stack([X, np.ones(60)])
    beta, (rss,) = np.linalg.lstsq(full, y)[:2]
    error = np.sqrt(rss / 56 * np.linalg.inv(full.T @ full)[0, 0])
    row = table.iloc[0]
    expected = [beta[0], *stats.t.interval(0.95, 56, beta[0], error)]
    np.testing.assert_allclose(list(row[["effect", "effect_lower", "effect_upper"]]), expected)
    lost = np.linalg.lstsq(full[:, 1:], y)[1][0] - rss
    assert row["lead"] == "dose" and row["variance_share"] == pytest.approx(
        lost / (60 * y.var(ddof=0))
    )
    assert table["effect"][1:].isna().all()


@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # older scikit-learn has no other name
def test_log_odds_against_maximum_likelihood():
    X = design(1500, 6) * [2, 1, 1, 1, 1, 1]
    y = np.random.default_rng(1).random(1500) < special.expit(0.6 * X[:, 0] - 1)
    row = ea.group_test(X, y, range(6)).to_frame().iloc[0]
    model = LogisticRegression(C=1e12, solver="newton-cholesky").fit(X, y)
    full = np.column_stack([X, np.ones(1500)])
    weights = model.predict_proba(X).prod(1)
    error = np.linalg.inv(full.T * weights @ full)[0, 0] ** 0.5
    assert row["effect"] == pytest.approx(model.coef_[0, 0], rel=2e-3)
    assert row["effect_upper"] - row["effect"] == pytest.approx(1.96 * error, rel=0.01)


@pytest.mark.parametrize("skewed", [False, True])
def test_intervals_cover_with_more_columns_than_rows(skewed):
    X, _, groups = wide()
    noise = np.random.default_rng(5).standard_normal((40, 60))
    Y = 2 * X[:, 7:8] + (np.exp(noise) / 2 if skewed else noise)
    rows = ea.hierarchical_tests(X, Y, groups).to_frame().query("smallest and group == 2")
    assert len(rows) >= 50 and (rows["lead"] == 7).all() and (rows["effect_lower"] > 0).all()
    missed = np.sum((rows["effect_lower"] > 2) | (rows["effect_upper"] < 2))
    assert missed <= stats.binom.isf(1e-3, len(rows), 0.05)


def test_intervals_allow_for_weak_effects_that_correlate_with_the_lead():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 300)) + 0.5 * rng.standard_normal((100, 1))
    beta = 0.05 * rng.standard_normal((300, 200)) + 0.003
    beta[0] = 1
    Y = X @ beta + rng.standard_normal((100, 200))
    table = ea.group_tests(X, Y, range(300)).to_frame().query("group == 0").dropna()
    covered = (table["effect_lower"] <= 1) & (table["effect_upper"] >= 1)
    assert len(covered) > 150 and covered.mean() > 0.95 - 3 * (0.05 / 200) ** 0.5


def test_a_skewed_response_has_the_share_of_its_own_variance():
    X = wide()[0]
    y = 3 * X[:, 7] + np.exp(1.5 * np.random.default_rng(0).standard_normal(40))
    y[0] += 40
    result = ea.group_test(X, y, range(60))
    (share,) = result.findings()["variance_share"]
    assert result.settings["errors"] == "empirical"
    assert share == pytest.approx(np.corrcoef(X[:, 7], y)[0, 1] ** 2)


def test_the_law_of_the_rows_keeps_the_estimate_beside_the_background():
    """All columns have small effects, and share a factor with the lead."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 300)) + 0.5 * rng.standard_normal((100, 1))
    beta = 0.12 * rng.standard_normal((300, 60))
    beta[0] = 2.5
    Y = X @ beta + rng.standard_normal((100, 60))
    Y[0] += 25
    results = ea.group_tests(X, Y, range(300))
    table = results.to_frame().query("group == 0").dropna()
    covered = (table["effect_lower"] <= 2.5) & (table["effect_upper"] >= 2.5)
    assert (results.summary()["errors"] == "empirical").mean() > 0.9 and len(covered) > 30
    assert np.sum(~covered) <= stats.binom.isf(1e-3, len(covered), 0.05)


@pytest.mark.parametrize("sign", [-1, 1])
def test_selection_is_allowed_for_in_the_model_that_is_right(sign):
    """The mode overstates the effect by five errors, and so needs no allowance of its own."""
    truth, columns, count = 2.5, 300, 1000
    bound = stats.norm.isf(0.025 / columns)
    selected = stats.truncnorm.rvs(bound - truth, np.inf, truth, size=count, random_state=0)
    missed = 0
    for z in selected:
        estimates = [_Estimate(sign * (z + 5), 1.0), _Estimate(sign * z, 1.0)]
        lower, upper = _joined(estimates, stats.norm.isf(0.025), columns)
        missed += not lower <= sign * truth <= upper
    assert np.mean(selected - 1.96 > truth) > 0.15
    assert missed <= stats.binom.isf(1e-3, count, 0.025)
