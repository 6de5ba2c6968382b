"""The user's tables of samples, read and matched row by row."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eaugjax._base.errors import InputError, warn
from eaugjax.io.formats import read_sheet
from eaugjax.io.plink import Genotypes, Place, plink_files, recognise_raw, refuse_other_genotypes
from eaugjax.io.samples import Samples, read_by_sample, rows_for, samples_of
from eaugjax.io.tables import Sheet, as_text, tidy


@dataclasses.dataclass(frozen=True)
class Request:
    """What the command line says about the input."""

    data: Path
    response: str
    groups: Path | None = None
    window: str | None = None
    covariates: Sequence[str] = ()
    factors: Sequence[str] = ()
    ignore: Sequence[str] = ()
    ungrouped: str = "error"
    missing: str = "error"
    phenotypes: Path | None = None
    id: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    covariate_file: Path | None = None
    kinship: str | None = None

    @property
    def kinship_file(self) -> Path | None:
        return None if self.kinship in (None, "estimate") else Path(str(self.kinship))


@dataclasses.dataclass(frozen=True)
class Sources:
    """Sheets with the same samples in the same order. ``traits`` may be ``predictors`` itself."""

    predictors: Sheet
    traits: Sheet
    covariates: Sheet | None
    samples: Samples | None  # None if no file has to be matched
    places: dict[str, Place] | None
    from_plink: bool  # so its codes for missing values apply


def _with_samples_in_rows(sheet: Sheet, response: str) -> Sheet:
    """Expression tables often have a gene in each row. The response's name shows it."""
    if sheet.find(response) is not None or not sheet.columns:
        return sheet
    first = next(iter(sheet.columns.values())) if sheet.row_names is None else sheet.row_names
    if tidy(response).casefold() not in {tidy(name).casefold() for name in as_text(first)}:
        return sheet
    warn(
        f"{response!r} is a row of {sheet.path}, so the table is read with a variable in each row."
    )
    return sheet.transposed()


def _shared_rows(rows: dict[str, np.ndarray], count: int) -> np.ndarray:
    """The samples that every file has, from each file's ``rows_for`` them."""
    shared = np.all([np.ones(count, bool), *(found >= 0 for found in rows.values())], axis=0)
    if not shared.any():
        raise InputError("No sample is in all the files. Check their ids, and --id.")
    return np.flatnonzero(shared)


def _warn_of_unmatched(what: str, rows: np.ndarray, other: Samples) -> None:
    lacking = int(np.sum(rows < 0))
    unused = len(other.ids) - (len(rows) - lacking)
    if lacking or (unused and what == "phenotype"):
        warn(
            f"Left out: {lacking} sample(s) without a {what} row, and "
            f"{unused} row(s) of {other.path} whose sample is not in the data."
        )


def read_sources(request: Request) -> Sources:
    refuse_other_genotypes(request.data)
    files = plink_files(request.data)
    phenotypes = request.phenotypes
    genotypes = table = raw = None
    if files:
        if phenotypes is None and request.response.upper() != "PHENO1":
            raise InputError(
                "PLINK data need --phenotypes FILE for the response. For the one in the fam file, "
                "give --response PHENO1."
            )
        phenotypes = files[-1] if phenotypes is None else phenotypes
        genotypes = Genotypes.open(files, request.encoding)
        samples = genotypes.samples
    else:
        table = read_sheet(request.data, request.encoding)
        raw = recognise_raw(table)
        if raw is not None:
            table = raw
        elif phenotypes is None:
            table = _with_samples_in_rows(table, request.response)
        if (phenotypes, request.covariate_file, request.kinship_file) == (None, None, None):
            return Sources(table, table, None, None, None, from_plink=raw is not None)
        samples = samples_of(table, request.id)

    sheets = {}
    if phenotypes is not None:
        sheets["phenotype"] = read_by_sample(phenotypes, request.encoding, samples, "PHENO")
        if request.id is not None and genotypes is not None:
            sheets["phenotype"].require(request.id, "--id")
    if request.covariate_file is not None:
        sheets["covariate"] = read_by_sample(
            request.covariate_file, request.encoding, samples, "COVAR"
        )
    others = {what: samples_of(sheet, request.id) for what, sheet in sheets.items()}
    rows = {what: rows_for(samples, other) for what, other in others.items()}
    shared = _shared_rows(rows, len(samples.ids))
    sheets = {what: sheet.take(rows[what][shared]) for what, sheet in sheets.items()}
    if genotypes is not None:
        predictors = genotypes.read(shared)
    else:
        assert table is not None
        predictors = table.take(shared)
    for what, other in others.items():
        _warn_of_unmatched(what, rows[what], other)
    return Sources(
        predictors=predictors,
        traits=sheets.get("phenotype", predictors),
        covariates=sheets.get("covariate"),
        samples=samples.take(shared),
        places=None if genotypes is None else genotypes.places,
        from_plink=genotypes is not None or raw is not None,
    )
