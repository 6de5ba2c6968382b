"""From the user's files to the arguments of a test."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.errors import InputError, listing, warn
from eaugjax.io.cells import Cells, Column
from eaugjax.io.columns import Columns, expand, read_columns, settle_missing
from eaugjax.io.grouping import read_map, read_pairs, windows
from eaugjax.io.kinship import read_kinship
from eaugjax.io.plink import Place, without_missing_codes, without_missing_status
from eaugjax.io.samples import id_columns
from eaugjax.io.sets import Sets, from_annotations, is_gmt, read_genetic_sets, read_gmt
from eaugjax.io.sources import Request, Sources, read_sources
from eaugjax.io.tables import Sheet

_GROUP_COLUMNS = ("group", "gene", "set")  # what a header may call the column of groups


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dataset:
    """``places`` gives those of the variants in each group or set, if the data have them."""

    X: pd.DataFrame
    y: np.ndarray
    groups: list[str]
    covariates: np.ndarray | None
    sets: dict[str, list[int]] | None
    kinship: np.ndarray | str | None
    covariate_names: list[str]
    places: dict[str, list[Place]] | None

    @property
    def chromosomes(self) -> dict[str, str] | None:
        """That of each group's or set's first variant."""
        if self.places is None:
            return None
        return {label: places[0].chromosome for label, places in self.places.items()}


class _Grouping(NamedTuple):
    """A map from column to group, or sets that may overlap, or neither."""

    map: dict[str, str] | None = None
    sets: Sets | None = None

    @property
    def listed(self) -> set[str]:
        if self.sets is not None:
            return {member for members in self.sets.values() for member in members}
        return set() if self.map is None else set(self.map)


def _read_grouping(request: Request, sources: Sources) -> _Grouping:
    path = request.groups
    find = sources.predictors.find_all
    if path is None:
        return _Grouping()
    if is_gmt(path):
        return _Grouping(sets=read_gmt(path, request.encoding, find))
    sets = read_genetic_sets(path, request.encoding, find, sources.places)
    if sets is not None:
        return _Grouping(sets=sets)
    pairs = read_pairs(path, request.encoding, find, "column of the data", _GROUP_COLUMNS)
    sets = from_annotations(path, pairs, find)
    if sets is not None:
        return _Grouping(sets=sets)
    return _Grouping(map=read_map(path, pairs, find, lenient=sources.from_plink))


def _locate(name: str, option: str, sheets: list[Sheet]) -> tuple[str, Sheet]:
    """The first sheet that has the column. The first one's columns are listed if none does."""
    sheet = next((sheet for sheet in sheets if sheet.find(name) is not None), sheets[0])
    return sheet.require(name, option), sheet


def _covariate_sheets(request: Request, sources: Sources, response: str) -> dict[str, Sheet]:
    """Each covariate with its sheet. A file of their own is used whole unless some are named."""
    own = sources.covariates
    sheets = [sheet for sheet in (own, sources.traits, sources.predictors) if sheet is not None]
    found = dict(_locate(name, "--covariates", sheets) for name in request.covariates)
    if own is not None and not found:
        aside = id_columns(own, request.id) | own.labels | set(map(own.find, request.ignore))
        if response in own.columns:
            warn(f"{own.path} also holds the response {response!r}, which is not adjusted for.")
        found = {name: own for name in own.columns if name not in aside and name != response}
        if not found:
            raise InputError(f"{own.path} has no covariates beside its ids.")
    if response in found:
        raise InputError(f"{response!r} is the response, so it cannot be a covariate too.")
    return found


def _read_response(request: Request, sources: Sources, name: str) -> tuple[Column, np.ndarray]:
    """The response, and which rows have one."""
    y = Cells(sources.traits, request.decimal).read_response(name)
    if sources.from_plink:
        y = without_missing_status(name, y)
    rows = ~np.asarray(pd.isna(y))
    if not rows.any():
        raise InputError(f"The response {name!r} has no values.")
    if not rows.all():
        warn(f"{np.sum(~rows):,} of {len(y):,} rows have no {name} and are left out.")
    return y, rows


def _predictor_names(
    request: Request, sources: Sources, taken: set[str], listed: set[str]
) -> list[str]:
    """The columns that are neither used for something else, nor ignored, nor labels."""
    sheet = sources.predictors
    aside = set(taken)
    for name in request.ignore:
        if sources.covariates is None or sources.covariates.find(name) is None:
            sheet.require(name, "--ignore")
        aside.update(sheet.find_all(name))
    labels = sheet.labels
    if sources.samples is not None and sources.places is None:
        labels = labels | id_columns(sheet, request.id)
    labels = labels - listed - aside
    if labels & sheet.labels and not sources.from_plink:
        warn(
            f"The index of {sheet.path}, {listing(sorted(labels))}, labels the rows "
            "and is left out."
        )
    names = [name for name in sheet.columns if name not in aside and name not in labels]
    if request.groups is not None and request.ungrouped == "drop":
        return [name for name in names if name in listed]
    return names


def _group_labels(
    request: Request, sources: Sources, names: list[str], grouping: _Grouping
) -> list[str]:
    if request.window:
        return windows(request.window, names, sources.places)
    known = {} if grouping.map is None else grouping.map
    if grouping.sets is not None:  # columns that lie in the same sets are fitted as one group
        memberships: dict[str, list[str]] = {}
        for label, members in grouping.sets.items():
            for member in members:
                memberships.setdefault(member, []).append(label)
        known = {member: " & ".join(labels) for member, labels in memberships.items()}
    taken = set(known.values())
    return [known.get(name, f"{name} (column)" if name in taken else name) for name in names]


def _set_positions(sets: Sets, sources: list[str]) -> dict[str, list[int]]:
    """``sources`` names the column that each column of X came from."""
    spots: dict[str, list[int]] = {}
    for position, name in enumerate(sources):
        spots.setdefault(name, []).append(position)
    found = {
        label: [position for member in members for position in spots.get(member, ())]
        for label, members in sets.items()
    }
    emptied = [label for label, positions in found.items() if not positions]
    if emptied:
        warn(f"Set(s) {listing(emptied)} have no predictor left and are not tested.")
    return {label: positions for label, positions in found.items() if positions}


def _places(
    of_columns: list[Place], groups: list[str], sets: dict[str, list[int]] | None
) -> dict[str, list[Place]]:
    places: dict[str, list[Place]] = {}
    for label, place in zip(groups, of_columns, strict=True):
        places.setdefault(label, []).append(place)
    if sets is not None:
        places |= {label: [of_columns[k] for k in members] for label, members in sets.items()}
    return places


def _require_groups(request: Request, columns: Columns, grouping: _Grouping) -> None:
    if grouping.map is None or request.ungrouped != "error":
        return
    lost = [name for name in columns if name not in grouping.map]
    if lost:
        raise InputError(
            f"{request.groups} puts {len(lost):,} column(s) in no group: "
            f"{listing(map(repr, lost))}. Add them, "
            "or give --ungrouped drop to leave them out or --ungrouped single to test each alone."
        )


def load(request: Request) -> Dataset:
    sources = read_sources(request)
    response = sources.traits.require(request.response, "--response")
    covariates = _covariate_sheets(request, sources, response)
    sheets = [s for s in (sources.traits, sources.covariates, sources.predictors) if s is not None]
    factors = {_locate(name, "--factors", sheets)[0] for name in request.factors}
    grouping = _read_grouping(request, sources)
    listed = grouping.listed
    taken = {response, *covariates}
    if taken & listed:
        warn(
            f"{request.groups} lists {listing(sorted(taken & listed))}, the response or a "
            "covariate, which is not tested."
        )

    y, rows = _read_response(request, sources, response)
    cells = {id(sheet): Cells(sheet, request.decimal) for sheet in sheets}
    names = _predictor_names(request, sources, taken, listed)
    columns = read_columns(cells[id(sources.predictors)], names, factors, listed)
    _require_groups(request, columns, grouping)
    for name, sheet in covariates.items():
        values = read_columns(cells[id(sheet)], [name], factors, {name})[name]
        columns[name] = without_missing_codes(name, values) if sources.from_plink else values
    columns = {name: values[rows] for name, values in columns.items()}
    lines = {name: sheet.lines[rows] for name, sheet in covariates.items()}
    columns, keep = settle_missing(columns, lines, sources.predictors.lines[rows], request.missing)
    rows = np.flatnonzero(rows)[keep]

    extra = expand({name: columns.pop(name) for name in covariates}).arrays
    if not columns or len(rows) == 0:
        raise InputError(
            f"{request.data} has no {'rows' if columns else 'predictors'} left to test."
        )
    label_of = dict(
        zip(columns, _group_labels(request, sources, list(columns), grouping), strict=True)
    )
    expanded = expand(columns)
    sets = None if grouping.sets is None else _set_positions(grouping.sets, expanded.sources)
    kinship: np.ndarray | str | None = request.kinship
    if request.kinship_file is not None and sources.samples is not None:
        samples = sources.samples.take(rows)
        kinship = read_kinship(request.kinship_file, samples, request.encoding, request.decimal)
    groups = [label_of[name] for name in expanded.sources]
    places = None
    if sources.places is not None:
        places = _places([sources.places[name] for name in expanded.sources], groups, sets)
    return Dataset(
        X=pd.DataFrame(np.array(expanded.arrays).T, columns=expanded.names, copy=False),
        y=np.asarray(y[rows]),
        groups=groups,
        covariates=np.column_stack(extra) if extra else None,
        sets=sets,
        kinship=kinship,
        covariate_names=list(covariates),
        places=places,
    )
