"""From the user's files to the arguments of a test."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.errors import InputError, listing, warn
from eaugjax.inference.data.streamed import PRODUCT_CELLS
from eaugjax.inference.data.table import CompactTable, runs
from eaugjax.io.cells import Cells, Column
from eaugjax.io.columns import Columns, Expanded, expand, read_columns, without_missing_calls
from eaugjax.io.genotypes import Calls
from eaugjax.io.grouping import read_map, read_pairs, windows
from eaugjax.io.imputation import filled
from eaugjax.io.kinship import read_kinship
from eaugjax.io.missing import (
    Gaps,
    Remaining,
    apply_policy,
    gaps_in,
    gaps_in_calls,
    settled,
    settled_calls,
    uncalled,
    warn_of_filled_calls,
)
from eaugjax.io.plink import Place, are_autosomal, without_missing_codes
from eaugjax.io.ranges import Atlas, base_pairs
from eaugjax.io.responses import Responses, read_responses, response_names
from eaugjax.io.samples import id_column, id_columns, samples_of
from eaugjax.io.sets import (
    Sets,
    from_annotations,
    is_gmt,
    read_genetic_sets,
    read_gmt,
    refuse_margin,
)
from eaugjax.io.sources import Request, Sources, read_sources
from eaugjax.io.tables import Sheet, as_text, tidy
from eaugjax.io.variants import read_places, too_rare

_LEAST_FOR_A_KINSHIP = 1000  # variants
_GROUP_COLUMNS = ("group", "gene", "set")  # what a header may call the column of groups


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dataset:
    """Attributes:
    responses: each may have gaps, but every row has some response.
    failures: why other responses could not be read.
    variants: the place of each column of X, if the data have them.
    within: with --cis, each response's columns.
    margin: by which each gene was widened, as the user wrote it.
    family: the one asked for, or that the kind of file implies.
    """

    X: pd.DataFrame | CompactTable
    responses: dict[str, Column]
    failures: dict[str, str]
    groups: list[str]
    covariates: pd.DataFrame | None
    sets: dict[str, list[int]] | None
    kinship: np.ndarray | str | None
    subjects: np.ndarray | None
    covariate_names: list[str]
    variants: dict[str, Place] | None
    within: dict[str, list[str]] | None
    margin: str | None
    family: str

    @property
    def y(self) -> np.ndarray:
        """The one response."""
        (y,) = self.responses.values()
        return np.asarray(y)

    @property
    def sets_overlap(self) -> bool:
        positions = [k for members in (self.sets or {}).values() for k in members]
        return len(set(positions)) < len(positions)

    @property
    def design(self) -> dict[str, Any]:
        """The tests' arguments that have a value for each row, besides X and y."""
        return {"covariates": self.covariates, "kinship": self.kinship, "subjects": self.subjects}

    def take(self, rows: np.ndarray) -> "Dataset":
        """These rows of the design, with no responses."""
        kinship = self.kinship
        return dataclasses.replace(
            self,
            X=self.X[rows]
            if isinstance(self.X, pd.DataFrame)
            else self.X.take(rows=np.flatnonzero(rows)),
            responses={},
            covariates=None if self.covariates is None else self.covariates[rows],
            kinship=kinship[np.ix_(rows, rows)] if isinstance(kinship, np.ndarray) else kinship,
            subjects=None if self.subjects is None else self.subjects[rows],
        )

    def columns_in(self, labels: list[str]) -> np.ndarray:
        """Marks those of some groups or sets."""
        if self.sets is None:
            return np.isin(self.groups, labels)
        return np.isin(range(len(self.groups)), [k for label in labels for k in self.sets[label]])

    @functools.cached_property
    def has_alleles(self) -> bool:
        return any(place.allele for place in (self.variants or {}).values())

    @functools.cached_property
    def places(self) -> dict[str, list[Place]] | None:
        """Those of the variants in each group or set. A set hides a group of the same name."""
        if self.variants is None:
            return None
        return _places(list(self.variants.values()), self.groups, self.sets)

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


def _length(text: str | None, option: str) -> int | None:
    length = None if text is None else base_pairs("0bp" if text == "0" else text)
    if text is not None and length is None:
        raise InputError(f"{option} must be a length such as 500bp, 100kb or 1Mb, not {text!r}.")
    return length


def _read_grouping(request: Request, sources: Sources) -> _Grouping:
    path = request.groups
    find = sources.predictors.find_all
    margin = _length(request.margin, "--margin")
    if path is not None and not is_gmt(path):
        sets = read_genetic_sets(path, request.encoding, find, sources.places, margin)
        if sets is not None:
            return _Grouping(sets=sets)
    refuse_margin(margin)
    if path is None:
        return _Grouping()
    if is_gmt(path):
        return _Grouping(sets=read_gmt(path, request.encoding, find))
    pairs = read_pairs(path, request.encoding, find, "column of the data", _GROUP_COLUMNS)
    sets = from_annotations(path, pairs, find)
    if sets is not None:
        return _Grouping(sets=sets)
    return _Grouping(map=read_map(path, pairs, find, lenient=sources.from_plink))


def _locate(name: str, option: str, sheets: list[Sheet]) -> tuple[str, Sheet]:
    """The first sheet that has the column. The first one's columns are listed if none does."""
    sheet = next((sheet for sheet in sheets if sheet.find(name) is not None), sheets[0])
    return sheet.require(name, option), sheet


class _Covariate(NamedTuple):
    sheet: Sheet
    column: str


def _covariates(request: Request, sources: Sources, taken: set[str]) -> dict[str, _Covariate]:
    """A file of covariates is used whole, unless --covariates names some of its columns."""
    sheets = [*sources.covariates, sources.traits, sources.predictors]
    located = [_locate(name, "--covariates", sheets) for name in request.covariates]
    found = {name: _Covariate(sheet, name) for name, sheet in located}
    if both := sorted(taken & set(found)):
        raise InputError(
            f"{both[0]!r} is the response or the subjects, so it cannot be a covariate too."
        )
    for own in sources.covariates:
        if any(sheet is own for _, sheet in located):
            continue
        aside = id_columns(own, request.id) | own.labels | set(map(own.find, request.ignore))
        for name in taken.intersection(own.columns) - {request.subjects}:
            warn(f"{own.path} also holds the response {name!r}, which is not adjusted for.")
        names = [name for name in own.columns if name not in aside and name not in taken]
        if not names:
            raise InputError(f"{own.path} has no covariates beside its ids.")
        for name in names:
            found[f"{name} in {own.path.name}" if name in found else name] = _Covariate(own, name)
    return found


def _read_subjects(request: Request, sources: Sources) -> tuple[str | None, np.ndarray | None]:
    if request.subjects is None:
        return None, None
    sheets = [sources.traits, *sources.covariates, sources.predictors]
    name, sheet = _locate(request.subjects, "--subjects", sheets)
    labels = np.array(list(map(tidy, as_text(sheet.columns[name]))), object)
    if (gaps := np.isin(labels, ["", "NA"])).any():
        raise InputError(f"Column {name!r} of {sheet.path} has no subject {sheet.lines_of(gaps)}.")
    return name, labels


def _kinship(
    request: Request,
    sources: Sources,
    rows: np.ndarray,
    X: pd.DataFrame | CompactTable,
    variants: list[Place],
) -> np.ndarray | str | None:
    """An estimate leaves out the sex chromosomes, which would make the sexes look like families."""
    if request.kinship_file is not None and sources.samples is not None:
        samples = sources.samples.take(rows)
        path = request.kinship_file
        return read_kinship(path, samples, request.encoding, request.decimal, sources.all_samples)
    autosomal = are_autosomal(variants)
    if request.kinship is None or (autosomal.all() and request.cis is None):
        return request.kinship
    if autosomal.sum() < _LEAST_FOR_A_KINSHIP:
        reason = "leaves out the sex chromosomes" if request.cis is None else "serves all of --cis"
        raise InputError(
            f"--kinship estimate {reason}, and {autosomal.sum():,} variants are too few. Give one "
            "from the whole genome as --kinship FILE, or leave it out."
        )
    table = CompactTable.of(X)
    chosen = np.flatnonzero(autosomal)
    total = np.zeros((len(rows), len(rows)))
    for some in runs(len(chosen), len(rows), PRODUCT_CELLS):
        block = table.block(chosen[some])
        block -= block.mean(1, keepdims=True)
        block /= np.where(np.ptp(block, axis=1) > 0, block.std(1), 1)[:, None]
        total += block.T @ block
    return total / len(chosen)


def _nearby(
    request: Request, sources: Sources, variants: dict[str, Place] | None, responses: Responses
) -> dict[str, list[str]] | None:
    """Each response's variants. One that has none joins the failures."""
    window = _length(request.cis, "--cis")
    if window is None:
        return None
    if variants is None or sources.genes is None:
        raise InputError(
            "--cis needs PLINK's genotypes, and --phenotypes in tensorQTL's layout: a line for "
            "each response with its chr, start, end and id, and then a column for each sample."
        )
    atlas = Atlas(variants, sources.genes.values())
    chromosomes = dict.fromkeys(place.chromosome for place in variants.values())
    within = {name: atlas.within(sources.genes[name], window) for name in responses.values}
    for name in [name for name, near in within.items() if not near]:
        why = f"No variant lies within {request.cis}."
        if not atlas.has_chromosome(sources.genes[name]):
            why += f" The chromosome is not among the genotypes', which are {listing(chromosomes)}."
        responses.failures[name] = why
        del responses.values[name], within[name]
    return within


def _family(request: Request, sources: Sources, responses: Responses) -> str:
    """The rows of a molecular BED file are measurements, even those that have two values."""
    if sources.genes is None or request.family != "auto":
        return request.family
    counts = (pd.Series(y).nunique() for y in responses.values.values())
    return "gaussian" if 2 in counts else request.family


def _refuse_repeats(request: Request, sources: Sources, used: set[str]) -> None:
    """Rows of one person are not independent. A column that is ``used`` by name is no id."""
    sheet = sources.predictors
    name = None if sources.places is not None else id_column(sheet, request.id)
    if name is None or name in used or request.subjects is not None:
        return
    samples = samples_of(sheet, request.id)
    if samples.take(np.flatnonzero([id_ not in ("", "NA") for id_ in samples.ids])).repeat:
        raise InputError(
            f"The ids in column {name!r} of {sheet.path} repeat. For repeated measures, give "
            f"--subjects {name}. If the rows are independent, rename that column."
        )


def _predictor_names(
    request: Request, sources: Sources, taken: set[str], listed: set[str]
) -> list[str]:
    """The columns that are neither used for something else, nor ignored, nor labels."""
    sheet = sources.predictors
    aside = set(taken)
    for name in request.ignore:
        if not any(other.find(name) for other in [*sources.covariates, sources.traits]):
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


def _require_groups(request: Request, names: list[str], grouping: _Grouping) -> None:
    if grouping.map is None or request.ungrouped != "error":
        return
    lost = [name for name in names if name not in grouping.map]
    if lost:
        raise InputError(
            f"{request.groups} puts {len(lost):,} column(s) in no group: "
            f"{listing(map(repr, lost))}. Add them, "
            "or give --ungrouped drop to leave them out or --ungrouped single to test each alone."
        )


def _too_rare(request: Request, columns: Columns, table: CompactTable | None) -> set[str]:
    """Factors are no variants, and stay."""
    if not request.maf:
        return set()
    numeric = {name: own for name, own in columns.items() if isinstance(own, np.ndarray)}
    if table is None and not numeric:
        raise InputError("--maf needs counts of an allele from 0 to 2, but the columns are text.")
    return too_rare(table or CompactTable(np.array([*numeric.values()]), [*numeric]), request.maf)


def _with_map(request: Request, sources: Sources, names: list[str]) -> Sources:
    if request.map is None:
        return sources
    if sources.places is not None:
        raise InputError(f"{request.data} has positions of its own. Leave out --map.")
    places = read_places(request.map, request.encoding, request.decimal, sources.predictors, names)
    return dataclasses.replace(sources, places=places)


def _settle_gaps(
    request: Request,
    sources: Sources,
    gaps: Gaps,
    adjusted: Columns,
    covariates: dict[str, _Covariate],
    rows: np.ndarray,
) -> Remaining:
    """From the ``gaps`` of the predictors and the values of the covariates, in these rows."""
    lost: set[str] = set()
    if sources.from_plink:
        lost = uncalled(gaps, int(rows.sum()))
        gaps = {name: gap for name, gap in gaps.items() if name not in lost}
        if request.missing is None:
            warn_of_filled_calls(gaps)
            gaps = {}
    needed = {name: sheet for name, (sheet, _) in covariates.items()}
    gaps = gaps | gaps_in(adjusted)
    policy = request.missing or "error"
    kept = apply_policy(gaps, needed, sources.predictors, np.flatnonzero(rows), policy)
    return kept._replace(dropped=kept.dropped | lost)


def load(request: Request) -> Dataset:
    sources = read_sources(request)
    names = response_names(request, sources)
    subject_name, subjects = _read_subjects(request, sources)
    taken = {*names, *filter(None, [subject_name])}
    covariates = _covariates(request, sources, taken)
    taken |= set(covariates)
    sheets = [sources.traits, *sources.covariates, sources.predictors]
    factors = {_locate(name, "--factors", sheets)[0] for name in request.factors}
    grouping = _read_grouping(request, sources)
    listed = grouping.listed
    if taken & listed:
        warn(
            f"{request.groups} lists {listing(sorted(taken & listed))}, the response or a "
            "covariate, which is not tested."
        )
    _refuse_repeats(request, sources, taken | listed | factors)

    responses = read_responses(request, sources, names)
    lacking = [np.asarray(pd.isna(y)) for y in responses.values.values()]
    rows = ~np.all(lacking, axis=0) if lacking else np.ones(len(sources.predictors.lines), bool)
    cells = {id(sheet): Cells(sheet, request.decimal) for sheet in sheets}
    names = _predictor_names(request, sources, taken, listed)
    calls = sources.predictors.columns
    table = None
    columns: Columns = {}
    if isinstance(calls, Calls) and factors.isdisjoint(names):  # genotypes stay compact
        positions = np.array([calls.position[name] for name in names], int)
        table = calls.table.take(positions, np.flatnonzero(rows))
    else:
        columns = read_columns(cells[id(sources.predictors)], names, factors, listed)
        columns = without_missing_calls(columns)
        names = list(columns)
        if not rows.all():
            columns = {name: values[rows] for name, values in columns.items()}
    _require_groups(request, names, grouping)
    adjusted = {}
    for name, (sheet, column) in covariates.items():
        values = read_columns(cells[id(sheet)], [column], factors, {column})[column]
        if sources.has_plinks_codes(sheet):
            values = without_missing_codes(sheet, column, values)
        adjusted[name] = values[rows]
    rare = _too_rare(request, columns, table)
    gaps = gaps_in(columns) if table is None else gaps_in_calls(table)
    gaps = {name: gap for name, gap in gaps.items() if name not in rare}
    kept = _settle_gaps(request, sources, gaps, adjusted, covariates, rows)
    kept = kept._replace(dropped=kept.dropped | rare)
    rows = np.flatnonzero(rows)[kept.rows]
    names = [name for name in names if name not in kept.dropped]
    if not names or len(rows) == 0:
        raise InputError(f"{request.data} has no {'rows' if names else 'predictors'} left to test.")

    sources = _with_map(request, sources, names)
    extra = expand(settled(adjusted, kept, by_means=True))
    X: pd.DataFrame | CompactTable
    if table is None:
        expanded = expand(settled(columns, kept, request.fills_by_means))
        values = np.array(expanded.arrays)
        X = pd.DataFrame(values.T, columns=expanded.names, copy=False)
        if np.isnan(values).any():
            X = filled(CompactTable(values, expanded.names))
    else:
        expanded = Expanded([], names, names)
        X = settled_calls(table, kept, request.fills_by_means)
    label_of = dict(zip(names, _group_labels(request, sources, names, grouping), strict=True))
    sets = None if grouping.sets is None else _set_positions(grouping.sets, expanded.sources)
    groups = [label_of[name] for name in expanded.sources]
    variants = [] if sources.places is None else [sources.places[name] for name in expanded.sources]
    by_name = dict(zip(expanded.names, variants, strict=True)) if variants else None
    within = _nearby(request, sources, by_name, responses)
    return Dataset(
        X=X,
        responses={name: y[rows] for name, y in responses.values.items()},
        failures=responses.failures,
        groups=groups,
        covariates=pd.DataFrame(np.transpose(extra.arrays), columns=extra.names)
        if covariates
        else None,
        sets=sets,
        kinship=_kinship(request, sources, rows, X, variants),
        subjects=None if subjects is None else subjects[rows],
        covariate_names=list(covariates),
        variants=by_name,
        within=within,
        margin=request.margin,
        family=_family(request, sources, responses),
    )
