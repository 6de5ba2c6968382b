import numpy as np
import pytest
from scipy import stats

from eaugjax.sampling.tail.rays import Rays

BASIS = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 3)))[0]
KINDS = {
    "whole": (Rays(None, ratio=False), stats.chi(20).logsf),
    "within": (Rays(BASIS, ratio=False), stats.chi(3).logsf),
    "ratio": (Rays(BASIS, ratio=True), lambda s: stats.f(3, 17).logsf(s**2 * 17 / 3)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_depths_are_the_tails_of_chi_and_f(kind):
    rays, log_tail = KINDS[kind]
    typical = rays.typical(20, factor=9)
    positions = typical * np.array([0.2, 0.5, 1, 2])
    table = rays.depths(20, typical)
    np.testing.assert_allclose(table.at(positions), -log_tail(positions), atol=1e-3)
    np.testing.assert_allclose(table.position(table.at(positions)), positions, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_ray_with_an_exponential_depth_is_standard_normal(kind):
    rays = KINDS[kind][0]
    rng = np.random.default_rng(1)
    positions = rays.depths(20, rays.typical(20, 1)).position(rng.exponential(size=20_000))
    z = rays.point(rng.standard_normal((20_000, 20)), positions)
    for values, count in [(z, 20), (z @ BASIS, 3), (z[:, :5], 5)]:
        assert stats.kstest(np.sum(values**2, axis=1), stats.chi2(count).cdf).pvalue > 1e-3


def test_one_direction_far_out_keeps_the_mass_near_zero():
    rays = Rays(np.eye(4, 1), ratio=True)
    assert rays.depths(4, 200.0).at(200.0) == pytest.approx(
        -stats.f(1, 3).logsf(3 * 200**2), abs=1e-3
    )
