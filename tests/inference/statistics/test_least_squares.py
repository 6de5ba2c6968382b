import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.statistics.least_squares import LeastSquares, _null_space
from eaugjax.inference.statistics.spectrum import Spectrum


def projection(columns):
    basis = linalg.orth(columns, rcond=1e-8)
    return basis @ basis.T


@given(seed=st.integers(0, 10**6), size=st.integers(1, 15), dependent=st.integers(0, 10))
def test_own_directions_span_what_a_set_adds_to_the_other_columns(seed, size, dependent):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((30, 16))
    for _ in range(dependent):
        target, first, second = rng.choice(16, 3, replace=False)
        X[:, target] = X[:, first] + rng.integers(2) * X[:, second]
    X -= X.mean(0)
    spectrum = Spectrum.of(Predictors.read(X, range(16), None))
    own = spectrum.contrasts(LeastSquares(spectrum).own_directions(np.arange(size)))
    np.testing.assert_allclose(own.T @ own, projection(X) - projection(X[:, size:]), atol=1e-7)


def test_a_null_vector_that_is_spread_over_many_columns_survives_rounding():
    spread = np.full(100, 0.1)
    (found,) = _null_space(np.eye(100) - (1 - 1e-10) * np.outer(spread, spread))
    np.testing.assert_allclose(found / found[0], 1)
