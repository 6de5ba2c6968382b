"""The tables of findings, posteriors and responses. bench/real/expression.py has the full study."""

import numpy as np
import pandas as pd
import pytest
from cases import tall, wide
from scipy import special, stats

import eaugjax as ea

BOTH = pytest.mark.parametrize("test", [ea.group_tests, ea.hierarchical_tests])


def linked(seed=0):
    X = np.random.default_rng(seed).standard_normal((100, 120))
    for column in range(1, 120):
        X[:, column] = 0.98 * X[:, column - 1] + 0.2 * X[:, column]
    return X


@BOTH
def test_near_copies_are_one_finding_with_all_its_members(test):
    X, y, groups = wide(copy=0.999)
    results = test(X, pd.DataFrame({"y": y, "noise": np.sin(np.arange(40.0) ** 2)}), groups)
    found = results.findings()
    assert list(found)[:5] == ["response", "name", "p_fwer", "lead", "members"]
    assert found["members"].tolist() == [[2, 3]] and found["p_fwer"][0] <= 0.05
    summary = results.summary()
    assert list(summary)[:6] == ["response", "p_value", "p_fdr", "num_findings", "lead", "errors"]
    assert summary["num_findings"].tolist() == [1, 0] and summary["lead"][0] == found["lead"][0]
    np.testing.assert_allclose(summary["p_fdr"], stats.false_discovery_control(summary["p_value"]))
    posteriors = results.posteriors()
    assert posteriors["finding"].tolist() == [found["name"][0]] * 60 + [None] * 60
    assert posteriors["posterior"][6:12].sum() > 0.9 > posteriors["posterior"][60:].sum()


def test_bayes_factors_against_their_integral():
    X = linked()
    y = X[:, 50] + np.random.default_rng(1).standard_normal(100)
    found = ea.group_test(X, y, range(120)).posteriors()["log10_bayes_factor"] * np.log(10)
    squares = np.corrcoef(X.T, y)[-1, :-1] ** 2
    sizes = np.geomspace(15, 990, 4)[:, None]
    each = -(np.log1p(sizes) + 99 * np.log1p(-squares * sizes / (1 + sizes))) / 2
    expected = special.logsumexp(each, axis=0, b=np.array([[8], [4], [2], [1]]) / 15)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_findings_and_posteriors_are_calibrated():
    X, rng = linked(), np.random.default_rng(2)
    causes = rng.integers(120, size=100)
    results = ea.group_tests(X, X[:, causes] + rng.standard_normal((100, 100)), range(120))
    found = results.findings()
    missed = sum(causes[own.response] not in own.members for own in found.itertuples())
    assert len(found) >= 95 and missed <= stats.binom.isf(1e-3, 100, 0.05)
    table = results.posteriors().query("posterior > 0.3")
    hits = np.sum(causes[table["response"]] == table["column"])
    error = np.sqrt(np.sum(table["posterior"] * (1 - table["posterior"])))
    assert abs(hits - table["posterior"].sum()) < 3.3 * error


def test_the_p_value_for_no_effect_is_near_uniform_among_near_copies():
    Y = np.random.default_rng(3).standard_normal((100, 190))
    p = ea.group_tests(linked(), Y, range(120), errors="gaussian").summary()["p_value"]
    assert stats.binom.ppf(1e-3, 190, 0.1) <= np.sum(p <= 0.1) <= stats.binom.isf(1e-3, 190, 0.1)


@pytest.mark.parametrize("columns", [12, 120])
def test_shares_add_up_to_no_more_than_the_findings_explain_together(columns):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, columns))
    X[:, 1] = 0.7 * X[:, 0] + 0.7 * X[:, 1]
    y = 4 * (X[:, 0] - X[:, 1]) + rng.standard_normal(100)
    found = ea.group_test(X, y, range(columns), errors="gaussian").findings()
    left = np.linalg.lstsq(np.column_stack([X[:, :2], np.ones(100)]), y)[1][0]
    assert sorted(found["name"]) == [0, 1]
    assert found["variance_share"].sum() <= 1 - left / (100 * y.var()) + 1e-9


def test_intervals_allow_for_the_selection_of_weak_findings():
    X = tall()[0]
    Y = 0.4 * X[:, :1] + np.random.default_rng(4).standard_normal((40, 190))
    found = ea.group_tests(X, Y, range(12), errors="gaussian").findings().query("name == 0")
    missed = np.sum((found["effect_lower"] > 0.4) | (found["effect_upper"] < 0.4))
    assert len(found) >= 20 and missed <= stats.binom.isf(1e-3, len(found), 0.05)


@BOTH
def test_no_strong_trait_of_arabidopsis_is_lost(test, data):
    X, Y = (pd.read_csv(data / f"arabidopsis{k}.csv", index_col=0) for k in ("", "_traits"))
    Y = Y.dropna()
    found = test(X.loc[Y.index].fillna(X.mean()), Y, list(X)).findings()
    assert set(Y) - set(found["response"]) <= {"X3.Methylthiopropyl"}  # whose best LOD is under 3
    strongest = found.groupby("response")["members"].first()
    assert "GD.160C" in strongest["Kaempferol.dideoxyhexosyl.hexoside"]
