"""What the command sets for its own process, and the library never does."""

import contextlib
import gc
import hashlib
import os
import platform
import re
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

SIGNALLED = 128  # plus the signal's number is the exit status, as shells have it
_WORTH_KEEPING = "0.2"  # seconds of compilation
_GRACE = 7.0  # seconds in which a process that is told to stop may save its work
_SOON = 0.05  # seconds
_MOST_CACHED = 2**30  # bytes
_OTHERS_WRITE = 0o022  # the permission bits


class Terminated(KeyboardInterrupt):
    """SIGTERM, which is how a scheduler announces a time limit. Work is saved as for Ctrl-C."""


@contextlib.contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    def stop(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not cut the save short
        raise Terminated

    def stop_again(lost: Any) -> None:
        """Python drops an exception that is raised in a ``__del__``."""
        if lost.exc_type is not Terminated:
            return report(lost)
        signal.signal(signal.SIGTERM, stop)
        threading.Timer(_SOON, os.kill, (os.getpid(), signal.SIGTERM)).start()

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    report, sys.unraisablehook = sys.unraisablehook, stop_again
    try:
        yield
    finally:
        sys.unraisablehook = report
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)


def end_soon_after_a_signal() -> None:
    """Python acts on a signal only when compiled code returns, which can take minutes.

    This ends the process even so. Work is saved every few seconds, and files are replaced whole.
    """
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach())

    def watch() -> None:
        while (number := heard.recv(1)[0]) not in (signal.SIGTERM, signal.SIGINT):
            pass
        time.sleep(_GRACE)
        os._exit(SIGNALLED + number)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def importing(own_process: bool) -> Iterator[None]:
    """Modules live as long as the process, so the collector of garbage need never search them."""
    if not own_process:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _folder_name() -> str:
    """A tag for this kind of CPU. The nodes of a cluster share a home, but not compiled code."""
    facts = platform.machine() + platform.processor()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        facts += next((line for line in file if line.startswith(("flags", "Features"))), "")
    return "kernels-" + hashlib.sha256(facts.encode()).hexdigest()[:12]


def _is_private(folder: Path) -> bool:
    """Whoever can write to the folder can have their code run."""
    facts = folder.stat()
    return os.name != "posix" or (facts.st_uid == os.getuid() and not facts.st_mode & _OTHERS_WRITE)


def discard_if_damaged(message: str) -> bool:
    """Whether this is JAX's warning of a cut kernel in our folder, which it would never rewrite.

    That kernel's entries are then deleted, and it is compiled again.
    """
    cut = re.match(r"Error reading persistent compilation cache entry for '([\w-]+)'", message)
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR", ""))
    if cut is None or folder.parts[-2:] != ("eaugjax", _folder_name()):
        return False
    with contextlib.suppress(OSError):  # another process is deleting them too
        for path in folder.glob(f"{cut[1]}*"):
            path.unlink()
    return True


def keep_compilations() -> None:
    """Have JAX keep its kernels between runs, unless the user has set its cache already."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "eaugjax" / _folder_name()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):  # with no home to write to, kernels are compiled each time
        return
    if os.access(folder, os.W_OK) and _is_private(folder):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", _WORTH_KEEPING)
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MOST_CACHED))
