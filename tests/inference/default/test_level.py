"""The default test where least squares cannot serve. bench/level has the full study."""

import numpy as np
import pytest
from cases import f_test, wide
from scipy import stats

import eaugjax as ea
from eaugjax.cli.demos import demo_data


def linked(rows, columns, rho, seed=0):
    X = np.random.default_rng(seed).standard_normal((rows, columns))
    for column in range(1, columns):
        X[:, column] = rho * X[:, column - 1] + np.sqrt(1 - rho**2) * X[:, column]
    return X


@pytest.mark.parametrize("effect", [[0, 0, 0, 1.0], [0.3, 0.3, 0.3, 0.3]], ids=["single", "spread"])
def test_level_and_power_among_linked_columns(effect):
    X, groups = linked(80, 120, 0.9), np.arange(120) // 4
    Y = (X[:, 40:44] @ effect)[:, None] + np.random.default_rng(1).standard_normal((80, 60))
    frames = [result.to_frame() for result in ea.group_tests(X, Y, groups).values()]
    p, adjusted = (np.array([frame[name] for frame in frames]) for name in ("p_value", "p_fwer"))
    assert np.sum(p[:, [9, 11]] <= 0.05) <= stats.binom.isf(1e-3, 120, 0.05)
    assert np.sum((np.delete(adjusted, 10, axis=1) <= 0.05).any(1)) <= stats.binom.isf(
        1e-3, 60, 0.05
    )
    assert np.mean(p[:, 10] <= 0.05) > 0.6


def test_a_strong_group_is_nearly_as_significant_as_an_oracle_makes_it():
    ratios = []
    for seed in range(10):
        X, y, groups = demo_data(seed)
        oracle = f_test(X[:, np.r_[10:15, 80:85]], y, range(5))
        ratios.append(ea.group_test(X, y, groups).to_frame()["log10_p"][2] / np.log10(oracle))
    assert np.mean(ratios) >= 0.85


def test_collinearity_alone_does_not_force_the_f_test():
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((200, 30))
    X = factors @ rng.standard_normal(
        (30, 120)
    )  # every group is in the span of the others, so F gives 1
    y = 0.2 * X[:, 0] + rng.standard_normal(200)
    result = ea.group_test(X, y, np.arange(120) // 2)
    assert result.settings["statistic"] == "restricted" and result.to_frame()["p_fwer"][0] < 0.05


def test_only_a_group_that_is_strong_on_its_own_gets_a_note():
    result = ea.group_test(*wide(copy=0.999))
    frame = result.to_frame()
    assert list(frame["group"][frame["note"] != ""]) == [2, 3]
    assert "strong on its own" in frame["note"][2] and "apart from 3" in frame["note"][2]
    assert result.findings()["members"].tolist() == [[2, 3]]
    assert frame["p_marginal"][2] < 1e-5 < frame["p_value"][2]
    assert str(result).startswith("Found 1 cluster") and str(result).count("strong on its own") == 1


def test_the_result_says_what_auto_chose():
    X, y, groups = wide()
    chosen = [
        tuple(
            ea.group_test(*data, **options).settings[k] for k in ("statistic", "errors", "family")
        )
        for data, options in [
            ((X, y, groups), {}),
            ((X, y > 0, groups), {}),
            ((X, np.exp(y), groups), {}),
            ((X, y, groups), {"lam": 0.2, "refine": False, "num_draws": 400}),
        ]
    ]
    assert chosen == [
        ("restricted", "gaussian", "gaussian"),
        ("restricted", "bernoulli", "binomial"),
        ("restricted", "empirical", "gaussian"),
        ("wald", "gaussian", "gaussian"),
    ]


@pytest.mark.parametrize("active", [1, 14])
def test_only_a_dense_fit_cautions_its_unadjusted_findings(active):
    rng = np.random.default_rng(3)
    X, groups = rng.standard_normal((120, 240)), np.arange(240) // 4
    y = X[:, : 4 * active] @ rng.choice([-0.5, 0.5], 4 * active) + rng.standard_normal(120)
    table = ea.group_test(X, y, groups).to_frame()
    unadjusted = (table["p_value"] <= 0.05) & (table["p_fwer"] > 0.05)
    assert unadjusted.any()
    assert (table["note"].str.contains("too many to fit") == (unadjusted & (active > 1))).all()


@pytest.mark.unoptimised
def test_a_null_set_is_not_credited_with_the_effects_of_a_piece_that_it_cuts():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 200))
    Y = X[:, 1:10] @ rng.choice([-0.6, 0.6], (9, 20)) + rng.standard_normal((100, 20))
    sets = {"null": [0], "overlap": [0, 20, 21, 22], "all": range(10), "part": range(1, 5)}
    for groups in (np.arange(200) // 10, range(200)):
        table = ea.group_tests(X, Y, groups, sets=sets).to_frame()
        rejected = (table["p_value"] <= 0.01).groupby(table["group"]).sum()
        assert rejected[["null", "overlap"]].max() <= stats.binom.isf(1e-3, 20, 0.01)
        assert rejected[["all", "part"]].min() >= 19


@pytest.mark.parametrize("sigma", [None, 1.0])
def test_a_huge_effect_leaks_into_no_other_column(sigma):
    X, _, _ = wide()
    y = 1000 * X[:, 0] + np.random.default_rng(1).standard_normal(40)
    table = ea.group_test(X, y, range(60), sigma=sigma).to_frame()
    assert list(table["group"][table["p_fwer"] <= 0.05]) == [0]


def test_null_p_values_are_uniform_with_more_columns_than_rows():
    X, _, groups = wide()
    Y = np.random.default_rng(4).standard_normal((len(X), 500))
    p = ea.group_tests(X, Y, groups, errors="gaussian").to_frame()["p_value"].to_numpy()
    for level in (0.01, 0.05, 0.25):
        shares = (p.reshape(500, -1) <= level).mean(1)
        assert level / 2 < shares.mean() < level + 4 * stats.sem(shares)


def test_a_signal_beyond_the_largest_size_is_not_taken_for_unequal_variances():
    X, _, groups = wide()
    rng = np.random.default_rng(3)
    Y = 1000 * X[:, :18] @ rng.standard_normal((18, 60)) + rng.standard_normal((40, 60))
    results = ea.group_tests(X, Y, np.minimum(groups // 3, 5)).values()
    unequal = sum("variances" in own.settings for own in results)
    assert unequal <= stats.binom.isf(1e-3, 60, 0.01)
