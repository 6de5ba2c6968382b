"""The ``eaugjax`` command. Nothing heavy is imported until the flags have been checked."""

import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from eaugjax._base.errors import EaugjaxWarning, InputError
from eaugjax._base.extras import MissingExtra
from eaugjax._base.text import printable
from eaugjax.cli.arguments import parse
from eaugjax.cli.cluster import join_cluster
from eaugjax.cli.flags import check_flags
from eaugjax.cli.process import (
    Terminated,
    discard_if_damaged,
    importing,
    keep_compilations,
    stopping_on_sigterm,
)

_BAD_INPUT = 2
_SIGNALLED = 128  # plus the signal's number, as shells have it


def _say(kind: str, message: object) -> None:
    print(f"eaugjax: {kind}: {printable(str(message))}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not discard_if_damaged(str(message)):
        _say("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status 0 is success, 2 is bad input, 130 is Ctrl-C and 143 is SIGTERM."""
    arguments = parse(argv)
    if argv is None:  # the process is ours, and not a program's that calls us
        keep_compilations()
    if hasattr(sys.stdout, "reconfigure"):  # a label must not fail on a narrow code page
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", EaugjaxWarning)
        warnings.showwarning = _show_warning
        try:
            check_flags(arguments)
            join_cluster(arguments)
            with stopping_on_sigterm():  # after joining, which sets a handler of JAX's own
                module, function = arguments.run
                with importing(argv is None):
                    command = getattr(importlib.import_module(f"eaugjax.cli.{module}"), function)
                command(arguments)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (InputError, MissingExtra, OSError) as error:
            _say("error", error)
            return _BAD_INPUT
        except KeyboardInterrupt as stop:
            if getattr(arguments, "checkpoint", None):
                _say("interrupted", "run the same command to resume.")
            else:
                _say("interrupted", "with --checkpoint FILE, a run can be resumed.")
            return _SIGNALLED + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
    return 0
