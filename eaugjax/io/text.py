"""From the bytes of a delimited file to its rows, however it was saved."""

import collections
import csv
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from eaugjax._base.errors import InputError

Rows = Iterator[tuple[int, list[str]]]  # the cells of each row that is not empty, after its line

_SAMPLE_LINES = 40  # from which the delimiter is chosen
_SAMPLE_LENGTH = 10_000  # characters, among which a header is looked for
_PLINK_HEADER = re.compile(r"^\s*#?FID +IID\b", re.IGNORECASE | re.MULTILINE)


def decode(data: bytes, path: Path, encoding: str | None) -> str:
    """Text with plain line ends. A file that marks its own kind of Unicode needs no encoding."""
    marked = json.detect_encoding(data)
    encoding = encoding if encoding and marked == "utf-8" else marked
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(
            f"--encoding {encoding} is not a known encoding. Try cp1252 or utf-8."
        ) from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} is not {encoding} text (line {line}). Give its encoding, such as "
            "--encoding cp1252 for a file from a Western version of Excel or Windows."
        ) from None
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{path} is not a text table. Give CSV, TSV, Excel or Parquet.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _rows(text: str, delimiter: str) -> Rows:
    lines = (match.group() for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if delimiter == " ":  # which stands for any mix of spaces and tabs
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader if any(map(str.strip, row)))


class _Split(NamedTuple):
    """How a delimiter splits the first lines."""

    rows: list[list[str]]
    width: int  # the commonest number of cells
    agreeing: int  # rows of that width

    @classmethod
    def of(cls, text: str, delimiter: str) -> "_Split":
        try:
            rows = [row for _, row in itertools.islice(_rows(text, delimiter), _SAMPLE_LINES)]
        except csv.Error:
            rows = []
        counts = collections.Counter(map(len, rows))
        width = max(counts, key=lambda width: (counts[width], width), default=0)
        return cls(rows, width, counts[width])

    @property
    def share(self) -> float:
        return self.agreeing / max(len(self.rows), 1)


def _has_digits_only(row: list[str]) -> list[bool]:
    return [bool(re.fullmatch(r"[-+.,\deE]+", cell)) for cell in row]


def _mixes_blanks(text: str, tabs: _Split, blanks: _Split) -> bool:
    """Whether spaces and tabs both part the cells, as PLINK allows."""
    if blanks.share < 1 or len(blanks.rows) < 3:
        return blanks.agreeing > tabs.agreeing + 1
    if _PLINK_HEADER.search(text[:_SAMPLE_LENGTH]):
        return True
    # A title may have as many words as the table has columns. The header then comes second.
    _, second, third = map(_has_digits_only, blanks.rows[:3])
    return tabs.share < 1 and (any(second) or not any(third))


def _delimiter(text: str) -> str:
    """The one that splits most of the first lines into equally many cells, and more than one."""
    splits = {mark: _Split.of(text, mark) for mark in "\t;,|"}
    shares = {mark: split.share for mark, split in splits.items() if split.width > 1}
    best = max(shares, key=shares.__getitem__, default=None)
    blanks = _Split.of(text, " ")
    if blanks.width > 1 and blanks.agreeing >= len(blanks.rows) - 1:
        if best is None or shares[best] < blanks.share - 1 / 2:
            return " "
        if best == "\t" and _mixes_blanks(text, splits[best], blanks):
            return " "
    return "," if best is None else best


def split_rows(text: str, path: Path) -> tuple[Rows, str]:
    """The rows that are not empty, with their line numbers, and the delimiter."""
    declared = re.match(r'"?sep=(.)"?.*\n', text)
    text = "\n" + text[declared.end() :] if declared else text
    delimiter = declared.group(1) if declared else _delimiter(text)

    def rows() -> Rows:
        try:
            yield from _rows(text, delimiter)
        except csv.Error as error:
            raise InputError(
                f"{path} is not a table ({error}). Look for a quote that is never closed."
            ) from None

    return rows(), delimiter
