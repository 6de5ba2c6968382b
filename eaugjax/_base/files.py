"""Writing a file whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from eaugjax._base.errors import InputError


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")


def check_writable(path: str | os.PathLike) -> None:
    """Fail now if writing ``path`` would fail after the work is done."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")
    try:
        (probe := _beside(target)).touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose an existing "
            "folder that you may write to."
        ) from None


@contextlib.contextmanager
def naming(path: str | os.PathLike) -> Iterator[None]:
    """The error of a full disk names no file, and that of a draft names the wrong one."""
    try:
        yield
    except OSError as error:
        if error.errno is not None:
            error.filename = os.fspath(path)
        raise


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    """A temporary name, with the same ending, that becomes ``path`` once the block succeeds."""
    target = Path(path).resolve()
    draft = _beside(target)
    try:
        with naming(path):
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
