import os
from pathlib import Path

import hypothesis
import jax
import numpy as np
import pytest

from eaugjax._arrays import precision

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture
def x64():
    with precision(np.float64):
        yield


def _folder(path):
    if not os.environ.get("EAUGJAX_DATA") or not path.is_dir():
        pytest.skip("set EAUGJAX_DATA to the folder of public data sets")
    return path


@pytest.fixture(scope="session")
def data():
    return _folder(Path(os.environ.get("EAUGJAX_DATA", "")))


@pytest.fixture(scope="session")
def reference(data):
    return _folder(data.parent / "reference")
