import numpy as np
import pytest
from cases import GROUPS, WIDE_BETA, wide
from scipy import stats

import eaugjax as ea


def test_orthogonal_design_against_truncated_laws():
    rng = np.random.default_rng(0)
    X = (
        39**0.5
        * np.linalg.qr(np.column_stack([np.ones(40), rng.standard_normal((40, 12))]))[0][:, 1:]
    )
    z = np.array([3.5, 0.3, 1, 0, 0.5, -0.4, 0, 1, 0.2, 0.1, 0.5, 0])
    result = ea.post_selection(X, X @ z / 39**0.5, GROUPS, sigma=1.0, lam=3 / 117**0.5)
    assert result.selected == [0]
    expected = stats.chi.sf(np.linalg.norm(z[::4]), 3) / stats.chi.sf(3, 3)
    assert result.to_frame()["p_value"][0] == pytest.approx(expected, rel=2e-3)

    edge, row = np.sqrt(9 - 0.5**2 - 0.2**2), result.coefficients().iloc[0]
    for end, tail in [("lower", 0.025), ("upper", 0.975)]:
        law = stats.norm(row[end] * 39**0.5)
        assert law.sf(3.5) / (law.sf(edge) + law.cdf(-edge)) == pytest.approx(tail, abs=1e-3)
    assert result.region(0).contains(0) == (expected > 0.05)
    assert not result.region(0).contains([5, 5, 5])


def test_coverage_of_the_best_linear_fit():
    missed = []
    for seed in range(30):
        X, y, groups = wide(seed)
        y, mean = y - 0.6 * X @ WIDE_BETA, 0.4 * X @ WIDE_BETA
        table = ea.post_selection(X, y, groups, sigma=1.0, lam=0.16).coefficients(0.8)
        truth = np.linalg.lstsq((X - X.mean(0))[:, table["column"]], mean)[0]
        missed.append(np.mean((table["lower"] > truth) | (table["upper"] < truth)))
    # The share of misses is skewed, so a small sample understates its SD, which is over 0.15.
    assert abs(np.mean(missed) - 0.2) < 4 * 0.15 / np.sqrt(len(missed))


def test_empty_and_overfull_selections_are_explained():
    with pytest.warns(ea.EaugjaxWarning, match="No group was selected"):
        result = ea.post_selection(*wide(), lam=50.0)
    assert result.to_frame().empty and result.coefficients().empty and "0 group" in str(result)
    with pytest.raises(ea.InputError, match="Raise lam"):
        ea.post_selection(*wide(), lam=0.005)
