"""Genotypes from one or more sets of PLINK's files: bed, bim and fam, or pgen, pvar and psam."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eaugjax._base.errors import InputError, listing, warn
from eaugjax._base.extras import require
from eaugjax.inference.data.table import MISSING_CALL, CompactTable, aligned, are_missing, runs
from eaugjax.io.formats import read_lines
from eaugjax.io.limits import check_size
from eaugjax.io.plink import Place
from eaugjax.io.samples import Samples, rows_for
from eaugjax.io.tables import Sheet, tidy

# The columns of a file with no header. A bim file's counted allele is its ALT.
_BIM = ("CHROM", "ID", "CM", "POS", "ALT", "REF")
_FAM = ("FID", "IID", "PAT", "MAT", "SEX", "PHENO1")
_MISSING_DOSAGE = -9
_READ_CELLS = 2**23


def _fields(
    path: Path, encoding: str | None, usual: tuple[str, ...], needed: set[str]
) -> dict[str, list[str]]:
    """The columns of a file of variants or samples, which may have been through an editor."""
    lines = [(number, line.split()) for number, line in read_lines(path, encoding)]
    lines = [(number, row) for number, row in lines if row]
    names = usual
    while lines and lines[0][1][0].startswith("#"):  # comments, and then perhaps a header
        row = lines.pop(0)[1]
        if row[0].upper() in ("#CHROM", "#FID", "#IID"):
            names = tuple(name.upper().removeprefix("#") for name in row)
    if names is _BIM and all(len(row) == len(_BIM) - 1 for _, row in lines):
        names = tuple(name for name in _BIM if name != "CM")
    if lost := needed - set(names):
        raise InputError(f"The header of {path} lacks {listing(sorted(lost))}. Export it again.")
    for number, row in lines:
        if len(row) < len(names):
            raise InputError(
                f"Line {number} of {path} has {len(row)} of {len(names)} fields, parted by spaces "
                "or tabs. Complete it."
            )
    if not lines:
        raise InputError(f"{path} is empty. Export the data from PLINK again.")
    return {name: [tidy(row[k]) for _, row in lines] for k, name in enumerate(names)}


class _FileSet(NamedTuple):
    calls: Path
    samples: Samples
    names: list[str]
    places: list[Place]

    @classmethod
    def open(cls, files: list[Path], encoding: str | None) -> "_FileSet":
        if lost := [file for file in files if not file.is_file()]:
            kinds = ", ".join(file.suffix[1:] for file in files[:2]) + f" and {files[2].suffix[1:]}"
            raise InputError(
                f"PLINK data need {kinds} files. Missing: {listing(lost)}. plink2 writes all three "
                "with --make-bed or --make-pgen."
            )
        calls, variant_file, sample_file = files
        people = _fields(sample_file, encoding, _FAM, {"IID"})
        variants = _fields(variant_file, encoding, _BIM, set(_BIM) - {"CM"})
        each = zip(*(variants[name] for name in ("CHROM", "POS", "ALT", "REF")), strict=True)
        try:
            places = [Place(name, int(float(at)), alt, ref) for name, at, alt, ref in each]
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{variant_file} is damaged: a position is no number ({error})."
            ) from None
        if calls.suffix == ".pgen" and any("," in place.allele for place in places):
            raise InputError(
                f"{variant_file} has variants with several ALT alleles. Split them, or leave them "
                "out with plink2 --max-alleles 2."
            )
        return cls(
            calls, Samples(sample_file, people["IID"], people.get("FID")), variants["ID"], places
        )

    def blocks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Runs (variants, rows) of the counts of each variant's ``allele``, or of its dosages."""
        read = self._read_pgen if self.calls.suffix == ".pgen" else self._read_bed
        try:
            yield from read(rows, runs(len(self.places), len(self.samples.ids), _READ_CELLS))
        except (ValueError, OSError, IndexError, RuntimeError) as error:
            raise InputError(
                f"{self.calls} and its files of variants and samples are damaged or do not belong "
                f"together ({error})."
            ) from None

    def _read_bed(self, rows: np.ndarray, parts: Iterator[slice]) -> Iterator[np.ndarray]:
        bed_reader = require("bed_reader", "Reading PLINK files", "bed-reader")
        counts = {"iid_count": len(self.samples.ids), "sid_count": len(self.places)}
        with bed_reader.open_bed(self.calls, **counts) as bed:
            for some in parts:
                yield bed.read(np.s_[rows, some], dtype="int8").T

    def _read_pgen(self, rows: np.ndarray, parts: Iterator[slice]) -> Iterator[np.ndarray]:
        pgenlib = require("pgenlib", "Reading PLINK 2's pgen files")
        people = len(self.samples.ids)
        with pgenlib.PgenReader(bytes(self.calls), people, len(self.places)) as reader:
            for some in parts:
                dosages = np.empty((some.stop - some.start, people), np.float32)
                for variant, everyone in enumerate(dosages, some.start):
                    reader.read_dosages(variant, everyone)
                dosages = dosages[:, rows]
                missing = dosages == _MISSING_DOSAGE
                if (dosages == dosages.round()).all():
                    yield np.where(missing, MISSING_CALL, dosages).astype(np.int8)
                else:
                    yield np.where(missing, np.nan, dosages)


def _as_dosages(calls: np.ndarray) -> np.ndarray:
    return np.where(are_missing(calls), np.float32(np.nan), calls)


class Calls(Mapping[str, np.ndarray]):
    """A table of genotypes, as a sheet's columns. Each is made float64 when it is asked for."""

    def __init__(self, values: np.ndarray, names: list[str]):
        self.table = CompactTable(values, names, fills=np.full(len(names), np.nan))
        self.position = {name: index for index, name in enumerate(names)}

    def __getitem__(self, name: str) -> np.ndarray:
        return self.table.block(np.array([self.position[name]]))[0]

    def __contains__(self, name: object) -> bool:
        return name in self.position

    def __iter__(self) -> Iterator[str]:
        return iter(self.position)

    def __len__(self) -> int:
        return len(self.position)


@dataclasses.dataclass(frozen=True)
class Genotypes:
    """The variants and the samples. The calls are read once the samples are chosen.

    Attributes:
        samples: those that all the sets of files have, in the order of the first.
        rows: their rows in each set.
        places: by a name that no other variant has.
    """

    sets: list[_FileSet]
    samples: Samples
    rows: list[np.ndarray]
    places: dict[str, Place]
    aliases: dict[str, list[str]]

    @classmethod
    def open(cls, files: list[list[Path]], encoding: str | None) -> "Genotypes":
        if len({own[0].resolve() for own in files}) < len(files):
            raise InputError("The same genotypes are given twice. Name each set of files once.")
        sets = [_FileSet.open(own, encoding) for own in files]
        first = sets[0].samples
        rows = [np.arange(len(first.ids)), *(rows_for(first, own.samples) for own in sets[1:])]
        shared = np.flatnonzero(np.min(rows, axis=0) >= 0)
        if any(len(own.samples.ids) > len(shared) for own in sets):
            warn(f"Only the {len(shared):,} samples that all the genotype files have are used.")
        names = [name for own in sets for name in own.names]
        places = [place for own in sets for place in own.places]
        return cls(sets, first.take(shared), [own[shared] for own in rows], *_named(names, places))

    def read(self, chosen: np.ndarray) -> Sheet:
        path = self.sets[0].calls
        check_size(1, len(self.places), path)
        values = aligned((len(self.places), len(chosen)), np.int8)
        first = 0
        for own, rows in zip(self.sets, self.rows, strict=True):
            for block in own.blocks(rows[chosen]):
                if block.dtype != np.int8 and values.dtype == np.int8:
                    calls = values
                    values = aligned(calls.shape, np.float32)
                    for some in runs(first, len(chosen)):
                        values[some] = _as_dosages(calls[some])
                same = block.dtype == values.dtype
                values[first : first + len(block)] = block if same else _as_dosages(block)
                first += len(block)
        columns = Calls(values, list(self.places))
        return Sheet(path, columns, lines=chosen + 1, aliases=self.aliases)


def _named(names: list[str], places: list[Place]) -> tuple[dict[str, Place], dict[str, list[str]]]:
    """The places by unique names, and the other names under which each variant may be asked for."""
    sites = [f"{place.chromosome}:{place.position}" for place in places]
    names = [site if name == "." else name for name, site in zip(names, sites, strict=True)]
    counts = collections.Counter(names)
    located: dict[str, Place] = {}
    aliases = collections.defaultdict(list)
    for line, (name, site, place) in enumerate(zip(names, sites, places, strict=True)):
        a, b = place.allele, place.other_allele
        unique = name if counts[name] == 1 else f"{name}:{a}:{b}"
        if unique in located or (unique != name and unique in counts):
            unique = f"{unique} (line {line + 1})"
        located[unique] = place
        # A repeated name stands for all its variants. SAIGE names a variant by its alleles.
        for alias in {
            name,
            f"{site}:{a}:{b}",
            f"{site}:{b}:{a}",
            f"{site}_{a}/{b}",
            f"{site}_{b}/{a}",
        }:
            aliases[alias].append(unique)
    return located, dict(aliases)
