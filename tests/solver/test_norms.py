import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eaugjax._base.precision import precision
from eaugjax.solver.norms import block_norm

pytestmark = pytest.mark.unoptimised

POWERS = [1, 1.05, 1.5, 2, 3, 20, math.inf]


def conjugate(power):
    return math.inf if power == 1 else 1 if power == math.inf else power / (power - 1)


@jax.jit
def prox_and_distance(norm, v, t):
    b = norm.prox(v, t)
    return b, norm.distance(b, (v - b) / t)


@pytest.mark.parametrize("power", POWERS)
@given(seed=st.integers(0, 10**6), scale=st.sampled_from([0.01, 0.3, 1, 2, 30]))
def test_prox_against_moreau(power, seed, scale):
    """v - prox(v) lies in the dual ball and attains Hoelder's inequality."""
    rng = np.random.default_rng(seed)
    v = rng.standard_normal((5, 40)) * (rng.random((5, 40)) < 0.8)
    t = scale * rng.uniform(0.5, 1.5, (1, 40))
    with precision(np.float64):
        b, distance = map(np.asarray, prox_and_distance(block_norm(power), v, t))
    s = (v - b) / t
    assert (np.linalg.norm(s, conjugate(power), axis=0) <= 1 + 1e-9).all()
    np.testing.assert_allclose((s * b).sum(0), np.linalg.norm(b, power, axis=0), atol=1e-9)
    assert distance.max() < 1e-9


@pytest.mark.parametrize("power", [1, 1.5, 2, 3, math.inf])
def test_prox_derivative_against_finite_differences(power, x64):
    rng = np.random.default_rng(0)
    v, dv = rng.standard_normal((2, 5, 40))
    v[4], dv[4], v[:, 0] = 0, 0, 0
    t, dt = rng.uniform(0.2, 3, (2, 1, 40))
    prox = jax.jit(block_norm(power).prox)
    numeric = (prox(v + 1e-6 * dv, t + 1e-6 * dt) - prox(v - 1e-6 * dv, t - 1e-6 * dt)) / 2e-6
    np.testing.assert_allclose(jax.jvp(prox, (v, t), (dv, dt))[1], numeric, atol=1e-6)


def test_distance_to_a_face_against_hand_calculation():
    b, s = np.array([[2.0], [-2], [1]]), np.array([[0.9], [-0.3], [0.2]])
    assert block_norm(math.inf).distance(b, s)[0, 0] == pytest.approx(0.06**0.5, rel=1e-5)
