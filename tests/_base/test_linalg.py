import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import GROUPS, design
from jax.test_util import check_grads

import eaugjax as ea
from eaugjax._base.linalg import _qr_by_products, inverse, log_det

pytestmark = pytest.mark.unoptimised


@pytest.mark.parametrize("size", [1, 3])
def test_derivatives_against_finite_differences(size, x64):
    matrices = np.random.default_rng(0).standard_normal((2, size, size)) + 3 * np.eye(size)[None]
    np.testing.assert_allclose(inverse(matrices[0]), np.linalg.inv(matrices[0]))
    check_grads(jax.jit(jax.vmap(lambda x: inverse(x) * log_det(x))), (matrices,), order=2)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="it reads the calls to LAPACK")
def test_no_factorisation_is_batched_on_a_cpu():
    model, points = ea.BlockLasso(design(8), GROUPS, 0.3), np.zeros((5, 12), np.float32)
    slope = jax.value_and_grad(lambda b, s: ea.log_density(model, ea.Gaussian(), b, s))
    text = jax.jit(jax.vmap(slope)).lower(points, points).as_text()
    calls = re.findall(r"custom_call @lapack.*", text)
    assert calls and not any("tensor<5x" in call for call in calls)


def test_higher_derivatives_survive_a_loop():
    matrices = np.random.default_rng(0).standard_normal((2, 3, 3)) + 3 * np.eye(3)

    def total(shift, invert, log_det):
        def one(matrix):
            moved = matrix + shift * jnp.eye(3)
            return jnp.exp(log_det(moved)) * invert(moved)[0, 0]

        return jax.lax.map(one, jnp.asarray(matrices)).sum() ** 2

    third = jax.jacfwd(jax.grad(jax.grad(total)))
    expected = third(0.1, jnp.linalg.inv, lambda x: jnp.linalg.slogdet(x)[1])
    np.testing.assert_allclose(third(0.1, inverse, log_det), expected, rtol=1e-3)


@pytest.mark.parametrize("shape", [(9, 9), (20, 6), (4, 7), (3, 1)])
def test_an_accelerators_qr_against_lapack(shape, x64):
    matrices = np.random.default_rng(0).standard_normal((2, *shape))
    matrices[1, :, shape[1] // 2 :] = 0
    found = jax.jit(jax.vmap(_qr_by_products))(matrices)
    for ours, theirs in zip(found, np.linalg.qr(matrices), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
