"""``estimate_tail`` under JAX's transformations, and the same engine in an accelerator's lanes."""

import re

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import eaugjax as ea
from eaugjax.runtime import driver

# Column 0 of the response is 2 * beta[0] + 4 * lam, if it is active.
MODEL = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)


class Entry(eqx.Module):
    position: jax.Array

    def __call__(self, fit):
        return fit.beta[self.position]


@pytest.mark.unoptimised
def test_a_mapped_batch_gives_the_closed_forms():
    def tail(threshold, sigma, lam, position, key):
        model = ea.BlockLasso(2 * np.eye(4), range(4), lam)
        law = ea.Gaussian(mean=[0.0, 1, 0, 0], sigma=sigma)
        return ea.estimate_tail(model, law, Entry(position), threshold, key, 20_000)

    thresholds, sigmas = np.array([0.2, 1.0, 3.0, 7.0, 2.0]), np.array([1, 1, 1, 1, 0.5])
    lams, positions = np.array([0.5, 0.7, 0.5, 0.3, 0.5]), np.array([0, 1, 2, 1, 3])
    arguments = thresholds, sigmas, lams, positions, jax.random.split(jax.random.key(0), 5)
    exported = jax.export.export(jax.jit(lambda *x: tuple(jax.vmap(tail)(*x))), platforms=["cuda"])
    text = exported(*arguments).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo.dot_general.*xf32>.*", text))

    found = jax.jit(jax.vmap(tail))(*arguments)
    exact = stats.norm.logsf((2 * thresholds + 2 * lams - (positions == 1)) / sigmas)
    assert found.reliable.all() and (found.num_solves == 20_000).all()
    assert (found.relative_error < 0.025).all()
    assert (np.abs(found.log_p - exact) < 4 * found.relative_error).all()


@pytest.mark.unoptimised
def test_what_cannot_be_estimated_is_marked():
    def statistic(fit):
        return jnp.where(fit.beta[1] > 0.3, jnp.nan, fit.subgradient[0])

    class Coin(ea.Law):
        def sample_noise(self, key, n):
            return jnp.where(jax.random.bernoulli(key, 0.25, (n,)), self.size, 0.0)

        size: jax.Array = 0.0

    @jax.jit
    def tail(size, threshold):
        return ea.estimate_tail(MODEL, Coin(size), statistic, threshold, 0, 5000)

    found = tail(1.2, 0.5)
    assert found.reliable and abs(found.log_p - np.log(0.25)) < 4 * found.relative_error
    assert not tail(1.2, 2.0).reliable and tail(1.2, 2.0).relative_error == np.inf
    assert not tail(3.0, 0.5).reliable and np.isnan(tail(3.0, 0.5).log_p)
    with pytest.raises(ea.InputError, match="static argument"):
        jax.jit(lambda count: ea.estimate_tail(MODEL, ea.Gaussian(), statistic, 1, 0, count))(10)


@pytest.mark.unoptimised
def test_an_accelerators_lanes_are_refilled_and_resume(monkeypatch, tmp_path):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    assert model.problem.plan.accelerator
    monkeypatch.undo()
    monkeypatch.setattr("eaugjax.sampling.tail.batch._MOST_LANES", 4)
    monkeypatch.setattr(driver, "workers", jax.local_devices)
    looks, stop, look = [], [0], driver._Lanes._look

    def counted(lanes):
        looks.append(len(lanes.indices))
        look(lanes)
        if len(looks) == stop[0]:
            raise KeyboardInterrupt

    def run(name):
        looks.clear()
        checkpoint = tmp_path / name
        statistic = Entry(np.array(0))
        return ea.tail_probabilities(model, ea.Gaussian(), statistic, levels, checkpoint=checkpoint)

    monkeypatch.setattr(driver._Lanes, "_look", counted)
    levels = np.linspace(0.2, 5, 7)
    tails = run("whole")
    total = len(looks)
    assert set(looks) == {4} and total < sum(tail.num_solves for tail in tails) / 256 / 2
    for tail, level in zip(tails, levels, strict=True):
        gap = np.log(tail.p_value) - stats.norm.logsf(2 * level + 1)
        assert tail.reliable and abs(gap) < 4 * tail.relative_error

    stop[0] = total // 2
    with pytest.raises(KeyboardInterrupt):
        run("cut")
    stop[0] = 0
    resumed = [tail.log10_p for tail in run("cut")]
    assert (
        resumed == pytest.approx([tail.log10_p for tail in tails], abs=0.1)
        and len(looks) < 0.7 * total
    )
