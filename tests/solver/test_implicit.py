import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import GROUPS, NORMS, design, responses
from hypothesis import assume, given
from hypothesis import strategies as st

import eaugjax as ea
from eaugjax._base.precision import precision, to_host

pytestmark = pytest.mark.unoptimised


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


@functools.cache
def kinked(norm, n, scaled):
    """A statistic with a kink at each inactive group, and both its derivatives, in X too."""
    model = ea.BlockLasso(design(n), GROUPS, 0.1, norm=norm, scaled=scaled, tol=1e-12)

    def statistics(point):
        X, y, lam = point
        fit = eqx.tree_at(lambda m: (m.X, m.lam), model, (X, lam)).solve(y)
        plain = jnp.linalg.norm(fit.beta.reshape(3, 4), axis=0).sum()  # its gradient is NaN at 0
        return jnp.stack([fit.block_norms.sum(), plain]) + fit.subgradient[1], fit.active

    @jax.jit
    def derivatives(point, move):
        values, forward, active = jax.jvp(statistics, (point,), (move,), has_aux=True)
        gradients = jax.grad(lambda point: statistics(point)[0].sum())(point)
        reverse = sum(jnp.sum(g * m) for g, m in zip(gradients, move, strict=True))
        return values, forward[0], reverse, active

    return derivatives


@pytest.mark.parametrize(
    ("norm", "n", "scaled"),
    [(1, 30, True), (2, 8, True), (2, 30, False), (3, 30, True), (math.inf, 8, True)],
)
@given(seed=st.integers(0, 10**6))
def test_statistics_with_a_kink_against_finite_differences(norm, n, scaled, seed):
    rng = np.random.default_rng(seed)
    X, lam = design(n), rng.uniform(0.25, 0.4) * 3 ** (0.5 - 1 / norm)
    point = X, responses(X, 1, seed)[0], np.asarray(lam)
    move = tuple(rng.standard_normal(np.shape(x)) for x in point)
    with precision(np.float64):
        derivatives = kinked(norm, n, scaled)
        shifted = [
            tuple(x + h * m for x, m in zip(point, move, strict=True)) for h in (0, 1e-6, -1e-6)
        ]
        here, above, below = (to_host(derivatives(x, move)) for x in shifted)
    assume(not here[3].all() and (above[3] == below[3]).all())
    numeric = (above[0] - below[0]) / 2e-6
    np.testing.assert_allclose(here[1:3], [numeric[0], numeric.sum()], rtol=1e-4, atol=1e-4)


def test_what_is_not_a_derivative_is_nan():
    X = design(8)
    model, y = ea.BlockLasso(X, GROUPS, 0.3), responses(X, 1)[0]
    fit = model.solve(y)
    pull_back = jax.jit(lambda ct: jax.vjp(lambda y: model.solve(y).beta, y)[1](ct)[0])
    on_active = np.asarray(fit.active)[GROUPS]
    assert np.isnan(pull_back(np.where(on_active, np.nan, 1).astype(np.float32))).all()
    np.testing.assert_allclose(
        pull_back(np.where(on_active, 1, np.nan).astype(np.float32)),
        pull_back(np.ones(12, np.float32)),
    )
    # With two copies of a group, a coefficient has no derivative, and the linear solve no answer.
    X[:, 1::4] = X[:, ::4]
    copied = ea.BlockLasso(X, GROUPS, 0.3)
    assert np.isnan(jax.jit(jax.grad(lambda y: copied.solve(y).beta[0]))(y)).all()


def test_a_model_whose_leaves_were_replaced_is_right_or_refuses():
    model, X, y = ea.BlockLasso(design(8), GROUPS, 0.3), design(8, seed=1), np.sin(np.arange(8.0))
    replaced = eqx.tree_at(lambda m: m.X, model, X)
    np.testing.assert_allclose(replaced.solve(y).beta, ea.BlockLasso(X, GROUPS, 0.3).solve(y).beta)
    for where, value in [
        (lambda m: m.X, X[:, :9]),
        (lambda m: m.lam, -1),
        (lambda m: m.weights, [1]),
    ]:
        with pytest.raises(ea.InputError):
            eqx.tree_at(where, model, value).solve(y)
