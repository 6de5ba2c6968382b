import numpy as np

import eaugjax as ea


def test_log_odds_stay_near_the_truth_where_all_columns_would_separate_the_cases():
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.4, (240, 120)).astype(float)
    y = 2 * (X[:, 0] - 0.8) + rng.logistic(size=240) > 0
    table = ea.group_test(X, y, np.arange(120) // 4).coefficients()
    truth = 2.0 * (np.arange(120) == 0)
    assert np.mean((table["lower"] < truth) & (truth < table["upper"])) > 0.85
    assert 0 < table["lower"][0] < 2 < table["upper"][0] < 4
