"""Subjects, unequal variances and the warnings of a design. bench/level has more."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_p_values, design, f_test, tall, wide
from scipy import linalg, optimize, special, stats

import eaugjax as ea
from eaugjax.inference.calls.repeats import repeats_in
from eaugjax.inference.data.table import CompactTable
from eaugjax.solver.groups import Groups

LABELS = np.repeat(np.arange(40), np.resize([1, 2, 6], 40))
SAME = 1.0 * (LABELS[:, None] == LABELS)
X, GROUPS = design(40)[LABELS], np.arange(12) // 3


def repeated(seed, correlation=0.6):
    rng = np.random.default_rng(seed)
    shared = correlation**0.5 * rng.standard_normal(40)[LABELS]
    return shared + (1 - correlation) ** 0.5 * rng.standard_normal(len(LABELS))


def false_findings(results):
    return sum(result.to_frame()["p_fwer"].min() <= 0.05 for result in results.values())


def test_subjects_against_dense_matrices():
    y, contrasts = repeated(0), linalg.null_space(np.ones((1, len(X))))
    order = np.random.default_rng(0).permutation(len(X))  # a subject's rows need not be together
    result = ea.group_test(X[order], y[order], GROUPS, subjects=LABELS[order].astype(str))
    share = ea.group_test(X, y, GROUPS, kinship=SAME).kinship_share
    assert result.settings["subjects_share"] == pytest.approx(share, abs=1e-3)
    covariance = contrasts.T @ (share * SAME + (1 - share) * np.eye(len(X))) @ contrasts
    white = contrasts @ np.linalg.inv(np.linalg.cholesky(covariance)) @ contrasts.T
    expected = [f_test(white @ X, white @ y, range(3 * j, 3 * j + 3)) for j in range(4)]
    assert_p_values(result.to_frame(), expected)
    estimates = np.linalg.lstsq(white @ X, white @ y)[0]
    np.testing.assert_allclose(result.coefficients()["estimate"], estimates, atol=1e-3)


def test_subjects_restore_the_level_whether_or_not_they_are_declared():
    Y = np.column_stack([repeated(seed) for seed in range(40)])
    with pytest.warns(ea.EaugjaxWarning, match="taken as independent"):
        naive = false_findings(ea.group_tests(X, Y, GROUPS, subjects=range(len(X))))
    declared, undeclared = (ea.group_tests(X, Y, GROUPS, subjects=s) for s in (LABELS, None))
    assert false_findings(declared) <= stats.binom.isf(1e-3, 40, 0.05) < naive
    pd.testing.assert_frame_equal(undeclared.to_frame(), declared.to_frame())
    with pytest.raises(ea.InputError, match=r"repeats of 40 subjects.*family='gaussian'"):
        ea.group_test(X, repeated(0, 0.9) > 0, GROUPS)


def test_related_mice_are_not_taken_for_repeats(data):
    table = pd.read_csv(data / "mice.csv.gz", usecols=range(403))
    for width in (30, 100, 400):
        columns = CompactTable.of(table.iloc[:, 3 : 3 + width])
        assert repeats_in(None, columns, Groups.parse(np.arange(width) // 5, width)) is None


@pytest.mark.parametrize("correlation", [1 - 1e-4, 1 - 1e-8])
def test_close_replicates_give_the_test_of_their_means(correlation):
    y = repeated(0, correlation) + 0.5 * X[:, 0]
    first = np.unique(LABELS, return_index=True)[1]
    found = ea.group_test(X, y, GROUPS, subjects=LABELS, errors="gaussian").to_frame()
    means = ea.group_test(X[first], y[first], GROUPS, errors="gaussian").to_frame()
    # The share is estimated without the weak columns, and then taken as known.
    np.testing.assert_allclose(found["statistic"], means["statistic"], rtol=0.3)


def test_subjects_and_a_kinship_are_both_fitted():
    rng = np.random.default_rng(0)
    labels = np.arange(360) // 3
    families = labels // 4
    y = rng.standard_normal(30)[families] + rng.standard_normal(120)[labels]
    y += rng.standard_normal(360)
    kinship = 1.0 * (families[:, None] == families)
    result = ea.group_test(design(360), y, GROUPS, subjects=labels, kinship=kinship)
    contrasts = linalg.null_space(np.ones((1, 360)))
    parts = [contrasts.T @ K @ contrasts for K in (kinship, labels[:, None] == labels)]

    def loss(log_ratios):
        covariance = np.eye(359) + np.tensordot(np.exp(log_ratios), parts, 1)
        square = y @ contrasts @ np.linalg.solve(covariance, y @ contrasts)
        return np.linalg.slogdet(covariance)[1] + 359 * np.log(square)

    best = optimize.minimize(loss, [0, 0]).x
    found = special.logit([result.kinship_share, result.settings["subjects_share"]])
    np.testing.assert_allclose(found, best, atol=np.log(2) / 4)  # half a step of the grid


def test_repeated_ids_are_subjects_but_not_the_equal_rows_of_factors():
    table = pd.DataFrame(design(len(X)), index=LABELS)
    assert ea.group_test(table, repeated(0), GROUPS).settings["subjects"] == 40
    rng = np.random.default_rng(0)
    factors = rng.integers(2, size=(200, 3)).astype(float)
    interaction = 3 * (factors[:, 0] != factors[:, 1])
    result = ea.group_test(factors, interaction + rng.standard_normal(200), range(3))
    assert result.sigma > 1 and "subjects" not in result.settings


def test_a_noisy_batch_holds_the_level_and_is_named():
    rng = np.random.default_rng(0)
    batch = np.arange(240) < 40
    wider = 1 + 2 * batch[:, None]
    columns, Y = design(240) * wider, rng.standard_normal((240, 60)) * wider
    results = ea.group_tests(columns, Y, GROUPS, covariates=batch)
    assert all(result.settings["variances"] == "unequal" for result in results.values())
    assert "unequal variances" in str(results[0])
    assert false_findings(results) <= stats.binom.isf(1e-3, 60, 0.05)
    p = results.to_frame()["p_value"]
    assert stats.kstest(p, "uniform", alternative="greater").pvalue > 1e-3


def test_a_variance_that_follows_a_column():
    rng = np.random.default_rng(0)
    columns = np.column_stack([np.arange(400) < 40, design(400, 11)])
    Y = rng.standard_normal((400, 100)) * (1 + 1.5 * columns[:, :1])
    table = ea.group_tests(columns, Y, range(12)).to_frame().query("group == 0")
    assert np.sum(table["p_value"] <= 0.05) <= stats.binom.isf(1e-3, 100, 0.05)


def test_an_estimated_kinship_of_few_columns_takes_no_signal():
    for data in (tall(), wide()):
        plain, estimated = (ea.group_test(*data, kinship=k).to_frame() for k in (None, "estimate"))
        np.testing.assert_allclose(estimated["p_value"], plain["p_value"])


@pytest.mark.parametrize("count", [5, 16])
def test_the_level_holds_between_few_subjects(count):
    rng = np.random.default_rng(count)
    labels = np.arange(80) % count
    Y = rng.standard_normal((count, 200))[labels] + rng.standard_normal((80, 200))
    results = ea.group_tests(rng.standard_normal((count, 3))[labels], Y, range(3), subjects=labels)
    assert np.sum(results.summary()["num_findings"] > 0) <= stats.binom.isf(1e-3, 200, 0.05)


def test_repeated_rows_keep_most_of_the_evidence_of_their_means():
    """Some is lost, since the subjects' share takes in part of an effect that is spread."""
    rng = np.random.default_rng(0)
    columns, labels = rng.standard_normal((80, 200)), np.arange(320) % 80
    Y = 0.4 * columns[labels, :4].sum(1)[:, None] + rng.standard_normal((320, 20))
    Y += 0.5 * rng.standard_normal((80, 20))[labels]
    groups = np.arange(200) // 4
    by_rows = ea.group_tests(columns[labels], Y, groups, subjects=labels)
    by_means = ea.group_tests(columns, Y.reshape(4, 80, 20).mean(0), groups)
    found = [own.to_frame().query("group == 0")["log10_p"].median() for own in (by_rows, by_means)]
    assert found[0] < found[1] / 2 < -2


def test_covariates_that_separate_are_named():
    columns, _, groups = tall()
    covariates = pd.DataFrame(design(40, 3, seed=5), columns=["age", "hba1c", "weight"])
    with pytest.warns(ea.EaugjaxWarning, match=r"\) hba1c separate"):
        ea.group_test(columns, covariates["hba1c"] > 0, groups, covariates=covariates)
    with pytest.warns(ea.EaugjaxWarning, match="age, hba1c, weight separate"):
        ea.group_test(columns, covariates.sum(axis=1) > 0, groups, covariates=covariates)


def test_case_chooses_the_sign():
    columns, y, groups = wide()
    status = np.where(y > 0, "T2D", "non-T2D")
    usual, turned = (ea.group_test(columns, status, groups, case=c) for c in (None, "non-t2d"))
    assert (usual.settings["case"], turned.settings["case"]) == ("T2D", "non-T2D")
    np.testing.assert_allclose(turned.to_frame()["effect"], -usual.to_frame()["effect"], rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"subjects": LABELS[1:]}, "one label for each"),
        ({"subjects": np.zeros(len(X))}, "same label"),
        ({"subjects": np.where(LABELS == 3, np.nan, LABELS)}, "no label for row 9"),
        ({"subjects": LABELS, "y": LABELS % 2}, "logistic model with subjects"),
        ({"subjects": LABELS, "errors": "wild"}, "subjects rule out"),
        ({"case": 1}, "two values"),
        ({"case": 3, "y": LABELS % 2}, "must be 1 or 0"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ea.InputError, match=message):
        ea.group_test(**{"X": X, "y": repeated(0), "groups": GROUPS} | change)
