import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from eaugjax.inference.statistics.multiplicity import family_wise, step_down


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


@given(st.lists(st.floats(1e-30, 1), min_size=1, max_size=8))
def test_step_down_against_the_closure_of_bonferroni_tests(p):
    subsets = [s for k in range(1, len(p) + 1) for s in itertools.combinations(range(len(p)), k)]
    closed = [
        max(min(len(s) * min(p[j] for j in s), 1) for s in subsets if i in s) for i in range(len(p))
    ]
    np.testing.assert_allclose(np.exp(step_down(np.log(p))), closed, rtol=1e-9)
