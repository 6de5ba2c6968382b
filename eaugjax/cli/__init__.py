"""The ``eaugjax`` command. Nothing heavy is imported until the flags have been checked."""

import functools
import importlib
import os
import shlex
import signal
import sys
import textwrap
import warnings
from collections import Counter
from collections.abc import Sequence

from eaugjax._base.errors import EaugjaxWarning, InputError
from eaugjax._base.extras import MissingExtra
from eaugjax._base.options import as_flags
from eaugjax._base.text import printable
from eaugjax.cli.arguments import parse
from eaugjax.cli.cluster import join_cluster
from eaugjax.cli.flags import check_flags
from eaugjax.cli.process import (
    SIGNALLED,
    Terminated,
    discard_if_damaged,
    end_soon_after_a_signal,
    importing,
    keep_compilations,
    stopping_on_sigterm,
)

_BAD_INPUT = 2


def _say(kind: str, message: object) -> None:
    print(f"eaugjax: {kind}: {printable(str(message))}", file=sys.stderr)


def _show_warning(shown: Counter[str], message: Warning | str, *_: object, **__: object) -> None:
    """Each is ``shown`` once, and counted. A report repeats them."""
    if not discard_if_damaged(str(message)):
        text = str(message)
        shown[text] += 1
        if shown[text] == 1:
            _say("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status 0 is success, 2 is bad input, 130 is Ctrl-C and 143 is SIGTERM."""
    arguments = parse(argv)
    arguments.command_line = shlex.join(["eaugjax", *(sys.argv[1:] if argv is None else argv)])
    if argv is None:  # the process is ours, and not a program's that calls us
        keep_compilations()
        end_soon_after_a_signal()
    if hasattr(sys.stdout, "reconfigure"):  # a label must not fail on a narrow code page
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), as_flags():
        warnings.simplefilter("always", EaugjaxWarning)
        arguments.warnings = Counter()
        warnings.showwarning = functools.partial(_show_warning, arguments.warnings)
        try:
            check_flags(arguments)
            join_cluster(arguments)
            with stopping_on_sigterm():  # after joining, which sets a handler of JAX's own
                module, function = arguments.run
                with importing(argv is None):
                    command = getattr(importlib.import_module(f"eaugjax.cli.{module}"), function)
                command(arguments)
            for text, count in arguments.warnings.items():
                if count > 1:
                    _say("warning", f"This came {count:,} times: {textwrap.shorten(text, 60)}")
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
            return SIGNALLED + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
    return 0
