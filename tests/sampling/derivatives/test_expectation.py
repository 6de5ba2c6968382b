"""``expectation``: a table of functions by parameters, against quadrature and long runs."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import GROUPS, assert_within, design
from scipy import stats

import eaugjax as ea
from eaugjax.sampling.derivatives.decisions import decisions_of

# The mean of y[0], sigma, a mixture's share, lam, the first group's weight, and X[0, 0].
DESIGNS = {
    "orthogonal": (2 * np.eye(4), np.arange(4), np.array([1.0, 1.0, 0.7, 0.5, 1.0, 2.0])),
    "wide": (design(8), GROUPS, np.array([1.0, 1.0, 0.7, 0.4, 1.0, 2.0])),
}
KEYS = 24
OF_THE_FIT_ALONE = 7  # the first so many functions


def functions(xp, beta, active, y, residual, debiased, lam):
    """Each argument is of the first column or row. Some jumps coincide at the designs' lam."""
    values = [
        beta**2,
        xp.tanh(3 * beta),
        xp.abs(beta),
        active,
        beta != 0,
        xp.where(beta > 0.2, beta, 0),
        xp.floor(5 * beta),
        y**2,
        y > 1,
        residual**2,
        residual**2 + 2 * active,
        residual > 0.4,
        lam * xp.abs(beta),
        beta > lam / 2,
        debiased,
        debiased > 0.3,
    ]
    return xp.stack([1.0 * value for value in values])


def model_and_law(name, parameters):
    X, groups, _ = DESIGNS[name]
    mean, sigma, share, lam, weight, entry = parameters
    X = jnp.asarray(X).at[0, 0].set(entry)
    model = ea.BlockLasso(X, groups, lam, weights=jnp.ones(4).at[0].set(weight))
    shifted = ea.Gaussian(mean=mean * np.eye(len(X))[0], sigma=sigma)
    return model, ea.Mixture([(share, shifted), (1 - share, ea.Gaussian(sigma=0.6))])


def of_fit(model, fit):
    residual = fit.y[0] - model.X[0] @ fit.beta
    debiased = ea.debiased(model, fit, np.eye(len(fit.beta)))[0]
    return functions(jnp, fit.beta[0], fit.active[0], fit.y[0], residual, debiased, model.lam)


def means(name, parameters, key, count=None):
    model, law = model_and_law(name, parameters)
    return ea.expectation(model, law, lambda fit: of_fit(model, fit)[:count], key, 4000).value


def by_quadrature(parameters):
    mean, sigma, share, lam, weight, x = parameters
    y, step = np.linspace(-8, 9, 1_000_001, retstep=True)
    density = share * stats.norm.pdf(y, mean, sigma) + (1 - share) * stats.norm.pdf(y, 0, 0.6)
    beta = np.sign(y) * np.maximum(np.abs(x * y) - 4 * lam * weight, 0) / x**2
    residual = y - x * beta
    return (
        functions(np, beta, beta != 0, y, residual, beta + x * residual / 4, lam) @ density * step
    )


@jax.jit
def long_run(parameters, key):
    model, law = model_and_law("wide", parameters)
    return jax.vmap(functools.partial(of_fit, model))(ea.sample(model, law, key, 4000).fit).mean(0)


@functools.cache
def truth(name):
    """The first derivatives and the second in lam, each with its error."""
    at = DESIGNS[name][2]
    if name == "orthogonal":
        runs, steps = lambda x: by_quadrature(x)[None], 0.01 * at
    else:
        runs, steps = lambda x: np.array([long_run(x, 100 + k) for k in range(30)]), 0.06 * at
    ends = np.array([[runs(at + side * step) for step in np.diag(steps)] for side in (1, -1)])
    first = np.moveaxis(ends[0] - ends[1], 0, -1) / (2 * steps[None, None])
    second = (ends[0, 3] + ends[1, 3] - 2 * runs(at)) / steps[3] ** 2
    if name == "orthogonal":  # the errors of the grid
        return (first[0], step_error(steps)[None]), (second[0], step_error(steps[3] ** 2))
    return tuple((x.mean(0), stats.sem(x)) for x in (first, second))


def step_error(steps):
    return 2e-6 / np.asarray(steps)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("name", DESIGNS)
def test_first_derivatives(name, mode):
    slopes = jax.jit(mode(functools.partial(means, name)))
    found = np.array([slopes(DESIGNS[name][2], key) for key in range(KEYS)])
    expected, its_error = truth(name)[0]
    assert_within(found.mean(0), np.hypot(stats.sem(found), its_error), expected)
    assert stats.sem(found).max() < 0.04


@pytest.mark.parametrize("name", DESIGNS)
def test_second_derivatives_in_lam_are_right_or_nan(name):
    at = DESIGNS[name][2]

    def of_the_fit_alone(lam, key):
        model, law = model_and_law(name, [*at[:3], lam, *at[4:]])

        def function(fit):
            return functions(jnp, fit.beta[0], fit.active[0], 0, 0, 0, 1)[:OF_THE_FIT_ALONE]

        return ea.expectation(model, law, function, key, 2000).value

    curvature = jax.jit(jax.jacfwd(jax.jacrev(of_the_fit_alone)))
    found = np.array([curvature(at[3], key) for key in range(KEYS)])
    expected, its_error = (np.broadcast_to(x, 16)[:OF_THE_FIT_ALONE] for x in truth(name)[1])
    assert_within(found.mean(0), np.hypot(stats.sem(found), its_error), expected)
    of_all = jax.jacfwd(jax.jacfwd(lambda lam: means(name, [*at[:3], lam, *at[4:]], 0)))
    assert np.isnan(jax.jit(of_all)(at[3])).all()


def lasso(lam=0.5, **options):
    """With lam = 0.5, the first coefficient is half of y[0], shrunk by 0.5."""
    return ea.BlockLasso(2 * np.eye(4), range(4), lam, **options)


def assert_slope(mean, at, expected, most_error):
    """``mean`` is a function of a parameter and a key."""
    slope = jax.jit(jax.jacfwd(mean))
    found = np.array([slope(at, key) for key in range(KEYS)])
    assert_within(found.mean(0), stats.sem(found), expected)
    assert np.max(stats.sem(found)) < most_error


@pytest.mark.unoptimised
def test_the_value_and_its_error_have_the_shape_of_the_function():
    def function(fit):
        return {"active": fit.active, "first": fit.y[0]}

    found = ea.expectation(lasso(), ea.Gaussian(sigma=2.0), function, 0, 2500)
    assert_within(
        found.value["active"], found.standard_error["active"], [2 * stats.norm.sf(0.5)] * 4
    )
    y = ea.sample(lasso(), ea.Gaussian(sigma=2.0), 0, 2500).y[:, 0]
    assert found.value["first"] == pytest.approx(float(y.mean()), abs=1e-5)
    assert found.standard_error["first"] == pytest.approx(stats.sem(y), rel=1e-4)


@pytest.mark.unoptimised
def test_a_smooth_function_has_the_gradient_of_the_paths():
    def both(lam):
        found = ea.expectation(lasso(lam), ea.Laplace(), lambda fit: fit.beta @ fit.beta, 0, 500)
        squares = jnp.sum(ea.sample(lasso(lam), ea.Laplace(), 0, 500).fit.beta ** 2, axis=1)
        return jnp.stack(found), jnp.stack([squares.mean(), squares.std(ddof=1) / 500**0.5])

    np.testing.assert_allclose(*jax.jit(jax.jacrev(both))(0.5), rtol=1e-3)


def test_every_kind_of_decision_moves_with_what_the_function_closes_over():
    """Each entry is the chance that y[0] exceeds c, or has that chance's derivative."""

    def mean(c, key):
        def function(fit):
            x = fit.y[0] - c
            pair = jnp.stack([0, x])
            in_a_loop = jax.lax.scan(lambda _, one: (None, one > 0), None, pair)[1][1]
            values = [
                (jnp.sign(x) + 1) / 2,
                jnp.ceil(jnp.tanh(x) / 2),
                (1 + jnp.tanh(x) / 2).astype(int),
                jnp.argmax(pair),
                jnp.argmin(-pair),
                jnp.argsort(pair)[1],
                jax.lax.top_k(pair, 1)[1][0],
                jnp.searchsorted(jnp.array([c, 99.0]), fit.y[0]),
                jax.lax.cond(x > -9, lambda: x > 0, lambda: False),
                in_a_loop,
                jnp.tanh(x) / 2 - jnp.tanh(x) / 2 % 1,
                jnp.maximum(x, 0).astype(bool),
                (x > 0) & (2 * x >= 0),
                x + 50 * (x > 0) > 25,
            ]
            return jnp.stack([1.0 * value for value in values])

        return ea.expectation(lasso(), ea.Gaussian(), function, key, 2000).value

    assert_slope(mean, 0.3, -stats.norm.pdf(0.3), 0.01)


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    "decide",
    [
        jnp.sign,
        jnp.floor,
        lambda x: x.astype(int),
        lambda x: x.astype(bool),
        lambda x: x % 1,
        lambda x: jnp.arctan2(x, -1.0),
        jnp.argmax,
        jnp.argmin,
        jnp.argsort,
        lambda x: jax.lax.top_k(x, 1)[1],
        lambda x: jnp.searchsorted(x, 0.5),
        jax.checkpoint(lambda x: x > 0),
    ],
)
def test_a_state_changes_only_where_its_margins_rise(decide):
    """On a line of points, the function jumps only where a state changes."""
    points = np.linspace(-2.0, 2.0, 401)[:, None] * np.array([[1, -0.5]]) + np.array([[0.003, 0.4]])
    made = jax.vmap(lambda x: decisions_of(decide, x))(jnp.asarray(points))
    values = np.reshape(jax.vmap(decide)(jnp.asarray(points)) * 1.0, (len(points), -1))
    signs = np.sign(np.diff(made.states, axis=0))
    changes = signs.any(1)
    assert changes.any() and np.abs(np.diff(values, axis=0))[~changes].max() < 0.02
    first = np.where(signs != 0, made.order[1:], np.inf).min(1, keepdims=True)
    rises = np.sum(signs * (made.order[1:] == first) * np.diff(made.margins, axis=0), axis=1)
    assert (rises[changes] > 0).all() and rises.max() < 0.05


def test_a_thin_slab_and_a_group_that_enters_whole():
    def mean(moved, key):
        half_width, lam = moved
        model = ea.BlockLasso(2 * np.eye(4), [0, 0, 0, 1], lam, weights=1.0)

        def function(fit):
            return jnp.stack([jnp.abs(fit.y[3] - 0.5) < half_width, (fit.beta[:3] != 0).any()])

        return ea.expectation(model, ea.Gaussian(), function, key, 4000).value

    expected = np.diag([stats.norm.pdf([0.48, 0.52]).sum(), -2 * stats.chi.pdf(1, 3)])
    assert_slope(mean, jnp.array([0.02, 0.5]), expected, 0.05)


def test_an_event_of_a_scaled_model():
    def chance(lam):
        return 2 * stats.t.sf(lam * (15 / (1 - lam**2)) ** 0.5, 15)

    def mean(lam, key):
        model = ea.BlockLasso(4 * np.eye(16, 1), [0], lam, scaled=True)
        return ea.expectation(model, ea.Gaussian(), lambda fit: fit.active[0], key, 2000).value

    assert_slope(mean, 0.25, (chance(0.2501) - chance(0.2499)) / 2e-4, 0.04)


class Uniform(ea.Law):
    """Its density jumps, which the weights would miss."""

    def noise_from_normal(self, z):
        return 4 * jax.scipy.special.ndtr(z[0]) - 2


class Logistic(ea.Law):
    """It is not made from normals."""

    def sample_noise(self, key, n):
        return jax.random.logistic(key, (n,))

    def noise_log_density(self, noise):
        return jax.scipy.stats.logistic.logpdf(noise).sum()


KERNEL = ea.KernelDensity(None, np.linspace(-2, 2, 60) ** 3 / 4)


@pytest.mark.parametrize(
    ("law", "density"),
    [
        (Uniform(), 0.25),
        (Logistic(), stats.logistic.pdf(1)),
        (KERNEL, stats.norm.pdf(1, KERNEL.points, KERNEL.bandwidth).mean()),
    ],
    ids=["uniform", "logistic", "kernel"],
)
def test_a_selection_under_other_laws(law, density):
    def mean(moved, key):
        shifted = eqx.tree_at(lambda x: x.mean, law, moved[0], is_leaf=lambda x: x is None)
        return ea.expectation(lasso(moved[1]), shifted, lambda f: f.beta[0] > 0, key, 2000).value

    assert_slope(mean, jnp.array([0.0, 0.5]), [density, -2 * density], 0.02)


@pytest.mark.unoptimised
def test_hidden_decisions_get_the_weights_or_nan():
    def mean(moved, key):
        def function(fit):
            return jax.lax.while_loop(lambda k: (k < 1) & (fit.beta[0] > cut), lambda k: k + 1, 0)

        lam, cut = moved
        return ea.expectation(lasso(lam), ea.Gaussian(), function, key, 2000).value

    assert_slope(lambda lam, key: mean((lam, 0.0), key), 0.5, -2 * stats.norm.pdf(1), 0.02)
    assert np.isnan(jax.jit(jax.grad(lambda cut: mean((0.5, cut), 0)))(0.1))


class Contaminated(ea.Law):
    rate: jax.Array
    normals_per_row = 2

    def noise_from_normal(self, z):
        return jnp.where(jax.scipy.special.ndtr(z[1]) < self.rate, 3, 1) * z[0]


@pytest.mark.unoptimised
def test_what_cannot_be_had_is_nan():
    def mean(law=None, model=None):
        return ea.expectation(model or lasso(), law or ea.Gaussian(), square, 0, 100).value

    def square(fit):
        return fit.beta[0] ** 2

    def in_a_loop(sigma):
        return jax.lax.scan(lambda _, x: (None, mean(ea.Gaussian(sigma=x))), None, sigma[None])[1][
            0
        ]

    assert np.isnan(jax.jit(jax.grad(lambda rate: mean(Contaminated(rate))))(0.1))
    assert np.isnan(jax.jit(jax.grad(jax.grad(in_a_loop)))(1.0))
    assert np.isnan(jax.jit(lambda lam: mean(model=lasso(lam)))(-0.5))
    assert np.isnan(mean(model=ea.BlockLasso(design(8), GROUPS, 0.01, max_steps=2)))


def test_bad_arguments_are_named():
    with pytest.raises(ea.InputError, match="static argument"):
        jax.jit(lambda count: ea.expectation(lasso(), ea.Gaussian(), abs, 0, count))(10)
    with pytest.raises(ea.InputError, match="must be a function"):
        ea.expectation(lasso(), ea.Gaussian(), "beta", 0, 10)
    with pytest.raises(ea.InputError, match="from 2"):
        ea.expectation(lasso(), ea.Gaussian(), abs, 0, 1)
