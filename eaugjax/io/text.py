"""From the bytes of a delimited file to its rows, however it was saved."""

import bz2
import codecs
import collections
import csv
import gzip
import io
import itertools
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from eaugjax._errors import InputError, warn

MOST_BYTES = 4 * 2**30  # of a table, after decompression
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _limited(file: IO[bytes], path: Path) -> bytes:
    pieces, size = [], 0
    while piece := file.read(2**24):
        pieces.append(piece)
        if (size := size + len(piece)) > MOST_BYTES:
            raise InputError(
                f"{path} holds more than {MOST_BYTES / 2**30:g} GiB. Split it, or use PLINK files."
            )
    return b"".join(pieces)


def read_bytes(path: Path) -> bytes:
    """The contents of a file, decompressed. An Excel workbook is returned as it is."""
    try:
        if path.is_file() and path.stat().st_size > MOST_BYTES:
            raise InputError(
                f"{path} is larger than {MOST_BYTES / 2**30:g} GiB. Split it, or use PLINK files."
            )
        with path.open("rb") as file:
            data = _limited(file, path)
        for magic, opener in _OPENERS.items():
            if data.startswith(magic) and (magic != b"BZh" or data[4:7] in (b"1AY", b"\x17rE")):
                return _limited(opener(io.BytesIO(data)), path)
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise InputError(
                    f"{path} unpacks to more than {MOST_BYTES / 2**30:g} GiB. Split it."
                )
            names = [
                n
                for n in archive.namelist()
                if not n.endswith("/") and not n.startswith("__MACOSX")
            ]
            if "xl/workbook.xml" not in names:
                if len(names) != 1:
                    raise InputError(
                        f"{path} holds {len(names)} files. Unpack it and give one table."
                    )
                return _limited(archive.open(names[0]), path)
        return data
    except (
        OSError,
        EOFError,
        lzma.LZMAError,
        zlib.error,
        zipfile.BadZipFile,
        RuntimeError,
    ) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None


def decode(data: bytes, path: Path, encoding: str | None) -> str:
    """Text with plain line ends. A code page that the file does not mark is guessed aloud."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) // 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    marked = "utf-8" if data.startswith(codecs.BOM_UTF8) else marked
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"--encoding {encoding} is not a known encoding. Try cp1252 or utf-8."
        ) from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if marked or encoding or set(data) & {0, 0x81, 0x8D, 0x8F, 0x90, 0x9D}:
            raise InputError(
                f"{path} is not {marked or encoding or 'utf-8'} text (line "
                f"{line}). Give its --encoding."
            ) from None
        warn(
            f"{path} is not UTF-8 (line {line}), so it is read as Windows-1252. "
            "If names look wrong, give --encoding."
        )
        text = data.decode("cp1252")
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{path} is not a text table. Give CSV, TSV, Excel or Parquet.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = (match.group() for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines,
        delimiter=delimiter,
        skipinitialspace=True,
    )
    return ((reader.line_num, row) for row in reader if any(map(str.strip, row)))


def _delimiter(text: str) -> str:
    """The one that splits most of the first lines into equally many cells, and more than one."""

    def merit(delimiter: str) -> tuple[bool, float]:
        try:
            widths = [len(row) for _, row in itertools.islice(_rows(text, delimiter), 40)]
        except csv.Error:
            return False, 0
        width, count = max(collections.Counter(widths or [0]).items(), key=lambda pair: pair[::-1])
        return width > 1 and (delimiter != " " or count >= len(widths) - 1), count / max(
            len(widths), 1
        ) - 0.5 * (delimiter == " ")

    best = max("\t;,| ", key=merit)
    return best if merit(best)[0] else ","


def split_rows(text: str, path: Path) -> tuple[Iterator[tuple[int, list[str]]], str]:
    """The rows that are not empty, with their line numbers, and the delimiter."""
    declared = re.match(r'"?sep=(.)"?.*\n', text)
    text = "\n" + text[declared.end() :] if declared else text
    delimiter = declared.group(1) if declared else _delimiter(text)

    def rows() -> Iterator[tuple[int, list[str]]]:
        try:
            yield from _rows(text, delimiter)
        except csv.Error as error:
            raise InputError(
                f"{path} is not a table ({error}). Look for a quote that is never closed."
            ) from None

    return rows(), delimiter
