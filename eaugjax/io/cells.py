"""From a column's cells to numbers, to the levels of a factor, or to a verdict of "an id"."""

import functools
import re

import numpy as np
import pandas as pd

from eaugjax._errors import InputError, listing
from eaugjax.io.tables import Sheet, tidy, warn_of_lookalikes

_MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", ".", "?"}
_MISSING_NUMBER = _MISSING | {"null", "none", "-", "--", "\u2013", "\u2014"}
_EXPONENT = r"([eE][+-]?\d+)?"
_STYLES = {
    ".": re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([, ']\d{{3}})+)(\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([. ']\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}"),
}
_ID_NAME = re.compile(
    r"#?(.*[ _.-])?(f|i|sample|subject|patient|row)?id|index|row ?(names?|number)", re.IGNORECASE
)


def _number(text: str, mark: str) -> float | None:
    text = text.replace("\u2212", "-").removeprefix("'")
    if not _STYLES[mark].fullmatch(text):
        return None
    return float(re.sub(r"[^\deE+\-" + mark + "]", "", text).replace(",", "."))


class Cells:
    """Reads the columns of a sheet, with one decimal mark for the whole file."""

    def __init__(self, sheet: Sheet, decimal: str | None = None):
        self.sheet, self._given = sheet, decimal

    @functools.cached_property
    def _mark(self) -> str | None:
        """The decimal mark, if given or if numbers that can be read one way only agree on it."""
        if self._given:
            return self._given
        seen = set()
        for values in self.sheet.columns.values():
            for text in map(tidy, set(values[:200])) if values.dtype == object else ():
                marks = [mark for mark in _STYLES if _number(text, mark) is not None]
                seen |= set(marks) if len(marks) == 1 else set()
        return seen.pop() if len(seen) == 1 else None

    def _where(self, name: str, rows: np.ndarray) -> str:
        values = self.sheet.columns[name]
        return listing(
            (f"{values[row]!r} on line {self.sheet.lines[row]}" for row in np.flatnonzero(rows)), 3
        )

    def _numbers(self, name: str, texts: list[str], codes: np.ndarray) -> list[float | None]:
        point, comma = ([_number(text, mark) for text in texts] for mark in ".,")
        if point == comma or comma.count(None) > point.count(None):
            return point
        if point.count(None) > comma.count(None):
            return comma
        # Every cell can be read both ways, as 1.234 can.
        plain = self.sheet.delimiter != ";" and not any("," in text for text in texts)
        mark = self._given or (
            "."
            if plain and self.sheet.delimiter in ",\0"
            else self._mark or ("." if plain else None)
        )
        if mark is None:
            rows = np.array([a != b for a, b in zip(point, comma, strict=True)])[codes]
            raise InputError(
                f"Column {name!r} of {self.sheet.path} has "
                f"{self._where(name, rows)}, where the mark may "
                "be a decimal one or part the thousands. Say which is decimal with --decimal."
            )
        return point if mark == "." else comma

    def read(
        self, name: str, as_factor: bool = False, number: bool = False
    ) -> np.ndarray | pd.Categorical:
        """Floats with NaN for what is missing, or a factor. ``number`` forbids the latter."""
        values = self.sheet.columns[name]
        if values.dtype != object and not as_factor:
            if np.isinf(values).any():
                raise InputError(
                    f"Column {name!r} has {self._where(name, np.isinf(values))}. "
                    "Correct or clear it."
                )
            return values.astype(float)
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        texts = [tidy(text) for text in distinct]
        if not as_factor:
            numbers = self._numbers(name, texts, codes)
            blank = np.array([text.lower() in _MISSING_NUMBER for text in texts])[codes]
            parsed = np.array(numbers, dtype=float)[codes]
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
        factor = pd.Categorical(
            np.array([None if t.lower() in _MISSING else t for t in texts], object)[codes]
        )
        warn_of_lookalikes(factor.categories, f"Some levels of column {name!r}")
        return factor


def is_id(name: str, values: np.ndarray | pd.Categorical) -> bool:
    """Text that differs in every row, or whole numbers that do so under a name such as "id"."""
    if isinstance(values, pd.Categorical):
        return len(values.categories) == values.notna().sum() > 3
    return (
        bool(_ID_NAME.fullmatch(name))
        and len(set(values)) == len(values)
        and not (values % 1).any()
    )
