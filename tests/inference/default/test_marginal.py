import numpy as np
from cases import wide
from scipy import stats

import eaugjax as ea
from eaugjax.inference.data import streamed


def test_marginal_p_values_in_small_parts_against_least_squares(monkeypatch):
    monkeypatch.setattr(streamed, "PRODUCT_CELLS", 500)
    X, y, groups = wide()
    table = ea.group_test(X, y, groups).to_frame()
    for label, found in zip(table["group"], table["p_marginal"], strict=True):
        own = np.column_stack([np.ones(len(y)), X[:, np.asarray(groups) == label]])
        left = np.linalg.lstsq(own, y)[1][0] / (len(y) * y.var())
        rank = own.shape[1] - 1
        np.testing.assert_allclose(found, stats.beta.cdf(left, (len(y) - rank - 1) / 2, rank / 2))


def test_orthogonal_groups_get_the_f_statistic_whatever_the_rounding():
    rng = np.random.default_rng(0)
    X = np.linalg.qr(np.column_stack([np.ones(100), rng.standard_normal((100, 60))]))[0][:, 1:]
    y = rng.standard_normal(100)
    variance = (100 * y.var() - np.sum((y @ X) ** 2)) / 39
    found = ea.group_test(X, y, np.arange(60) // 3, errors="gaussian").to_frame()["statistic"]
    np.testing.assert_allclose(
        found, np.linalg.norm((y @ X).reshape(20, 3), axis=1) / variance**0.5
    )
