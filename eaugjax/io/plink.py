"""PLINK's conventions: its files, chromosomes, raw tables and codes for what is missing."""

import collections
import dataclasses
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.errors import InputError, warn
from eaugjax.io.cells import Column
from eaugjax.io.tables import Sheet

_FIELDS = 6  # of a raw table, before its variants
_RAW_HEADER = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_MISSING = -9
_CONVERSIONS = {
    "VCF": ((".vcf", ".vcf.gz", ".bcf"), "--vcf"),
    "BGEN": ((".bgen",), "--bgen"),
    "PLINK ped": ((".ped",), "--pedmap"),
}
_HUMAN_CODES = {"23": "x", "24": "y", "25": "xy", "26": "mt"}
_LAST_HUMAN_CODE = 26
_NOT_AUTOSOMES = {*_HUMAN_CODES.values(), "z", "w"}
_FILE_SETS = ((".bed", ".bim", ".fam"), (".pgen", ".pvar", ".psam"))


class Place(NamedTuple):
    """Where a variant lies. Its column counts ``allele``."""

    chromosome: str
    position: int
    allele: str = ""
    other_allele: str = ""


def chromosome_namer(names: Iterable[str]) -> Callable[[str], str]:
    """One spelling for chr1 and 1. In these data, 23 to 26 are X, Y, XY and MT if they can be.

    They cannot if there is a higher number, as in cattle, or a sex chromosome under its own name.
    """
    plain = {name.casefold().removeprefix("chr") for name in names}
    numbers = {int(name) for name in plain if name.isdecimal()}
    named = any(code in plain and name in plain for code, name in _HUMAN_CODES.items())
    human = max(numbers, default=0) <= _LAST_HUMAN_CODE and not named
    spellings = {"m": "mt", "par1": "xy", "par2": "xy"} | (_HUMAN_CODES if human else {})

    def name_of(name: str) -> str:
        name = name.casefold().removeprefix("chr").removesuffix(".0")  # as pandas may save it
        return spellings.get(name, name)

    return name_of


def are_autosomal(places: list[Place]) -> np.ndarray:
    name_of = chromosome_namer({place.chromosome for place in places})
    return np.array([name_of(place.chromosome) not in _NOT_AUTOSOMES for place in places])


def refuse_other_genotypes(path: Path) -> None:
    name = path.name.lower()
    for kind, (endings, option) in _CONVERSIONS.items():
        if name.endswith(endings):
            raise InputError(
                f"{kind} files such as {path} are not read. Convert them with "
                f"plink2 {option} ... --make-bed, and give the .bed file."
            )


def plink_files(path: Path) -> list[Path]:
    """The files of genotypes, variants and samples, if ``path`` is one of them or their stem."""
    for endings in _FILE_SETS:
        stem = path.with_suffix("") if path.suffix in endings else path
        files = [Path(f"{stem}{ending}") for ending in endings]
        if not files[1].exists() and Path(f"{files[1]}.zst").exists():
            files[1] = Path(f"{files[1]}.zst")
        if stem != path or (not path.exists() and files[0].exists()):
            return files
    return []


def recognise_raw(sheet: Sheet) -> Sheet | None:
    """The table of ``--recode A``, in which the variant rs1 is the column rs1_A."""
    names = list(sheet.columns)
    if [name.upper().removeprefix("#") for name in names[:_FIELDS]] != _RAW_HEADER:
        return None
    aliases = collections.defaultdict(list)
    for name in names[_FIELDS:]:
        aliases[re.sub(r"_[^_]*$", "", name)].append(name)
    return dataclasses.replace(sheet, labels=set(names[:_FIELDS]), aliases=dict(aliases))


def without_missing_codes(name: str, values: Column) -> Column:
    """PLINK reads -9 as missing, and a sex of 0 too."""
    codes = (
        [_MISSING, 0] if name == "SEX" and set(pd.Series(values).dropna()) >= {1, 2} else [_MISSING]
    )
    if isinstance(values, pd.Categorical):
        texts = [*map(str, codes), "NONE"]
        return values.remove_categories([text for text in texts if text in values.categories])
    return np.where(np.isin(values, codes), np.nan, values)


def without_missing_status(name: str, values: Column) -> Column:
    """Among only 0, 1 and 2, PLINK reads 1 as a control, 2 as a case and 0 as missing."""
    if isinstance(values, pd.Categorical) or set(values[~np.isnan(values)]) != {0, 1, 2}:
        return values
    warn(
        f"{name} holds only 0, 1 and 2, so as in PLINK 2 is a case, 1 a control, and its "
        f"{np.sum(values == 0):,} zeros are missing. If 0 is a real value, give --family gaussian."
    )
    return np.where(values == 0, np.nan, values)
