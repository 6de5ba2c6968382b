import numpy as np
import pandas as pd
import pytest
from cases import design, wide
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

import eaugjax as ea


@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # older scikit-learn has no other name
def test_estimates_and_p_values_against_maximum_likelihood():
    X, groups = design(1500, 6) * [1, 10, 1, 1, 0.1, 1], [0, 0, 1, 1, 2, 2]
    y = np.random.default_rng(1).random(1500) < special.expit(X[:, 0] + 0.15 * X[:, 2] - 1)

    def fit(X):
        model = LogisticRegression(C=1e12, solver="newton-cholesky").fit(X, y)
        return model.coef_[0], np.sum(model.predict_log_proba(X)[np.arange(1500), y * 1])

    result = ea.group_test(X, y, groups)
    beta, best = fit(X)
    np.testing.assert_allclose(result.coefficients()["estimate"], beta, rtol=2e-3)
    ratios = [2 * (best - fit(np.delete(X, [2 * j, 2 * j + 1], 1))[1]) for j in (1, 2)]
    np.testing.assert_allclose(result.to_frame()["p_value"][1:], stats.chi2.sf(ratios, 2), rtol=0.3)


def test_few_cases_against_fishers_exact_test():
    carriers, y = np.arange(400) < 6, np.isin(np.arange(400), [0, 1, *range(100, 110)])
    row = ea.group_test(carriers[:, None], y, [0]).to_frame().iloc[0]
    exact = stats.hypergeom.sf(1, 400, 12, 6)
    assert 0 < row["relative_error"] <= 0.1
    assert abs(np.log(row["p_value"] / exact)) < 4 * row["relative_error"]


@pytest.mark.parametrize(
    ("values", "case"),
    [
        ((0, 1), 1),
        ((1, 2), 2),
        ((False, True), True),
        (("control", "case"), "case"),
        (("b", "m"), "m"),
    ],
)
def test_any_two_values_will_do_and_the_case_is_named(values, case):
    X, y, groups = wide()
    result = ea.group_test(X, pd.Series(np.where(y > 0, values[1], values[0])), groups)
    assert result.settings["case"] == case and f"{case!r} is a case" in str(result)
    pd.testing.assert_frame_equal(result.to_frame(), ea.group_test(X, y > 0, groups).to_frame())


@pytest.mark.parametrize("columns", [6, 150])
def test_separation_is_survived(columns):
    X = np.random.default_rng(0).standard_normal((100, columns))
    result = ea.hierarchical_test(X, X[:, 0] > 0, np.arange(columns) // 3)
    assert result.clusters == [(0,)]
    assert np.isfinite(result.to_frame().query("tested")["log10_p"]).all()
    if columns == 6:
        assert 0 < result.coefficients()["estimate"][0] < np.inf


def test_splice_against_likelihood_ratio_tests(data):
    table = pd.read_csv(data / "splice.csv")
    X = pd.get_dummies(table.drop(columns="y"), drop_first=True, dtype=float)
    frame = ea.group_test(X, table["y"], [name[:5] for name in X]).to_frame()
    assert (frame["p_fwer"][1:6] < 0.05).all()
    assert (np.abs(np.log(frame["p_value"][[0, 6]] / [0.038, 0.010])) < np.log(3)).all()
