import math

import jax
import numpy as np
import pytest
from cases import EXAMPLE_GROUPS, EXAMPLE_X, GROUPS, NORMS, design, orthogonal, sparse_beta
from scipy import integrate, stats

import eaugjax as ea
from eaugjax._base.precision import precision
from eaugjax.sampling.mcmc import kernels
from eaugjax.sampling.mcmc.diagnostics import mixing


def features(beta, subgradient, quartiles):
    """Means, second moments, signs and quartiles, with a margin for pinned coordinates."""
    both = np.concatenate([beta, subgradient], axis=-1)
    above = [subgradient > cut + 1e-3 for cut in quartiles]
    return np.concatenate([both, both**2, beta > 1e-3, *above], axis=-1)


def agrees_sharply(chains, beta, subgradient):
    """Assert that the laws agree, and say whether the errors are small enough to show it."""
    quartiles = np.quantile(subgradient, [0.25, 0.75], axis=0)
    mine = features(chains.beta, chains.subgradient, quartiles)
    theirs = features(beta, subgradient, quartiles)
    spread = np.maximum(theirs.std(0), mine.std((0, 1)))
    batches = mine.reshape(40, -1, mine.shape[-1]).mean(1)
    error = np.sqrt(batches.var(0, ddof=1) / 40 + spread**2 / len(theirs))
    assert (np.abs(batches.mean(0) - theirs.mean(0)) <= 5 * error + 1e-3).all()
    return (error <= 0.1 * spread + 1e-3).all()


def check_against_rejection(model, law, wanted, kernel="gradient", draws=8000):
    boot = ea.bootstrap(model, law, 40_000, seed=1)
    inside = (boot.active == np.array(wanted, bool)).all(1)
    assert inside.sum() > 500
    y = ea.recover_noise(model, boot.beta[inside][0], boot.subgradient[inside][0])
    # One long stay in a rare sign can blunt a short run, and paths differ between processors.
    for count in (draws, 3 * draws):
        chains = ea.sample_conditional(model, law, y, count, kernel=kernel, warmup=200)
        assert chains.beta.shape == (4, count // 4, model.X.shape[1]) and chains.mixed
        if sharp := agrees_sharply(chains, boot.beta[inside], boot.subgradient[inside]):
            break
    assert sharp
    again = ea.recover_noise(model, chains.beta[0, ::100], chains.subgradient[0, ::100])
    fit = ea.BlockLasso(
        model.X, model.partition.codes, model.lam, norm=model.norm, weights=model.weights
    ).solve(again[:4])
    assert (np.asarray(fit.active) == np.array(wanted, bool)).all()
    return chains


@pytest.mark.parametrize("norm", NORMS)
def test_every_norm_against_rejection(norm):
    lam = 0.3 * 3 ** (0.5 - 1 / norm)
    model = ea.BlockLasso(design(8), GROUPS, lam, norm=norm)
    chains = check_against_rejection(model, ea.Gaussian(sparse_beta(), 1.0), [1, 0, 0, 0])
    assert chains.kernel == "reflective HMC" and ("jumps" in chains.message) == (
        norm in (1, math.inf)
    )


@pytest.mark.parametrize(
    ("wanted", "kernel"), [([1, 1, 0, 0], "gradient"), ([0, 0, 0, 0], "random_walk")]
)
def test_tall_design_and_empty_set_against_rejection(wanted, kernel):
    model = ea.BlockLasso(design(30), GROUPS, 0.2)
    check_against_rejection(model, ea.Gaussian(sparse_beta() / 3, 1.0), wanted, kernel)


@pytest.mark.parametrize("norm", [2, math.inf])
def test_more_active_columns_than_rows_against_rejection(norm):
    model = ea.BlockLasso(design(8), GROUPS, 0.13, norm=norm)
    law, draws = ea.Gaussian(sparse_beta(), 1.0), 8000 if norm == 2 else 72_000  # a walk is slow
    chains = check_against_rejection(model, law, [1, 1, 1, 0], draws=draws)
    assert chains.kernel == ("manifold MALA" if norm == 2 else "manifold random walk")
    with pytest.raises(ea.InputError, match="curved"):
        ea.augmented_target(
            model,
            ea.Gaussian(),
            ea.recover_noise(model, chains.beta[0, 0], chains.subgradient[0, 0]),
        )


@pytest.mark.parametrize("wanted", [[0, 1], [1, 0], [1, 1]])
@pytest.mark.unoptimised
def test_signs_and_pieces_of_example_1_mix(wanted):
    model = ea.BlockLasso(EXAMPLE_X, EXAMPLE_GROUPS, 0.6, weights=1.0)
    check_against_rejection(model, ea.Gaussian([0.3, -0.1, 0.15], 1.0), wanted)


@pytest.mark.unoptimised
def test_against_closed_form_of_example_1():
    model = ea.BlockLasso(EXAMPLE_X, EXAMPLE_GROUPS, 0.6, weights=1.0)
    chains = ea.sample_conditional(model, ea.Gaussian(), [1.5, -1.5], 8000, warmup=200)
    radius = np.linalg.norm(chains.beta[..., :2], axis=-1)
    excess = ((radius + 0.6) ** 2 - 0.36)[..., None]  # standard exponential
    assert abs(excess.mean() - 1) < 4 / np.sqrt(mixing(excess)[1][0])


@pytest.mark.unoptimised
def test_against_closed_form_of_example_2():
    X = orthogonal(12)
    chains = ea.sample_conditional(
        ea.BlockLasso(X, GROUPS, 0.3), ea.Gaussian(), X[:, 0], 8000, warmup=200
    )
    radius, cut = np.linalg.norm(chains.beta[..., ::4], axis=-1, keepdims=True), 0.3 * 3**0.5
    law = stats.chi(3, scale=12**-0.5)
    mean = integrate.quad(lambda r: law.sf(r + cut) / law.sf(cut), 0, 3)[0]
    assert abs(radius.mean() - mean) < 4 * radius.std() / np.sqrt(mixing(radius)[1][0])


def test_unconditional_against_bootstrap():
    model, law = ea.BlockLasso(design(30), GROUPS, 0.2), ea.Gaussian(sparse_beta() / 3, 1.0)
    chains, boot = (
        ea.sample_unconditional(model, law, 8000, warmup=200),
        ea.bootstrap(model, law, 20_000),
    )
    assert agrees_sharply(chains, boot.beta, boot.subgradient)
    assert chains.to_arviz().posterior["beta"].shape == (4, 2000, 12)
    with pytest.warns(ea.EaugjaxWarning, match="not mixed"):
        assert not ea.sample_unconditional(model, law, 20, warmup=1).mixed
    with pytest.raises(ea.InputError, match="full column rank"):
        ea.sample_unconditional(ea.BlockLasso(design(8), GROUPS, 0.2), law, 100)


@pytest.mark.filterwarnings("ignore::SyntaxWarning", "ignore::DeprecationWarning")  # old releases
def test_blackjax_runs_on_the_target():
    import blackjax

    X, law = design(30), ea.Gaussian(sparse_beta(), 1.0)
    model = ea.BlockLasso(X, GROUPS, 0.3)
    target = ea.augmented_target(model, law, X @ sparse_beta())
    with jax.numpy_rank_promotion("allow"):
        mala = blackjax.mala(target.log_density, 0.1)

        def chain(key):
            def step(state, key):
                state = mala.step(key, state)[0]
                return state, state.position

            return jax.lax.scan(
                step, mala.init(target.initial_position), jax.random.split(key, 21_000)
            )[1][1000:]

        estimates = jax.jit(lambda keys: target.to_estimate(jax.vmap(chain)(keys)))
        draws = estimates(jax.random.split(jax.random.key(0), 4))
    boot = ea.bootstrap(model, law, 20_000)
    inside = (boot.active == [True, False, False, False]).all(1)
    assert agrees_sharply(
        jax.tree.map(np.asarray, draws), boot.beta[inside], boot.subgradient[inside]
    )


def test_diagnostics_against_arviz():
    import arviz

    draws = np.random.default_rng(0).standard_normal((4, 1000, 2))
    for step in range(1, 1000):
        draws[:, step] += 0.8 * draws[:, step - 1]
    draws[0, :, 1] += 1
    r_hat, size = mixing(draws)
    np.testing.assert_allclose(r_hat, [arviz.rhat(draws[..., k]) for k in (0, 1)], rtol=1e-3)
    assert size[0] == pytest.approx(arviz.ess(draws[..., 0]), rel=0.05)


def rejection(model, law, y):
    boot = ea.bootstrap(model, law, 40_000)
    inside = (boot.active == np.asarray(model.solve(y).active)[None]).all(1)
    return boot.beta[inside], boot.subgradient[inside]


def test_nuts_on_the_target_without_walls():
    import blackjax

    X, law = design(8), ea.Gaussian(sparse_beta(), 1.0)
    model, y = ea.BlockLasso(X, GROUPS, 0.3), X @ sparse_beta()
    target = ea.augmented_target(model, law, y, walls=False)
    start = jax.jit(target.to_estimate)(target.initial_position)
    np.testing.assert_allclose(start.subgradient, model.solve(y).subgradient, atol=1e-3)

    @jax.jit
    def chain(position):
        warm_up = blackjax.window_adaptation(blackjax.nuts, target.log_density)
        state, tuned = warm_up.run(jax.random.key(0), position)[0]
        nuts = blackjax.nuts(target.log_density, **tuned)

        def step(state, key):
            state, info = nuts.step(key, state)
            return state, (state.position, info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 16_000))[1]

    with jax.numpy_rank_promotion("allow"):
        positions, diverged = chain(target.initial_position)
    assert diverged.mean() < 0.01
    draws = jax.jit(target.to_estimate)(positions[None])
    assert agrees_sharply(jax.tree.map(np.asarray, draws), *rejection(model, law, y))


@pytest.mark.unoptimised
def test_a_scan_over_the_kernel_against_rejection():
    X, law = design(8), ea.Gaussian(sparse_beta(), 1.0)
    model, y = ea.BlockLasso(X, GROUPS, 0.3), X @ sparse_beta()

    def chain(kernel, key, length):
        def step(state, key):
            state, info = kernel.step(key, state)
            return state, (kernel.to_estimate(state), info.acceptance_rate)

        keys = jax.random.split(key, length + 1)
        return jax.lax.scan(step, kernel.init(keys[0]), keys[1:])[1]

    kernel, keys = ea.conditional_kernel(model, law, y), jax.random.split(jax.random.key(0), 4)
    draws, rates = jax.jit(jax.vmap(lambda kernel, key: chain(kernel, key, 2100), (None, 0)))(
        kernel, keys
    )
    kept = jax.tree.map(lambda x: np.asarray(x)[:, 100:], draws)
    assert rates.mean() > 0.3 and agrees_sharply(kept, *rejection(model, law, y))

    @jax.jit
    @jax.value_and_grad
    def moved(scale):
        position = scale * jax.numpy.asarray(kernel._chart.initial_position)
        state = kernels.state_at(kernel._chart.like(position), position)
        return kernel.to_estimate(kernel.step(keys[0], state)[0]).beta.sum()

    numeric = (moved(1.001)[0] - moved(0.999)[0]) / 0.002
    np.testing.assert_allclose(moved(1.0)[1], numeric, rtol=0.05, atol=2e-3)


@pytest.mark.unoptimised
def test_a_jitted_target_in_float32_disturbs_no_later_call_in_float64():
    model, law, y = ea.BlockLasso(design(8), GROUPS, 0.4), ea.Gaussian(), 2 * np.sin(np.arange(8))
    target = ea.augmented_target(model, law, y, walls=False)
    kept = jax.jit(target.log_density)
    before = kept(target.initial_position)
    assert ea.conditional_kernel(model, law, y) is not None
    with precision(np.float64):
        precise = jax.jit(lambda x: target.log_density(x))(np.array(target.initial_position))
        assert precise.dtype == np.float64
        assert float(precise) == pytest.approx(float(before), rel=1e-4)
