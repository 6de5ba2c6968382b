"""Targets and kernels for a law that is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import GROUPS, design, sparse_beta

import eaugjax as ea

pytestmark = pytest.mark.unoptimised

X = design(8)
Y = X @ sparse_beta()
FLAT = ea.BlockLasso(X, GROUPS, 0.3), Y
CURVED = ea.BlockLasso(X, GROUPS, 0.02), Y + np.sin(np.arange(8.0))


def law_at(moved):
    return ea.Gaussian(mean=moved[0] * Y, sigma=moved[1])


def last_estimate(kernel, steps):
    keys = jax.random.split(jax.random.key(0), steps)
    state = jax.lax.scan(lambda state, key: kernel.step(key, state), kernel.init(0), keys)[0]
    return kernel.to_estimate(state).beta


def test_chains_mapped_over_laws_are_those_run_one_by_one(x64):
    model, y = FLAT
    laws = np.column_stack([np.linspace(0.5, 1.5, 16), np.linspace(0.8, 1.2, 16)])

    def chain(moved):
        return last_estimate(ea.conditional_kernel(model, law_at(moved), y), 3)

    mapped = jax.jit(jax.vmap(chain))(laws)
    alone = jax.jit(last_estimate, static_argnums=1)
    kernels = [ea.conditional_kernel(model, law_at(moved), y) for moved in laws]
    np.testing.assert_allclose(mapped, [alone(kernel, 3) for kernel in kernels], atol=1e-3)
    assert np.ptp(mapped[:, 0]) > 0.1


def assert_gradient(function, step, tolerance):
    at = np.array([1.0, 1.0])
    both = jax.jit(jax.value_and_grad(function))
    differences = [(both(at + own)[0] - both(at - own)[0]) / (2 * step) for own in step * np.eye(2)]
    np.testing.assert_allclose(both(at)[1], differences, rtol=tolerance)
    assert np.abs(differences).min() > 1e-3


@pytest.mark.parametrize("walls", [True, False])
def test_a_targets_gradient_in_the_law_against_differences(x64, walls):
    model, y = FLAT
    position = 1.01 * ea.augmented_target(model, law_at([1, 1]), y, walls=walls).initial_position

    def log_density(moved):
        return ea.augmented_target(model, law_at(moved), y, walls=walls).log_density(position)

    assert_gradient(log_density, 1e-3, 2e-3)


@pytest.mark.parametrize(("model", "y"), [FLAT, CURVED], ids=["flat", "curved"])
def test_a_chains_gradient_in_the_law_against_differences(x64, model, y):
    def end(moved):
        law = ea.Gaussian(mean=moved[0] * Y + moved[1])
        return jnp.sum(last_estimate(ea.conditional_kernel(model, law, y, step_size=0.1), 1))

    assert_gradient(end, 1e-6, 1e-3)


def test_a_traced_model_is_refused():
    with pytest.raises(ea.InputError, match="The law may be traced"):
        jax.jit(lambda y: ea.augmented_target(FLAT[0], ea.Gaussian(), y))(Y)
