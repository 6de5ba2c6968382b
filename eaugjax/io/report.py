"""A result as one HTML file that needs nothing else."""

import base64
import html
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from eaugjax._base.display import Printout, html_table, paragraph, text_table
from eaugjax._base.files import replacing
from eaugjax._base.text import printable

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 72rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.4rem; } h2 { font-size: 1.1rem; margin-top: 2rem; }
p { white-space: pre-wrap; } img { max-width: 100%; max-height: 90vh; }
.wide, pre { overflow-x: auto; } .wide td { white-space: nowrap; }
pre { font-size: 13px; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.6rem; text-align: right; border-bottom: 1px solid #e4e4e4; }
th:first-child, td:first-child, .settings td { text-align: left; }
summary { cursor: pointer; margin: 0.5rem 0; }
"""


def _is_whole(layout: Printout, frame: pd.DataFrame) -> bool:
    """Whether the printed table adds nothing. That of many responses picks out a few columns."""
    return len(layout.table) == len(frame) and "response" not in frame


def _strongest(layout: Printout, frame: pd.DataFrame) -> str:
    """The strongest rows as they are printed, so that the page has one table of results."""
    if _is_whole(layout, frame):
        return paragraph(layout.remarks)
    return f"<pre>{html.escape(text_table(layout.table))}</pre>{paragraph(layout.remarks)}"


class Report(NamedTuple):
    """``pictures`` are PNG files, the whole result's first; None if none could be drawn."""

    title: str
    layout: Printout
    pictures: list[bytes] | None
    frame: pd.DataFrame
    settings: dict[str, Any]
    warnings: list[str]


def _warnings(messages: list[str]) -> str:
    items = "".join(f"<li>{html.escape(printable(text))}</li>" for text in dict.fromkeys(messages))
    return f"<h2>Warnings</h2>\n<ul>{items}</ul>" if items else ""


def _plots(pictures: list[bytes] | None) -> str:
    if pictures is None:
        return "<p>Install matplotlib to have a plot here.</p>"
    parts = [
        f'<img alt="{"A close-up of a finding" if index else "A plot of the result"}" '
        f'src="data:image/png;base64,{base64.b64encode(picture).decode()}">'
        for index, picture in enumerate(pictures)
    ]
    if len(parts) > 1:
        parts.insert(1, "<h2>The strongest findings</h2>")
    return "\n".join(parts)


def write_report(report: Report, path: Path) -> None:
    """The summary, the warnings, the pictures, the table and the settings."""
    frame = report.frame
    layout = report.layout
    settings = "".join(
        f"<tr><td>{name}</td><td>{html.escape(printable(str(value)))}</td></tr>"
        for name, value in report.settings.items()
        if value is not None
    )
    title = html.escape(printable(report.title))
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>",
        paragraph(layout.summary),
        _warnings(report.warnings),
        _plots(report.pictures),
        "<h2>Table</h2>",
        _strongest(layout, frame),
        f"<details{' open' if _is_whole(layout, frame) else ''}>",
        f"<summary>All {len(frame):,} rows, in the order of the data</summary>",
        f'<div class="wide">{html_table(frame)}</div>\n</details>',
        f'<h2>Settings</h2>\n<table class="settings">{settings}</table>\n</html>\n',
    ]
    with replacing(path) as draft:
        draft.write_text("\n".join(parts), encoding="utf-8")
