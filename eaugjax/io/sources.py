"""The user's tables of samples, read and matched row by row."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eaugjax._base.errors import InputError, listing, warn
from eaugjax.io.formats import read_sheet
from eaugjax.io.genotypes import Genotypes
from eaugjax.io.plink import Place, plink_files, recognise_raw, refuse_other_genotypes
from eaugjax.io.ranges import Range
from eaugjax.io.samples import Samples, has_samples_in_columns, read_by_sample, rows_for, samples_of
from eaugjax.io.tables import Sheet
from eaugjax.io.turned import are_both_turned, has_row, with_samples_in_rows


@dataclasses.dataclass(frozen=True)
class Request:
    """What the command line says about the input."""

    data: Path
    response: str | None
    groups: Path | None = None
    window: str | None = None
    covariates: Sequence[str] = ()
    factors: Sequence[str] = ()
    ignore: Sequence[str] = ()
    ungrouped: str = "error"
    missing: str | None = None
    phenotypes: Path | None = None
    id: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    covariate_files: Sequence[Path] = ()
    kinship: str | None = None
    more_data: Sequence[Path] = ()
    responses: Sequence[str] | None = None
    family: str = "auto"
    subjects: str | None = None
    margin: str | None = None
    cis: str | None = None
    map: Path | None = None
    maf: float | None = None
    fills_by_means: bool = False  # as a checkpoint may require

    @property
    def kinship_file(self) -> Path | None:
        return None if self.kinship in (None, "estimate") else Path(str(self.kinship))


@dataclasses.dataclass(frozen=True)
class Sources:
    """Sheets with the same samples in the same order. ``traits`` may be ``predictors`` itself.

    Attributes:
        samples: None if no file has to be matched.
        all_samples: those of the data, before any were left out.
        genes: where each response lies, if the phenotypes say so.
        from_plink: whether the predictors are in one of PLINK's formats.
    """

    predictors: Sheet
    traits: Sheet
    from_plink: bool
    covariates: Sequence[Sheet] = ()
    samples: Samples | None = None
    all_samples: Samples | None = None
    places: dict[str, Place] | None = None
    genes: dict[str, Range] | None = None

    def has_plinks_codes(self, sheet: Sheet) -> bool:
        """PLINK reads no table with a sample in each column."""
        return self.from_plink and not sheet.is_turned


def _has_samples_in_its_header(table: Sheet, request: Request) -> bool:
    assert request.phenotypes is not None
    with contextlib.suppress(InputError):  # the phenotypes' own faults are named when they are read
        traits = read_sheet(request.phenotypes, request.encoding)
        if are_both_turned(table, traits):
            return True
        return has_samples_in_columns(table, samples_of(traits, request.id).ids)
    return False


def _read_table(request: Request) -> tuple[Sheet, bool]:
    """The data's table with a sample in each row, and whether it is PLINK's."""
    if request.more_data:
        raise InputError(
            f"Only genotypes may come in several files, but {request.data} is a table. Join the "
            "tables, or give the responses with --phenotypes."
        )
    table = read_sheet(request.data, request.encoding)
    raw = recognise_raw(table)
    if raw is not None:
        return raw, True
    if request.phenotypes is None:
        named = request.response if request.responses is None else request.responses[0]
        is_turned = named is not None and has_row(table, named)
        sign = f"{named!r} is a row of {table.path}"
    else:
        is_turned = _has_samples_in_its_header(table, request)
        sign = f"The header of {table.path} names samples"
    if is_turned:
        warn(f"{sign}, so the table is read with a variable in each row.")
    return table.transposed() if is_turned else table, False


def _open_genotypes(request: Request) -> Genotypes | None:
    paths = [request.data, *request.more_data]
    for path in paths:
        refuse_other_genotypes(path)
    files = list(map(plink_files, paths))
    if not files[0]:
        return None
    if others := [path for path, own in zip(paths, files, strict=True) if not own]:
        raise InputError(f"{listing(others)} is no set of PLINK files, as {request.data} is.")
    asked = [request.response] if request.responses is None else request.responses
    only_pheno1 = request.phenotypes is None and files[0][-1].suffix == ".fam"
    if only_pheno1 and any(name and name.upper() != "PHENO1" for name in asked):
        raise InputError(
            "PLINK data need --phenotypes FILE for the response. For the one in the fam file, "
            "give --response PHENO1."
        )
    return Genotypes.open(files, request.encoding)


def _warn_of_unmatched(what: str, rows: np.ndarray, other: Samples) -> None:
    lacking = int(np.sum(rows < 0))
    unused = len(other.ids) - len(np.unique(rows[rows >= 0]))
    if lacking or (unused and what == "phenotype"):
        warn(
            f"Left out: {lacking} sample(s) without a {what} row, and "
            f"{unused} row(s) of {other.path} whose sample is not in the data."
        )


def _match(samples: Samples, others: list[Samples], repeated: bool) -> list[np.ndarray]:
    """For each row of the study, its row in the data and in each other file, or -1.

    The study has a row for each sample, or if they are ``repeated``, for each of the first file's.
    """
    if not repeated:
        return [np.arange(len(samples.ids)), *(rows_for(samples, other) for other in others)]
    measures = others[0]
    own = np.arange(len(measures.ids))
    in_data = rows_for(measures, samples, may_repeat=True)
    unmeasured = len(samples.ids) - len(np.unique(in_data[in_data >= 0]))
    if unmeasured or (in_data < 0).any():
        warn(
            f"Left out: {unmeasured} sample(s) without a phenotype row, and {np.sum(in_data < 0)} "
            f"row(s) of {measures.path} whose sample is not in the data."
        )
    rest = (
        own if other.ids == measures.ids else rows_for(measures, other, True) for other in others
    )
    return [in_data, *rest]


def read_sources(request: Request) -> Sources:
    genotypes = _open_genotypes(request)
    phenotypes = request.phenotypes
    if genotypes is not None:
        from_plink = True
        samples = genotypes.samples
        asks = request.response is not None or request.responses is not None
        phenotypes = samples.path if phenotypes is None and asks else phenotypes
    else:
        table, from_plink = _read_table(request)
        if (phenotypes, request.kinship_file) == (None, None) and not request.covariate_files:
            if request.id is not None:
                table.labels.add(table.require(request.id, "--id"))
            return Sources(table, table, from_plink)
        samples = samples_of(table, request.id)

    files = [("phenotype", path, "PHENO") for path in filter(None, [phenotypes])]
    files += [("covariate", path, "COVAR") for path in request.covariate_files]
    read = [read_by_sample(path, request.encoding, samples, stem) for _, path, stem in files]
    turned = [with_samples_in_rows(sheet, samples) for sheet in read]
    sheets = [sheet for sheet, _ in turned]
    if phenotypes is not None and request.id is not None and genotypes is not None:
        sheets[0].require(request.id, "--id")
    others = [samples_of(sheet, request.id) for sheet in sheets]
    repeated = request.subjects is not None and phenotypes is not None and others[0].repeat
    in_data, *rows = _match(samples, others, repeated)
    shared = np.flatnonzero(np.min([in_data, *rows], axis=0) >= 0)
    if len(shared) == 0:
        raise InputError("No sample is in all the files. Check their ids, and --id.")
    sheets = [sheet.take(own[shared]) for sheet, own in zip(sheets, rows, strict=True)]
    chosen = in_data[shared]
    predictors = table.take(chosen) if genotypes is None else genotypes.read(chosen)
    for (what, _, _), own, other in zip(files, rows, others, strict=True):
        _warn_of_unmatched(what, own, other)
    return Sources(
        predictors=predictors,
        traits=predictors if phenotypes is None else sheets[0],
        from_plink=from_plink,
        covariates=sheets if phenotypes is None else sheets[1:],
        samples=samples.take(chosen),
        all_samples=samples,
        places=None if genotypes is None else genotypes.places,
        genes=None if phenotypes is None else turned[0][1],
    )
