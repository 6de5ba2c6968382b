"""Child processes on this machine."""

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor


def local_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def start(*arguments, **variables):
    inherited = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=inherited | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def start_on_cpu(*arguments, **variables):
    """For several devices or processes, which one GPU cannot serve."""
    return start(*arguments, JAX_PLATFORMS="cpu", **variables)


def outputs(*processes):
    """Read all at once: a process with a full pipe would keep the others waiting for it."""
    with ThreadPoolExecutor() as pool:
        try:
            results = list(pool.map(lambda process: process.communicate(timeout=240), processes))
        finally:
            for process in processes:
                process.kill()
                process.communicate()  # which closes its pipes
    assert all(process.returncode == 0 for process in processes), [errors for _, errors in results]
    return [output for output, _ in results]
