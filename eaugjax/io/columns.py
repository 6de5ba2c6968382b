"""From a sheet's columns to numbers: ids, dates, factors and missing cells."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.errors import InputError, warn
from eaugjax.inference.data.codes import AMBIGUOUS_CODE, missing_code
from eaugjax.io.cells import Cells, Column, as_days, is_id

Columns = dict[str, Column]

_FEW_LEVELS = 5  # which make a factor however few the rows are


def read_columns(cells: Cells, names: list[str], factors: set[str], chosen: set[str]) -> Columns:
    """Ids are left out, unless the user asked for them by name."""
    columns: Columns = {}
    for name in names:
        values = cells.read(name, name in factors)
        days = as_days(values)
        if name in factors:
            columns[name] = values
        elif name not in chosen and is_id(name, values):
            warn(f"Column {name!r} differs in every row, so it is taken for an id and left out.")
        elif days is not None and name not in cells.sheet.factors:
            warn(
                f"Column {name!r} holds dates, which are taken as numbers of days. "
                f"For a level for each date, give --factors {name}."
            )
            columns[name] = days
        elif isinstance(values, pd.Categorical) and len(values.categories) > max(
            len(values) / 2, _FEW_LEVELS
        ):
            raise InputError(
                f"Column {name!r} has {len(values.categories)} different texts in {len(values)} "
                f"rows, such as {values.categories[0]!r}. Leave it out with --ignore, make it "
                f"numbers, or give --factors {name}."
            )
        else:
            columns[name] = values
    return columns


def without_missing_calls(columns: Columns) -> Columns:
    """A code such as -9 among counts from 0 to 2 can only be a missing call."""
    found = dict(columns)
    for name, values in columns.items():
        code = missing_code(values) if isinstance(values, np.ndarray) else None
        if code not in (None, AMBIGUOUS_CODE):
            found[name] = np.where(values == code, np.nan, values)
    return found


class Expanded(NamedTuple):
    """Numeric columns with their names, and the column that each came from."""

    arrays: list[np.ndarray]
    names: list[str]
    sources: list[str]


def expand(columns: Columns) -> Expanded:
    """A factor becomes a dummy for each level but the first."""
    found = Expanded([], [], [])
    for name, values in columns.items():
        parts = {name: values}
        if isinstance(values, pd.Categorical):
            levels = values.remove_unused_categories().categories
            levels = levels[1:] if len(levels) > 1 else levels
            parts = {f"{name}={level}": (values == level).astype(float) for level in levels}
        found.arrays.extend(parts.values())
        found.names.extend(parts)
        found.sources.extend([name] * len(parts))
    return found
