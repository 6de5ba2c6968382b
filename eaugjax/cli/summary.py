"""What the command adds to a result's summary, since only it knows the user's files."""

from collections.abc import Hashable

from eaugjax._base.display import Layout, Table
from eaugjax._base.errors import listing
from eaugjax.inference.calls.results import LEVEL, MOST_NAMED
from eaugjax.inference.hierarchy.hierarchical import HierarchyResult
from eaugjax.io.dataset import Dataset
from eaugjax.io.plink import Place


def _findings(result: Table, layout: Layout) -> dict[Hashable, tuple]:
    """The groups of each finding that is shown, by its name."""
    shown = layout.table
    if isinstance(result, HierarchyResult):
        return {name: result.members[name] for name in shown["group"][shown["smallest"]]}
    if "p_fwer" not in shown:
        return {}
    return {name: (name,) for name in shown["group"][shown["p_fwer"] <= LEVEL]}


def _span(places: list[Place]) -> str:
    """From the first variant to the last, as genome browsers take it."""
    chromosomes = {place.chromosome.removeprefix("chr") for place in places}
    if len(chromosomes) > 1:
        return f"{len(chromosomes)} chromosomes"
    positions = [place.position for place in places]
    return f"chr{chromosomes.pop()}:{min(positions)}-{max(positions)}"


def layout_for(result: Table, data: Dataset) -> Layout:
    """The result's own layout, with the covariates and the positions of what was found."""
    layout = result.layout()
    lines = list(layout.summary)
    if data.covariate_names:
        lines.append(f"Adjusted for {listing(data.covariate_names, MOST_NAMED)}.")
    if data.places is not None:
        spans = [
            f"{name} at {_span([place for label in labels for place in data.places[label]])}"
            for name, labels in _findings(result, layout).items()
        ]
        if spans:
            lines.append(f"Positions: {listing(spans, MOST_NAMED)}.")
    return layout._replace(summary=lines)
