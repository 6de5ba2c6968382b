"""Results as tables for a terminal and for a notebook."""

import abc
import html
import math
from typing import Any

import pandas as pd

_MOST_ROWS = 40  # in a repr; str shows every row


def format_p(log10_p: float) -> str:
    """Three digits of a probability, however small."""
    if log10_p > -300:
        return f"{10**log10_p:.3g}"
    exponent = math.floor(log10_p)
    return f"{10 ** (log10_p - exponent):.2f}e{exponent}"


def printable(text: str) -> str:
    """Control characters in a label would act on the terminal, so they are spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _cells(frame: pd.DataFrame) -> pd.DataFrame:
    def show(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    shown = {
        name: [printable(show(v) if name != "group" else str(v)) for v in frame[name]]
        for name in frame
    }
    if "log10_p" in frame:
        shown["p_value"] = [format_p(value) for value in frame["log10_p"]]
        shown["log10_p"] = [f"{value:.2f}" for value in frame["log10_p"]]
    return pd.DataFrame(shown)


def text_table(frame: pd.DataFrame) -> str:
    """Numbers to the right, words to the left, and nothing cut off."""
    cells, columns = _cells(frame), []
    for name in frame:
        texts = [name, *cells[name]]
        width, number = max(map(len, texts)), pd.api.types.is_numeric_dtype(frame[name])
        columns.append([text.rjust(width) if number else text.ljust(width) for text in texts])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


class Table(abc.ABC):
    """A result with one table and the ``settings`` needed to repeat it."""

    settings: dict[str, Any]

    @abc.abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result as a pandas table."""

    @abc.abstractmethod
    def _title(self) -> str: ...

    def _footer(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.settings.items())

    def _brief(self) -> tuple[pd.DataFrame, str]:
        frame = self.to_frame()
        if len(frame) <= _MOST_ROWS:
            return frame, self._title()
        top = frame.sort_values("log10_p", kind="stable").head(_MOST_ROWS)
        return (
            top,
            f"{self._title()}\nThe {_MOST_ROWS} smallest of {len(frame)} "
            "p-values; to_frame() has them all.",
        )

    def __str__(self) -> str:
        return f"{self._title()}\n\n{text_table(self.to_frame())}\n\n{self._footer()}"

    def __repr__(self) -> str:
        frame, title = self._brief()
        return f"{title}\n\n{text_table(frame)}\n\n{self._footer()}"

    def _repr_html_(self) -> str:
        frame, title = self._brief()
        table = _cells(frame).to_html(index=False, escape=True, border=0)
        title = html.escape(title).replace("\n", "<br>")
        return f"<p>{title}</p>{table}<p><small>{html.escape(self._footer())}</small></p>"
