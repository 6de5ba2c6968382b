"""The ``eaugjax`` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from eaugjax._display import printable
from eaugjax._errors import EaugjaxWarning, InputError
from eaugjax._extras import MissingExtra
from eaugjax.cli.arguments import build_parser


def _say(kind: str, message: Any) -> None:
    print(f"eaugjax: {kind}: {printable(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status 0 is success, 2 is bad input and 130 is Ctrl-C."""
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a label must not fail on a narrow code page
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", EaugjaxWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            arguments.run(arguments)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (InputError, MissingExtra, OSError) as error:
            _say("error", error)
            return 2
        except KeyboardInterrupt:
            saved = getattr(arguments, "checkpoint", None)
            _say(
                "interrupted",
                "run the same command to resume."
                if saved
                else "with --checkpoint FILE, a run can be resumed.",
            )
            return 130
    return 0
