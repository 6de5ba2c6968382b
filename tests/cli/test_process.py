import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from eaugjax._base.files import replacing
from eaugjax.cli.process import Terminated, keep_compilations, stopping_on_sigterm


def test_the_command_keeps_kernels_in_the_users_cache_unless_told_where(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    keep_compilations()
    (folder,) = (tmp_path / "eaugjax").iterdir()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == str(folder)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = "mine"
    keep_compilations()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == "mine"


def test_the_cache_is_limited_and_a_folder_open_to_others_is_not_used(tmp_path, monkeypatch):
    def cache():
        monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
        keep_compilations()
        return os.environ.get("JAX_COMPILATION_CACHE_DIR")

    folder = Path(cache())
    assert os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] == str(2**30)
    folder.chmod(0o777)
    assert cache() is None


@pytest.mark.parametrize("length", [0, 100])
def test_a_cut_kernel_is_compiled_and_saved_again(length, tmp_path):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    env = inherited | {"XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "eaugjax", "demo"]
    first = subprocess.run(command, env=env, capture_output=True, check=True)
    kernel = max(tmp_path.glob("eaugjax/*/*"), key=lambda path: path.stat().st_size)
    kernel.write_bytes(kernel.read_bytes()[:length])
    second = subprocess.run(command, env=env, capture_output=True, check=True)
    assert (second.stdout, second.stderr) == (first.stdout, b"")
    assert kernel.stat().st_size > 100


def test_a_signal_that_arrives_in_a_finaliser_is_not_lost():
    class Bar:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(Terminated), stopping_on_sigterm():
        Bar()
        time.sleep(30)


def test_the_error_of_a_full_disk_names_its_file(tmp_path):
    with pytest.raises(OSError, match=r"out\.csv"), replacing(tmp_path / "out.csv"):
        raise OSError(errno.ENOSPC, "No space left on device")
