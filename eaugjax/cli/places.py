"""Where a table's rows lie in the genome, which only the command knows."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import pandas as pd

from eaugjax._base.display import Table
from eaugjax.inference.calls.results import GroupTestResult, Results
from eaugjax.inference.hierarchy.hierarchical import HierarchyResult
from eaugjax.io.dataset import Dataset
from eaugjax.io.plink import Place


class Span(NamedTuple):
    """The first and last known position. Variants on several chromosomes have neither."""

    chromosomes: tuple[str, ...]
    start: float | None
    end: float | None

    @classmethod
    def of(cls, places: list[Place]) -> "Span":
        names = {place.chromosome.removeprefix("chr"): place.chromosome for place in places}
        positions = [place.position for place in places if place.is_known and len(names) == 1]
        return cls(
            tuple(names.values()), min(positions, default=None), max(positions, default=None)
        )

    @property
    def chromosome(self) -> str | None:
        return self.chromosomes[0] if len(self.chromosomes) == 1 else None

    def __str__(self) -> str:
        """As a genome browser takes it."""
        if self.chromosome is None:
            return f"{len(self.chromosomes)} chromosomes"
        if self.start is None:
            return "no known position"
        unit = " cM" * isinstance(self.start, float)
        return f"chr{self.chromosome.removeprefix('chr')}:{self.start}-{self.end}{unit}"


def span_of(labels: Iterable[Any], data: Dataset) -> Span:
    """Of some groups or sets."""
    places = data.places
    assert places is not None
    return Span.of([place for label in labels for place in places[label]])


def _with_places(frame: pd.DataFrame, spans: list[Span], data: Dataset) -> pd.DataFrame:
    assert data.variants is not None
    example = next(iter(data.variants.values()))
    kind = "Float64" if isinstance(example.position, float) else "Int64"
    leads = list(map(data.variants.get, frame["lead"]))
    frame = frame.assign(
        chromosome=pd.Series([span.chromosome for span in spans], dtype=object),
        start=pd.array([span.start for span in spans], kind),
        end=pd.array([span.end for span in spans], kind),
        lead_position=pd.array([lead and lead.position for lead in leads], kind),
    )
    if not data.has_alleles:
        return frame
    return frame.assign(
        allele=pd.Series([lead and lead.allele for lead in leads], dtype=object),
        other_allele=pd.Series([lead and lead.other_allele for lead in leads], dtype=object),
    )


def table_for(result: Table | Results, data: Dataset) -> pd.DataFrame:
    """The table of one result or many, with positions and alleles if the data have them."""
    frame = result.to_frame()
    if data.variants is None or "lead" not in frame:
        return frame
    known: dict[tuple[Hashable, ...], Span] = {}  # since the responses share most of their rows
    spans = []
    for own in result.values() if isinstance(result, Results) else [result]:
        assert isinstance(own, GroupTestResult)
        is_tree = isinstance(own, HierarchyResult)
        for labels in own.members.values() if is_tree else zip(own.scores.sets):  # type: ignore[attr-defined]
            if labels not in known:
                known[labels] = span_of(labels, data)
            spans.append(known[labels])
    return _with_places(frame, spans, data)


def findings_for(result: GroupTestResult | Results, data: Dataset) -> pd.DataFrame:
    """Likewise of the findings."""
    frame = result.findings()
    if data.variants is None:
        return frame
    return _with_places(frame, [span_of(labels, data) for labels in frame["members"]], data)
