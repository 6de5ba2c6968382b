"""Excel workbooks."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path

from eaugjax._base.errors import InputError, warn
from eaugjax._base.extras import require
from eaugjax.io.tables import Number
from eaugjax.io.text import Rows

# What openpyxl raises on a damaged file. A SyntaxError comes from its XML parser.
_DAMAGE = (OSError, ValueError, KeyError, TypeError, IndexError, SyntaxError, zipfile.BadZipFile)


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return Number(value) if is_number else str(value)


def read(data: bytes, path: Path) -> Rows:
    """The rows of the first sheet that is not hidden."""
    openpyxl = require("openpyxl", "Reading Excel files")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        sheet = visible[0]
        if len(visible) > 1:
            warn(f"{path} has {len(visible)} sheets; only the first, {sheet.title!r}, is read.")
        sheet.reset_dimensions()
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            row = list(map(_cell, values))
            if any(map(str.strip, row)):
                yield line, row
    except _DAMAGE as error:
        raise InputError(f"{path} is a damaged Excel file ({error}). Save it again.") from None


def refuse_old(data: bytes, path: Path) -> Rows:
    raise InputError(f"{path} is an old or password-protected Excel file. Save it as .xlsx or CSV.")
