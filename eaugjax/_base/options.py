"""Naming an option in a message, as its reader would write it."""

import contextlib
from collections.abc import Iterator

_in_a_command = False  # for the whole process, since messages are also made in other threads


@contextlib.contextmanager
def as_flags() -> Iterator[None]:
    global _in_a_command
    _in_a_command = True
    try:
        yield
    finally:
        _in_a_command = False


def spelled(in_python: str, in_a_command: str) -> str:
    return in_a_command if _in_a_command else in_python


def option(name: str, value: str | None = None) -> str:
    """Such as ``family='binomial'``, or ``--family binomial``."""
    flag = "--" + name.replace("_", "-")
    return spelled(name, flag) if value is None else spelled(f"{name}={value!r}", f"{flag} {value}")
