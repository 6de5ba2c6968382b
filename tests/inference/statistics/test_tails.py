import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from eaugjax.inference.statistics.tails import (
    KNOWN_SCALE,
    log_cauchy_combination,
    log_cauchy_combinations,
    log_p_against_rivals,
    log_share_tail,
)


def test_shares_far_below_the_smallest_float():
    # With 2 of d degrees of freedom the tail is (1 - share)^((d - 2) / 2).
    shares = np.array([0.1, 0.5, 0.9, 0.999])
    np.testing.assert_allclose(log_share_tail(shares, 2, 2002), 1000 * np.log1p(-shares), rtol=1e-9)
    found = log_share_tail(np.array([36, 256, 1600]) / KNOWN_SCALE, 5, KNOWN_SCALE) / np.log(10)
    np.testing.assert_allclose(found, [-6.022, -52.547, -343.204], atol=1e-3)


@given(seed=st.integers(0, 1000), count=st.integers(1, 6), distance=st.floats(0.5, 4))
def test_no_mixture_of_likelihood_ratios_passes_its_bound(seed, count, distance):
    rng = np.random.default_rng(seed)
    means = distance * rng.standard_normal((count, 3)) / 3**0.5
    ratios = np.exp(rng.standard_normal((20_000, 3)) @ means.T - np.sum(means**2, 1) / 2)
    for level in (0.05, 0.01):
        bound = stats.norm.isf(level) ** 2 / 2
        assert log_p_against_rivals(bound, KNOWN_SCALE) == pytest.approx(np.log(level))
        assert np.sum(np.log(ratios.mean(1)) >= bound) <= stats.binom.isf(1e-5, 20_000, level)


def test_one_likelihood_ratio_attains_the_bound():
    # At a distance of 3, the ratio exceeds exp(4.5) just when the normal exceeds 3.
    assert log_p_against_rivals(4.5, KNOWN_SCALE) == pytest.approx(stats.norm.logsf(3))


@given(st.lists(st.floats(1e-9, 0.99), min_size=1, max_size=6))
def test_the_combination_against_its_definition(p):
    runs = [p, [0.3], p[::2]]
    expected = [stats.cauchy.sf(np.mean(stats.cauchy.isf(own))) for own in runs]
    found = log_cauchy_combinations(np.log(np.concatenate(runs)), np.array(list(map(len, runs))))
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-5)


def test_the_combination_of_tiny_p_values_is_their_harmonic_mean():
    found = log_cauchy_combination(np.array([-2000.0, -1.0, -1.0, -1.0, 0.0]))
    assert found == pytest.approx(-2000 + np.log(4))


def test_a_bayes_factor_gets_students_tail_or_markovs_bound():
    log_factors = np.array([-1.0, 3.0, 8.0, 100.0])
    expected = [0, *stats.t.logsf([6**0.5, 4], 70), -100]
    np.testing.assert_allclose([log_p_against_rivals(own, 70) for own in log_factors], expected)
