import numpy as np
import pytest
from cases import tall, wide
from scipy import stats

import eaugjax as ea


def test_against_a_plain_loop():
    X, _, groups = tall()
    found = ea.calibrate(X, groups, effects=1, signal=0.6, num_draws=400)
    rng = np.random.default_rng(0)
    unit = (X - X.mean(0)) / X.std(0)
    runs = []
    for draw in range(200):
        effect = unit[:, groups == draw % 4] @ rng.choice([-1, 1], 3)
        y = 0.6 * effect / effect.std() + rng.standard_normal(40)
        table = ea.group_test(X, y, groups).to_frame()
        null = table.drop(draw % 4)
        significant = table["p_fwer"][draw % 4] <= 0.05
        runs.append([np.mean(null["p_value"] <= 0.05), any(null["p_fwer"] <= 0.05), significant])
    errors = np.hypot(stats.sem(runs), [found.size_error, found.fwer_error, found.power_error])
    assert (np.abs(np.mean(runs, 0) - [found.size, found.fwer, found.power]) < 4 * errors).all()
    assert found.to_frame()["draws"].tolist() == [100] * 4


def test_it_shows_what_normal_errors_do_to_a_skewed_response():
    rng = np.random.default_rng(0)
    X, groups = (rng.random((200, 60)) < 0.02).astype(float), np.arange(60) // 3
    law = ea.KernelDensity(None, rng.lognormal(size=200, sigma=1.3))
    options = {"effects": 0, "law": law, "num_draws": 100}
    wrong = ea.calibrate(X, groups, errors="gaussian", **options)
    assert wrong.fwer > 0.05 + 3 * wrong.fwer_error and "does not hold its level" in str(wrong)
    assert ea.calibrate(X, groups, **options).fwer <= stats.binom.isf(1e-3, 100, 0.05) / 100


def test_near_copies_are_out_of_reach_as_sets_but_not_as_a_cluster():
    X, _, groups = wide(copy=0.999)
    options = {"effects": 1, "signal": 2.0, "num_draws": 140}
    assert ea.calibrate(X, groups, **options).power > 0.97
    sets = {label: np.flatnonzero(groups == label) for label in range(20)}
    flat = ea.calibrate(X, groups, sets=sets, **options)
    assert list(flat.to_frame().query("out_of_reach")["group"]) == [2, 3]
    assert "missed in 2, 3" in str(flat) and len(ea.plot.calibration(flat).axes) == 1
    assert ea.calibrate(X, groups, tree="cluster", **options).power > 0.97


def test_a_logistic_response_and_bad_input():
    X, _, groups = tall()
    assert ea.calibrate(X, groups, law="logistic", num_draws=20, refine=False).size < 0.2
    for options, message in [
        ({"law": "probit"}, "logistic"),
        ({"effects": 5}, "only 4 groups"),
        ({"law": ea.Gaussian(np.ones(12))}, "only the noise"),
    ]:
        with pytest.raises(ea.InputError, match=message):
            ea.calibrate(X, groups, **options)


def test_sets_get_the_effects_and_one_that_overlaps_is_no_false_finding():
    X, _, groups = tall()
    sets = {"first": [0, 1, 2], "second": [2, 3], "apart": [8, 9]}
    found = ea.calibrate(X, groups, sets=sets, effects=1, signal=2.0, num_draws=150)
    table = found.to_frame()
    assert table["group"].tolist() == list(sets) and table["draws"].tolist() == [50] * 3
    assert found.power > 0.95 and found.fwer <= stats.binom.isf(1e-3, 150, 0.05) / 150
