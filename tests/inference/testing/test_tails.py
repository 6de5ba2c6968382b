import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from eaugjax.inference.fit.null import KNOWN_SCALE
from eaugjax.inference.testing.tails import (
    log_cauchy_combination,
    log_share_tail,
    log_weighted_share_tail,
)


def test_shares_far_below_the_smallest_float():
    # With 2 of d degrees of freedom the tail is (1 - share)^((d - 2) / 2).
    shares = np.array([0.1, 0.5, 0.9, 0.999])
    np.testing.assert_allclose(log_share_tail(shares, 2, 2002), 1000 * np.log1p(-shares), rtol=1e-9)
    found = log_share_tail(np.array([36, 256, 1600]) / KNOWN_SCALE, 5, KNOWN_SCALE) / np.log(10)
    np.testing.assert_allclose(found, [-6.022, -52.547, -343.204], atol=1e-3)


@given(rank=st.integers(1, 20), spare=st.integers(10, 2000), log10_p=st.floats(-60, -0.02))
def test_equal_weights_give_the_f_test(rank, spare, log10_p):
    share = np.array([1 - stats.beta.ppf(10**log10_p, spare / 2, rank / 2)])
    exact = log_share_tail(share, rank, rank + spare)
    found = log_weighted_share_tail(share, np.ones((1, rank)), rank + spare)
    assert found == pytest.approx(exact, abs=0.17)  # Stirling's error for one degree of freedom


def test_unequal_weights_against_simulation():
    weights = np.array([0.9, 0.5, 0.2, 0.01])
    squares = np.random.default_rng(0).standard_normal((400_000, 20)) ** 2
    p = np.array([0.9, 0.5, 0.05, 0.005])
    shares = np.quantile(squares[:, :4] @ weights / squares.sum(1), 1 - p)
    found = log_weighted_share_tail(shares, np.tile(weights, (4, 1)), 20)
    np.testing.assert_allclose(found, np.log(p), atol=0.1)


@given(st.lists(st.floats(1e-9, 0.99), min_size=1, max_size=6))
def test_the_combination_against_its_definition(p):
    weights = np.arange(1.0, len(p) + 1)
    expected = stats.cauchy.sf(np.average(stats.cauchy.isf(p), weights=weights))
    assert np.exp(log_cauchy_combination(np.log(p), weights)) == pytest.approx(expected, rel=1e-5)


def test_the_combination_of_tiny_p_values_is_their_harmonic_mean():
    found = log_cauchy_combination(np.array([-2000.0, -1.0, -9000.0]), np.array([1.0, 3.0, 0.0]))
    assert found == pytest.approx(-2000 + np.log(4))
