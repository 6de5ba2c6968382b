"""Running a job under this commit or an earlier one."""

import math
import os
import subprocess
import sys
import tempfile
import threading
import time

from bench.shared.common import ROOT


def checked_out(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit, "eaugjax"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def launch(source, *words, limit=math.inf):
    """Run Python with the package in ``source``. Returns its output, seconds and peak MB."""
    with tempfile.TemporaryDirectory() as empty:
        env = os.environ | {"PYTHONPATH": f"{source}:{ROOT}", "XDG_CACHE_HOME": empty}
        env.pop("JAX_COMPILATION_CACHE_DIR", None)
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *map(str, words)],
            stdout=subprocess.PIPE,
            cwd=empty,
            env=env,
            preexec_fn=lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]),
        )
        timer = threading.Timer(min(limit, threading.TIMEOUT_MAX), process.kill)
        timer.start()
        output = process.stdout.read()
        timer.cancel()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    assert status == 0 or seconds >= limit, words
    return output, seconds, usage.ru_maxrss / 1000
