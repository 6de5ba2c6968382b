import numpy as np
import pytest
from cases import wide
from hypothesis import given
from hypothesis import strategies as st

from eaugjax.inference.fit.linear import NormalModel
from eaugjax.inference.fit.search import LIBERAL, Effects, Search
from eaugjax.inference.predictors import Predictors
from eaugjax.inference.spectrum import Spectrum


def test_it_tells_an_effect_in_one_column_from_a_spread_one():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((150, 200))
    predictors = Predictors.read(X, np.arange(200) // 5, None)
    y = predictors.response(X[:, 7] + 0.4 * X[:, 50:55].sum(1) + rng.standard_normal(150))[0]
    found = Search(Spectrum.of(predictors), y).establish(Effects.none(predictors.pieces, 200))
    assert list(np.flatnonzero(found.single)) == [7] and list(np.flatnonzero(found.spread)) == [10]


@given(seed=st.integers(0, 1000), barred=st.integers(0, 58))
def test_a_null_model_against_dense_matrices(seed, barred):
    X, y, groups = wide(seed)
    predictors = Predictors.read(X, groups, None)
    spectrum, y = Spectrum.of(predictors), predictors.response(y)[0]
    columns = np.array([barred, barred + 1])
    effects = Search(spectrum, y).run(Effects.none(predictors.pieces, 60).without(columns), LIBERAL)
    assert not effects.touch(columns)

    Z = predictors.columns
    used, variances = effects.variances()
    V = np.eye(40) + effects.background * 39 / 60 * Z.T @ Z + Z[used].T * variances @ Z[used]
    null = NormalModel(spectrum, y).null(effects)
    directions = null.directions(columns)
    assert null.sigma**2 == pytest.approx(y @ np.linalg.solve(V, y) / 39)
    scores = null.sigma * directions @ null.residual
    np.testing.assert_allclose(scores, Z[columns] @ np.linalg.solve(V, y), atol=1e-6)
    np.testing.assert_allclose(
        directions @ directions.T, Z[columns] @ np.linalg.solve(V, Z[columns].T)
    )
