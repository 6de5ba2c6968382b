"""What the user says of the predictors as variants: where they lie, and which are too rare."""

from pathlib import Path

import numpy as np

from eaugjax._base.errors import InputError, listing, warn
from eaugjax.inference.data.table import CompactTable, runs
from eaugjax.io.cells import MISSING_NUMBER, Cells
from eaugjax.io.formats import read_sheet
from eaugjax.io.plink import Place
from eaugjax.io.tables import Sheet, as_text, tidy

_CHROMOSOMES = ("chromosome", "chr", "chrom", "#chr", "#chrom")
_BASE_PAIRS = ("bp", "position_bp", "pos_bp")
_CENTIMORGANS = ("cM", "position_cM", "pos_cM", "centimorgans")
_EITHER = ("position", "pos")  # in base pairs if all are whole numbers


def _column(sheet: Sheet, names: tuple[str, ...], what: str) -> str:
    for name in filter(None, map(sheet.find, names)):
        return name
    raise InputError(
        f"{sheet.path} has no column for the {what}. Its header must name one as "
        f"{' or '.join(names[:3])}, but has {listing(sheet.columns)}."
    )


def _chromosome(cell: str) -> str:
    """Empty for a gap or a spreadsheet's error. A number may be written in any way."""
    text = tidy(cell)
    if text.casefold() in MISSING_NUMBER or text.startswith("#"):
        return ""
    try:
        return f"{float(text):g}"
    except ValueError:
        return text


def read_places(
    path: Path, encoding: str | None, decimal: str | None, data: Sheet, wanted: list[str]
) -> dict[str, Place]:
    """Of the ``wanted`` columns of the ``data``. A position in centimorgans is a float."""
    sheet = read_sheet(path, encoding)
    chromosomes = _column(sheet, _CHROMOSOMES, "chromosomes")
    position = _column(sheet, (_EITHER[0], *_BASE_PAIRS, *_CENTIMORGANS, *_EITHER), "positions")
    texts = [as_text(sheet.columns[name]) for name in sheet.columns if name != position]
    texts += [] if sheet.row_names is None else [as_text(sheet.row_names)]
    names = max(([data.find(text) for text in own] for own in texts), key=lambda own: len(set(own)))
    positions = np.asarray(Cells(sheet, decimal).read(position, number=True))
    known = positions[np.isfinite(positions)]
    in_base_pairs = position not in map(sheet.find, _CENTIMORGANS) and (known % 1 == 0).all()
    places: dict[str, Place] = {}
    each = zip(names, map(_chromosome, as_text(sheet.columns[chromosomes])), positions, strict=True)
    for name, chromosome, at in each:
        if name is not None and chromosome and at >= 0:
            place = Place(chromosome, int(at) if in_base_pairs else float(at))
            if places.setdefault(name, place) != place:
                raise InputError(f"{path} gives {name!r} two places. Keep one.")
    if lost := [name for name in wanted if name not in places]:
        raise InputError(
            f"{path} gives no chromosome and position for {len(lost):,} column(s): "
            f"{listing(map(repr, lost))}. Add them, or leave them out with --ignore."
        )
    return places


def too_rare(counts: CompactTable, least: float) -> set[str]:
    """The variants whose rarer allele has a lower frequency, among the calls that were made."""
    names = np.array(counts.columns, object)
    rare = np.zeros(len(names), bool)
    for some in runs(*counts.values.shape):
        block = counts.block(some)
        if (odd := ((block < 0) | (block > 2)).any(1)).any():
            raise InputError(
                f"--maf needs counts of an allele from 0 to 2, but {listing(names[some][odd])} "
                "has other values. Leave out --maf, or that column."
            )
        alleles = 2 * np.isfinite(block).sum(1)
        copies = np.nansum(block, axis=1)
        rare[some] = np.minimum(copies, alleles - copies) < least * alleles * (1 - 1e-12)
    if rare.any():
        warn(f"{rare.sum():,} of {len(rare):,} variant(s) are below --maf {least:g}, and left out.")
    return set(names[rare])
