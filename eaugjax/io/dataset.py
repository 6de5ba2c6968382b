"""From the user's files to the arguments of a test."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eaugjax._errors import InputError, listing, warn
from eaugjax.io.cells import Cells, is_id
from eaugjax.io.grouping import is_gmt, read_gmt, read_map, windows
from eaugjax.io.plink import plink_files, read_plink
from eaugjax.io.tables import Sheet, read_sheet

MISSING_POLICIES = ("error", "drop-rows", "drop-columns", "impute")
Columns = dict[str, Any]  # floats or factors, by name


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


@dataclasses.dataclass(frozen=True)
class Dataset:
    X: pd.DataFrame
    y: np.ndarray
    groups: list[str]
    covariates: np.ndarray | None
    sets: dict[str, list[int]] | None


def _sheets(request: Request) -> tuple[Sheet, Sheet, dict | None]:
    """The predictors, the response with the covariates, and the variants' places if any."""
    files = plink_files(request.data)
    if bool(files) != (request.phenotypes is not None):
        raise InputError(
            "--phenotypes goes with PLINK data, and PLINK data need it for the response."
        )
    if request.phenotypes is None:
        return (sheet := read_sheet(request.data, request.encoding)), sheet, None
    genotypes, phenotypes, places = read_plink(
        files, read_sheet(request.phenotypes, request.encoding), request.id, request.encoding
    )
    return (
        genotypes,
        phenotypes,
        dict(zip(genotypes.columns, zip(*places, strict=True), strict=True)),
    )


def _read(cells: Cells, names: list[str], factors: set[str], chosen: set[str]) -> Columns:
    """Ids are left out, unless the user asked for them by name."""
    columns = {}
    for name in names:
        values = cells.read(name, name in factors)
        if name not in chosen | factors and is_id(name, values):
            warn(f"Column {name!r} differs in every row, so it is taken for an id and left out.")
        elif (
            name not in factors
            and isinstance(values, pd.Categorical)
            and len(values.categories) > max(len(values) / 2, 5)
        ):
            raise InputError(
                f"Column {name!r} has {len(values.categories)} different texts "
                f"in {len(values)} rows, such as "
                f"{values.categories[0]!r}. Leave it out with --ignore, make it "
                f"numbers, or give --factors {name}."
            )
        else:
            columns[name] = values
    return columns


def _settle_missing(
    columns: Columns, needed: set[str], lines: np.ndarray, policy: str
) -> tuple[Columns, np.ndarray]:
    """The columns without gaps, and which rows stay. ``needed`` columns cannot be dropped."""
    gaps = {
        name: gap for name, values in columns.items() if (gap := np.asarray(pd.isna(values))).any()
    }
    keep, count = np.ones(len(lines), bool), sum(int(gap.sum()) for gap in gaps.values())
    if empty := [
        name
        for name, gap in gaps.items()
        if gap.all() and (policy != "drop-columns" or name in needed)
    ]:
        raise InputError(
            f"Column(s) {listing(map(repr, empty))} have no values. Leave them out with --ignore."
        )
    if gaps and (policy == "error" or (policy == "drop-columns" and needed & set(gaps))):
        cells = listing(
            f"{name!r} on line {line}"
            for name, gap in list(gaps.items())[:5]
            for line in lines[gap][:2]
        )
        raise InputError(
            f"{count:,} cell(s) in {len(gaps):,} column(s) are missing: "
            f"{cells}. Fill them in, or give "
            "--missing drop-rows, --missing drop-columns (predictors only) or --missing impute."
        )
    if gaps and policy == "drop-columns":
        warn(f"{len(gaps):,} column(s) with missing cells are left out: {listing(gaps)}.")
        return {name: values for name, values in columns.items() if name not in gaps}, keep
    if gaps and policy == "drop-rows":
        keep = ~np.any(list(gaps.values()), axis=0)
        warn(f"{np.sum(~keep):,} row(s) with missing cells are left out.")
    elif gaps:
        warn(f"{count:,} missing cell(s) are filled with their column's mean or commonest level.")
        for name, gap in gaps.items():
            values = pd.Series(columns[name])
            columns[name][gap] = values.mode()[0] if values.dtype == "category" else values.mean()
    return {name: values[keep] for name, values in columns.items()}, keep


def _expand(columns: Columns) -> tuple[list[np.ndarray], list[str], list[str]]:
    """Numeric columns, their names and the columns that they came from."""
    arrays, names, sources = list[np.ndarray](), list[str](), list[str]()
    for name, values in columns.items():
        parts = {name: values}
        if isinstance(values, pd.Categorical):
            levels = values.remove_unused_categories().categories
            parts = {
                f"{name}={level}": (values == level) * 1.0
                for level in (levels[1:] if len(levels) > 1 else levels)
            }
        arrays += parts.values()
        names += parts
        sources += [name] * len(parts)
    return arrays, names, sources


def _labels(
    request: Request,
    names: list[str],
    known: dict[str, str] | None,
    sets: dict | None,
    places: dict | None,
) -> list[str]:
    if request.window:
        located: Any = None
        if places is not None:
            located = tuple(map(np.array, zip(*(places[name] for name in names), strict=True)))
        return windows(request.window, names, located)
    if sets is not None:  # columns that lie in the same sets are fitted as one group
        memberships: dict[str, list[str]] = {}
        for label, members in sets.items():
            for member in members:
                memberships.setdefault(member, []).append(label)
        known = {member: " & ".join(labels) for member, labels in memberships.items()}
    taken = set((known or {}).values())
    return [
        (known or {}).get(name, f"{name} (column)" if name in taken else name) for name in names
    ]


def load(request: Request) -> Dataset:
    predictors, traits, places = _sheets(request)
    response = traits.require(request.response, "--response")
    covariates = list(
        dict.fromkeys(traits.require(name, "--covariates") for name in request.covariates)
    )
    factors = {traits.require(name, "--factors") for name in request.factors}
    aside = {predictors.require(name, "--ignore") for name in request.ignore}
    if response in covariates:
        raise InputError(f"{response!r} is the response, so it cannot be a covariate too.")
    names = [
        name
        for name in predictors.columns
        if name not in aside and name != response and name not in covariates
    ]

    known = sets = None
    if request.groups and is_gmt(request.groups):
        sets = read_gmt(request.groups, request.encoding, predictors.find)
    elif request.groups:
        known = read_map(
            request.groups, request.encoding, predictors.find, lenient=places is not None
        )
    listed = set(known or ()) | {member for members in (sets or {}).values() for member in members}
    if overlap := [name for name in (response, *covariates) if name in listed]:
        warn(
            f"{request.groups} lists {listing(overlap)}, the response or a "
            "covariate, which is not tested."
        )
    if request.groups and request.ungrouped == "drop":
        names = [name for name in names if name in listed]

    cells = Cells(traits, request.decimal)
    y = np.asarray(cells.read(response, number=True))
    y = np.where(y == -9, np.nan, y) if places is not None else y  # PLINK's code for missing
    rows = ~np.isnan(y)
    if not rows.any():
        raise InputError(f"The response {response!r} has no values.")
    if not rows.all():
        warn(f"{np.sum(~rows):,} of {len(y):,} rows have no {response} and are left out.")
    columns = _read(cells if places is None else Cells(predictors), names, factors, listed)
    if (
        known is not None
        and request.ungrouped == "error"
        and (lost := [name for name in columns if name not in known])
    ):
        raise InputError(
            f"{request.groups} puts {len(lost):,} column(s) in no group: "
            f"{listing(map(repr, lost))}. Add them, "
            "or give --ungrouped drop to leave them out or --ungrouped single to test each alone."
        )
    columns = {
        name: values[rows]
        for name, values in (columns | _read(cells, covariates, factors, set(covariates))).items()
    }
    columns, keep = _settle_missing(columns, set(covariates), traits.lines[rows], request.missing)

    extra = _expand({name: columns.pop(name) for name in covariates})[0]
    if not columns or not keep.any():
        raise InputError(
            f"{request.data} has no {'rows' if columns else 'predictors'} left to test."
        )
    label_of = dict(zip(columns, _labels(request, list(columns), known, sets, places), strict=True))
    arrays, titles, sources = _expand(columns)
    tested = None
    if sets is not None:
        spots = pd.Series(range(len(sources))).groupby(sources).groups
        tested = {
            label: [int(k) for member in members for k in spots.get(member, ())]
            for label, members in sets.items()
        }
        if emptied := [label for label, members in tested.items() if not members]:
            warn(f"Set(s) {listing(emptied)} have no predictor left and are not tested.")
        tested = {label: members for label, members in tested.items() if members}
    X = pd.DataFrame(np.column_stack(arrays), columns=titles, copy=False)
    return Dataset(
        X,
        y[rows][keep],
        [label_of[name] for name in sources],
        np.column_stack(extra) if extra else None,
        tested,
    )
