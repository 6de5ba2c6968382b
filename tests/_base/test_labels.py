"""What carries labels or codes is never taken by position, or as a number, against their sense."""

import jax
import numpy as np
import pandas as pd
import pytest
from cases import GROUPS, tall

import eaugjax as ea

pytestmark = pytest.mark.unoptimised

IDS, NAMES = np.arange(1001, 1041), list("abcdefghijkl")
X = pd.DataFrame(tall()[0], IDS.astype(str), NAMES)
Y = pd.Series(tall()[1], IDS)
BETA = pd.Series(np.eye(12)[0], NAMES)
MODEL = ea.BlockLasso(X, GROUPS, 0.3)

BY_ROWS = {
    "solve": MODEL.solve,
    "a batch": lambda y: MODEL.solve(y.to_frame().T),
    "target": lambda y: ea.augmented_target(MODEL, ea.Gaussian(), y),
    "null test": lambda y: ea.complete_null_test(MODEL, y, sigma=1.0),
    "mean": lambda y: ea.sample(MODEL, ea.Gaussian(mean=y), 0, 2),
    "residuals": lambda y: ea.bootstrap(MODEL, ea.Wild(0.0, y), 2),
    "response": lambda y: ea.group_test(X, y, GROUPS),
    "covariates": lambda y: ea.group_test(X, Y, GROUPS, covariates=y),
    "subjects": lambda y: ea.group_test(X, Y, GROUPS, subjects=y > 3),
    "kinship": lambda y: ea.group_test(X, Y, GROUPS, kinship=pd.DataFrame(np.eye(40), y.index)),
}
BY_COLUMNS = {
    "beta": lambda b: ea.sample(MODEL, ea.Gaussian(b), 0, 2),
    "a mixture's beta": lambda b: ea.bootstrap(MODEL, ea.Mixture([(1.0, ea.Laplace(b))]), 2),
    "density": lambda b: ea.log_density(MODEL, ea.Gaussian(), b, b),
    "theta": lambda b: ea.group_test(
        X, Y, GROUPS, theta=pd.DataFrame(np.eye(12), b.index, b.index)
    ),
}


@pytest.mark.parametrize("name", BY_ROWS | BY_COLUMNS)
def test_other_labels_are_refused(name):
    call, values = (BY_ROWS[name], Y) if name in BY_ROWS else (BY_COLUMNS[name], BETA)
    with pytest.raises(ea.InputError, match="in different orders"):
        call(values[::-1])
    with pytest.raises(ea.InputError, match=r"label their .* differently"):
        call(values.rename(lambda label: f"other {label}"))


def test_the_same_labels_and_plain_numbering_are_taken():
    expected = MODEL.solve(Y.to_numpy()).beta
    for y in (Y, Y.reset_index(drop=True)):
        np.testing.assert_array_equal(MODEL.solve(y).beta, expected)
    plain = ea.sample(MODEL, ea.Gaussian(BETA.to_numpy()), 0, 2).y
    np.testing.assert_array_equal(ea.sample(MODEL, ea.Gaussian(BETA), 0, 2).y, plain)


def test_weights_and_groups_of_other_labels_are_refused():
    with pytest.raises(ea.InputError, match="same labels"):
        ea.BlockLasso(X, GROUPS, 0.3, weights=pd.Series(1.0, list("wxyz")))
    with pytest.raises(ea.InputError, match="label their columns differently"):
        ea.BlockLasso(X, pd.Series(GROUPS, [*NAMES[1:], "z"]), 0.3)


def test_a_category_is_no_number():
    table = X.assign(a=pd.Categorical(np.arange(40) % 3))
    for call in (ea.group_test, lambda X, y, groups: ea.BlockLasso(X, groups, 0.3)):
        with pytest.raises(ea.InputError, match="'a' of X are categories"):
            call(table, Y, GROUPS)


@pytest.mark.parametrize("rows", [40, 100_000])
@pytest.mark.parametrize("code", [-1, -9, -127])
def test_a_code_for_a_missing_call_is_no_count(code, rows):
    calls = np.random.default_rng(0).integers(3, size=(rows, 12), dtype=np.int8)
    calls[7, 5] = code
    with pytest.raises(ea.InputError, match=f"Column 5 .* also {code},"):
        ea.group_test(calls, np.arange(rows), GROUPS)


def test_genotypes_about_zero_are_counts():
    calls = np.random.default_rng(0).integers(3, size=(40, 12))
    found, expected = (ea.group_test(x, Y, GROUPS).to_frame() for x in (calls - 1, calls))
    np.testing.assert_allclose(found["p_value"], expected["p_value"])


def test_an_infinite_weight_is_a_group_left_out():
    def solve(weights):
        return ea.BlockLasso(X, GROUPS, 0.1, weights=weights).solve(Y.to_numpy() - 3)

    kept = GROUPS != 0
    expected = np.zeros(12)
    less = ea.BlockLasso(X.loc[:, kept], GROUPS[kept], 0.1, weights=1.0)
    expected[kept] = less.solve(Y - 3).beta
    for call in (solve, jax.jit(solve)):
        fit = call(np.array([np.inf, 1, 1, 1]))
        np.testing.assert_allclose(fit.beta, expected, atol=1e-4)
        assert fit.converged


@pytest.mark.parametrize("seed", [-3, 3, jax.random.key(3), jax.random.key(3, impl="rbg")])
def test_a_seed_gives_the_same_draws_under_jit(seed):
    def draw(key):
        return ea.sample(MODEL, ea.Gaussian(), key, 2).y

    np.testing.assert_allclose(jax.jit(draw)(seed), draw(seed), atol=1e-6)
