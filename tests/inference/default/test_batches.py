"""What must not matter: the batch, the order of the columns, and how the rows compare to them."""

import re

import numpy as np
import pandas as pd
import pytest
from cases import f_test, wide
from scipy import stats
from sklearn.datasets import load_diabetes

import eaugjax as ea
from eaugjax.inference.debiased.shared_bootstrap import NullDraws
from eaugjax.inference.default import searcher

pytestmark = pytest.mark.unoptimised


@pytest.mark.parametrize(
    ("many", "one"),
    [(ea.group_tests, ea.group_test), (ea.hierarchical_tests, ea.hierarchical_test)],
)
def test_a_response_gets_the_same_result_alone_and_in_a_batch(many, one):
    X, y, groups = wide(copy=0.9)
    Y = pd.DataFrame({f"y{seed}": wide(seed, 0.9)[1] for seed in range(9)})
    Y = Y.assign(binary=y > 0, skewed=np.exp(y), noise=np.sin(np.arange(40.0) ** 2))
    results = many(X, Y, groups)
    table = results.to_frame()
    assert table.columns[0] == "response" and list(results) == list(Y)
    for name in ("y7", "binary", "skewed", "noise"):
        rows = table[table["response"] == name].drop(columns="response").reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, one(X, Y[name], groups).to_frame(), rtol=1e-5)


def test_a_large_batch_in_many_turns_gives_what_small_ones_give(monkeypatch):
    X, y, groups = wide(copy=0.9)
    rng = np.random.default_rng(0)
    Y = y[:, None] * (rng.random(200) < 0.3) + rng.standard_normal((40, 200))
    Y[:, ::25] = np.exp(Y[:, ::25])
    halves = [ea.group_tests(X, half, groups).to_frame() for half in np.hsplit(Y, 2)]
    expected = pd.concat(halves, ignore_index=True).drop(columns="response")
    monkeypatch.setattr(searcher, "_HELD_ODDS", 10_000)
    found = ea.group_tests(X, Y, groups).to_frame().drop(columns="response")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, check_dtype=False)


def test_equally_likely_rivals_are_named_in_the_order_of_the_groups():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 60))
    X[:, [10, 20, 30, 40, 50]] = X[:, :1] * [3, 0.1, 7, -1.3, 0.7] + [1, 2, 3, 4, 5]
    Y = 2 * X[:, :1] + rng.standard_normal((40, 10))
    for result in ea.group_tests(X, Y, range(60)).values():
        notes = result.to_frame()["note"]
        # The effect's own column is named for all the others, and the first of those for it.
        assert {re.findall(r"\d+", notes[column])[0] for column in range(0, 60, 10)} == {"0", "10"}


def test_the_order_of_the_columns_changes_no_finding():
    X, _, groups = wide(copy=0.95)
    Y = np.column_stack([wide(seed, 0.95)[1] for seed in range(20)])
    order = np.random.default_rng(0).permutation(60)
    first = ea.hierarchical_tests(X, Y, groups).values()
    second = ea.hierarchical_tests(X[:, order], Y, groups[order]).values()
    assert [set(map(frozenset, r.clusters)) for r in first] == [
        set(map(frozenset, r.clusters)) for r in second
    ]


def test_diabetes_gets_its_f_tests():
    X, y = load_diabetes(return_X_y=True)
    p = ea.group_test(X, y, range(10)).to_frame()["p_value"]
    np.testing.assert_allclose(p, [f_test(X, y, [column]) for column in range(10)], rtol=1e-6)
    assert p[8] == pytest.approx(1.6e-5, rel=0.05)


@pytest.mark.parametrize(("rows", "rho"), [(83, 0.0), (83, 0.99), (1000, 0.999)])
def test_no_p_value_is_over_four_times_the_f_tests(rows, rho):
    rng = np.random.default_rng(rows)
    X = rho * rng.standard_normal((rows, 1)) + (1 - rho**2) ** 0.5 * rng.standard_normal((rows, 60))
    y = X @ rng.standard_normal(60) * 0.3 + rng.standard_normal(rows)
    p = ea.group_test(X, y, np.arange(60) // 3, errors="gaussian").to_frame()["p_value"]
    exact = np.array([f_test(X, y, range(3 * group, 3 * group + 3)) for group in range(20)])
    assert (p <= 4 * exact * (1 + 1e-6)).all()


def test_a_far_tail_is_the_oracles():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 400))
    y = 9 * X[:, 0] + rng.standard_normal(300)
    found = ea.group_test(X, y, range(400), errors="gaussian").to_frame()
    oracle = np.log10(f_test(X[:, :1], y, [0]))
    assert oracle < -280 and np.log10(found["p_marginal"][0]) == pytest.approx(oracle)
    # Without the column, the models take in a few others by chance, which costs a little.
    assert oracle - 1 < found["log10_p"][0] < 0.9 * oracle


def test_a_column_that_tags_weak_effects_is_found_only_with_one_of_them():
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (300, 400)).astype(float)
    X[:, 0] = np.arange(300) < 72
    for k in range(5):
        X[:, 50 * (k + 1)] = np.arange(300) // 12 == k
    Y = X[:, 50:300:50].sum(1, keepdims=True) + rng.standard_normal((300, 40))
    for test in (ea.group_tests, ea.hierarchical_tests):
        found = test(X, Y, np.arange(400) // 5).findings()
        is_true = np.array([bool({10, 20, 30, 40, 50} & set(own)) for own in found["members"]])
        assert found["response"][~is_true].nunique() <= stats.binom.isf(1e-3, 40, 0.05)
        assert found["response"][is_true].nunique() >= 30


@pytest.mark.parametrize(
    ("many", "one"),
    [(ea.group_tests, ea.group_test), (ea.hierarchical_tests, ea.hierarchical_test)],
)
def test_within_gives_each_response_the_run_on_its_own_columns(many, one):
    X, y, groups = wide()
    X = pd.DataFrame(X).add_prefix("snp")
    Y = pd.DataFrame({"a": y, "b": wide(1)[1], "c": wide(2)[1]})
    within = {"a": range(40), "b": list(X.columns[4:13]), "c": range(40)}
    results = many(X, Y, groups, within=within)
    for name, columns in [("a", slice(40)), ("b", slice(4, 13)), ("c", slice(40))]:
        alone = one(X.iloc[:, columns], Y[name], groups[columns])
        pd.testing.assert_frame_equal(results[name].to_frame(), alone.to_frame(), rtol=1e-5)
    with pytest.raises(ea.InputError, match="no columns for the response"):
        many(X, Y, groups, within={"a": [0]})


@pytest.mark.parametrize("options", [{}, {"sigma": 1.0, "lam": 0.3}, {"errors": "wild"}])
def test_small_bootstraps_share_a_batch_and_give_what_each_gives_alone(options, monkeypatch):
    X, y, groups = wide()
    Y = np.column_stack([y, 2 * wide(1)[1], wide(2)[1]])
    options = {"statistic": "wald", "num_draws": 200, "refine": False, **options}
    alone = [ea.group_test(X, own, groups, **options).to_frame() for own in Y.T]
    monkeypatch.setattr(NullDraws, "count_hits", None)  # which draws for one response
    for result, expected in zip(
        ea.group_tests(X, Y, groups, **options).values(), alone, strict=True
    ):
        assert result.num_solves == 200
        # The solver's tolerance may move one draw across a statistic.
        np.testing.assert_allclose(result.to_frame()["p_value"], expected["p_value"], atol=1 / 200)
