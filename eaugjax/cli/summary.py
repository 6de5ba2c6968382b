"""What the command adds to a result, since only it knows the user's files."""

import re
from collections.abc import Hashable

import pandas as pd

from eaugjax._base.display import Layout, Table
from eaugjax._base.errors import listing
from eaugjax.inference.calls.results import LEVEL, MOST_NAMED, GroupTestResult
from eaugjax.inference.hierarchy.hierarchical import HierarchyResult
from eaugjax.io.dataset import Dataset
from eaugjax.io.plink import Place

_UNIT = re.compile(r"for one unit of column (.*);")  # in a result's line on a finding's size


def are_found(frame: pd.DataFrame) -> pd.Series:
    """Which rows of a test's table are its findings."""
    return frame["smallest"] if "smallest" in frame else frame["p_fwer"] <= LEVEL


def _places(result: Table, name: Hashable, places: dict[str, list[Place]]) -> list[Place]:
    labels = result.members[name] if isinstance(result, HierarchyResult) else (name,)
    return [place for label in labels for place in places[label]]


def _span(places: list[Place]) -> tuple[str | None, int | None, int | None]:
    """The chromosome and the first and last position, if the variants share a chromosome."""
    if len({place.chromosome.removeprefix("chr") for place in places}) > 1:
        return None, None, None
    known = [place.position for place in places if place.position > 0]
    return places[0].chromosome, min(known, default=None), max(known, default=None)


def _browser_span(places: list[Place]) -> str:
    chromosome, start, end = _span(places)
    if chromosome is None:
        return f"{len({place.chromosome.removeprefix('chr') for place in places})} chromosomes"
    return (
        "no known position"
        if start is None
        else f"chr{chromosome.removeprefix('chr')}:{start}-{end}"
    )


def table_for(result: Table, data: Dataset) -> pd.DataFrame:
    """The result's table. With PLINK data, it also has positions and the lead's alleles."""
    frame = result.to_frame()
    if data.places is None or data.variants is None or not isinstance(result, GroupTestResult):
        return frame
    spans = [_span(_places(result, name, data.places)) for name in frame["group"]]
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


def _with_alleles(line: str, variants: dict[str, Place]) -> str:
    unit = _UNIT.search(line)
    place = None if unit is None else variants.get(unit[1])
    if unit is None or place is None:
        return line
    return line.replace(
        unit[0], f"for each {place.allele} in place of {place.other_allele} at {unit[1]};"
    )


def layout_for(result: Table, data: Dataset) -> Layout:
    """The result's own layout, with the covariates and the positions of what was found."""
    layout = result.layout()
    lines = [_with_alleles(line, data.variants or {}) for line in layout.summary]
    if data.covariate_names:
        lines.append(f"Adjusted for {listing(data.covariate_names, MOST_NAMED)}.")
    if data.places is not None and isinstance(result, GroupTestResult):
        spans = [
            f"{name} at {_browser_span(_places(result, name, data.places))}"
            for name in layout.table["group"][are_found(layout.table)]
        ]
        if spans:
            lines.append(f"Positions: {listing(spans, MOST_NAMED)}.")
    return layout._replace(summary=lines)
