import dataclasses
import json
import re

import equinox as eqx
import jax
import jax.export
import job
import numpy as np
import pytest
from cases import GROUPS, NORMS, design, wide
from processes import local_address, outputs, start_on_cpu

import eaugjax as ea
from eaugjax.runtime import devices, kernels
from eaugjax.sampling.mcmc import driver
from eaugjax.sampling.tail import event, phases
from eaugjax.solver import retry
from eaugjax.solver.model import kernel_inputs
from eaugjax.solver.plan import choose_plan
from eaugjax.solver.rounds import solve_batch


@pytest.fixture(scope="module")
def expected():
    return job.run()


@pytest.mark.parametrize("count", [4, 2], ids=["four devices", "two processes"])
def test_devices_and_processes_agree_with_one_device(count, expected):
    if count == 4:
        children = [start_on_cpu(job.__file__, JAX_NUM_CPU_DEVICES="4")]
    else:
        address = local_address()
        children = [start_on_cpu(job.__file__, address, process) for process in range(2)]
    printed = outputs(*children)
    for found in (json.loads(text[text.index("{") :].splitlines()[0]) for text in printed):
        assert found["devices"] == count
        np.testing.assert_allclose(found["draws"], expected["draws"], atol=1e-3)
        assert found["given"] == pytest.approx(expected["given"], abs=2e-3)
        for (mine, error), (theirs, other) in zip(
            found["adaptive"], expected["adaptive"], strict=True
        ):
            assert abs(mine - theirs) < 4 * np.hypot(error, other)


def assert_ready_for_cuda(function, *arguments, scatter=False):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        return jax.tree.leaves(function(*eqx.combine(structure.unflatten(leaves), rest)))

    text = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    assert scatter or "stablehlo.scatter" not in text
    for line in re.findall(r"stablehlo.dot_general.*xf32>.*", text):
        assert "HIGHEST" in line, line
    return text


@pytest.mark.parametrize("norm", NORMS)
def test_the_solver_lowers_for_cuda(norm):
    model = ea.BlockLasso(design(8, 900), np.arange(900) // 3, 0.3, norm=norm, scaled=norm == 2)
    problem, penalty = kernel_inputs(model)
    problem = dataclasses.replace(problem, plan=choose_plan(8, problem.layout, "gpu"))
    rows = np.zeros((2048, 8), np.float32), penalty[None], np.zeros((1, 900), np.float32)
    text = assert_ready_for_cuda(solve_batch, problem, *rows)
    assert "stablehlo.while" in text and "HIGHEST" in text


def test_sweeps_lower_for_cuda():
    problem, penalty = kernel_inputs(ea.BlockLasso(design(1000, 1200), np.arange(1200) // 3, 0.3))
    problem = dataclasses.replace(problem, plan=choose_plan(1000, problem.layout, "gpu"))
    assert problem.runs and problem.plan.run_width
    rows = np.zeros((2048, 1000), np.float32), penalty[None], np.zeros((1, 1200), np.float32)
    assert_ready_for_cuda(solve_batch, problem, *rows)


def test_every_kernel_that_runs_lowers_for_cuda(monkeypatch):
    streams, call = {}, devices.Devices.call
    steps, compiled = {}, kernels._compiled

    def recorded(self, function, *arguments):
        streams[function] = arguments
        return call(self, function, *arguments)

    def recording(kernel, many, masked):
        def run(*arguments):
            arrays, rest = eqx.partition(arguments[masked:], eqx.is_array)
            first_lane = jax.tree.map(lambda x: x[0], arrays) if many else arrays
            steps[kernel] = eqx.combine(first_lane, rest)
            return compiled(kernel, many, masked)(*arguments)

        return run

    monkeypatch.setattr(devices.Devices, "call", recorded)
    monkeypatch.setattr(kernels, "_compiled", recording)
    job.run()
    X, y, groups = wide()
    ea.group_test(
        X, y, groups, sets={"set": [6, 7, 8]}, statistic="wald", num_draws=100, relative_error=0.3
    )
    assert len(streams) >= 4 and {*phases.ASK.values(), *phases.TELL.values()} <= set(steps)
    for function, arguments in streams.items():
        assert_ready_for_cuda(function, *arguments)
    for function, arguments in steps.items():
        # Setting one entry of the state is a scatter, and so is the adjoint of a gather.
        assert_ready_for_cuda(function, *arguments, scatter=function is not event.solve)


@pytest.mark.parametrize("lam", [0.4, 0.02], ids=["flat", "curved"])
@pytest.mark.unoptimised
def test_chains_lower_for_cuda(lam, monkeypatch):
    segment = driver._segment

    def lowered(*arguments):
        raise StopIteration(assert_ready_for_cuda(segment, *arguments, scatter=True))

    monkeypatch.setattr(driver, "_segment", lowered)
    with pytest.raises(StopIteration, match=r"stablehlo\.while"):
        ea.sample_conditional(
            ea.BlockLasso(design(8), GROUPS, lam), ea.Gaussian(), np.sin(np.arange(8)), 8
        )


def test_new_data_of_the_same_shape_compile_nothing(caplog, monkeypatch):
    def second_attempt(*arguments, solve=retry._solve):
        """It compiles at the first solve that fails, which either data set may have."""
        with jax.log_compiles(False):
            return solve(*arguments)

    monkeypatch.setattr(retry, "_solve", second_attempt)

    def run(seed):
        model = ea.BlockLasso(design(8, seed=seed), GROUPS, 0.15 + seed / 100)
        model.solve(np.ones(8) + seed)
        ea.bootstrap(model, ea.Gaussian(sigma=1 + seed), 100 + seed, seed=seed)
        X, y, groups = wide(seed)
        ea.group_test(
            X + seed * design(40, 60, seed) / 4,
            y,
            groups,
            statistic="wald",
            num_draws=100,
            seed=seed,
            relative_error=0.3,
        )

    run(0)
    with jax.log_compiles():
        run(1)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(np.ones(3))
        assert "Compiling" in caplog.text


@pytest.mark.unoptimised
def test_an_accelerators_batches_have_one_shape_and_fit_a_tall_design(monkeypatch, caplog):
    layout = ea.BlockLasso(design(8, 100), np.arange(100) // 5, 0.1).problem.layout
    tall = choose_plan(100, layout, "gpu", n=8000)
    assert 4 * 12 * tall.batch * (8000 + 100) < 15e9 / 2

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = ea.BlockLasso(design(8), GROUPS, 0.15)
    assert model.problem.plan.accelerator
    monkeypatch.undo()
    expected = ea.bootstrap(ea.BlockLasso(design(8), GROUPS, 0.15), ea.Gaussian(), 100).beta
    np.testing.assert_allclose(ea.bootstrap(model, ea.Gaussian(), 100).beta, expected, atol=1e-3)
    with jax.log_compiles():
        longer = ea.bootstrap(model, ea.Gaussian(), 2000).beta
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(longer[:100], expected, atol=1e-3)
