import jax
import numpy as np
import pytest
from cases import EXAMPLE_GROUPS, EXAMPLE_PROBABILITIES, EXAMPLE_X, GROUPS, design, sparse_beta

import eaugjax as ea


def test_against_example_1():
    model = ea.BlockLasso(EXAMPLE_X, EXAMPLE_GROUPS, 0.6, weights=1.0)
    draws = ea.bootstrap(model, ea.Gaussian(), 200_000, keep="active")
    assert draws.beta is None
    shares, p = np.bincount(draws.active @ [1, 2]) / 200_000, EXAMPLE_PROBABILITIES
    assert (np.abs(shares - p) < 4 * np.sqrt(p * (1 - p) / 200_000)).all()


def test_a_draw_depends_on_seed_and_index_alone():
    model, law = ea.BlockLasso(design(8), GROUPS, 0.15), ea.Gaussian(sparse_beta())
    long = ea.bootstrap(model, law, 5000, seed=3)
    np.testing.assert_array_equal(ea.bootstrap(model, law, 7, seed=3).beta, long.beta[:7])
    same = ea.bootstrap(model, law, 5000, seed=jax.random.key(3), keep=lambda fit: fit.beta[0])
    np.testing.assert_array_equal(same, long.beta[:, 0])
    assert not np.array_equal(ea.bootstrap(model, law, 7, seed=4).beta, long.beta[:7])
    assert long.converged.all() and len(np.unique(long.subgradient, axis=0)) == 5000


def test_unconverged_draws_are_kept_and_counted():
    model = ea.BlockLasso(design(8), GROUPS, 0.01, max_steps=1)
    with pytest.warns(ea.EaugjaxWarning, match="of 20 solves did not converge"):
        draws = ea.bootstrap(model, ea.Gaussian(), 20)
    assert draws.beta.shape == (20, 12) and not draws.converged.all()


def test_a_job_that_cannot_fit_is_refused_at_once():
    model = ea.BlockLasso(design(8, 3000), np.arange(3000) // 10, 0.5)
    with pytest.raises(ea.InputError, match=r"GB of memory.*keep="):
        ea.bootstrap(model, ea.Gaussian(), 2e9)
