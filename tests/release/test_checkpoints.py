"""Checkpoints, as each release wrote them, open and give the released result."""

import json
import shutil

import numpy as np
import pytest
from released import DEFAULT_TESTS, JOBS, SECOND, STORED

import eaugjax as ea

BEGUN_BY_AN_OLD_DEFAULT = [STORED / SECOND / f"{name}.early.npz" for name in DEFAULT_TESTS]
FILES = sorted(set(STORED.glob("*/*.npz")) - set(BEGUN_BY_AN_OLD_DEFAULT))


def label(path):
    return f"{path.parent.name}-{path.stem}"


@pytest.mark.parametrize("stored", FILES, ids=label)
@pytest.mark.filterwarnings("ignore:The estimate rests on")  # as it did in the release
def test_the_released_result(stored, tmp_path):
    name, stage = stored.stem.split(".")
    path = shutil.copy(stored, tmp_path / "run.npz")
    job = JOBS[stored.parent.name][name]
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
    if stage == "finished":
        assert path.read_bytes() == stored.read_bytes()


@pytest.mark.parametrize("stored", BEGUN_BY_AN_OLD_DEFAULT, ids=label)
def test_an_unfinished_default_test_starts_again_and_says_so(stored, tmp_path):
    job = DEFAULT_TESTS[stored.stem.split(".")[0]]
    path = shutil.copy(stored, tmp_path / "run.npz")
    with pytest.warns(ea.EaugjaxWarning, match="starts again"):
        found = job(checkpoint=path)
    assert found == job() == job(checkpoint=path)
