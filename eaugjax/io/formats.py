"""The formats that a table may have, told apart by their first bytes."""

from collections.abc import Callable
from pathlib import Path

from eaugjax.io import excel, parquet
from eaugjax.io.tables import HeaderFinder, Sheet, as_text, under_header
from eaugjax.io.text import Rows, decode, split_rows
from eaugjax.io.unpack import read_bytes

# A reader returns rows of cells, or a Sheet if its format names and types the columns itself.
# A file that starts in none of these ways is delimited text.
FORMATS: dict[bytes, Callable[[bytes, Path], Rows | Sheet]] = {
    b"PAR1": parquet.read,
    b"PK\x03\x04": excel.read,
    b"\xd0\xcf\x11\xe0": excel.refuse_old,
}


def _read(path: Path, encoding: str | None) -> Rows | Sheet | str:
    data = read_bytes(path)
    for start, reader in FORMATS.items():
        if data.startswith(start):
            return reader(data, path)
    return decode(data, path, encoding)


def _as_rows(content: Rows | Sheet) -> Rows:
    if not isinstance(content, Sheet):
        return content
    body = zip(*map(as_text, content.columns.values()), strict=True)
    return enumerate([list(content.columns), *map(list, body)])


def read_rows(path: Path, encoding: str | None) -> Rows:
    """The rows of a table that need not have a header."""
    content = _read(path, encoding)
    return split_rows(content, path)[0] if isinstance(content, str) else _as_rows(content)


def read_lines(path: Path, encoding: str | None) -> list[tuple[int, str]]:
    """The lines that are not empty, for rows of unequal lengths. Tabs part a workbook's cells."""
    content = _read(path, encoding)
    if isinstance(content, str):
        lines = list(enumerate(content.split("\n"), 1))
    else:
        lines = [(number, "\t".join(row)) for number, row in _as_rows(content)]
    return [
        (number, line)
        for number, line in lines
        if line.strip(' \t,;|"\xa0') and not line.lstrip('"').startswith("sep=")
    ]


def read_sheet(
    path: Path, encoding: str | None = None, find_header: HeaderFinder | None = None
) -> Sheet:
    content = _read(path, encoding)
    if isinstance(content, Sheet):
        return content
    rows, delimiter = split_rows(content, path) if isinstance(content, str) else (content, "")
    return under_header(path, rows, delimiter, find_header)
