"""Tables with a sample in each column, as tensorQTL, QTLtools and MatrixEQTL have them."""

import dataclasses

from eaugjax._base.errors import InputError
from eaugjax.io.ranges import Range, is_position, names_a_range
from eaugjax.io.samples import Samples, has_samples_in_columns
from eaugjax.io.tables import Sheet, as_text, tidy

_PLACE_COLUMNS = 3  # a chromosome, a start and an end
_STRANDS = {"+", "-", "."}


def _first_column(sheet: Sheet) -> set[str]:
    return {tidy(name).casefold() for name in as_text(sheet.variable_names)}


def has_row(sheet: Sheet, name: str) -> bool:
    """Whether the name stands at the start of a row, and heads no column."""
    if sheet.find(name) is not None or not sheet.columns:
        return False
    return tidy(name).casefold() in _first_column(sheet)


def are_both_turned(first: Sheet, second: Sheet) -> bool:
    """Their headers share the samples, and their rows name different things."""
    shares_header = has_samples_in_columns(first, list(second.columns))
    return shares_header and _first_column(first).isdisjoint(_first_column(second))


def _without_strands(sheet: Sheet) -> Sheet:
    """QTLtools puts a group and a strand between the name and the samples."""
    names = list(sheet.columns)
    if len(names) <= _PLACE_COLUMNS or not set(as_text(sheet.columns[names[2]])) <= _STRANDS:
        return sheet
    columns = {name: values for name, values in sheet.columns.items() if name not in names[1:3]}
    return dataclasses.replace(sheet, columns=columns)


def _with_places(sheet: Sheet) -> tuple[Sheet, dict[str, Range]]:
    names = list(sheet.columns)
    places = [list(map(tidy, as_text(sheet.columns[name]))) for name in names[:_PLACE_COLUMNS]]
    rest = {name: sheet.columns[name] for name in names[_PLACE_COLUMNS:]}
    sheet = _without_strands(dataclasses.replace(sheet, columns=rest))
    genes = {}
    rows = zip(sheet.lines, *places, map(tidy, as_text(sheet.variable_names)), strict=True)
    for line, chromosome, start, end, name in rows:
        if not (is_position(start) and is_position(end)):
            raise InputError(f"Line {line} of {sheet.path} needs a start and an end.")
        found = Range(line, chromosome, float(start), float(end), name)
        found.require_order(sheet.path)
        genes[name] = found._replace(start=found.start + 1)
    return sheet.transposed(), genes


def with_samples_in_rows(sheet: Sheet, known: Samples) -> tuple[Sheet, dict[str, Range] | None]:
    """Also returns where each variable lies, if its line begins with that."""
    header = list(sheet.columns)
    if len(header) > _PLACE_COLUMNS + 1 and names_a_range(header):
        return _with_places(sheet)
    return sheet.transposed() if has_samples_in_columns(sheet, known.ids) else sheet, None
