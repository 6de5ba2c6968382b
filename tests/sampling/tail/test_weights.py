import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eaugjax.sampling.tail.weights import pareto_shape


def shape_of(log_weights):
    return pareto_shape(np.sort(log_weights)[-1024:], len(log_weights))


@given(seed=st.integers(0, 10**6), k=st.floats(0.1, 1.5))
def test_the_shape_of_pareto_weights_is_found(seed, k):
    found = shape_of(k * np.random.default_rng(seed).exponential(size=100_000) - 700)
    assert found == pytest.approx(k, abs=4 * (1 + k) / 948**0.5)


@pytest.mark.parametrize("shift", [2, 5, 20])
def test_a_normal_tail_drawn_from_its_threshold_has_bounded_weights(shift):
    assert shape_of(-shift * np.abs(np.random.default_rng(0).standard_normal(4000))) < 0


def test_equal_or_few_weights_have_no_tail():
    assert shape_of(np.zeros(5000)) == shape_of(np.arange(30.0)) == shape_of(np.zeros(0)) == -np.inf
