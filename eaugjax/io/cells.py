"""From a column's cells to numbers, to the levels of a factor, or to a verdict of "an id"."""

import functools
import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from eaugjax._base.errors import InputError, listing, times
from eaugjax.io.tables import Number, Sheet, as_text, tidy, warn_of_lookalikes

Column: TypeAlias = np.ndarray | pd.Categorical  # floats, or a factor

_MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", ".", "?"}
_DASHES = {"-", "--", "\u2013", "\u2014"}
MISSING_NUMBER = _MISSING | _DASHES | {"null", "none"}
_EXPONENT = r"([eE][+-]?\d+)?"
_STYLES = {
    ".": re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([, ']\d{{3}})+)(\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([. ']\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}"),
}
_SAMPLE_ROWS = 200  # of each column, from which the decimal mark is inferred
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_ID_NAME = re.compile(
    r"#?(.*[ _.-])?(f|i|sample|subject|patient|row)?id|index|row ?(names?|number)", re.IGNORECASE
)


def _number(text: str, mark: str) -> float | None:
    text = text.replace("\u2212", "-").removeprefix("'")
    if not _STYLES[mark].fullmatch(text):
        return None
    return float(re.sub(r"[^\deE+\-" + mark + "]", "", text).replace(",", "."))


def _without_mark(cell: str) -> str:
    """A typed number in a form that both decimal marks read alike, as 1234e-3 for 1.234."""
    if not isinstance(cell, Number) or "." not in cell:
        return str(cell)
    mantissa, _, exponent = cell.lower().partition("e")
    places = len(mantissa.partition(".")[2])
    return f"{mantissa.replace('.', '')}e{(int(exponent) if exponent else 0) - places}"


def _missing_among(texts: set[str]) -> set[str]:
    """Of a factor's levels. A dash is one itself beside a plus, or beside only one other."""
    missing = {text for text in texts if text.lower() in _MISSING}
    others = texts - missing - _DASHES - {"-9"}
    if len(others) > 1 and not any(text.endswith("+") for text in others):
        missing |= _DASHES
    if len(others) > 1 and all(_number(text, ".") is None for text in others):
        missing.add("-9")
    return missing


def as_days(values: Column) -> np.ndarray | None:
    """Days since 1970, if the levels are dates as ISO 8601 writes them."""
    if not isinstance(values, pd.Categorical) or len(values.categories) == 0:
        return None
    if not all(map(_DATE.fullmatch, values.categories)):
        return None
    dates = pd.to_datetime(values.categories, format="ISO8601", utc=True, errors="coerce")
    if dates.isna().any():
        return None
    days = ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy()
    return np.where(values.codes < 0, np.nan, days[values.codes])


class Cells:
    """Reads the columns of a sheet, with one decimal mark for the whole file."""

    def __init__(self, sheet: Sheet, decimal: str | None = None):
        self.sheet = sheet
        self._given = decimal

    @functools.cached_property
    def _mark(self) -> str | None:
        """The decimal mark, if given or if numbers that can be read one way only agree on it."""
        if self._given:
            return self._given
        seen = set()
        for values in self.sheet.columns.values():
            cells = values[:_SAMPLE_ROWS] if values.dtype == object else ()
            for text in {tidy(cell) for cell in set(cells) if not isinstance(cell, Number)}:
                marks = [mark for mark in _STYLES if _number(text, mark) is not None]
                seen |= set(marks) if len(marks) == 1 else set()
        return seen.pop() if len(seen) == 1 else None

    def _where(self, name: str, rows: np.ndarray) -> str:
        places = np.flatnonzero(rows)
        each = zip(self.sheet.columns[name][places], self.sheet.places(places), strict=True)
        return listing((f"{value!r} {place}" for value, place in each), 3)

    def _numbers(self, name: str, texts: list[str], codes: np.ndarray) -> list[float | None]:
        point, comma = ([_number(text, mark) for text in texts] for mark in ".,")
        if point == comma or comma.count(None) > point.count(None):
            return point
        if point.count(None) > comma.count(None):
            return comma
        # Every cell can be read both ways, as 1.234 can.
        plain = self.sheet.delimiter != ";" and not any("," in text for text in texts)
        if self._given is None and plain and self.sheet.delimiter in (",", ""):
            return point
        mark = "." if self._mark is None and plain else self._mark
        if mark is None:
            rows = np.array([a != b for a, b in zip(point, comma, strict=True)])[codes]
            raise InputError(
                f"Column {name!r} of {self.sheet.path} has "
                f"{self._where(name, rows)}, where the mark may "
                "be a decimal one or part the thousands. Say which is decimal with --decimal."
            )
        return point if mark == "." else comma

    def _plain_numbers(self, values: np.ndarray) -> np.ndarray | None:
        """The column as floats, if Python reads it whole and no mark is in doubt."""
        if self._given == "," or (self.sheet.delimiter != "," and self._mark != "."):
            return None
        try:
            parsed = values.astype(float)
        except ValueError:
            return None
        return parsed if np.isfinite(parsed).all() and "_" not in "".join(values) else None

    def _typed_numbers(self, name: str) -> np.ndarray:
        values = self.sheet.columns[name]
        if np.isinf(values).any():
            raise InputError(
                f"Column {name!r} has {self._where(name, np.isinf(values))}. Correct or clear it."
            )
        return values.astype(float)

    def _factor(self, name: str) -> pd.Categorical:
        codes, distinct = pd.factorize(np.array(as_text(self.sheet.columns[name]), object))
        texts = list(map(tidy, distinct))
        missing = _missing_among(set(texts))
        levels = [None if text in missing else text for text in texts]
        factor = pd.Categorical(np.array(levels, object)[codes])
        warn_of_lookalikes(factor.categories, f"Some levels of column {name!r}")
        return factor

    def read(self, name: str, as_factor: bool = False, number: bool = False) -> Column:
        """Floats with NaN for what is missing, or a factor. ``number`` forbids the latter."""
        values = self.sheet.columns[name]
        if as_factor or (name in self.sheet.factors and not number):
            return self._factor(name)
        if values.dtype != object:
            return self._typed_numbers(name)
        plain = self._plain_numbers(values)
        if plain is not None:
            return plain
        if not self.sheet.delimiter:
            values = np.array(list(map(_without_mark, values)), object)
        codes, distinct = pd.factorize(values)
        texts = list(map(tidy, distinct))
        parsed = np.array(self._numbers(name, texts, codes), dtype=float)[codes]
        blanks = MISSING_NUMBER | ({"u"} if name == "SEX" else set())  # as a psam file has it
        blank = np.array([text.lower() in blanks for text in texts])[codes]
        words = ~np.isfinite(parsed) & ~blank
        if not words.any() and (np.isfinite(parsed).any() or number or len(texts) == 1):
            return parsed
        if number or np.isfinite(parsed).sum() >= words.sum() > 0:
            remedy = "" if number else f" If it is a factor, give --factors {name}."
            raise InputError(
                f"Column {name!r} of {self.sheet.path} "
                f"{'must hold' if number else 'mostly holds'} numbers, "
                f"but has {self._where(name, words)}. Correct or clear the cell.{remedy}"
            )
        return self._factor(name)

    def read_response(self, name: str) -> Column:
        """Numbers, or a factor of two words."""
        try:
            return self.read(name, number=True)
        except InputError:
            factor = self._factor(name)
            numbers = [_number(text, mark) for text in factor.categories for mark in _STYLES]
            if any(number is not None for number in numbers) or len(factor.categories) < 2:
                raise
        if len(factor.categories) > 2:
            counts = pd.Series(factor).value_counts()
            rare = np.asarray(factor.isin(counts.index[2:]))
            words = listing(f"{word!r} ({times(n)})" for word, n in counts.items())
            raise InputError(
                f"Column {name!r} of {self.sheet.path} must hold numbers or two values, but has "
                f"{len(counts)}: {words}. "
                f"See {self._where(name, rare)}. Write NA for unknown, or merge the values."
            )
        return factor


def is_id(name: str, values: Column) -> bool:
    """Text that differs in every row, or whole numbers that do so under a name such as "id"."""
    if isinstance(values, pd.Categorical):
        return len(values.categories) == values.notna().sum() > 3
    return (
        bool(_ID_NAME.fullmatch(name))
        and len(set(values)) == len(values)
        and not np.any(values % 1)
    )
