import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import GROUPS, design, responses
from scipy.linalg import block_diag

import eaugjax as ea
from eaugjax.solver.implicit import differentiable, solve
from eaugjax.solver.model import kernel_inputs
from eaugjax.solver.plan import Plan

pytestmark = pytest.mark.unoptimised


def jacobian(X, groups, penalties, beta):
    """d beta / d y of the group Lasso, from the active groups' KKT equations written out."""
    active = np.unique(groups[beta != 0])
    columns = np.flatnonzero(np.isin(groups, active))
    bends = []
    for group in active:
        b = beta[groups == group]
        bends.append(
            penalties[group] * (np.eye(len(b)) - np.outer(b, b) / (b @ b)) / (b @ b) ** 0.5
        )
    found = np.zeros(X.shape[::-1])
    part = X[:, columns]
    found[columns] = np.linalg.solve(part.T @ part + len(X) * block_diag(*bends), part.T)
    return found


@pytest.mark.parametrize(
    "plan",
    [
        Plan(1, (0.05, 1), 64),
        Plan(4, (0.2, 1), 64, lanes=True),
        Plan(2, (1,), 64, accelerator=True),
    ],
)
def test_working_sets_give_the_jacobian_of_the_kkt_equations(plan):
    groups = np.repeat(np.arange(102), [2] * 100 + [30] * 2)
    X, rng = design(40, len(groups)), np.random.default_rng(0)
    Y = np.geomspace(0.8, 4, 7)[:, None] * responses(X, 7)
    model = ea.BlockLasso(X, groups, 0.25, tol=1e-5)
    problem, penalty = kernel_inputs(model)
    problem = dataclasses.replace(problem, plan=plan)
    moves, weights = rng.standard_normal(Y.shape), rng.standard_normal((7, len(groups)))
    if plan.accelerator:  # which moves rows of zeros behind the others
        moves[[0, 3]] = weights[[0, 1, 4]] = 0

    def beta(y):
        found = differentiable(problem, y, penalty, solve(problem, y, penalty, None))
        return found.coefficients[:, problem.order.slot]

    @jax.jit
    def both_modes(y, moves):
        return *jax.jvp(beta, (y,), (moves,)), jax.grad(lambda y: jnp.sum(weights * beta(y)))(y)

    betas, forward, reverse = (np.asarray(x, float) for x in both_modes(Y, moves))
    counts = [len(np.unique(groups[b != 0])) for b in betas]
    assert min(counts) <= 5 and max(counts) > 22  # so that each size of set is used
    for k, b in enumerate(betas):
        exact = jacobian(X, groups, 0.25 * model.weights, b)
        for found, wanted in [(forward[k], exact @ moves[k]), (reverse[k], weights[k] @ exact)]:
            np.testing.assert_allclose(found, wanted, atol=2e-3 * np.abs(wanted).max())


def test_second_derivatives_against_finite_differences(x64):
    X = design(8)
    model, y = ea.BlockLasso(X, GROUPS, 0.3, scaled=True, tol=1e-12), responses(X, 1)[0]
    gradient = jax.grad(lambda y: jnp.sin(model.solve(y).beta).sum())
    move = np.cos(np.arange(8.0))
    both = jax.jit(lambda y: jax.jvp(gradient, (y,), (move,)))
    numeric = (both(y + 1e-5 * move)[0] - both(y - 1e-5 * move)[0]) / 2e-5
    assert np.abs(numeric).max() > 0.01
    np.testing.assert_allclose(both(y)[1], numeric, atol=1e-5)


@pytest.mark.parametrize(("norm", "lam"), [(1, 0.015), (np.inf, 0.1)])
def test_polyhedral_norms_on_correlated_groups_against_least_squares_on_their_face(norm, lam):
    rng = np.random.default_rng(0)
    groups = np.arange(200) // 10
    X = 0.8**0.5 * rng.standard_normal((100, 20))[:, groups]
    X += 0.2**0.5 * rng.standard_normal(X.shape)
    Y, weights = X[:, :20] @ rng.standard_normal(20) + rng.standard_normal((4, 100)), X[0]
    model = ea.BlockLasso(X, groups, lam, norm=norm, weights=1.0)

    def total(Y):
        beta = model.solve(Y).beta
        return jnp.sum(beta @ weights), beta

    gradients, betas = jax.jit(jax.grad(total, has_aux=True))(Y)
    for gradient, b in zip(gradients, np.asarray(betas), strict=True):
        top = np.abs(b).reshape(20, 10).max(1)[groups]
        tied = (np.abs(b) == top) & (top > 0) & (norm > 1)
        free = b != 0 if norm == 1 else (top > 0) & ~tied
        together = [np.sign(b) * tied * (groups == group) for group in np.unique(groups[tied])]
        face = np.column_stack([*np.eye(200)[free], *together])
        exact = weights @ face @ np.linalg.pinv(X @ face)
        np.testing.assert_allclose(gradient, exact, atol=5e-3 * np.abs(exact).max())
