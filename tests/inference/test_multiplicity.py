import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from eaugjax.inference.multiplicity import family_wise


@given(seed=st.integers(0, 10**6), copies=st.integers(1, 3))
def test_against_sidak_for_independent_sets_and_their_copies(seed, copies):
    rng = np.random.default_rng(seed)
    degrees, p = rng.integers(1, 9, 6), rng.uniform(0.003, 0.2, 6)
    draws = np.tile(np.sqrt(rng.chisquare(degrees, (10_000, 6))), copies)
    found = family_wise(
        np.log(np.tile(p, copies)), np.tile(stats.chi.isf(p, degrees), copies), draws
    )
    # The common scale is approximate, so it shares the error rate out a little unevenly.
    np.testing.assert_allclose(found[:6], np.log(1 - (1 - p) ** 6), atol=0.5)
    assert (found[:6] >= np.log(p)).all()
