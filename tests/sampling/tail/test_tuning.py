import numpy as np
import optax
import pytest
from cases import GROUPS, orthogonal
from scipy import stats

import eaugjax as ea

pytestmark = pytest.mark.unoptimised

MODEL, CUT = ea.BlockLasso(orthogonal(12), GROUPS, 0.3), 0.3 * 3**0.5


def lopsided(fit):
    """Two distant regions: 5 standard errors up, or 5.2 down."""
    z = 12**0.5 * (fit.beta + CUT * fit.subgradient)[0]
    return abs(z + 0.1)


def test_a_tuned_mixture_keeps_both_regions():
    start = ea.Mixture([(0.25, ea.Gaussian(sigma=2.0))] * 4)
    tuned = ea.tune_proposal(
        MODEL, ea.Gaussian(), lopsided, 5.1, start, optimizer=optax.sgd(0.1, 0.8), num_draws=40_000
    )
    assert isinstance(tuned, ea.Mixture) and len(tuned.components) == 4
    found = ea.tail_probability(MODEL, ea.Gaussian(), lopsided, 5.1, proposal=tuned, num_draws=8000)
    assert found.reliable and found.effective_draws > 300
    assert abs(np.log(found.p_value / stats.norm.sf([5, 5.2]).sum())) < 4 * found.relative_error


def test_a_threshold_out_of_reach_is_an_error():
    with pytest.raises(ea.InputError, match="raise num_draws"):
        ea.tune_proposal(MODEL, ea.Gaussian(), lopsided, 500.0, ea.Gaussian(), num_draws=2000)


def test_many_components_do_not_shrink_onto_single_draws():
    """The event is a shell in six dimensions, which no narrow Gaussian suits."""

    def square(fit):
        return 12 * ((fit.beta + CUT * fit.subgradient)[:6] ** 2).sum()

    event = MODEL, ea.Gaussian(), square, 50.0
    start = ea.Mixture([(1 / 256, ea.Gaussian(sigma=2.0))] * 256)
    tuned = ea.tune_proposal(*event, start, num_draws=20_000)
    assert min(part.sigma for part in tuned.components) > 0.5
    found = ea.tail_probability(*event, proposal=tuned, num_draws=8000)
    assert found.reliable
    assert abs(np.log(found.p_value / stats.chi2.sf(50, 6))) < 4 * found.relative_error
