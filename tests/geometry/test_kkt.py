import numpy as np
import pytest
from cases import GROUPS, NORMS, design, responses, sparse_beta

import eaugjax as ea

pytestmark = pytest.mark.unoptimised


@pytest.mark.parametrize("n", [8, 30])
@pytest.mark.parametrize("norm", NORMS)
def test_h_inverts_the_solver(norm, n):
    X, beta0 = design(n), sparse_beta()
    Y, model = responses(X, 4), ea.BlockLasso(X, GROUPS, 0.15, norm=norm)
    fit, noise = model.solve(Y), Y - X @ beta0
    found = ea.kkt_map(model, fit.beta, fit.subgradient, beta0)
    np.testing.assert_allclose(found, noise @ X / n, atol=1e-5)
    found = ea.recover_noise(model, fit.beta, fit.subgradient, beta0)
    np.testing.assert_allclose(found, noise @ X @ np.linalg.pinv(X), atol=1e-4)


def test_basis_and_jacobian_against_the_papers_formulas():
    X = design(8)
    model = ea.BlockLasso(X, GROUPS, 0.4, dtype="float64")
    fit = model.solve(responses(X, 4))
    b, s, active = fit.beta[0], fit.subgradient[0], np.flatnonzero(fit.active[0])
    assert 0 < len(active) < 4
    normals = np.array([s * (j == GROUPS) for j in active])
    constraints = np.concatenate([normals, np.linalg.svd(X)[2][8:]])
    free = np.arange(8 - len(active))
    T = np.linalg.inv(np.concatenate([np.eye(12)[free], constraints]))[:, : len(free)]
    np.testing.assert_allclose(ea.tangent_basis(model, b, s, free=free), T, atol=1e-6)
    default = ea.tangent_basis(model, b, s)
    assert np.abs(constraints @ default).max() < 1e-7
    assert np.linalg.matrix_rank(default) == len(free)

    gram, r = X.T @ X / 8, np.linalg.norm(b.reshape(3, 4), axis=0)[GROUPS]
    M = np.hstack([gram @ normals.T, (gram * r + 0.4 * 3**0.5 * np.eye(12)) @ T])
    expected = np.linalg.slogdet(8**0.5 * np.linalg.pinv(X.T) @ M)[1]
    assert ea.log_jacobian(model, b, s, free=free) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ea.InputError, match="free coordinate"):
        ea.log_jacobian(model, b, s, free=[0])


def test_a_copied_group_is_not_unique():
    X = design(8)
    Y = responses(X, 4)
    model = ea.BlockLasso(X, GROUPS, 0.15)
    fit = model.solve(Y)
    assert ea.is_unique(model, fit.beta, fit.subgradient).all()
    X[:, GROUPS == 1] = X[:, GROUPS == 0]
    model = ea.BlockLasso(X, GROUPS, 0.15)
    fit = model.solve(Y + X[:, 0])
    assert not ea.is_unique(model, fit.beta, fit.subgradient).any()
    with pytest.raises(ea.InputError, match="not unique"):
        ea.log_density(model, ea.Gaussian(), fit.beta, fit.subgradient)
