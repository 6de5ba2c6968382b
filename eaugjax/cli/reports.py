"""What the reports show, of one response and of many."""

import functools
import importlib.util
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from eaugjax._base.display import MOST_ROWS, Printout, Table, text_table
from eaugjax._base.extras import require
from eaugjax.cli.many import AllFindings
from eaugjax.cli.places import findings_for
from eaugjax.inference.calls.results import LEVEL, GroupTestResult
from eaugjax.inference.data.table import CompactTable
from eaugjax.io.dataset import Dataset
from eaugjax.io.report import Picture, Section
from eaugjax.plot.close_up import Locus, close_up
from eaugjax.plot.overview import Genome, locus_plot, overview
from eaugjax.plot.style import Figure

_DOTS_PER_INCH = 150
_SMALL_DOTS_PER_INCH = 85  # at which two hundred loci take about 6 MB
_MOST_CLOSE_UPS = 6

Drawing = Callable[[], Figure]


def save(draw: Drawing, file: Path | IO[bytes], dots: int = _DOTS_PER_INCH) -> None:
    require("matplotlib", "--plot").use("Agg")
    figure = draw()
    try:
        figure.savefig(file, dpi=dots)
    finally:
        require("matplotlib.pyplot", "--plot").close(figure)


def _pictures(heading: str, drawings: dict[str, Drawing], dots: int = _DOTS_PER_INCH) -> Section:
    if importlib.util.find_spec("matplotlib") is None:
        return Section(heading, remarks=["Install matplotlib to have a plot here."])
    pictures = []
    for description, draw in drawings.items():
        buffer = io.BytesIO()
        save(draw, buffer, dots)
        pictures.append(Picture(description, buffer.getvalue()))
    return Section(heading, pictures)


def _close_ups(found: pd.DataFrame, data: Dataset) -> Iterator[tuple[str, Drawing]]:
    """Of the strongest findings. A status in words is counted as 0 or 1."""
    y = data.y if data.y.dtype.kind == "f" else pd.factorize(data.y)[0]
    X = CompactTable.of(data.X)
    for own in found[:_MOST_CLOSE_UPS].itertuples():
        inside = data.columns_in(own.members)
        locus = Locus(f"{own.name} (shaded)", own.lead, inside, near=np.ones_like(inside))
        if data.variants is not None:
            at = data.variants[own.lead]
            near = np.array([other.chromosome == at.chromosome for other in data.variants.values()])
            where = f"chr{at.chromosome.removeprefix('chr')}:{at.position}"
            locus = locus._replace(title=f"{locus.title}; {own.lead} is at {where}", near=near)
            if near[inside].all():  # or else the finding spans several chromosomes
                positions = np.array([other.position for other in data.variants.values()])
                locus = locus._replace(positions=positions)
        draw = functools.partial(close_up, X, y, data.covariates, locus)
        yield f"A close-up of the finding {own.name}", draw


def sections_of_one(
    result: Table, layout: Printout, frame: pd.DataFrame, data: Dataset, draw: Drawing
) -> list[Section]:
    sections = [_pictures("", {"A plot of the result": draw})]
    if isinstance(result, GroupTestResult) and len(found := findings_for(result, data)):
        sections.append(Section("Findings", table=found))
        sections.append(_pictures("The strongest findings", dict(_close_ups(found, data))))
    table = Section("Table", remarks=layout.remarks, table=frame)
    if len(layout.table) < len(frame):
        caption = f"All {len(frame):,} rows, in the order of the data"
        table = table._replace(printed=text_table(layout.table), caption=caption)
    return [*sections, table]


def sections_of_many(outcome: AllFindings, legend: list[str], data: Dataset) -> list[Section]:
    summary, found = outcome.summary, outcome.found
    genome = Genome.of(data.X.columns, data.variants)
    shown = summary.drop(columns="log10_p")
    sections = [Section("Responses, the strongest first", table=shown[:MOST_ROWS])]
    if len(summary) > MOST_ROWS:
        sections.append(Section(table=shown, caption=f"All {len(summary):,} responses"))
    draw = functools.partial(overview, summary, found, genome, LEVEL)
    sections.append(_pictures("Overview", {"The responses in the order of the genome": draw}))
    caption = f"All {len(found):,} findings" * (len(found) > MOST_ROWS)
    sections.append(Section("Findings", remarks=legend, table=found, caption=caption))
    significant = summary["response"][(summary["p_fdr"] <= LEVEL) | (summary["num_findings"] > 0)]
    drawings: dict[str, Drawing] = {
        f"The locus of {name}": functools.partial(locus_plot, outcome.loci[name], genome)
        for name in significant
        if name in outcome.loci
    }
    if drawings:
        heading = f"The loci of the {len(drawings):,} strongest response(s)"
        sections.append(_pictures(heading, drawings, _SMALL_DOTS_PER_INCH))
    return sections
