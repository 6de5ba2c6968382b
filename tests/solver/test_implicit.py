import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import GROUPS, NORMS, design, responses

import eaugjax as ea


@pytest.mark.parametrize(
    ("norm", "n", "scaled"), [(norm, 8, False) for norm in NORMS] + [(2, 30, True)]
)
def test_against_finite_differences(norm, n, scaled, x64):
    X, rng = design(n), np.random.default_rng(2)
    point = np.concatenate([responses(X, 1)[0], [0.3], rng.uniform(0.8, 1.2, 3), [6.0]])

    def outputs(x):
        options = {"norm": norm, "weights": x[n + 1 :], "scaled": scaled, "tol": 1e-12}
        fit = ea.BlockLasso(X, GROUPS, x[n], **options).solve(x[:n])
        return jnp.concatenate([fit.beta, fit.subgradient, fit.sigma[None] if scaled else x[:1]])

    shifts = 1e-6 * np.eye(len(point))
    left = rng.standard_normal(25)

    @jax.jit
    def both_modes(points):
        values, forward = jax.vmap(lambda x, v: jax.jvp(outputs, (x,), (v,)))(
            points, np.tile(shifts * 1e6, (2, 1))
        )
        return values, forward, jax.vmap(jax.grad(lambda x: left @ outputs(x)))(points)[0]

    values, forward, reverse = both_modes(np.concatenate([point + shifts, point - shifts]))
    numeric = (values[: len(point)] - values[len(point) :]) / 2e-6
    assert (values[0, :12] == 0).any() and (values[0, :12] != 0).any()
    np.testing.assert_allclose(
        (forward[: len(point)] + forward[len(point) :]) / 2, numeric, atol=2e-5
    )
    np.testing.assert_allclose(reverse, numeric @ left, atol=2e-4)


def test_gradient_is_zero_when_nothing_is_active():
    X = design(8)
    gradient = jax.grad(lambda y: ea.BlockLasso(X, GROUPS, 0.1).solve(y).beta.sum())(jnp.zeros(8))
    assert (gradient == 0).all()
