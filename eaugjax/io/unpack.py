"""Reading the bytes of a file that may be compressed, within limits."""

import io
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np
from xopen import xopen

from eaugjax._base.errors import InputError
from eaugjax.io import limits

BINARY_TABLES = (b"PAR1", b"PK\x03\x04")  # which state their own sizes
_PIECE = 2**22
_KEPT_UNCHECKED = 2**28  # bytes; a longer stream is counted first, and then read again
_SAMPLE = 2**16  # bytes from which the delimiter is guessed
_ZIP = BINARY_TABLES[1]


def _count_cells(piece: bytes, delimiter: bytes) -> tuple[int, int]:
    """The line ends and the delimiters in a piece of text."""
    codes = np.frombuffer(piece, np.uint8)
    lines = max(np.count_nonzero(codes == end) for end in b"\n\r")
    found = codes == delimiter[0]
    if delimiter == b" ":  # a run of spaces only aligns the columns
        found = found[1:] & ~found[:-1]
    return int(lines), int(np.count_nonzero(found))


def _within_limits(
    file: IO[bytes], path: Path, packed: Callable[[], int], total: int
) -> bytes | None:
    """Read a stream, and refuse it as soon as a limit is passed.

    ``packed`` tells how much of the file's ``total`` has been read. Returns None if the stream was
    too long to be kept until it is known to pass.
    """
    pieces: list[bytes] | None = []
    size = lines = delimiters = 0
    while piece := file.read(_PIECE):
        size += len(piece)
        if size > limits.MOST_BYTES:
            raise InputError(
                f"{path} holds more than {limits.MOST_BYTES / 2**30:g} GiB. "
                "Split it, or use PLINK files."
            )
        _check_ratio(path, size, packed())
        if size == len(piece):
            is_text = not piece.startswith(BINARY_TABLES)
            delimiter = max((b",", b";", b"\t", b"|", b" "), key=piece[:_SAMPLE].count)
        if is_text and size >= _PIECE:
            new_lines, new_delimiters = _count_cells(piece, delimiter)
            lines += new_lines
            delimiters += new_delimiters
            limits.check_size(lines + 1, delimiters // (lines + 1) + 1, path)
        if size > _KEPT_UNCHECKED:
            _check_outlook(path, size, lines + delimiters, packed(), total)
            pieces = None
        if pieces is not None:
            pieces.append(piece)
    return None if pieces is None else b"".join(pieces)


def _check_ratio(path: Path, size: int, packed: int) -> None:
    if size > _KEPT_UNCHECKED and size > limits.MOST_RATIO * packed:
        raise InputError(
            f"{path} unpacks to more than {limits.MOST_RATIO} times its size, which is the limit "
            f"beyond {_KEPT_UNCHECKED // 2**20} MiB. If that is right, unpack it yourself first."
        )


def _check_outlook(path: Path, size: int, cells: int, packed: int, total: int) -> None:
    """Refuse a tightly packed file that is heading past a limit, since getting there takes long."""
    used = max(size / limits.MOST_BYTES, cells / limits.MOST_CELLS)
    if size > limits.USUAL_RATIO * packed and used * total > packed:
        raise InputError(
            f"Going by its first {size // 2**20:,} MiB, {path} is too large: the limits are "
            f"{limits.MOST_CELLS:,} cells and {limits.MOST_BYTES / 2**30:g} GiB. Split it, or if "
            "the rest is smaller, unpack it yourself first."
        )


def _only_member(archive: zipfile.ZipFile, path: Path, packed: int) -> str | None:
    """The one table in an archive, or None if the archive is an Excel workbook."""
    size = sum(member.file_size for member in archive.infolist())
    if size > limits.MOST_BYTES:
        raise InputError(
            f"{path} unpacks to more than {limits.MOST_BYTES / 2**30:g} GiB. Split it."
        )
    _check_ratio(path, size, packed)
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if "xl/workbook.xml" in names:
        return None
    if len(names) != 1:
        raise InputError(f"{path} holds {len(names)} files. Unpack it and give one table.")
    return names[0]


def _unpack(file: IO[bytes], path: Path) -> bytes:
    packed = file.seek(0, io.SEEK_END)
    if packed > limits.MOST_BYTES:
        raise InputError(
            f"{path} is larger than {limits.MOST_BYTES / 2**30:g} GiB. "
            "Split it, or use PLINK files."
        )
    file.seek(0)
    start = file.read(len(_ZIP))

    def unpacked() -> IO[bytes]:
        file.seek(0)
        return xopen(file, "rb", threads=0) if member is None else archive.open(member)

    member = None
    if start == _ZIP:
        archive = zipfile.ZipFile(file)
        member = _only_member(archive, path, packed)
    if member is None and start in BINARY_TABLES:
        file.seek(0)
        return file.read()
    data = _within_limits(unpacked(), path, file.tell, packed)
    return unpacked().read() if data is None else data


def read_bytes(path: Path) -> bytes:
    """The contents of a file, decompressed. An Excel workbook is returned as it is."""
    try:
        # Without its name, which may be wrong, a file is known by its first bytes.
        with path.open("rb") as named, open(named.fileno(), "rb", closefd=False) as file:
            is_pipe = not path.is_file()
            return _unpack(io.BytesIO(file.read(limits.MOST_BYTES + 1)) if is_pipe else file, path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each kind of compression has errors of its own
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None
