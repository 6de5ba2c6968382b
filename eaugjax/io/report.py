"""A result as one HTML file that needs nothing else."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from eaugjax._base.display import html_table
from eaugjax._base.files import replacing
from eaugjax._base.text import printable
from eaugjax.io.output import with_lists_joined


class Picture(NamedTuple):
    description: str
    png: bytes


class Section(NamedTuple):
    """Its parts are shown in this order. A ``table`` with a ``caption`` starts folded away."""

    heading: str = ""
    pictures: Sequence[Picture] = ()
    printed: str = ""
    remarks: Sequence[str] = ()
    table: pd.DataFrame | None = None
    caption: str = ""


class Report(NamedTuple):
    title: str
    summary: list[str]
    warnings: list[str]
    sections: list[Section]
    settings: dict[str, Any]


def write_report(report: Report, path: Path) -> None:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("eaugjax.io", "."), autoescape=True, trim_blocks=True
    )
    templates.filters |= {
        "printable": lambda value: printable(str(value)),
        "base64": lambda data: base64.b64encode(data).decode(),
        "html_table": lambda frame: html_table(with_lists_joined(frame, ", ")),
    }
    page = templates.get_template("report.html").render(report._asdict())
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
