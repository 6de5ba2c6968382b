import dataclasses

import cvxpy as cp
import jax
import numpy as np
import pytest
from cases import GROUPS, NORMS, design, kkt_residual, orthogonal, responses
from hypothesis import given
from hypothesis import strategies as st

import eaugjax as ea
from eaugjax.solver.layout import arrange
from eaugjax.solver.model import kernel_inputs
from eaugjax.solver.plan import Plan
from eaugjax.solver.rounds import solve_batch
from eaugjax.solver.sweeps import INNER_STEPS, MOST_SWEEPS, find_runs, suits_sweeps


def convex_solver(X, y, lam, norm, scaled=False):
    b, n = cp.Variable(X.shape[1]), len(y)
    loss = cp.norm(y - X @ b) / n**0.5 if scaled else cp.sum_squares(y - X @ b) / (2 * n)
    penalty = sum(cp.norm(b[np.flatnonzero(j == GROUPS)], norm) for j in range(4))
    cp.Problem(cp.Minimize(loss + lam * 3**0.5 * penalty)).solve("CLARABEL")
    return b.value


@pytest.mark.parametrize("n", [8, 30])
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.unoptimised
def test_against_cvxpy(norm, n):
    X = design(n)
    Y = responses(X, 4)
    fit = ea.BlockLasso(X, GROUPS, 0.15, norm=norm).solve(Y)
    assert fit.converged.all() and fit.beta.dtype == np.float32
    for y, beta in zip(Y, fit.beta, strict=True):
        np.testing.assert_allclose(beta, convex_solver(X, y, 0.15, norm), atol=1e-3)


@pytest.mark.parametrize("n", [8, 30])
@pytest.mark.unoptimised
def test_scaled_against_cvxpy(n):
    X = design(n)
    Y = responses(X, 4)
    fit = ea.BlockLasso(X, GROUPS, 0.3, scaled=True).solve(Y)
    for y, beta, sigma in zip(Y, fit.beta, fit.sigma, strict=True):
        np.testing.assert_allclose(beta, convex_solver(X, y, 0.3, 2, scaled=True), atol=1e-3)
        assert sigma == pytest.approx(np.sqrt(np.mean((y - X @ np.asarray(beta)) ** 2)), rel=1e-4)


def test_against_block_soft_thresholding():
    X = orthogonal(12)
    Y = responses(X, 4)
    fit = ea.BlockLasso(X, GROUPS, 0.25, dtype="float64").solve(Y)
    blocks = (Y @ X / 12).reshape(4, 3, 4)
    shrink = np.maximum(1 - 0.25 * 3**0.5 / np.linalg.norm(blocks, axis=1, keepdims=True), 0)
    np.testing.assert_allclose(fit.beta, (blocks * shrink).reshape(4, 12), atol=1e-9)
    assert (fit.active == (shrink[:, 0] > 0)).all()
    assert isinstance(fit.beta, np.ndarray) and not jax.config.jax_enable_x64


@given(seed=st.integers(0, 10**6), lam=st.floats(0.02, 2), spread=st.sampled_from([0, 1, 4]))
def test_kkt_holds_on_awkward_designs(seed, lam, spread):
    rng = np.random.default_rng(seed)
    X = design(8, seed=seed)
    Y = responses(X, 4, seed)
    X[:, 1], X[:, 2], X[:, 6] = X[:, 0], 0, 1
    X *= 10.0 ** -rng.uniform(0, 2 * spread, 4)[GROUPS]
    labels = [("a", 1.5, None.__class__, (1, 2))[g] for g in GROUPS]
    weights = rng.uniform(0.5, 2, 4)
    fit = ea.BlockLasso(X, labels, lam, weights=weights).solve(Y)
    for y, beta, reported in zip(Y, fit.beta, fit.kkt_residual, strict=True):
        found = kkt_residual(X, labels, lam * weights, y, beta)
        assert found <= 1.1e-4 and found == pytest.approx(float(reported), abs=3e-5)


@pytest.mark.unoptimised
def test_every_plan_gives_the_same_answer():
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(121), [60] + [2, 3] * 60))
    X = design(25, len(groups))
    Y = responses(X, 37)
    model = ea.BlockLasso(X, groups, 0.2)
    problem, penalty = kernel_inputs(model)
    start = np.zeros((1, problem.layout.width), np.float32)
    for plan in [Plan(16, (1,), 64, lanes=True), *(Plan(k, (0.1, 0.4, 1), 64) for k in (1, 4))]:
        variant = dataclasses.replace(problem, plan=plan)
        found = jax.jit(solve_batch)(variant, Y.astype(np.float32), penalty[None], start)
        for y, beta in zip(Y, np.asarray(found.coefficients)[:, problem.order.slot], strict=True):
            assert kkt_residual(X, groups, 0.2 * model.weights, y, beta) <= 1e-4


@pytest.mark.parametrize(("norm", "scaled"), [(2, True), (1, False), (np.inf, False)])
@pytest.mark.unoptimised
def test_sweeps_alone_agree_with_fista(norm, scaled):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(104), [2, 3] * 50 + [35] * 4 * (norm == 2) + [3] * 4 * (norm != 2))
    X = rng.standard_normal((120, len(groups))) + rng.standard_normal((120, 1)) / 8
    X = (X + np.roll(X, 1, 1) + np.roll(X, 5, 1)) / 3
    X[:, :2] = 0
    Y = (X[:, ::90].sum(1) / 4 + rng.standard_normal((20, 120))).astype(np.float32)
    model = ea.BlockLasso(X, groups, 0.07, norm=norm, scaled=scaled)
    problem, penalty = kernel_inputs(model)
    swept = dataclasses.replace(
        problem,
        plan=Plan(16, (1,), 64, run_width=30),
        runs=find_runs(problem.columns, 120 * problem.curvature, problem.layout, 30),
        swept=np.True_,
        max_steps=np.int32(MOST_SWEEPS * INNER_STEPS),  # so FISTA cannot take over
    )
    start = np.zeros((1, problem.layout.width), np.float32)
    with jax.numpy_rank_promotion("raise"):
        found = jax.jit(solve_batch)(swept, Y, penalty[None], start)
    assert (found.kkt_residual <= 1e-4).all()
    betas = np.asarray(found.coefficients)[:, problem.order.slot]
    if norm != 2:
        np.testing.assert_allclose(betas @ X.T, model.solve(Y).beta @ X.T, atol=1e-3)
        return
    assert len(swept.runs) == 2
    for y, beta, sigma in zip(Y, betas, np.asarray(found.sigma), strict=True):
        assert kkt_residual(X, groups, 0.07 * sigma * model.weights, y, beta) <= 1e-4


@pytest.mark.parametrize("common", [0, 2])
def test_a_design_with_a_strong_common_factor_is_not_swept(common):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 1200)) + common * rng.standard_normal((1000, 1))
    problem = ea.BlockLasso(X, np.arange(1200) // 5, 0.2).problem
    assert problem.runs and problem.swept == (not common)
    parts = problem.columns, 1000 * problem.curvature, problem.layout
    assert jax.jit(suits_sweeps, static_argnums=2)(*parts) == problem.swept


def test_runs_are_the_same_for_a_traced_design():
    X, members = design(8), [np.flatnonzero(j == GROUPS) for j in range(4)]
    problem = ea.BlockLasso(X, GROUPS, 0.2).problem
    parts = problem.columns, 8 * problem.curvature
    (runs,) = find_runs(*parts, problem.layout, 6)
    (traced,) = jax.jit(find_runs, static_argnums=(2, 3))(*parts, problem.layout, 6)
    np.testing.assert_allclose(traced.grams, runs.grams, atol=1e-4)
    np.testing.assert_allclose(traced.coupling, runs.coupling, atol=1e-5)
    first, second = (X[:, m] / np.linalg.norm(X[:, m], 2) for m in members[:2])
    assert 1 <= runs.coupling[0, 0, 0, 1] / np.linalg.norm(first.T @ second, 2) <= 1.15


@given(sizes=st.lists(st.sampled_from([1, 2, 3, 7, 20, 900]), min_size=1, max_size=200))
def test_padding_never_multiplies_the_cost(sizes):
    layout, order = arrange(np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]))
    assert layout.width <= 1.5 * sum(sizes) + 150
    values = np.arange(1.0, sum(sizes) + 1)
    assert (order.pack(values)[order.slot] == values).all()


@pytest.mark.unoptimised
def test_under_jit_and_vmap():
    X = design(8)
    Y, lams = responses(X, 4), np.array([0.1, 0.2, 0.4, 0.8], np.float32)
    mapped = jax.jit(jax.vmap(lambda y, lam: ea.BlockLasso(X, GROUPS, lam).solve(y)))(Y, lams)
    for k, lam in enumerate(lams):
        model = ea.BlockLasso(X, GROUPS, lam)
        np.testing.assert_allclose(mapped.beta[k], model.solve(Y).beta[k], atol=5e-4)
    passed = jax.jit(lambda model, y: model.solve(y))(model, Y)
    np.testing.assert_allclose(passed.beta, model.solve(Y).beta, atol=1e-6)


def test_failures_are_solved_again_then_counted():
    X = design(8)
    Y = responses(X, 4)
    assert ea.BlockLasso(X, GROUPS, 0.15, tol=1e-8).solve(Y).converged.all()
    with pytest.warns(ea.EaugjaxWarning, match="4 of 4 solves did not converge"):
        fit = ea.BlockLasso(X, GROUPS, 0.01, max_steps=1).solve(Y)
    assert not fit.converged.any() and np.isfinite(fit.beta).all()
    for y, beta, reported in zip(Y, fit.beta, fit.kkt_residual, strict=True):
        assert kkt_residual(X, GROUPS, [0.01 * 3**0.5] * 4, y, beta) == pytest.approx(
            float(reported), 1e-2
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": np.where(np.eye(8, 12, 3), np.nan, 1)}, r"X\[0, 3\]"),
        ({"X": np.ones(12)}, "X must have 2 dimensions"),
        ({"groups": [0] * 11}, "11 labels"),
        ({"groups": [0] * 11 + [np.nan]}, r"groups\[11\] is missing"),
        ({"groups": {"a": range(7), "b": range(6, 12)}}, "Column 6 is in two groups"),
        ({"groups": {"a": range(11)}}, "leaves out the column.* 11"),
        ({"groups": {"a": range(13)}}, "column 12"),
        ({"lam": 0}, "lam must be positive"),
        ({"lam": np.inf}, "lam must be finite"),
        ({"norm": 0.5}, "norm must be"),
        ({"weights": [1, 0, 1, 1]}, "covariates"),
        ({"weights": [1, 1]}, "2 entries"),
        ({"weights": {0: 1}}, "same labels"),
        ({"dtype": "float16"}, "dtype"),
        ({"y": np.ones(7)}, r"y must have shape \(8,\)"),
        ({"y": np.full(8, np.inf)}, r"y\[0\]"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"X": design(8), "groups": GROUPS, "lam": 0.1, "y": np.ones(8), **change}
    y = arguments.pop("y")
    with pytest.raises(ea.InputError, match=message):
        ea.BlockLasso(**arguments).solve(y)
