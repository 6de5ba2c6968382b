"""Checkpoints, as each release wrote them, open and give the released result."""

import contextlib
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import released
from released import DEFAULT_TESTS, FIRST, JOBS, SECOND, STORED, THIRD

import eaugjax as ea
from eaugjax.cli import main
from eaugjax.inference.default.test import DefaultTest

BEGUN_BY_AN_OLD_DEFAULT = [STORED / SECOND / f"{name}.early.npz" for name in DEFAULT_TESTS]
FILES = sorted(set(STORED.glob("*/*.npz")) - set(BEGUN_BY_AN_OLD_DEFAULT))
UNDER_WAY_IN_AN_OLD_METHOD = {
    "8e94ce9-adaptive.early",
    "8e94ce9-adaptive.late",
    "8e94ce9-group_test.late",
    "5c307a7-wald.late",
    "4845df8-wald.late",
    "4845df8-one_region.late",
    "4845df8-two_regions.late",
    "4845df8-annealed.late",
}
SAVED_WITHOUT_ITS_LAST_STAGE = "4845df8-wald_skewed.finished"


def label(path):
    return f"{path.parent.name}-{path.stem}"


@pytest.mark.parametrize("stored", FILES, ids=label)
@pytest.mark.filterwarnings("ignore:The estimate rests on")  # as it did in the release
def test_the_released_result(stored, tmp_path):
    name, stage = stored.stem.split(".")
    path = shutil.copy(stored, tmp_path / "run.npz")
    job = JOBS[stored.parent.name][name]
    starts_again = label(stored) in UNDER_WAY_IN_AN_OLD_METHOD
    warns = pytest.warns(ea.EaugjaxWarning, match="starts again")
    with warns if starts_again else contextlib.nullcontext():
        found = job(checkpoint=path)
    expected = json.loads((stored.parent / "results.json").read_text())[name]
    assert found.get("group") == expected.get("group")
    for column in {"values", "statistic"} & set(expected):
        np.testing.assert_allclose(found[column], expected[column], atol=2e-3)

    if "log10_p" in expected:
        allowed = np.full(len(expected["log10_p"]), 1e-9 if stage == "finished" else 2e-3)
        if stage != "finished" and name != "proposal":
            # A refinement may go another way; what the shared bootstrap resolved may not.
            refined = np.array(expected["log10_p"]) < -2.5
            errors = np.hypot(found["relative_error"], expected["relative_error"])
            allowed[refined] = 4 * errors[refined] / np.log(10)
        for column, to_log10 in [("log10_p", np.array), ("p_fwer", np.log10)]:
            if column in expected:
                gap = np.abs(to_log10(found[column]) - to_log10(expected[column]))
                assert (gap <= (allowed if column == "log10_p" else allowed.max())).all()

    assert job(checkpoint=path) == found  # it opens again once it has been added to
    if stage == "finished" and label(stored) != SAVED_WITHOUT_ITS_LAST_STAGE:
        assert path.read_bytes() == stored.read_bytes()


@pytest.mark.parametrize("stored", BEGUN_BY_AN_OLD_DEFAULT, ids=label)
def test_an_unfinished_default_test_starts_again_and_says_so(stored, tmp_path):
    job = DEFAULT_TESTS[stored.stem.split(".")[0]]
    path = shutil.copy(stored, tmp_path / "run.npz")
    with pytest.warns(ea.EaugjaxWarning, match="starts again"):
        found = job(checkpoint=path)
    assert found == job() == job(checkpoint=path)


@pytest.mark.parametrize("name", ["bootstrap", "proposal"])
@pytest.mark.filterwarnings("ignore:The estimate rests on")
def test_format_1_opens_where_a_mean_is_rounded_otherwise(name, tmp_path, monkeypatch):
    """It recorded a law by its computed mean. A law that really differs is still refused."""
    beta = released.sparse_beta()

    def with_beta(factor):
        parts = [(0.3, ea.Gaussian(factor * beta)), (0.7, ea.Gaussian(sigma=1.8))]
        monkeypatch.setattr(released, "MIXTURE", ea.Mixture(parts))
        monkeypatch.setattr(released, "sparse_beta", lambda: factor * beta)
        path = shutil.copy(STORED / FIRST / f"{name}.finished.npz", tmp_path / "run.npz")
        return JOBS[FIRST][name](checkpoint=path)

    assert with_beta(1 + 1e-14) == with_beta(1)
    with pytest.raises(ea.InputError, match=r"law|proposal"):
        with_beta(1.1)


@pytest.mark.parametrize("caller", ["command", "program"])
def test_a_file_for_each_response(caller, tmp_path, monkeypatch):
    """The second response lacks some rows, so the command gave it a batch of its own."""
    monkeypatch.chdir(shutil.copytree(STORED / THIRD / "many", tmp_path / "many"))
    monkeypatch.setattr(DefaultTest, "answer", lambda *_: pytest.fail("Nothing is left to fit."))
    if caller == "command":
        words = "test x.csv --phenotypes y.csv --responses all --window 3 --checkpoint command"
        assert main([*words.split(), "--out", "out.csv"]) == 0
        found = pd.read_csv("out.csv")
    else:
        X, Y = (pd.read_csv(f"{name}.csv", index_col=0) for name in "xy")
        found = ea.group_tests(
            X, Y.dropna(axis=1), np.arange(36) // 3, checkpoint=caller
        ).to_frame()
    columns = ["response", "group", "statistic", "log10_p", "p_fwer", "effect"]
    pd.testing.assert_frame_equal(found[columns], pd.read_csv(f"{caller}.csv")[columns])
