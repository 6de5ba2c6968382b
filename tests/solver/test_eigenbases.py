import dataclasses

import jax
import numpy as np
import pytest
from cases import kkt_residual, orthogonal
from hypothesis import given
from hypothesis import strategies as st

import eaugjax as ea
from eaugjax.solver.eigenbases import find_eigenbases, rotate, weighted_prox
from eaugjax.solver.model import kernel_inputs
from eaugjax.solver.plan import choose_plan
from eaugjax.solver.rounds import solve_batch

GROUPS = np.repeat(np.arange(120), [5, 4] * 60)


@pytest.fixture(autouse=True, scope="module")
def the_plan_of_a_cpu():
    """No other rotates the groups."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "eaugjax.solver.problem.choose_plan",
            lambda rows, layout, _, n: choose_plan(rows, layout, "cpu", n),
        )
        yield


def correlated(seed, common=0.8):
    rng = np.random.default_rng(seed)
    shared = rng.standard_normal((64, 120))[:, GROUPS]
    X = common**0.5 * shared + (1 - common) ** 0.5 * rng.standard_normal(shared.shape)
    return X, X[:, :9] @ rng.standard_normal(9) + rng.standard_normal((8, 64))


@given(seed=st.integers(0, 10**6), common=st.sampled_from([0, 0.8, 0.9999]))
def test_kkt_holds_on_awkward_groups(seed, common):
    X, Y = correlated(seed, common)
    X[:, 1], X[:, 2], X[:, 9:14] = X[:, 0], 0, 0
    X[:, 5] *= 30
    model = ea.BlockLasso(X, GROUPS, 0.2, scaled=True)
    assert model.problem.eigenbases is not None
    fit = model.solve(Y)
    assert (fit.beta[:, 2] == 0).all()
    for y, beta, sigma in zip(Y, fit.beta, np.asarray(fit.sigma), strict=True):
        assert kkt_residual(X, GROUPS, 0.2 * sigma * model.weights, y, beta) <= 1.1e-4


@pytest.mark.unoptimised
def test_correlated_columns_take_fewer_steps_and_a_warm_start_takes_none():
    X, Y = correlated(0)
    problem, penalty = kernel_inputs(ea.BlockLasso(X, GROUPS, 0.15))
    solve, rows = jax.jit(solve_batch), (Y.astype(np.float32), penalty[None])
    cold = np.zeros((8, problem.layout.width), np.float32)
    rotated = solve(problem, *rows, cold)
    plain = solve(dataclasses.replace(problem, eigenbases=None), *rows, cold)
    np.testing.assert_allclose(rotated.coefficients, plain.coefficients, atol=1e-3)
    assert (rotated.work < plain.work).all()
    assert (solve(problem, *rows, rotated.coefficients).work == problem.layout.width).all()


@pytest.mark.parametrize("size", [3, 40])
def test_a_rotation_keeps_the_fitted_values_and_turns_back(size):
    rng = np.random.default_rng(size)
    problem = ea.BlockLasso(rng.standard_normal((50, 240)), np.arange(240) // size, 0.2).problem
    bases = find_eigenbases(np.asarray(problem.columns), problem.layout)
    b = rng.standard_normal((2, problem.layout.width)) * np.asarray(problem.columns).any(1)
    turned = rotate(bases, problem.layout, b)
    np.testing.assert_allclose(np.asarray(turned) @ bases.columns, b @ problem.columns, atol=1e-3)
    np.testing.assert_allclose(rotate(bases, problem.layout, turned, back=True), b, atol=1e-4)


def test_draws_that_float32_cannot_resolve_are_handed_over_after_few_steps():
    problem, penalty = kernel_inputs(ea.BlockLasso(orthogonal(12), np.arange(12) // 3, 0.3))
    y = 1e5 * np.random.default_rng(0).standard_normal((64, 12), np.float32)
    found = jax.jit(solve_batch)(problem, y, penalty[None], np.zeros((1, 12), np.float32))
    assert (found.kkt_residual > problem.tolerance).all()
    steps = found.work.mean() / (2 * problem.layout.width)
    assert steps < problem.max_steps / 20


def test_the_weighted_step_is_exact_at_the_minimum():
    d, b = np.array([[0.1], [0.5], [2.0]]), np.array([[3.0], [-1.0], [0.2]])
    np.testing.assert_allclose(weighted_prox(b, 0.7 * b / np.linalg.norm(b), d, 0.7), b, rtol=1e-5)
    assert (weighted_prox(0 * b, b, d, 1.01 * np.linalg.norm(b)) == 0).all()


def test_a_traced_design_has_the_same_curvatures():
    problem = ea.BlockLasso(correlated(0)[0], GROUPS, 0.2).problem
    traced = jax.jit(find_eigenbases, static_argnums=1)(problem.columns, problem.layout)
    np.testing.assert_allclose(traced.curvature, problem.eigenbases.curvature, rtol=1e-3)
