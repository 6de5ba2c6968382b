import numpy as np
import pytest
from cases import WIDE_BETA, tall, wide
from scipy import stats

import eaugjax as ea


def test_against_least_squares():
    X, y, groups = tall()
    X = X * np.logspace(-2, 2, 12)
    result = ea.group_test(X, y, groups, num_draws=20_000, refine=False)
    centred = X - X.mean(0)
    beta, rss = np.linalg.lstsq(centred, y - y.mean())[:2]
    covariance = rss / 27 * np.linalg.inv(centred.T @ centred)
    allowed = 4 * np.sqrt(0.05 * 0.95 / 20_000)

    table = result.coefficients()
    np.testing.assert_allclose(table["estimate"], beta, rtol=1e-6)
    levels = 2 * stats.t.sf((table["upper"] - beta) / np.sqrt(np.diag(covariance)), 27)
    np.testing.assert_allclose(levels, 0.05, atol=allowed)

    region = result.region(1)
    assert stats.f.sf(region.radius**2 / 3, 3, 27) == pytest.approx(0.05, abs=allowed)
    edges = region.radius * np.linalg.cholesky(covariance[1::4, 1::4]).T
    assert region.contains(beta[1::4] + 0.99 * edges).all()
    assert not region.contains(beta[1::4] + 1.01 * edges).any()
    with pytest.raises(ea.InputError, match="No tested group"):
        result.region("x")


def test_intervals_with_more_columns_than_rows():
    X, y, groups = wide()
    X[:, 30] = X[:, 40]
    table = ea.group_test(X, y, groups, num_draws=400, refine=False).coefficients()
    missed = (table["lower"] > WIDE_BETA) | (table["upper"] < WIDE_BETA)
    assert missed.sum() <= stats.binom.isf(1e-4, 60, 0.05) and table["lower"][6] > 0
    assert table["upper"][30] == np.inf and "told apart from 13" in table["note"][30]
