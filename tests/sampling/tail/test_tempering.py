import math

import numpy as np
import pytest
from cases import orthogonal
from scipy import stats

import eaugjax as ea
from eaugjax.sampling.tail import parts


def largest(fit):
    return fit.block_norms.max()


def check(groups, threshold, **options):
    """The largest block norm of an orthogonal design, against a union of chi-squared tails."""
    n = 3 * groups
    model = ea.BlockLasso(orthogonal(n), np.arange(n) // 3, 6 / n**0.5, weights=1.0)
    found = ea.tail_probability(model, ea.Gaussian(), largest, threshold, **options)
    truth = math.log(groups) + stats.chi2.logsf((6 + n**0.5 * threshold) ** 2, 3)
    assert found.reliable
    assert abs(found.log10_p * math.log(10) - truth) < 4 * found.relative_error
    return found


@pytest.mark.parametrize("threshold", [0.4, 1e-3], ids=["far", "flat up to the threshold"])
def test_many_runs_show_no_bias(threshold, monkeypatch):
    monkeypatch.setattr(parts, "_as_union", lambda *_: None)  # which would take this event
    assert check(8, threshold, relative_error=0.05).method == "tempering"


def test_each_of_a_few_regions_gets_all_its_directions():
    assert check(4, 0.5, relative_error=0.04).method == "importance sampling"
