"""Writing a result table, whole or not at all, with labels that stay text."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from eaugjax._base.errors import InputError
from eaugjax._base.extras import require
from eaugjax._base.files import check_writable, replacing
from eaugjax._base.text import printable

_EXTRAS = {
    ".xlsx": ("openpyxl", "Writing Excel files"),
    ".parquet": ("pyarrow", "Writing Parquet files"),
}


def check_outputs(outputs: dict[str, Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, a file that cannot be written or that would replace another."""
    taken = [path for path in inputs if path is not None]
    for option, path in outputs.items():
        if path is None:
            continue
        for other in taken:
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise InputError(f"{option} {path} would overwrite {other}. Choose another name.")
        check_writable(path)
        if path.suffix.lower() in (".xls", ".ods", ".json", ".zst"):
            raise InputError(
                f"{option} cannot write {path.suffix} files. Use .csv, .tsv, "
                ".xlsx, .parquet or .html."
            )
        if path.suffix.lower() in _EXTRAS:
            require(*_EXTRAS[path.suffix.lower()])
        taken.append(path)


def _as_text(value: object) -> object:
    """A spreadsheet would run a cell that starts like a formula; a leading quote stops it."""
    if not isinstance(value, str) or re.fullmatch(r"-\d+(\.\d+)?", value):
        return value
    return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def with_lists_joined(frame: pd.DataFrame, comma: str = ",") -> pd.DataFrame:
    """Only Parquet has cells that hold lists."""
    if "members" not in frame:
        return frame
    return frame.assign(members=[comma.join(map(str, own)) for own in frame["members"]])


def for_spreadsheets(frame: pd.DataFrame) -> pd.DataFrame:
    """Only the columns that need it are changed."""
    changed = {}
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        if any(isinstance(cell, str) and _as_text(cell) != cell for cell in set(frame[name])):
            changed[name] = frame[name].astype(object).map(_as_text)
    return frame.assign(**changed)


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    book = require(*_EXTRAS[".xlsx"]).Workbook()
    for row, values in enumerate([list(frame), *frame.itertuples(index=False)], 1):
        for column, value in enumerate(values, 1):
            if value is pd.NA or (isinstance(value, float) and math.isnan(value)):
                value = None
            if isinstance(value, float) and math.isinf(value):
                value = str(value)
            cell = book.active.cell(
                row, column, printable(value) if isinstance(value, str) else value
            )
            if isinstance(value, str):
                cell.data_type = "s"
    book.save(path)


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """The file's ending chooses the format; CSV is the default."""
    endings = [ending.lower() for ending in path.suffixes]
    if endings[-1:] != [".parquet"]:
        frame = with_lists_joined(frame)
    with replacing(path) as draft:
        if endings[-1:] == [".xlsx"]:
            _write_workbook(frame, draft)
        elif endings[-1:] == [".parquet"]:
            frame.to_parquet(draft, index=False)
        elif endings[-1:] in ([".html"], [".htm"]):
            table = frame.to_html(index=False, escape=True, float_format="{:.4g}".format)
            draft.write_text(
                f'<!doctype html>\n<meta charset="utf-8">\n{table}\n', encoding="utf-8"
            )
        else:
            for_spreadsheets(frame).to_csv(
                draft, index=False, sep="\t" if ".tsv" in endings else ","
            )
