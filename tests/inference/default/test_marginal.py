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
