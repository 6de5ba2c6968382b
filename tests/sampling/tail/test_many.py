"""Unions of regions, and many tails at once. bench/tails/unions.py has the full study."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import eaugjax as ea

# The noise is sqrt(24) times the estimate, plus 1 for a single column or for the length of a group.
MODEL = ea.BlockLasso(24**0.5 * np.eye(24), [*range(12), 12, 12, *[13] * 10], 24**-0.5, weights=1.0)
LAW = ea.Gaussian()
CHANCE = stats.norm.sf(6)


def assert_near(tail, truth):
    assert tail.reliable and abs(np.log(tail.p_value / truth)) < 4 * tail.relative_error


def four_regions(fit):
    """Two sides of one column, another column, and a ball, with shares of 1, 2, 1 and 4."""
    bounds = stats.norm.isf(CHANCE * np.array([1, 2, 1])), stats.chi2.isf(4 * CHANCE, 10) ** 0.5
    parts = jnp.array([fit.beta[0], -fit.beta[0], fit.beta[5], fit.block_norms[13]])
    return jnp.max(24**0.5 * parts / (np.append(*bounds) - 1))


@pytest.mark.parametrize("seed", range(4))
def test_thin_regions_beside_a_wide_one_are_not_lost(seed):
    assert_near(ea.tail_probability(MODEL, LAW, four_regions, 1.0, seed=seed), 8 * CHANCE)


def noise(fit):
    return 24**0.5 * fit.beta[:4] + 1


def test_many_statistics_and_thresholds():
    thresholds = np.array([1.5, 2.0, 5.0, 7.0])
    tails = ea.tail_probabilities(MODEL, LAW, noise, thresholds)
    for tail, threshold in zip(tails, thresholds, strict=True):
        assert_near(tail, stats.norm.sf(threshold))
        assert tail.threshold == threshold
    assert tails[0].num_solves == tails[1].num_solves  # which they share
    assert len(ea.tail_probabilities(MODEL, LAW, noise, 1.5)) == 4
    with pytest.raises(ea.InputError, match="4 entries, but there are 2"):
        ea.tail_probabilities(MODEL, LAW, noise, [1, 2])


def test_a_batch_of_complete_null_tests():
    Y = 1.3 * np.random.default_rng(0).standard_normal((3, 24))
    for many, y in zip(ea.complete_null_test(MODEL, Y, sigma=1), Y, strict=True):
        alone = ea.complete_null_test(MODEL, y, sigma=1, seed=1)
        assert many.threshold == pytest.approx(alone.threshold, rel=1e-3)
        error = np.hypot(many.relative_error, alone.relative_error)
        assert abs(np.log(many.p_value / alone.p_value)) <= 4 * error


def ball(fit):
    return 24**0.5 * fit.block_norms[13] + 1


def test_nearby_thresholds_of_a_curve_share_their_draws():
    truths = np.geomspace(1e-1, 1e-20, 200)
    thresholds = stats.chi.isf(truths, 10)
    tails = ea.tail_probabilities(MODEL, LAW, ball, thresholds)
    for tail, truth in zip(tails, truths, strict=True):
        assert_near(tail, truth)
    assert len({tail.log_weights.tobytes() for tail in tails}) < 50


def test_the_regions_of_a_union_serve_its_whole_curve():
    def either(fit):
        return jnp.maximum(ball(fit), noise(fit)[0] + 2.5)

    levels = np.linspace(6, 10, 8)
    beyond = stats.norm.sf(levels - 2.5)
    truths = beyond + (1 - beyond) * stats.chi.sf(levels, 10)
    tails = ea.tail_probabilities(MODEL, LAW, either, levels)
    for tail, truth in zip(tails, truths, strict=True):
        assert_near(tail, truth)


def first_noise(fit):
    return noise(fit)[0]


@pytest.mark.parametrize("seed", range(6))
def test_a_half_space_gets_its_draws_on_its_own_side(seed):
    (tail,) = ea.tail_probabilities(MODEL, LAW, first_noise, 9.0, seed=seed)
    assert_near(tail, stats.norm.sf(9))
    assert tail.method == "importance sampling"


@pytest.mark.parametrize(
    ("slope", "thresholds"),
    [(2, [8.0, 9.0, 10.0, 16.0]), (16, [8.0, 14.0, 15.0]), (16, [5.0, 8.1, 14.0, 15.0])],
    ids=["the lower half", "the lowest", "one above a common one"],
)
def test_a_curve_keeps_a_region_that_matters_only_at_some_thresholds(slope, thresholds):
    def either(fit):
        steep = jnp.where(fit.beta[0] > 0, (noise(fit)[0] - 4) / slope + 8, 0)
        return jnp.maximum(ball(fit), steep)

    levels = np.array(thresholds)
    beyond = stats.norm.sf(np.maximum(slope * (levels - 8) + 4, 1))
    truths = beyond + (1 - beyond) * stats.chi.sf(levels, 10)
    for tail, truth in zip(ea.tail_probabilities(MODEL, LAW, either, levels), truths, strict=True):
        assert_near(tail, truth)


@pytest.mark.parametrize(("column", "side"), [(1, 1), (0, -1)], ids=["aside", "opposite"])
def test_the_curve_of_a_union_keeps_a_region_that_ends_below_its_top(column, side):
    def any_of_three(fit):
        capped = jnp.minimum(side * 24**0.5 * fit.beta[column] + 4, 9)
        return jnp.maximum(jnp.maximum(ball(fit), noise(fit)[0] + 2.5), capped)

    levels = np.array([7.0, 8.0, 8.5, 10.0])
    capped = np.where(levels <= 9, stats.norm.sf(levels - 3), 0)
    truths = stats.chi.sf(levels, 10) + stats.norm.sf(levels - 2.5) + capped
    tails = ea.tail_probabilities(MODEL, LAW, any_of_three, levels)
    for tail, truth in zip(tails, truths, strict=True):
        assert_near(tail, truth)
