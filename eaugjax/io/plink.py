"""PLINK's genotypes, as bed, bim and fam files or as a raw table, and its codes for missing."""

import collections
import dataclasses
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.errors import InputError, listing, warn
from eaugjax._base.extras import require
from eaugjax.io.cells import Column
from eaugjax.io.formats import read_lines
from eaugjax.io.limits import check_size
from eaugjax.io.samples import Samples
from eaugjax.io.tables import Sheet, tidy

_FIELDS = 6  # of a bim or fam file
_RAW_HEADER = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_MISSING = -9
_CONVERSIONS = {
    "PLINK 2 pgen": ((".pgen", ".pvar", ".psam"), "--pfile"),
    "VCF": ((".vcf", ".vcf.gz", ".bcf"), "--vcf"),
    "BGEN": ((".bgen",), "--bgen"),
    "PLINK ped": ((".ped",), "--pedmap"),
}
_SEX_CHROMOSOMES = {"23": "x", "24": "y", "25": "xy", "26": "mt", "m": "mt"}


class Place(NamedTuple):
    chromosome: str
    position: int


def same_chromosome(name: str) -> str:
    """One spelling for chr1 and 1, and for X and 23."""
    name = name.casefold().removeprefix("chr")
    return _SEX_CHROMOSOMES.get(name, name)


def refuse_other_genotypes(path: Path) -> None:
    name = path.name.lower()
    if not path.exists() and Path(f"{path}.pgen").exists() and not Path(f"{path}.bed").exists():
        name += ".pgen"
    for kind, (endings, option) in _CONVERSIONS.items():
        if name.endswith(endings):
            raise InputError(
                f"{kind} files such as {path} are not read. Convert them with "
                f"plink2 {option} ... --make-bed, and give the .bed file."
            )


def plink_files(path: Path) -> list[Path]:
    """The bed, bim and fam files, if ``path`` is one of them or their common stem."""
    stem = path.with_suffix("") if path.suffix in (".bed", ".bim", ".fam") else path
    files = [Path(f"{stem}.{ending}") for ending in ("bed", "bim", "fam")]
    return files if stem != path or (not path.exists() and files[0].exists()) else []


def _fields(path: Path, encoding: str | None) -> list[list[str]]:
    """The six columns of a bim or fam file, which may have been through an editor."""
    rows = []
    for number, line in read_lines(path, encoding):
        row = line.split()
        if len(row) < _FIELDS:
            raise InputError(
                f"Line {number} of {path} has {len(row)} of {_FIELDS} fields, parted by spaces or "
                "tabs. Complete it."
            )
        rows.append(row)
    if not rows:
        raise InputError(f"{path} is empty. Export the data from PLINK again.")
    return [[tidy(row[k]) for row in rows] for k in range(_FIELDS)]


@dataclasses.dataclass(frozen=True)
class Genotypes:
    """The bim and fam files. The bed file is read once the samples are chosen."""

    bed: Path
    samples: Samples
    places: dict[str, Place]  # by a name that no other variant has
    aliases: dict[str, list[str]]

    @classmethod
    def open(cls, files: list[Path], encoding: str | None) -> "Genotypes":
        lost = [file for file in files if not file.is_file()]
        if lost:
            raise InputError(f"PLINK data need bed, bim and fam files. Missing: {listing(lost)}.")
        bed, bim, fam = files
        families, ids, *_ = _fields(fam, encoding)
        chromosomes, names, _, positions, firsts, seconds = _fields(bim, encoding)
        try:
            places = [
                Place(c, int(float(at))) for c, at in zip(chromosomes, positions, strict=True)
            ]
        except (ValueError, OverflowError) as error:
            raise InputError(f"{bim} is damaged: a position is no number ({error}).") from None
        sites = [f"{place.chromosome}:{place.position}" for place in places]
        names = [site if name == "." else name for name, site in zip(names, sites, strict=True)]
        counts = collections.Counter(names)
        located: dict[str, Place] = {}
        aliases = collections.defaultdict(list)
        for line, (name, site, a, b) in enumerate(zip(names, sites, firsts, seconds, strict=True)):
            unique = name if counts[name] == 1 else f"{name}:{a}:{b}"
            if unique in located or (unique != name and unique in counts):
                unique = f"{unique} (line {line + 1})"
            located[unique] = places[line]
            # A repeated name stands for all its variants. SAIGE names a variant by its alleles.
            for alias in {
                name,
                f"{site}:{a}:{b}",
                f"{site}:{b}:{a}",
                f"{site}_{a}/{b}",
                f"{site}_{b}/{a}",
            }:
                aliases[alias].append(unique)
        return cls(bed, Samples(fam, ids, families), located, dict(aliases))

    def read(self, rows: np.ndarray) -> Sheet:
        bed_reader = require("bed_reader", "Reading PLINK files", "bed-reader")
        check_size(len(rows), len(self.places), self.bed)
        counts = {"iid_count": len(self.samples.ids), "sid_count": len(self.places)}
        try:
            with bed_reader.open_bed(self.bed, **counts) as bed:
                genotypes = bed.read(np.s_[rows, :], dtype="float32")
        except (ValueError, OSError, IndexError) as error:
            raise InputError(
                f"{self.bed} and its bim and fam files are damaged or do not belong together "
                f"({error})."
            ) from None
        columns = dict(zip(self.places, genotypes.T, strict=True))
        return Sheet(self.bed, columns, lines=rows + 1, aliases=self.aliases)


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
    values = without_missing_codes(name, values)
    if isinstance(values, pd.Categorical) or set(values[~np.isnan(values)]) != {0, 1, 2}:
        return values
    warn(
        f"{name} holds only 0, 1 and 2, so as in PLINK 2 is a case, 1 a control, and its "
        f"{np.sum(values == 0):,} zeros are missing. If 0 is a real value, add 1 to them all."
    )
    return np.where(values == 0, np.nan, values)
