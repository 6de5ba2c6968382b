import numpy as np
import pytest
from scipy import stats

from eaugjax.inference.statistics.shape import ErrorShape, Residuals, kurtosis_score, skewness_score


@pytest.mark.parametrize("n", [20, 71, 5000])
def test_scores_against_scipy(n):
    Z = stats.zscore(np.random.default_rng(n).gamma([[1], [9], [1e4]], size=(3, n)), axis=1)
    np.testing.assert_allclose(skewness_score(np.mean(Z**3, 1), n), stats.skewtest(Z, 1)[0])
    np.testing.assert_allclose(kurtosis_score(np.mean(Z**4, 1), n), stats.kurtosistest(Z, 1)[0])


def test_two_valued_residuals_are_not_taken_for_heavy_tailed():
    residuals = np.tile([-1.0, 1.0], (1, 200))
    zeros = np.zeros_like(residuals)
    assert ErrorShape.of(Residuals(zeros, residuals, zeros)) == [ErrorShape()]
