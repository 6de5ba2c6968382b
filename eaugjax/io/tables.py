"""Reading a CSV, TSV, Excel or Parquet file as a table of cells under a header."""

import collections
import dataclasses
import io
import itertools
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eaugjax._errors import InputError, listing, warn
from eaugjax._extras import require
from eaugjax._memory import require_memory
from eaugjax.io.text import decode, read_bytes, split_rows

MOST_COLUMNS, MOST_CELLS = 2_000_000, 1_000_000_000
Rows = Iterator[tuple[int, list[str]]]


def tidy(text: Any) -> str:
    """A name or a cell without stray or invisible spaces."""
    return " ".join(unicodedata.normalize("NFC", str(text)).replace("\u200b", "").split())


def warn_of_lookalikes(texts: Iterable[str], owner: str) -> None:
    """Point out labels that were probably meant as one."""
    alike = collections.defaultdict(list)
    for text in sorted(set(texts)):
        alike[unicodedata.normalize("NFKC", text).casefold().rstrip(".,;: ")].append(repr(text))
    if found := [" and ".join(spellings) for spellings in alike.values() if spellings[1:]]:
        warn(
            f"{owner} differ only in letter case, width or a final mark, and are kept apart: "
            f"{listing(found, 3)}. If they are the same, spell them alike."
        )


def check_size(rows: int, columns: int, path: Path) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise InputError(
            f"{path} is too large: the limits are {MOST_COLUMNS:,} "
            f"columns and {MOST_CELLS:,} cells. "
            "Split it, for instance by chromosome."
        )
    require_memory(24 * rows * columns, f"Reading {path}")


@dataclasses.dataclass
class Sheet:
    """Columns by name, each an array of text or of numbers."""

    path: Path
    columns: dict[str, np.ndarray]
    lines: np.ndarray  # of each row in the file
    delimiter: str = ""
    row_names: np.ndarray | None = None

    def find(self, name: str) -> str | None:
        """The column of this name, overlooking letter case and spaces if that leaves one."""
        name = tidy(name)
        if name in self.columns:
            return name
        if not hasattr(self, "_folded"):
            self._folded = collections.defaultdict(list)
            for column in self.columns:
                self._folded[column.casefold()].append(column)
        matches = self._folded.get(name.casefold(), [])
        if len(matches) > 1:
            raise InputError(
                f"{name!r} could be any of the columns {listing(matches)} of "
                f"{self.path}. Match its case."
            )
        return matches[0] if matches else None

    def require(self, name: str, option: str) -> str:
        if (found := self.find(name)) is None:
            raise InputError(
                f"{option}: {self.path} has no column {name!r}. Its columns "
                f"are {listing(self.columns, 8)}."
            )
        return found


def _workbook_rows(data: bytes, path: Path) -> Rows:
    openpyxl = require("openpyxl", "Reading Excel files")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:
        raise InputError(f"{path} is a damaged Excel file ({error}). Save it again.") from None
    if len(book.worksheets) > 1:
        warn(
            f"{path} has {len(book.worksheets)} sheets; only the first, "
            f"{book.worksheets[0].title!r}, is read."
        )
    book.worksheets[0].reset_dimensions()
    for line, values in enumerate(book.worksheets[0].iter_rows(values_only=True), 1):
        row = ["" if value is None else str(value) for value in values]
        if any(map(str.strip, row)):
            yield line, row


def _parquet(data: bytes, path: Path) -> Sheet:
    parquet = require("pyarrow.parquet", "Reading Parquet files")
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        check_size(file.metadata.num_rows, file.metadata.num_columns, path)
        table = file.read()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Save it again.") from None
    columns = []
    for values in (column.to_pandas() for column in table.columns):
        number = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
        columns.append(
            values.to_numpy()
            if number
            else np.array(["" if pd.isna(v) is True else str(v) for v in values], object)
        )
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    order = sorted(range(len(names)), key=lambda k: bool(names[k]))
    return _named(
        path,
        [names[k] for k in order],
        [columns[k] for k in order],
        np.arange(table.num_rows) + 1,
        "",
    )


def _named(
    path: Path, header: list[str], columns: list[np.ndarray], lines: np.ndarray, delimiter: str
) -> Sheet:
    sheet = Sheet(path, {}, lines, delimiter)
    for position, (name, values) in enumerate(zip(map(tidy, header), columns, strict=True), 1):
        if name in sheet.columns:
            raise InputError(f"{path} has two columns named {name!r}. Rename one.")
        if name and name != "Unnamed: 0":
            sheet.columns[name] = values
        elif any(map(tidy, values)):
            if sheet.columns or sheet.row_names is not None or len(set(values)) < len(values):
                raise InputError(
                    f"Column {position} of {path} has values but no name. Name it in the header."
                )
            sheet.row_names = values
    return sheet


def _filled(row: list[str]) -> int:
    return sum(map(bool, map(str.strip, row)))


def _under_header(path: Path, rows: Rows, delimiter: str) -> Sheet:
    """The header is the first row that is about as full as the rows below it."""
    top = list(itertools.islice(rows, 50))
    if len(top) < 2:
        raise InputError(f"{path} needs a header and at least one row below it.")
    usual = sorted(_filled(row) for _, row in top)[len(top) // 2]
    first = next(
        k for k, (_, row) in enumerate(top) if _filled(row) >= min(max(usual - 1, 2), usual)
    )
    while (
        first + 2 < len(top)
        and top[first][1][0].startswith("#")
        and _filled(top[first][1]) != usual
    ):
        first += 1
    header, body = top[first][1], top[first + 1 :]
    if (
        delimiter
        and body
        and all(len(row) == len(header) + 1 for _, row in body)
        and any(row[-1].strip() for _, row in body)
    ):
        header = ["", *header]  # R's write.table gives the row names no cell in the header
    lines, cells, width = [], [], len(header)
    named = max(k for k, name in enumerate(header, 1) if name.strip())
    known: dict[str, str] = {}  # one copy of each text, since genotypes repeat millions of times
    for line, row in itertools.chain(body, rows):
        if any(map(str.strip, row[width:])) or (len(row) < named and delimiter):
            raise InputError(
                f"Line {line} of {path} has {len(row)} cells, but the header on "
                f"line {top[first][0]} has {width}. "
                "Complete or remove that line, and quote any cell that holds the delimiter."
            )
        row = row[:width] + [""] * (width - len(row))
        lines.append(line)
        cells.append(list(map(known.setdefault, row, row)) if len(known) < 10_000 else row)
        if len(lines) & (len(lines) - 1) == 0:
            check_size(len(lines), width, path)
    if not cells:
        raise InputError(f"{path} has no rows below its header.")
    return _named(path, header, list(np.array(cells, dtype=object).T), np.array(lines), delimiter)


def read_rows(path: Path, encoding: str | None, data: bytes | None = None) -> tuple[Rows, str]:
    """The rows of a delimited or Excel file, and its delimiter if it has one."""
    data = read_bytes(path) if data is None else data
    if data.startswith(b"PAR1"):
        columns = _parquet(data, path).columns
        rows = [list(columns), *([*map(str, row)] for row in zip(*columns.values(), strict=True))]
        return enumerate(rows), ""
    if data.startswith(b"PK\x03\x04"):
        return _workbook_rows(data, path), ""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old or password-protected Excel file. Save it as .xlsx or CSV."
        )
    return split_rows(decode(data, path, encoding), path)


def read_sheet(path: Path, encoding: str | None = None) -> Sheet:
    data = read_bytes(path)
    return (
        _parquet(data, path)
        if data.startswith(b"PAR1")
        else _under_header(path, *read_rows(path, encoding, data))
    )
