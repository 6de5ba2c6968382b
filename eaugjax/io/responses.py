"""The responses in a sheet: which they are, and which rows each has."""

import contextlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.errors import InputError, listing, times, warn
from eaugjax.io.cells import Cells, Column
from eaugjax.io.plink import without_missing_codes, without_missing_status
from eaugjax.io.samples import id_columns
from eaugjax.io.sources import Request, Sources

_STRAY_SHARE = 0.1  # of the rows at most, for values beside two common ones to be strays
_STRAY_NEIGHBOURS = 0.02  # likewise for a third value next to them, which could be a count
_MOST_STRAYS = 2  # different values


class Responses(NamedTuple):
    """Those that could be read, with gaps where a row has none; and why the others could not."""

    values: dict[str, Column]
    failures: dict[str, str]


def response_names(request: Request, sources: Sources) -> list[str]:
    sheet = sources.traits
    if request.responses is None:
        name = request.response
        if name is not None and sheet.find(name) is None and all(map(sheet.find, name.split(","))):
            raise InputError(f"--response takes one name. For several, give --responses {name}.")
        return [] if name is None else [sheet.require(name, "--response")]
    if list(request.responses) != ["all"] or sheet.find("all") is not None:
        return list(dict.fromkeys(sheet.require(name, "--responses") for name in request.responses))
    if sheet is sources.predictors:
        raise InputError(
            "--responses all needs --phenotypes FILE, or it would take the predictors."
        )
    named = [*request.covariates, *request.ignore, *filter(None, [request.subjects])]
    aside = id_columns(sheet, request.id) | sheet.labels | set(map(sheet.find, named))
    names = [name for name in sheet.columns if name not in aside]
    if not names:
        raise InputError(f"{sheet.path} has no responses beside its ids and covariates.")
    return names


def _refuse_strays(name: str, values: np.ndarray, cells: Cells, from_plink: bool) -> None:
    """A status with a code for "unknown" would otherwise be fitted as a measurement."""
    counts = pd.Series(values).value_counts()
    common, rare = counts.index[:2], counts.index[2:]
    if not 0 < len(rare) <= _MOST_STRAYS or abs(common[0] - common[1]) != 1:
        return
    if from_plink and set(common) == {1, 2} and set(rare) == {0}:
        return
    apart = all(value < common.min() - 1 or value > common.max() + 1 for value in rare)
    most = _STRAY_SHARE if apart else _STRAY_NEIGHBOURS * (from_plink and len(rare) == 1)
    if counts.iloc[2:].sum() <= most * counts.sum():
        lines = cells.sheet.lines_of(np.isin(values, rare), 10)
        strays = listing(f"{value:g} ({times(count)})" for value, count in counts.iloc[2:].items())
        raise InputError(
            f"Column {name!r} of {cells.sheet.path} looks like a status of {common.min():g} and "
            f"{common.max():g}, but also has {strays}, {lines}. If that "
            "means unknown, write NA there. If it is a measurement, give --family gaussian."
        )


def _read(request: Request, sources: Sources, cells: Cells, name: str) -> Column:
    y = cells.read_response(name)
    has_codes = sources.has_plinks_codes(cells.sheet)
    if has_codes:
        y = without_missing_codes(cells.sheet, name, y)
    if request.family != "gaussian" and isinstance(y, np.ndarray) and sources.genes is None:
        _refuse_strays(name, y, cells, has_codes)
        if has_codes:
            y = without_missing_status(cells.sheet, name, y, request.family == "binomial")
    if pd.isna(y).all():
        raise InputError(f"The response {name!r} has no values.")
    return y


def read_responses(request: Request, sources: Sources, names: list[str]) -> Responses:
    """Of several responses, one that cannot be read does not stop the rest."""
    cells = Cells(sources.traits, request.decimal)
    found = Responses({}, {})
    for name in names:
        try:
            found.values[name] = _read(request, sources, cells, name)
        except InputError as error:
            if request.responses is None:
                raise
            found.failures[name] = str(error)
    if names and not found.values:
        raise InputError(f"No response can be read. {next(iter(found.failures.values()))}")
    gaps = {name: int(pd.isna(y).sum()) for name, y in found.values.items() if pd.isna(y).any()}
    if len(gaps) == 1:
        ((name, count),) = gaps.items()
        warn(f"{count:,} of {len(sources.traits.lines):,} rows have no {name} and are left out.")
    elif gaps:
        warn(
            f"{len(gaps):,} responses have missing values, at most {max(gaps.values()):,} each. "
            "Each is tested on the rows that it has."
        )
    return found


def as_value(text: str | None, y: np.ndarray) -> str | float | None:
    """What a flag's text means among these values, which may be numbers."""
    if text is not None and y.dtype.kind == "f":
        with contextlib.suppress(ValueError):
            return float(text)
    return text
