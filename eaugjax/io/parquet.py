"""Parquet files, with the types that they and pandas record."""

import decimal
import io
from pathlib import Path

import numpy as np
import pandas as pd

from eaugjax._base.errors import InputError
from eaugjax._base.extras import require
from eaugjax.io.limits import check_size
from eaugjax.io.tables import Number, Sheet, named, tidy

_UNNAMED_INDEX = "__index_level_"


def _cell(value: object) -> str:
    if pd.isna(value) is True:
        return ""
    return Number(value) if isinstance(value, decimal.Decimal) else str(value)


def _column(values: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        return values.to_numpy()
    return np.array([_cell(value) for value in values], object)


def read(data: bytes, path: Path) -> Sheet:
    parquet = require("pyarrow.parquet", "Reading Parquet files")
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        check_size(file.metadata.num_rows, file.metadata.num_columns, path)
        table = file.read()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Save it again.") from None
    series = {name: table.column(k).to_pandas() for k, name in enumerate(table.column_names)}
    if len(series) < table.num_columns:
        raise InputError(f"{path} has two columns of one name. Rename one.")
    unnamed = [series.pop(name) for name in list(series) if name.startswith(_UNNAMED_INDEX)]
    lines = np.arange(table.num_rows) + 1
    sheet = named(path, list(series), list(map(_column, series.values())), lines, "")
    if unnamed:
        sheet.row_names = _column(unnamed[0])

    sheet.factors = {tidy(name) for name, values in series.items() if values.dtype == "category"}
    recorded = table.schema.pandas_metadata
    if recorded is not None:
        for column in recorded.get("columns", []):
            if column.get("pandas_type") == "categorical":
                sheet.factors.add(tidy(column["name"]))
        index = recorded.get("index_columns", [])
        sheet.labels = {tidy(name) for name in index if isinstance(name, str) and name in series}
    return sheet
