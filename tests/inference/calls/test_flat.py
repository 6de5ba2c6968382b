import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from cases import GROUPS, WIDE_BETA, assert_p_values, f_test, papers_design, tall, wide
from scipy import stats

import eaugjax as ea

QUICK = {"refine": False, "num_draws": 400}
WALD = {"statistic": "wald", "errors": "gaussian"}
BOTH = pytest.mark.parametrize("test", [{}, WALD], ids=["default", "wald"])


def classical(X, y):
    return [f_test(X, y, np.flatnonzero(j == GROUPS)) for j in range(4)]


@BOTH
def test_against_f_tests_far_beyond_the_bootstrap(test):
    X, y, groups = tall()
    y = y + 3 * X[:, 0]
    result = ea.group_test(X, y, groups, **test)
    frame = result.to_frame()
    assert result.num_solves == 0 and (frame["relative_error"] == 0).all()
    assert list(frame) == [
        "group",
        "size",
        "statistic",
        "p_value",
        "log10_p",
        "relative_error",
        "p_fwer",
        "p_fdr",
        "note",
        "p_marginal",
        "lead",
        "effect",
        "effect_lower",
        "effect_upper",
        "variance_share",
    ]
    alone = [f_test(X[:, j::4], y, range(3)) for j in range(4)]
    np.testing.assert_allclose(frame["p_marginal"], alone, rtol=1e-6)
    assert_p_values(frame, classical(X, y))
    assert frame["p_value"][0] < 1e-12 and (frame["relative_error"] <= 0.1).all()
    assert frame["p_fwer"][0] == pytest.approx(4 * frame["p_value"][0], rel=1e-9, abs=0)
    np.testing.assert_allclose(frame["p_fdr"], stats.false_discovery_control(frame["p_value"]))


@BOTH
def test_known_sigma_against_chi_squared(test):
    X, y, groups = tall()
    frame = ea.group_test(X, y, groups, sigma=0.7, **test).to_frame()
    full, less = (np.column_stack([np.ones(40), x]) for x in (X, X[:, groups > 0]))
    gain = np.linalg.lstsq(less, y)[1][0] - np.linalg.lstsq(full, y)[1][0]
    assert frame["statistic"][0] ** 2 == pytest.approx(gain / 0.49)
    assert_p_values(frame, stats.chi2.sf(frame["statistic"] ** 2, 3))


def test_inverse_gram_matrix_as_theta_gives_least_squares():
    X, y, groups = tall()
    theta = np.linalg.inv(np.cov(X.T, bias=True))
    assert_p_values(ea.group_test(X, y, groups, theta=theta).to_frame(), classical(X, y))
    fitted = ea.group_test(X, y, groups, theta=theta, statistic="fitted", **QUICK)
    centred = X - X.mean(0)
    effect = centred[:, ::4] @ np.linalg.lstsq(centred, y)[0][::4]
    assert fitted.to_frame()["statistic"][0] * fitted.sigma == pytest.approx(
        np.linalg.norm(effect), rel=1e-4
    )


@BOTH
def test_covariates_and_overlapping_sets_against_f_tests(test):
    X, y, groups = tall()
    extra = pd.DataFrame({"site": list("abcd") * 10, "age": np.arange(40.0) ** 2})
    sets = {"one": [0], "across": [0, 1, 2], "other": [2, 3, 7]}
    frame = ea.group_test(X, y, groups, covariates=extra, sets=sets, **test).to_frame()
    both = np.column_stack([X, pd.get_dummies(extra, dtype=float)])
    assert list(frame["group"]) == list(sets)
    assert_p_values(frame, [f_test(both, y, columns) for columns in sets.values()])


@BOTH
def test_units_order_and_names_change_nothing(test):
    X, y, groups = wide()
    rng = np.random.default_rng(0)
    order, units = rng.permutation(60), 10.0 ** rng.uniform(-8, 8, 60)
    first = ea.group_test(X, y, groups, **QUICK, **test)
    second = ea.group_test(
        ((X + 5) * units)[:, order], 1e9 * y - 4, groups[order] + 0.5, **QUICK, **test
    )
    one, two = first.to_frame(), second.to_frame().sort_values("group")
    np.testing.assert_allclose(two["statistic"], one["statistic"], atol=5e-3)
    assert_p_values(two, one["p_value"], one["relative_error"].to_numpy())
    assert second.sigma == pytest.approx(1e9 * first.sigma, rel=1e-3)
    if test:
        assert one["p_value"][2] == pytest.approx(1 / 401) and "upper bound" in one["note"][2]


def test_every_kind_of_array_gives_the_same_result():
    X, y, groups = tall()
    X, names = X.astype(np.float32), [f"x{k}" for k in range(12)]
    expected = ea.group_test(X, y, groups, **QUICK).to_frame()
    by_name = {j: names[j::4] for j in range(4)}
    for table, response, labels in [
        (jnp.asarray(X), list(y), jnp.asarray(groups)),
        (scipy.sparse.csr_array(X), y[:, None], groups),
        (pd.DataFrame(X, columns=names), pd.Series(y), by_name),
        (pl.DataFrame(X, schema=names), pl.Series(y), by_name),
    ]:
        pd.testing.assert_frame_equal(
            ea.group_test(table, response, labels, **QUICK).to_frame().drop(columns="lead"),
            expected.drop(columns="lead"),  # which has the column's name, if there is one
        )


@BOTH
def test_constant_copied_and_dummy_columns_are_ordinary_input(test):
    X, y, groups = tall()
    X[:, 4], X[:, 5], X[:, 9] = X[:, 0], 0, 7
    X[:, 2::4] = np.eye(3)[np.arange(40) % 3]
    assert_p_values(ea.group_test(X, y, groups, **test).to_frame(), classical(X, y))
    X[:, 1] = 2.5
    X[:, 3::4] = X[:, ::4]
    frame = ea.group_test(X, y, groups, **QUICK, **test).to_frame()
    assert (frame["p_value"][[0, 1, 3]] == 1).all()
    assert "constant" in frame["note"][1] and "told apart from 3" in frame["note"][0]


@BOTH
def test_a_near_copy_of_an_active_group_is_not_rejected(test):
    X, y, groups = wide(copy=0.999)
    frame = ea.group_test(X, y + 5 * X @ WIDE_BETA, groups, **QUICK, **test).to_frame()
    assert frame["p_fwer"][3] > 0.05 and "apart from 2" in frame["note"][3]


@BOTH
@pytest.mark.unoptimised
def test_a_group_wider_than_the_rows(test):
    X, y, groups = wide()
    frame = ea.group_test(X, y, np.minimum(groups, 5), **QUICK, **test).to_frame()
    assert (
        frame["size"][5] == 45
        and ("too wide" in frame["note"][5]) == bool(test)
        and frame["p_value"].idxmin() == 2
    )


@pytest.mark.parametrize("make", [tall, wide])
@BOTH
@pytest.mark.unoptimised
def test_an_exact_fit_is_flagged(make, test):
    X, _, groups = make()
    with pytest.warns(ea.EaugjaxWarning, match="fitted exactly"):
        frame = ea.group_test(X, X[:, 6], groups, num_draws=20, **test).to_frame()
    assert frame["note"].str.contains("fitted exactly").all() and frame["log10_p"].notna().all()


@pytest.mark.parametrize("options", [{}, WALD, {"scores": "nodewise"}, {"errors": "wild"}])
def test_size_power_and_coverage_with_more_columns_than_rows(options):
    X, _, groups = wide()
    Y = np.column_stack([wide(seed)[1] for seed in range(30)])
    results = ea.group_tests(X, Y, groups, refine=False, num_draws=200, **options)
    assert results[1].scores is results[0].scores
    p = np.array([result.to_frame()["p_value"] for result in results.values()])
    null = np.delete(p, 2, axis=1)
    assert (null <= 0.05).sum() <= stats.binom.isf(1e-4, null.size, 0.05)
    assert abs(null.mean() - 0.5) < 4 * stats.sem(null.mean(1)) and (p[:, 2] < 0.05).mean() > 0.8
    missed = sum(not result.region(2).contains(WIDE_BETA[6:9]) for result in results.values())
    assert missed <= stats.binom.isf(1e-4, 30, 0.05)


@pytest.mark.parametrize("errors", ["gaussian", "wild", "t"])
def test_refinement_against_a_long_bootstrap(errors):
    X, y, groups = wide()
    options = {"statistic": "wald", "errors": errors, "sets": {"set": [6, 7, 8]}}
    y = y - 0.4 * X @ WIDE_BETA
    long = ea.group_test(X, y, groups, refine=False, num_draws=40_000, **options).to_frame()
    short = ea.group_test(X, y, groups, num_draws=100, seed=1, **options).to_frame()
    assert (
        long["p_value"][0] < 0.05
        and long["relative_error"][0] < 0.3
        and short["relative_error"][0] <= 0.1
    )
    assert_p_values(short, long["p_value"], long["relative_error"][0])


@pytest.mark.parametrize("errors", ["laplace", "kernel"])
def test_other_error_laws_stay_near_the_f_test(errors):
    X, y, groups = tall()
    frame = ea.group_test(X, y, groups, errors=errors, **QUICK).to_frame()
    assert_p_values(frame[1:], classical(X, y)[1:])


def test_a_rare_level_that_rests_on_an_outlier():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.standard_normal(1000), np.arange(1000) < 3])
    normal, heavy = rng.standard_normal(1000), rng.standard_t(6, 1000)
    heavy[:3], normal[:3] = [9, 0, 0], 2.5

    def run(noise, **options):
        return ea.group_test(X, X[:, 0] + noise, [0, 1], refine=False, **options).to_frame()

    for errors in ("gaussian", "t"):
        with pytest.warns(ea.EaugjaxWarning, match="cannot be trusted for 1"):
            frame = run(heavy, errors=errors)
        assert frame["note"].str.contains("heavy tails").tolist() == [False, True]
        assert (frame["p_value"] < 0.01).all()
    # The note's advice works, for either statistic: one of three rows is no finding.
    for frame in (run(heavy), run(heavy, statistic="wald")):
        assert frame["p_value"][1] > 3 / 1000 and not frame["note"].str.contains("tails").any()
    frame = run(normal)
    assert (frame["p_value"] < 0.01).all() and (frame["note"] == "").all()


def test_rules_for_lam():
    X, y, groups = wide()
    lams = [
        ea.group_test(X, y, groups, lam=lam, **QUICK).lam
        for lam in ("cv", "cv1se", ea.ActiveGroups(2), 0.2)
    ]
    assert lams[0] <= lams[1] and lams[3] == pytest.approx(0.2)
    U = np.hstack([np.linalg.qr(block - block.mean(0))[0] for block in np.split(X, 20, axis=1)])
    # Centring leaves 39 degrees of freedom, to which the columns are scaled.
    for factor, count in [(1.01, 2), (0.99, 3)]:
        assert (
            ea.BlockLasso(39**0.5 * U, groups, factor * lams[2] * 39 / 40).solve(y).active.sum()
            == count
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones(40)}, "y is constant"),
        ({"y": np.ones(39)}, "39 rows"),
        ({"y": np.r_[np.nan, np.arange(39)]}, r"y\[0\]"),
        ({"sigma": -1}, "sigma must be positive"),
        ({"lam": 0}, "lam must be positive"),
        ({"lam": "best"}, "lam must be a number"),
        ({"covariates": np.eye(40)}, "degrees of freedom"),
        ({"theta": np.eye(3)}, "12 by 12"),
        ({"sets": {"a": ["x"]}}, "does not have"),
        ({"errors": "cauchy"}, "errors must be one of"),
        ({"seed": 0.5}, "seed"),
        ({"family": "binomial"}, "two values"),
        ({"y": list("abcd") * 10}, "exactly two values"),
        ({"y": np.arange(40) % 2, "family": "binomial", "sigma": 1}, "linear model"),
        ({"statistic": "restricted", "lam": 1}, "de-biased"),
        ({"kinship": np.eye(3)}, "wrong size"),
        ({"kinship": np.tri(40)}, "not symmetric"),
        ({"kinship": 2 - np.eye(40)}, "indefinite"),
        ({"kinship": "guess"}, "estimate"),
        ({"kinship": np.eye(40), "errors": "wild"}, "kinship rules"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ea.InputError, match=message):
        ea.group_test(**dict(zip(("X", "y", "groups"), tall(), strict=True)) | change)


def test_scores_of_another_design_are_refused():
    scores = ea.group_test(*tall(), **QUICK).scores
    with pytest.raises(ea.InputError, match="different X"):
        ea.group_test(*tall(1), scores=scores)


def test_the_default_lam_leaves_rows_to_test_with_on_the_papers_design():
    X, mean, groups = papers_design(1)
    Y = mean[:, None] + np.random.default_rng(2).standard_normal((30, 20))
    with warnings.catch_warnings(action="ignore", category=ea.EaugjaxWarning):
        found = ea.group_tests(X, Y, groups, statistic="wald", refine=False, num_draws=500)
    p = found.to_frame()["p_value"].to_numpy().reshape(20, 10)
    assert np.mean(p[:, :2] <= 0.01) > 0.5
    assert np.sum(p[:, 2:] <= 0.05) <= stats.binom.isf(1e-3, 160, 0.05)


def test_a_matrix_of_responses_in_rows_is_named():
    X, y, groups = tall()
    with pytest.raises(ea.InputError, match="Transpose"):
        ea.group_tests(X, np.stack([y, y, y]), groups)
