import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# Each of the two workers has one core, on which more threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The workers share a GPU, of which JAX would give the first one three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import hypothesis
import jax
import numpy as np
import pytest

from eaugjax._base.precision import precision
from eaugjax.cli.process import _folder_name
from eaugjax.runtime import devices

gc.set_threshold(100_000)  # tracing makes millions of objects, which the default scans too often
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_include_full_tracebacks_in_locations", False)  # which slow the lowering
hypothesis.settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("quick")


MOST_MAPS = 30_000
# Most of the suite's time is compilation, which these cut to a third on small problems.
QUICK_COMPILER = [
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_cpu_use_fusion_emitters=false",
]


def share_kernels(folder):
    """Workers and their children compile each kernel once between them, and later runs reuse it.

    With a limit on the size, JAX would lock the folder and list it for every write. Without one, a
    worker may meet a kernel that is half written, and then compiles it for itself.
    """
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


def keep_to_own_cores(worker):
    """Small kernels are slower if XLA's threads hand them over to a core that is busy."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        own = cores[int(worker["workerid"].removeprefix("gw")) :: worker["workercount"]]
        os.sched_setaffinity(0, own or cores)


def pytest_configure(config):
    if hasattr(config, "workerinput"):
        keep_to_own_cores(config.workerinput)
    else:
        # So that the command's cache of kernels stays out of the user's home.
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name
        cache = getattr(config, "cache", None)  # which pytest can be told to go without
        share_kernels(Path(folder.name) / "tests" if cache is None else cache.mkdir(_folder_name()))
    # XLA aborts on a flag that its version lacks, so they are tried in another process.
    trial = [sys.executable, "-c", "import jax; assert jax.default_backend() == 'cpu'"]
    for count in range(0 if "XLA_FLAGS" in os.environ else len(QUICK_COMPILER), 0, -1):
        flags = {"XLA_FLAGS": " ".join(QUICK_COMPILER[:count])}
        if subprocess.run(trial, env=os.environ | flags, capture_output=True).returncode == 0:
            os.environ.update(flags)
            return


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("unoptimised") is not None)


@pytest.fixture(autouse=True)
def optimisation(request, monkeypatch):
    """Marked tests compile in half the time, to slow kernels that the others must not inherit."""
    marked = request.node.get_closest_marker("unoptimised") is not None
    marked = marked and jax.default_backend() == "cpu"
    if jax.config.read("jax_disable_most_optimizations") and not marked:
        jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", marked)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(marked))


@pytest.fixture(autouse=True, scope="module")
def room_for_kernels():
    """Each loaded kernel maps some memory, and XLA aborts at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    """Work is shared between threads as on a user's machine, though a worker may have one core."""
    monkeypatch.setattr(devices, "_cores", lambda: 2)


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
