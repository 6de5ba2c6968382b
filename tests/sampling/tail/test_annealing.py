import json
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from cases import orthogonal
from scipy import stats

import eaugjax as ea


def largest(fit):
    return fit.block_norms.max()


class LargestOver(eqx.Module):
    bounds: np.ndarray

    def __call__(self, fit):
        noise = len(self.bounds) ** 0.5 * fit.beta + 6 * fit.subgradient
        return (abs(noise) / self.bounds).max()


def check(groups, threshold, size=3, **options):
    """The largest block norm of an orthogonal design, against a union of chi-squared tails."""
    n = size * groups
    model = ea.BlockLasso(orthogonal(n), np.arange(n) // size, 6 / n**0.5, weights=1.0)
    found = ea.tail_probability(model, ea.Gaussian(), largest, threshold, **options)
    truth = math.log(groups) + stats.chi2.logsf((6 + n**0.5 * threshold) ** 2, size)
    assert found.reliable
    assert abs(found.log10_p * math.log(10) - truth) < 4 * found.relative_error
    return found


@pytest.mark.parametrize("threshold", [0.4, 1e-3], ids=["far", "flat up to the threshold"])
def test_more_regions_than_a_proposal_holds_are_annealed(threshold):
    assert check(24, threshold, size=1).method == "annealing"


@pytest.mark.parametrize("seed", range(4))
def test_one_large_region_among_many_negligible_ones_is_not_lost(seed):
    shares = np.exp(6 * np.random.default_rng(24).standard_normal(24))
    bounds = stats.norm.isf(1e-12 * shares / shares.sum() / 2)
    model = ea.BlockLasso(orthogonal(24), np.arange(24), 6 / 24**0.5, weights=1.0)
    found = ea.tail_probability(model, ea.Gaussian(), LargestOver(bounds), 1.0, seed=seed)
    assert found.reliable and abs(math.log(found.p_value / 1e-12)) < 4 * found.relative_error


@pytest.mark.parametrize("seed", range(3))
def test_a_union_of_many_regions_loses_none(seed):
    assert check(15, 1e-3, size=2, relative_error=0.06, seed=seed).num_solves < 300_000


def sum_tails(groups, thresholds, step=2e-3):
    """Of the sum of independent ``(chi_3 - 2)+``, by convolution on a grid."""
    grid = np.arange(0, 24, step)
    one = -np.diff(stats.chi.sf(grid + step / 2 + 2, 3), prepend=1.0)
    total = one
    for _ in range(groups - 1):
        total = np.convolve(total, one)[: len(grid)]
    return [total[grid > threshold].sum() for threshold in thresholds]


def test_runs_climb_through_all_thresholds_of_a_curve():
    model = ea.BlockLasso(orthogonal(60), np.arange(60) // 3, 2 / 60**0.5, weights=1.0)
    levels = np.arange(7.0, 15.0)
    responses = np.outer(levels + 2, model.X[:, 0] / 60**0.5)
    tails = ea.complete_null_test(model, responses, sigma=1.0)
    for tail, truth in zip(tails, sum_tails(20, levels), strict=True):
        assert tail.reliable
        assert abs(math.log(tail.p_value / truth)) < 4 * tail.relative_error
    assert len({tail.num_solves for tail in tails if tail.method == "annealing"}) == 1
    assert {tail.method for tail in tails[2:]} == {"annealing"}


def test_each_of_a_few_regions_gets_all_its_directions():
    assert check(4, 0.5, relative_error=0.04).method == "importance sampling"


def test_a_search_that_keeps_finding_poor_regions_is_not_trusted(reference):
    """The draws of the regions that it has found look even, and hold 40% of this event."""
    saved = json.loads((reference / "tail_independent.json").read_text())
    model = ea.BlockLasso(saved["X"], np.arange(100) // 10, saved["lam"], weights=1.0)

    def sum_of_norms(fit):
        return jnp.linalg.norm(fit.beta.reshape(-1, 10), axis=1).sum()

    found = ea.tail_probability(model, ea.Gaussian(), sum_of_norms, saved["threshold"])
    error = math.hypot(found.relative_error / math.log(10), saved["log10_standard_error"])
    assert found.reliable and abs(found.log10_p - saved["log10_p"]) < 4 * error
