"""PLINK genotypes, matched to a table of phenotypes by sample id."""

from pathlib import Path

import numpy as np

from eaugjax._errors import InputError, listing, warn
from eaugjax._extras import require
from eaugjax.io.tables import Sheet, check_size, tidy
from eaugjax.io.text import decode, read_bytes

_ID_COLUMNS = ("IID", "#IID", "sample_id", "sample", "id")


def plink_files(path: Path) -> list[Path]:
    """The bed, bim and fam files, if ``path`` is one of them or their common stem."""
    stem = path.with_suffix("") if path.suffix in (".bed", ".bim", ".fam") else path
    files = [Path(f"{stem}.{ending}") for ending in ("bed", "bim", "fam")]
    return files if stem != path or (not path.exists() and files[0].exists()) else []


def _sample_ids(sheet: Sheet, column: str | None) -> list[str]:
    name = (
        sheet.require(column, "--id")
        if column
        else next(filter(None, map(sheet.find, _ID_COLUMNS)), None)
    )
    values = sheet.row_names if name is None else sheet.columns[name]
    if values is None:
        raise InputError(
            f"{sheet.path} has no column of sample ids such as IID. Name it with --id."
        )
    return [tidy(value) for value in values]


def _no_repeats(ids: list[str], path: Path, what: str) -> None:
    distinct, counts = np.unique(ids, return_counts=True)
    if (counts > 1).any():
        raise InputError(
            f"{path} repeats the {what} {listing(distinct[counts > 1])}. Make them unique."
        )


def _fields(path: Path, encoding: str | None) -> list[list[str]]:
    """The six columns of a bim or fam file, which may have been through an editor."""
    rows = [line.split() for line in decode(read_bytes(path), path, encoding).split("\n")]
    for line, row in enumerate(rows, 1):
        if 0 < len(row) < 6:
            raise InputError(f"Line {line} of {path} has {len(row)} of 6 fields. Complete it.")
    if not any(rows):
        raise InputError(f"{path} is empty. Export the data from PLINK again.")
    return [[tidy(row[k]) for row in rows if row] for k in range(6)]


def read_plink(
    files: list[Path], phenotypes: Sheet, id_column: str | None, encoding: str | None
) -> tuple[Sheet, Sheet, tuple[np.ndarray, np.ndarray]]:
    """Genotypes and phenotypes of the samples that both have, and each variant's place."""
    bed_reader = require("bed_reader", "Reading PLINK files", "bed-reader")
    if lost := [file for file in files if not file.is_file()]:
        raise InputError(f"PLINK data need bed, bim and fam files. Missing: {listing(lost)}.")
    ids = _sample_ids(phenotypes, id_column)
    chromosomes, names, _, positions, *_ = _fields(files[1], encoding)
    families, samples, *_ = _fields(files[2], encoding)
    family = phenotypes.find("FID") or phenotypes.find("#FID")
    if family and len(set(samples)) < len(samples):
        samples = [f"{f} {i}" for f, i in zip(families, samples, strict=True)]
        ids = [f"{tidy(f)} {i}" for f, i in zip(phenotypes.columns[family], ids, strict=True)]
    _no_repeats(samples, files[2], "sample ids")
    _no_repeats(ids, phenotypes.path, "sample ids")
    row_of = {sample: row for row, sample in enumerate(ids)}
    shared = [k for k, sample in enumerate(samples) if sample in row_of]
    if not shared:
        raise InputError(
            f"No id in {phenotypes.path} ({listing(ids, 2)}) is in {files[2]} "
            f"({listing(samples, 2)}). Check --id."
        )
    check_size(len(shared), len(names), files[0])
    try:
        places = np.array(chromosomes), np.array(positions, float).astype(int)
        with bed_reader.open_bed(files[0], iid_count=len(samples), sid_count=len(names)) as bed:
            genotypes = bed.read(np.s_[shared, :], dtype="float32")
    except (ValueError, OSError, IndexError) as error:
        raise InputError(
            f"{files[0]} and its bim and fam files are damaged or do not belong together ({error})."
        ) from None
    if len(shared) < max(len(samples), len(ids)):
        warn(
            f"Left out: {len(samples) - len(shared)} sample(s) without a phenotype row and "
            f"{len(ids) - len(shared)} without genotypes."
        )
    names = [
        f"{c}:{at}" if name == "." else name for name, c, at in zip(names, *places, strict=True)
    ]
    _no_repeats(names, files[1], "variant names")
    rows = [row_of[samples[k]] for k in shared]
    matched = {name: values[rows] for name, values in phenotypes.columns.items()}
    return (
        Sheet(files[0], dict(zip(names, genotypes.T, strict=True)), np.array(shared) + 1),
        Sheet(phenotypes.path, matched, phenotypes.lines[rows], phenotypes.delimiter),
        places,
    )
