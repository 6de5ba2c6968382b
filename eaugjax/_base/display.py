"""Results as tables for a terminal and for a notebook."""

import abc
import html
import math
from collections.abc import Sequence
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.options import spelled
from eaugjax._base.text import printable

MOST_ROWS = 20  # that are printed
_SMALLEST_PLAIN = -300  # log10 of a probability that a float still holds in full


def format_p(log10_p: float) -> str:
    """Three digits of a probability, however small."""
    if log10_p > _SMALLEST_PLAIN:
        return f"{10**log10_p:.3g}"
    exponent = math.floor(log10_p)
    return f"{10 ** (log10_p - exponent):.2f}e{exponent}"


def _cells(frame: pd.DataFrame) -> pd.DataFrame:
    def show(value: object) -> str:
        if pd.isna(value) is True:
            return ""
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    shown = {
        name: [printable(show(v) if name != "group" else str(v)) for v in frame[name]]
        for name in frame
    }
    if "log10_p" in frame:
        logs = frame["log10_p"]
        shown["p_value"] = ["" if math.isnan(value) else format_p(value) for value in logs]
        shown["log10_p"] = ["" if math.isnan(value) else f"{value:.2f}" for value in logs]
    return pd.DataFrame(shown)


def text_table(frame: pd.DataFrame) -> str:
    """Numbers to the right, words to the left, and nothing cut off."""
    cells = _cells(frame)
    columns = []
    for name in frame:
        texts = [name, *cells[name]]
        width = max(map(len, texts))
        number = pd.api.types.is_numeric_dtype(frame[name])
        columns.append([text.rjust(width) if number else text.ljust(width) for text in texts])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


class NoteMarks(NamedTuple):
    """A short mark for each row, and each kind of note once, with its count."""

    cells: list[str]
    legend: list[str]

    @classmethod
    def of(cls, rows: Sequence[Sequence[tuple[str, str]]]) -> "NoteMarks":
        """Each note is a kind, with braces for its detail, and that detail."""
        details: dict[str, list[str]] = {}
        for row in rows:
            for kind, detail in row:
                details.setdefault(kind, []).append(detail)
        marks = {
            kind: f"[{letter}]" for kind, letter in zip(details, ascii_lowercase, strict=False)
        }
        varies = {kind: len(set(texts)) > 1 for kind, texts in details.items()}
        cells = [
            " ".join(
                f"{marks[kind]} {detail}" if varies[kind] else marks[kind] for kind, detail in row
            )
            for row in rows
        ]
        legend = []
        for kind, texts in details.items():
            count = "1 row" if len(texts) == 1 else f"{len(texts):,} rows"
            text = kind.format("the groups named" if varies[kind] else texts[0])
            legend.append(f"{marks[kind]} {count}: {text}.")
        return cls(cells, legend)


class Printout(NamedTuple):
    """The parts of a result as it is shown, in order."""

    summary: list[str]
    table: pd.DataFrame
    remarks: list[str]
    settings: str

    def __str__(self) -> str:
        parts = [
            "\n".join(map(printable, self.summary)),
            text_table(self.table),
            "\n".join(map(printable, self.remarks)),
            printable(self.settings),
        ]
        return "\n\n".join(part for part in parts if part)


class Table(abc.ABC):
    """A result with one table and the ``settings`` needed to repeat it."""

    settings: dict[str, Any]
    _first_rows = "strongest"  # in the order of ``_ranked``

    @abc.abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result as a pandas table."""

    @abc.abstractmethod
    def _summary(self) -> list[str]:
        """What was found, and then how."""

    def _note_marks(self) -> NoteMarks | None:
        return None

    def _ranked(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows that are worth showing, the strongest first."""
        return frame.sort_values("log10_p", kind="stable")

    def layout(self, most_rows: int | None = MOST_ROWS) -> Printout:
        """What printing shows: the findings, the strongest rows, and each kind of note once."""
        frame = self.to_frame()
        marks = self._note_marks()
        if marks is not None:
            frame = frame.drop(columns="note")
            if marks.legend:
                frame["note"] = marks.cells
        shown = self._ranked(frame).iloc[:most_rows]
        remarks = [] if marks is None else list(marks.legend)
        if len(shown) < len(frame):
            remarks.insert(
                0,
                f"The {self._first_rows} {len(shown):,} of {len(frame):,} rows. "
                f"{spelled('to_frame()', 'A table from --out')} has them all.",
            )
        settings = [f"{name}={value}" for name, value in self.settings.items() if value is not None]
        return Printout(self._summary(), shown, remarks, ", ".join(settings))

    def __str__(self) -> str:
        return str(self.layout())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        layout = self.layout()
        settings = f"<p><small>{html.escape(layout.settings)}</small></p>"
        return (
            paragraph(layout.summary)
            + html_table(layout.table)
            + paragraph(layout.remarks)
            + settings
        )


def paragraph(lines: list[str]) -> str:
    return f"<p>{'<br>'.join(html.escape(printable(line)) for line in lines)}</p>"


def html_table(frame: pd.DataFrame) -> str:
    return _cells(frame).to_html(index=False, escape=True, border=0)


def from_log(log_p: float | np.ndarray) -> np.ndarray:
    """A probability that is never 0: where it underflows, the smallest positive float."""
    with np.errstate(under="ignore"):
        return np.maximum(np.exp(log_p), math.ulp(0.0))
