"""A table of cells under a header, whatever kind of file it came from."""

import collections
import dataclasses
import functools
import itertools
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eaugjax._base.errors import InputError, listing, warn
from eaugjax.io.limits import check_size
from eaugjax.io.text import Rows

_TOP_ROWS = 50  # among which the header is looked for
_SHARED_TEXTS = 10_000


class Header(NamedTuple):
    names: list[str]
    first_row: int  # of the data, among the rows that are not empty


HeaderFinder = Callable[[list[list[str]]], Header | None]


def tidy(text: object) -> str:
    """A name or a cell without stray or invisible spaces."""
    text = str(text)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u200b", "")
    return " ".join(text.split())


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


class Number(str):
    """The text of a cell that its file types as a number, so no decimal mark applies to it."""


@dataclasses.dataclass
class Sheet:
    """Columns by name, each an array of text or of numbers.

    Attributes:
        lines: of each row in the file.
        factors: columns that the file types as categories.
        labels: columns that describe the rows, and are no predictors unless they are asked for.
        aliases: other names of columns. A repeated variant name stands for several.
        is_turned: whether the file has these rows as its columns, which have no lines.
    """

    path: Path
    columns: Mapping[str, np.ndarray]
    lines: np.ndarray
    delimiter: str = ""
    row_names: np.ndarray | None = None
    factors: set[str] = dataclasses.field(default_factory=set)
    labels: set[str] = dataclasses.field(default_factory=set)
    aliases: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    is_turned: bool = False

    @functools.cached_property
    def _folded(self) -> dict[str, list[str]]:
        folded = collections.defaultdict(list)
        for name in dict.fromkeys([*self.columns, *self.aliases]):
            folded[name.casefold()].append(name)
        return dict(folded)

    def find_all(self, name: str) -> list[str]:
        """The columns of this name, overlooking letter case and spaces if that leaves one name."""
        name = tidy(name)
        if name not in self.columns and name not in self.aliases:
            matches = self._folded.get(name.casefold(), [])
            if len(matches) > 1:
                raise InputError(
                    f"{name!r} could be any of the columns {listing(matches)} of "
                    f"{self.path}. Match its case."
                )
            if not matches:
                return []
            name = matches[0]
        return [name] if name in self.columns else self.aliases[name]

    def find(self, name: str) -> str | None:
        return next(iter(self.find_all(name)), None)

    def require(self, name: str, option: str) -> str:
        found = self.find(name)
        if found is None:
            raise InputError(
                f"{option}: {self.path} has no column {name!r}. Its columns "
                f"are {listing(self.columns, 8)}."
            )
        return found

    def take(self, rows: np.ndarray) -> "Sheet":
        if np.array_equal(rows, np.arange(len(self.lines))):
            return self
        return dataclasses.replace(
            self,
            columns={name: values[rows] for name, values in self.columns.items()},
            lines=self.lines[rows],
            row_names=None if self.row_names is None else self.row_names[rows],
        )

    def places(self, rows: np.ndarray) -> list[str]:
        """Where the file has these rows, in words."""
        if self.is_turned and self.row_names is not None:
            return [f"for sample {name}" for name in self.row_names[rows]]
        return [f"on line {line}" for line in self.lines[rows]]

    def lines_of(self, rows: np.ndarray, most: int = 5) -> str:
        """The same, as one phrase."""
        if self.is_turned and self.row_names is not None:
            return f"for sample(s) {listing(self.row_names[rows], most)}"
        return f"on line(s) {listing(self.lines[rows], most)}"

    @property
    def _column_of_names(self) -> str | None:
        """If the table has a variable in each row. pandas saves its index after the others."""
        if self.row_names is not None:
            return None
        return min(self.labels) if len(self.labels) == 1 else next(iter(self.columns))

    @property
    def variable_names(self) -> np.ndarray:
        name = self._column_of_names
        return np.asarray(self.row_names) if name is None else self.columns[name]

    def transposed(self) -> "Sheet":
        """For a table with a variable in each row."""
        columns = {name: x for name, x in self.columns.items() if name != self._column_of_names}
        names = as_text(self.variable_names)
        cells = np.array([as_text(values) for values in columns.values()], dtype=object)
        lines = np.arange(len(columns)) + 2
        counts = collections.Counter(map(tidy, names))
        if repeated := [repr(name) for name, count in counts.items() if name and count > 1]:
            raise InputError(
                f"{self.path} has several rows named {listing(repeated)}. Rename them."
            )
        sheet = named(self.path, list(names), list(cells.T), lines, self.delimiter)
        sheet.row_names = np.array(list(columns), dtype=object)
        sheet.is_turned = True
        return sheet


def as_text(values: np.ndarray) -> list[str]:
    """A column's cells as text. Typed whole numbers lose their ``.0``, as ids must."""
    if values.dtype == object:
        return list(values)
    return ["" if x != x else Number(f"{x:.0f}" if x % 1 == 0 else x) for x in values.tolist()]


def named(
    path: Path, header: list[str], columns: list[np.ndarray], lines: np.ndarray, delimiter: str
) -> Sheet:
    by_name: dict[str, np.ndarray] = {}
    sheet = Sheet(path, by_name, lines, delimiter)
    for position, (name, values) in enumerate(zip(map(tidy, header), columns, strict=True), 1):
        if name in sheet.columns:
            raise InputError(f"{path} has two columns named {name!r}. Rename one.")
        if name and name != "Unnamed: 0":
            by_name[name] = values
        elif any(map(tidy, values)):
            if sheet.columns or sheet.row_names is not None or len(set(values)) < len(values):
                raise InputError(
                    f"Column {position} of {path} has values but no name. Name it in the header."
                )
            sheet.row_names = values
    return sheet


def _filled(row: list[str]) -> int:
    return sum(map(bool, map(str.strip, row)))


def _header_place(top: list[list[str]]) -> int:
    """The header is the first row that is about as full as the rows below it."""
    usual = sorted(map(_filled, top))[len(top) // 2]
    first = next(k for k, row in enumerate(top) if _filled(row) >= min(max(usual - 1, 2), usual))
    while first + 2 < len(top) and top[first][0].startswith("#") and _filled(top[first]) != usual:
        first += 1
    return first


def under_header(path: Path, rows: Rows, delimiter: str, find_header: HeaderFinder | None) -> Sheet:
    """A table from its rows. ``find_header`` may know better where the header is, or supply one."""
    top = list(itertools.islice(rows, _TOP_ROWS))
    if len(top) < 2:
        raise InputError(f"{path} needs a header and at least one row below it.")
    top_cells = [row for _, row in top]
    found = None if find_header is None else find_header(top_cells)
    if found is None:
        place = _header_place(top_cells)
        found = Header(top_cells[place], first_row=place + 1)
    header = found.names
    body = top[found.first_row :]
    one_longer = all(len(row) == len(header) + 1 for _, row in body)
    if delimiter and one_longer and any(row[-1].strip() for _, row in body):
        header = ["", *header]  # R's write.table gives the row names no cell in the header
    lines = []
    cells = []
    width = len(header)
    with_names = max(k for k, name in enumerate(header, 1) if name.strip())
    known: dict[str, str] = {}  # one copy of each text, since genotypes repeat millions of times
    for line, row in itertools.chain(body, rows):
        if any(map(str.strip, row[width:])) or (len(row) < with_names and delimiter):
            raise InputError(
                f"Line {line} of {path} has {len(row)} cells, but the header on "
                f"line {top[max(found.first_row - 1, 0)][0]} has {width}. "
                "Complete or remove that line, and quote any cell that holds the delimiter."
            )
        row = row[:width] + [""] * (width - len(row))
        lines.append(line)
        shares_texts = delimiter and len(known) < _SHARED_TEXTS
        cells.append(list(map(known.setdefault, row, row)) if shares_texts else row)
        if len(lines).bit_count() == 1:
            check_size(len(lines), width, path)
    if not cells:
        raise InputError(f"{path} has no rows below its header.")
    check_size(len(lines), width, path)
    table = np.array(cells, dtype=object, order="F")
    return named(path, header, list(table.T), np.array(lines), delimiter)
