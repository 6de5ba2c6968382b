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
    "VCF": ((".vcf", ".vcf.gz"), "--vcf FILE dosage=DS"),
    "BCF": ((".bcf",), "--bcf FILE dosage=DS"),
    "BGEN": ((".bgen",), "--bgen FILE ref-first"),
    "PLINK ped": ((".ped",), "--pedmap STEM"),
}
_STATUS_NAME = re.compile(r"status|case(.?control)?|affect(ed|ion)(.?status)?", re.IGNORECASE)
_FEW_ZEROS = 0.15  # of a status, for them to be its missing values
_WHOLE_BY_ROUNDING = 0.05  # share of whole numbers, from which -9 could be one of them
_HUMAN_CODES = {"23": "x", "24": "y", "25": "xy", "26": "mt"}
_LAST_HUMAN_CODE = 26
_NOT_AUTOSOMES = {*_HUMAN_CODES.values(), "z", "w"}
_FILE_SETS = ((".bed", ".bim", ".fam"), (".pgen", ".pvar", ".psam"))


class Place(NamedTuple):
    """Where a variant lies: in base pairs, or as a float in centimorgans.

    Its column counts ``allele``.
    """

    chromosome: str
    position: float
    allele: str = ""
    other_allele: str = ""

    @property
    def is_known(self) -> bool:
        """PLINK writes 0 or less for a position that is not."""
        return self.position > 0 or isinstance(self.position, float)


def _plain(chromosome: str) -> str:
    name = chromosome.casefold().removeprefix("chr").removesuffix(".0")  # as pandas may save it
    return str(int(name)) if name.isdecimal() else name


def _may_be_human(names: Iterable[str]) -> bool:
    """Not with a higher number, as in cattle, or with both a sex chromosome and its code."""
    plain = set(map(_plain, names))
    highest = max((int(name) for name in plain if name.isdecimal()), default=0)
    has_both = any(code in plain and name in plain for code, name in _HUMAN_CODES.items())
    return highest <= _LAST_HUMAN_CODE and not has_both


def chromosome_namer(*files: Iterable[str]) -> Callable[[str], str]:
    """One spelling for Chr01 and 1. If each file allows it, 23 to 26 are X, Y, XY and MT.

    The pseudoautosomal regions have their positions on X.
    """
    codes = _HUMAN_CODES if all(map(_may_be_human, files)) else {}

    def name_of(name: str) -> str:
        name = codes.get(_plain(name), _plain(name))
        return {"m": "mt", "par1": "x", "par2": "x", "xy": "x"}.get(name, name)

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
                f"plink2 {option} --make-pgen, which keeps any dosages, and give the .pgen file."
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


def _is_plinks_own(sheet: Sheet) -> bool:
    return not {".fam", ".psam", ".raw"}.isdisjoint(map(str.lower, sheet.path.suffixes))


def _is_measured(sheet: Sheet, name: str, values: np.ndarray) -> bool:
    """Whether -9 lies amid the other values, and is about as common as rounding makes them."""
    others = values[(values != _MISSING) & ~np.isnan(values)]
    count = np.sum(values == _MISSING)
    if count == 0 or len(others) == 0 or others.min() > _MISSING + 1:
        return False
    is_rounded = np.mean(others % 1 == 0) >= _WHOLE_BY_ROUNDING
    is_heaped = count > 2 * np.unique(others, return_counts=True)[1].max()
    if is_rounded == is_heaped:
        raise InputError(
            f"Column {name!r} of {sheet.path} has -9 {sheet.lines_of(values == _MISSING)}, amid "
            "its other values. If that is PLINK's code for a missing one, write NA. If it is a "
            "measurement, add a constant to the column, which changes no test."
        )
    return is_rounded


def without_missing_codes(sheet: Sheet, name: str, values: Column) -> Column:
    """PLINK reads -9 as missing, and a sex of 0 too."""
    codes = (
        [_MISSING, 0] if name == "SEX" and set(pd.Series(values).dropna()) >= {1, 2} else [_MISSING]
    )
    if isinstance(values, pd.Categorical):
        texts = [*map(str, codes), "NONE", *(["U", "u", "0"] if name == "SEX" else [])]
        return values.remove_categories(list(set(texts).intersection(values.categories)))
    if not _is_plinks_own(sheet) and _is_measured(sheet, name, values):
        return values
    return np.where(np.isin(values, codes), np.nan, values)


def without_missing_status(sheet: Sheet, name: str, values: np.ndarray, is_status: bool) -> Column:
    """In a status, PLINK reads 1 as a control, 2 as a case and 0 as missing."""
    known = values[~np.isnan(values)]
    if set(known) != {0, 1, 2}:
        return values
    zeros = np.sum(known == 0)
    is_status = is_status or _is_plinks_own(sheet) or bool(_STATUS_NAME.fullmatch(name))
    if not is_status and zeros > _FEW_ZEROS * len(known):
        raise InputError(
            f"Column {name!r} of {sheet.path} holds 0, 1 and 2, with {zeros:,} zeros. For a score, "
            "give --family gaussian. For PLINK's status, in which 0 is missing, give "
            "--family binomial."
        )
    warn(
        f"{name} holds only 0, 1 and 2, so as in PLINK 2 is a case, 1 a control, and its "
        f"{zeros:,} zeros are missing. If 0 is a real value, give --family gaussian."
    )
    return np.where(values == 0, np.nan, values)
