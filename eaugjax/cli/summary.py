"""What the command adds to a result, since only it knows the user's files."""

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from eaugjax._base.display import Printout, Table
from eaugjax._base.errors import listing
from eaugjax.cli.wording import for_the_command
from eaugjax.inference.calls.results import LEVEL, MOST_NAMED, GroupTestResult, Results
from eaugjax.inference.hierarchy.hierarchical import HierarchyResult
from eaugjax.io.dataset import Dataset
from eaugjax.io.plink import Place

_Span = tuple[str | None, int | None, int | None]  # a chromosome, a start and an end


def are_found(frame: pd.DataFrame) -> pd.Series:
    """Which rows of a test's table are its findings."""
    return frame["smallest"] if "smallest" in frame else frame["p_fwer"] <= LEVEL


def _places(result: Table, name: Hashable, places: dict[str, list[Place]]) -> list[Place]:
    labels = result.members[name] if isinstance(result, HierarchyResult) else (name,)
    return [place for label in labels for place in places[label]]


def _joined(spans: list[_Span]) -> _Span:
    """The chromosome and the first and last known position, if the spans share a chromosome."""
    chromosomes, starts, ends = zip(*spans, strict=True)
    if None in chromosomes or len({name.removeprefix("chr") for name in set(chromosomes)}) > 1:
        return None, None, None
    known_starts, known_ends = filter(None, starts), filter(None, ends)
    return chromosomes[0], min(known_starts, default=None), max(known_ends, default=None)


def _span(places: list[Place]) -> _Span:
    """A position of 0 or less is unknown."""
    positions = [place.position if place.position > 0 else None for place in places]
    return _joined(
        [(place.chromosome, at, at) for place, at in zip(places, positions, strict=True)]
    )


def _browser_span(places: list[Place]) -> str:
    chromosome, start, end = _span(places)
    if chromosome is None:
        return f"{len({place.chromosome.removeprefix('chr') for place in places})} chromosomes"
    return (
        "no known position"
        if start is None
        else f"chr{chromosome.removeprefix('chr')}:{start}-{end}"
    )


def _spans(result: GroupTestResult, places: dict[Any, list[Place]]) -> list[_Span]:
    """Of each row. A cluster's follows from those of its groups."""
    if not isinstance(result, HierarchyResult):
        return [_span(places[name]) for name in result.scores.sets]
    of_groups = {
        label: _span(places[label])
        for label, members in result.members.items()
        if len(members) == 1
    }
    return [_joined([of_groups[label] for label in labels]) for labels in result.members.values()]


def table_for(result: Table | Results, data: Dataset) -> pd.DataFrame:
    """The table of one result or many. With PLINK data, it also has positions and alleles."""
    frame = result.to_frame()
    if data.places is None or data.variants is None or "lead" not in frame:
        return frame
    spans = []
    known: dict[int, list[_Span]] = {}  # by the sets, which responses with the same rows share
    for own in result.values() if isinstance(result, Results) else [result]:
        assert isinstance(own, GroupTestResult)
        if id(own.scores) not in known:
            known[id(own.scores)] = _spans(own, data.places)
        spans += known[id(own.scores)]
    chromosomes, starts, ends = zip(*spans, strict=True)
    leads = [data.variants.get(name) for name in frame["lead"]]
    return frame.assign(
        chromosome=pd.Series(chromosomes, dtype=object),
        start=pd.array(starts, "Int64"),
        end=pd.array(ends, "Int64"),
        lead_position=pd.array([lead and lead.position for lead in leads], "Int64"),
        allele=pd.Series([lead and lead.allele for lead in leads], dtype=object),
        other_allele=pd.Series([lead and lead.other_allele for lead in leads], dtype=object),
    )


def untested(data: Dataset) -> list[str]:
    """A line on the columns that lie in no set, if there are any."""
    if data.sets is None or data.within is not None:
        return []
    count = data.X.shape[1] - len({k for members in data.sets.values() for k in members})
    line = f"{count:,} column(s) in no set are adjusted for, and not tested. --tree tests them too."
    return [line] if count else []


def margin_of_genes(data: Dataset) -> list[str]:
    if data.margin is None:
        return []
    return [f"Each gene has a margin of {data.margin}, so a finding may lie outside its gene."]


def _cases(result: GroupTestResult, data: Dataset) -> list[str]:
    if "case" not in result.settings:
        return []
    count = int(np.sum(data.y == result.settings["case"]))
    return [f"{count:,} cases and {len(data.y) - count:,} controls."]


def layout_for(result: Table, data: Dataset) -> Printout:
    """The result's own layout, with the covariates, the alleles and the findings' positions."""
    variants = data.variants
    if variants is not None and isinstance(result, GroupTestResult):
        result = copy.copy(result)
        result._unit_of = lambda lead: (  # noqa: SLF001
            f"each {variants[lead].allele} in place of {variants[lead].other_allele} at {lead}"
        )
    layout = result.layout()
    lines = list(layout.summary)
    if data.covariate_names:
        lines.append(f"Adjusted for {listing(data.covariate_names, MOST_NAMED)}.")
    if data.places is not None and isinstance(result, GroupTestResult):
        spans = [
            f"{name} at {_browser_span(_places(result, name, data.places))}"
            for name in layout.table["group"][are_found(layout.table)]
        ]
        if spans:
            lines.append(f"Positions: {listing(spans, MOST_NAMED)}.")
    lines += margin_of_genes(data)
    if isinstance(result, GroupTestResult):
        lines += _cases(result, data) + untested(data)
    return layout._replace(summary=lines, remarks=list(map(for_the_command, layout.remarks)))
