"""Sample ids, and matching the rows of several files by them."""

import collections
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eaugjax._base.errors import InputError, listing
from eaugjax.io.formats import read_sheet
from eaugjax.io.tables import Header, Sheet, as_text, tidy

_ID_COLUMNS = ("IID", "#IID", "sample_id", "sample", "id")
_FAMILY_COLUMNS = ("FID", "#FID")
_OTHER_ID_COLUMNS = ("SID", "PAT", "MAT")
_MOST_ID_COLUMNS = 6  # a row of values could hold so many ids by chance
_FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX"]


class Samples(NamedTuple):
    path: Path
    ids: list[str]
    families: list[str] | None = None

    @property
    def repeat(self) -> bool:
        families = self.ids if self.families is None else self.families
        return len(set(zip(families, self.ids, strict=True))) < len(self.ids)

    def take(self, rows: np.ndarray) -> "Samples":
        families = None if self.families is None else [self.families[row] for row in rows]
        return Samples(self.path, [self.ids[row] for row in rows], families)


def _first_of(sheet: Sheet, names: tuple[str, ...]) -> str | None:
    return next(filter(None, map(sheet.find, names)), None)


def id_column(sheet: Sheet, given: str | None) -> str | None:
    """``--id`` names the column in each file that has one of that name."""
    named = None if given is None else sheet.find(given)
    if named is not None:
        return named
    usual = _first_of(sheet, _ID_COLUMNS)
    return min(sheet.labels) if usual is None and len(sheet.labels) == 1 else usual


def id_columns(sheet: Sheet, given: str | None) -> set[str]:
    """The columns that identify a sample or its parents."""
    found = [id_column(sheet, given), *map(sheet.find, _FAMILY_COLUMNS + _OTHER_ID_COLUMNS)]
    return {name for name in found if name is not None}


def samples_of(sheet: Sheet, given: str | None) -> Samples:
    def texts(values: np.ndarray) -> list[str]:
        return [tidy(value).removeprefix("'") for value in as_text(values)]

    name = id_column(sheet, given)
    values = sheet.row_names if name is None else sheet.columns[name]
    if values is None:
        if given is not None:
            sheet.require(given, "--id")
        raise InputError(
            f"{sheet.path} has no column of sample ids such as IID, by which to match its rows. "
            "Name it with --id."
        )
    family = _first_of(sheet, _FAMILY_COLUMNS)
    return Samples(
        sheet.path, texts(values), None if family is None else texts(sheet.columns[family])
    )


def _keys(samples: Samples, with_family: bool, may_repeat: bool = False) -> list[str]:
    keys = samples.ids
    if with_family and samples.families is not None:
        keys = [f"{family} {id_}" for family, id_ in zip(samples.families, keys, strict=True)]
    repeated = [key for key, count in collections.Counter(keys).items() if count > 1]
    if repeated and not may_repeat:
        if (unnamed := samples.ids.count("")) > 1:
            raise InputError(
                f"{samples.path} has {unnamed:,} rows with no sample id. Fill them in."
            )
        raise InputError(
            f"{samples.path} repeats the sample ids {listing(repeated)}. Make them unique. "
            "For repeated measures in the file of --phenotypes, give --subjects."
        )
    return keys


def rows_for(wanted: Samples, other: Samples, may_repeat: bool = False) -> np.ndarray:
    """The row of ``other`` for each wanted sample, or -1. Families count if ids repeat.

    The wanted samples ``may_repeat`` where they are measured several times.
    """
    both = (wanted, other)
    repeats = any(len(set(samples.ids)) < len(samples.ids) for samples in both)
    with_family = repeats and all(samples.families is not None for samples in both)
    if may_repeat:
        with_family &= len(set(other.ids)) < len(other.ids)
    keys, others = _keys(wanted, with_family, may_repeat), _keys(other, with_family)
    folded = [[key.casefold() for key in side] for side in (keys, others)]
    if all(
        len(set(a)) == len(set(b)) for a, b in zip(folded, (keys, others), strict=True)
    ):  # letter case tells no two apart
        keys, others = folded
    row_of = {key: row for row, key in enumerate(others)}
    rows = np.array([row_of.get(key, -1) for key in keys])
    if (rows < 0).all():
        raise InputError(
            f"No id in {other.path} ({listing(other.ids, 2)}) is in {wanted.path} "
            f"({listing(wanted.ids, 2)}). Spell the samples' ids alike in both files."
        )
    return rows


def _lists_samples(header: list[str], ids: set[str]) -> bool:
    """Whether a header's cells, in lower case, are ids. Numbers could be so by chance."""
    shared = ids.intersection(header)
    if sum(not _is_value(id_) for id_ in shared) > _MOST_ID_COLUMNS:
        return True
    return len(shared) > max(min(len(header), len(ids)) / 2, _MOST_ID_COLUMNS)


def has_samples_in_columns(sheet: Sheet, ids: list[str]) -> bool:
    return _lists_samples([name.casefold() for name in sheet.columns], {i.casefold() for i in ids})


def _plink_header(known: Samples, stem: str, is_fam: bool, top: list[list[str]]) -> Header | None:
    """Find the header from the first row that has a known id, or name the columns as PLINK does."""
    ids = {id_.casefold() for id_ in known.ids}
    families = {"0", *(family.casefold() for family in known.families or ())}
    rows = [[tidy(cell).casefold() for cell in row] for row in top]
    for place, row in enumerate(rows):
        if _lists_samples(row, ids):
            return Header(top[place], place + 1)
        if {name.casefold() for name in _ID_COLUMNS} & set(row) and len(row) >= len(rows[-1]) - 1:
            return Header(top[place], place + 1)
    body = [place for place, row in enumerate(rows) if len(row) == len(rows[-1]) > 1]
    first = rows[body[0]] if body else []
    # A header would have words above the values, and would not start with a sample's id.
    if not first or not (any(map(_is_value, first[1:])) or ids.intersection(first[:2])):
        return None
    width = len(first)
    if width > 2 and any(rows[k][1] in ids and rows[k][0] in families for k in body):
        names = _FAM_COLUMNS if is_fam else _FAM_COLUMNS[:2]
    elif width > 2 and all(rows[k][1] in ids for k in body):
        names = _FAM_COLUMNS[:2]
    elif any(rows[k][0] in ids for k in body):
        names = ["IID"]
    else:
        return None
    return Header(names + [f"{stem}{k}" for k in range(1, width - len(names) + 1)], body[0])


def _is_value(cell: str) -> bool:
    return cell == "na" or cell.replace(",", "").replace(".", "").lstrip("+-").isdigit()


def read_by_sample(path: Path, encoding: str | None, known: Samples, stem: str) -> Sheet:
    """A table of samples. With no header, its values are ``stem`` 1, 2, ...."""
    is_fam = ".fam" in [suffix.lower() for suffix in path.suffixes]
    return read_sheet(path, encoding, functools.partial(_plink_header, known, stem, is_fam))
