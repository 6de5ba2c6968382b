from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import GROUPS, design, tall, wide

import eaugjax as ea
from eaugjax.inference.default.test import DefaultTest
from eaugjax.runtime.runner import Runner
from eaugjax.sampling.tail import engine

MODEL, LAW = ea.BlockLasso(design(8), GROUPS, 0.15), ea.Gaussian()


def size(fit):
    return abs(fit.beta).sum()


def tail(**options):
    found = ea.tail_probability(MODEL, LAW, size, 5.0, **options)
    return [found.log10_p, found.relative_error, found.num_solves]


def grouped(**options):
    result = ea.group_test(*tall(), statistic="fitted", **options)
    return [*result.to_frame()[["log10_p", "p_fwer"]].to_numpy().ravel(), result.num_solves]


JOBS = {
    "bootstrap": lambda **options: ea.bootstrap(MODEL, LAW, 20_000, **options).beta,
    "proposal": lambda **options: tail(
        proposal=ea.Gaussian(sigma=1.8), num_draws=20_000, **options
    ),
    "adaptive": lambda **options: tail(relative_error=0.2, **options),
    "group_test": grouped,
}


@pytest.mark.parametrize("name", JOBS)
def test_an_interrupted_run_resumes_to_the_same_result(name, tmp_path, monkeypatch):
    calls, stop = [], [0]

    def counting(owner, method):
        original = getattr(owner, method)

        def counted(*arguments):
            calls.append(None)
            if len(calls) == stop[0]:
                raise KeyboardInterrupt
            return original(*arguments)

        monkeypatch.setattr(owner, method, counted)

    counting(Runner, "_count")
    counting(engine, "step")
    expected = JOBS[name]()
    total = len(calls)
    for stop[0] in sorted({1, 2, total // 2, total}):
        path = tmp_path / f"{stop[0]}.npz"
        calls.clear()
        with pytest.raises(KeyboardInterrupt):
            JOBS[name](checkpoint=path)
        np.testing.assert_array_equal(JOBS[name](checkpoint=path), expected)
    assert len(calls) < 2 * total  # so the work was kept
    calls.clear()
    np.testing.assert_array_equal(JOBS[name](checkpoint=path), expected)
    assert not calls and not list(tmp_path.glob(".*"))


def test_a_warm_start_saved_with_another_padding_is_dropped(tmp_path, monkeypatch):
    path, count = tmp_path / "run.npz", Runner._count

    def interrupted(runner, bad):
        if runner.solves:
            raise KeyboardInterrupt
        count(runner, bad)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Runner, "_count", interrupted)
        JOBS["proposal"](checkpoint=path)
    with np.load(path) as file:
        saved = dict(file)
    (name,) = (name for name in saved if name.endswith(":start"))
    np.savez(path, **saved | {name: np.ones((1, 17))})
    assert JOBS["proposal"](checkpoint=path) == pytest.approx(JOBS["proposal"](), rel=1e-3)


def test_other_data_settings_and_files_are_refused_by_name(tmp_path):
    path = tmp_path / "run.npz"
    ea.bootstrap(MODEL, LAW, 100, checkpoint=path)
    with pytest.raises(ea.InputError, match="different seed"):
        ea.bootstrap(MODEL, LAW, 100, seed=1, checkpoint=path)
    with pytest.raises(ea.InputError, match="different X, lam"):
        ea.bootstrap(ea.BlockLasso(design(8, seed=1), GROUPS, 0.2), LAW, 100, checkpoint=path)
    with pytest.raises(ea.InputError, match="another function"):
        grouped(checkpoint=path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ea.InputError, match="damaged"):
        ea.bootstrap(MODEL, LAW, 100, checkpoint=path)
    assert path.stat().st_size == 300


def test_format_1_still_opens(tmp_path):
    stored, path = Path(__file__).parent / "stored", tmp_path / "run.npz"
    path.write_bytes((stored / "format1.npz").read_bytes())
    table = pd.read_csv(stored / "format1.csv")
    result = ea.group_test(table.iloc[:, 1:], table["y"], GROUPS, num_draws=200, checkpoint=path)
    with np.load(path, allow_pickle=False) as saved:
        assert result.to_frame()["log10_p"][0] == saved["set0:log_p"] / np.log(10)
    assert path.read_bytes() == (stored / "format1.npz").read_bytes()


def test_laws_of_other_kinds_are_refused(tmp_path):
    def mixture(kind):
        return ea.Mixture([(0.5, kind(sigma=1.0)), (0.5, kind(sigma=2.0))])

    def wild(multiplier):
        return ea.Wild(None, np.ones(8), multiplier=multiplier)

    for make, kinds in [(mixture, (ea.Gaussian, ea.Laplace)), (wild, ("mammen", "rademacher"))]:
        path = tmp_path / f"{make.__name__}.npz"
        ea.bootstrap(MODEL, make(kinds[0]), 10, checkpoint=path)
        with pytest.raises(ea.InputError, match="different law"):
            ea.bootstrap(MODEL, make(kinds[1]), 10, checkpoint=path)


def test_the_last_digits_of_another_processor_do_not_matter(tmp_path):
    path = tmp_path / "run.npz"
    first = ea.bootstrap(MODEL, LAW, 10, keep=size, checkpoint=path)
    again = ea.bootstrap(MODEL, LAW, 10, keep=lambda fit: size(fit) * (1 + 3e-7), checkpoint=path)
    np.testing.assert_array_equal(again, first)
    with pytest.raises(ea.InputError, match="different keep"):
        ea.bootstrap(MODEL, LAW, 10, keep=lambda fit: size(fit) * 1.01, checkpoint=path)


@pytest.mark.parametrize("test", [ea.group_tests, ea.hierarchical_tests])
def test_the_default_test_resumes_and_knows_its_job(test, tmp_path, monkeypatch):
    X, _, groups = wide(copy=0.999)
    y = np.column_stack([wide(seed, copy=0.999)[1] for seed in range(3)])
    y[:, 2] += np.repeat([-3.0, 3.0], 20)  # so that its kinship has another share, and batch
    job = {"kinship": np.kron(np.eye(2), np.ones((20, 20))), "checkpoint": tmp_path / "run.npz"}
    expected = test(X, y, groups, kinship=job["kinship"]).to_frame()
    answer = DefaultTest.answer
    fitted = []

    def interrupted(default, traits, finish):
        if len(fitted) == 1:
            fitted.append(0)
            raise KeyboardInterrupt
        fitted.append(len(traits))
        return answer(default, traits, finish)

    monkeypatch.setattr(DefaultTest, "answer", interrupted)
    with pytest.raises(KeyboardInterrupt):
        test(X, y, groups, **job)
    for _ in range(2):
        pd.testing.assert_frame_equal(test(X, y, groups, **job).to_frame(), expected)
        assert sum(fitted) == 3
    for change in ({"kinship": None}, {"kinship": np.eye(40)}, {"family": "gaussian"}):
        with pytest.raises(ea.InputError, match=f"different {next(iter(change))}"):
            test(X, y, groups, **job | change)
