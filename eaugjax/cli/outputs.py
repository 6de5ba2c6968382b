"""Printing a result, and saving its table, picture and report."""

import argparse
import functools
import importlib.util
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import jax
import numpy as np
import pandas as pd

from eaugjax._base.display import Table
from eaugjax._base.errors import listing, warn
from eaugjax._base.extras import require
from eaugjax._base.files import replacing
from eaugjax.cli import many
from eaugjax.cli.long_table import LongTable
from eaugjax.cli.summary import are_found, layout_for, table_for
from eaugjax.inference.calls.results import GroupTestResult
from eaugjax.inference.data.table import CompactTable
from eaugjax.io.dataset import Dataset
from eaugjax.io.output import write_table
from eaugjax.io.report import Report, write_report
from eaugjax.plot.close_up import Locus, close_up
from eaugjax.plot.overview import findings_map
from eaugjax.plot.style import Figure

_DOTS_PER_INCH = 150
_MOST_CLOSE_UPS = 6

Drawing = Callable[[], Figure]


def _save(draw: Drawing, file: Path | IO[bytes]) -> None:
    require("matplotlib", "--plot").use("Agg")
    figure = draw()
    try:
        figure.savefig(file, dpi=_DOTS_PER_INCH)
    finally:
        require("matplotlib.pyplot", "--plot").close(figure)


def _png(draw: Drawing) -> bytes:
    buffer = io.BytesIO()
    _save(draw, buffer)
    return buffer.getvalue()


def _close_ups(result: Table, frame: pd.DataFrame, data: Dataset) -> Iterator[Drawing]:
    """Of the strongest findings. A status in words is counted as 0 or 1."""
    if not isinstance(result, GroupTestResult):
        return
    y = data.y if data.y.dtype.kind == "f" else pd.factorize(data.y)[0]
    found = frame[are_found(frame)].dropna(subset="lead").nsmallest(_MOST_CLOSE_UPS, "log10_p")
    X = CompactTable.of(data.X)
    for name, lead in zip(found["group"], found["lead"], strict=True):
        inside = np.isin(np.arange(data.X.shape[1]), result.scores.sets[name])
        locus = Locus(f"{name} (shaded)", lead, inside, near=np.ones_like(inside))
        if data.variants is not None:
            at = data.variants[lead]
            near = np.array([own.chromosome == at.chromosome for own in data.variants.values()])
            where = f"chr{at.chromosome.removeprefix('chr')}:{at.position}"
            locus = locus._replace(title=f"{locus.title}; {lead} is at {where}", near=near)
            if near[inside].all():  # or else the finding spans several chromosomes
                positions = np.array([own.position for own in data.variants.values()])
                locus = locus._replace(positions=positions)
        yield functools.partial(close_up, X, y, data.covariates, locus)


def _pictures(drawings: list[Drawing]) -> list[bytes] | None:
    return None if importlib.util.find_spec("matplotlib") is None else list(map(_png, drawings))


def _save_coefficients(arguments: argparse.Namespace, data: Dataset, table: pd.DataFrame) -> None:
    if data.variants is not None:
        table["allele"] = [data.variants[name].allele for name in table["column"]]
    if lost := int(table["estimate"].isna().sum()):
        warn(
            f"{lost:,} of {len(table):,} columns have no estimate in {arguments.coefficients}, "
            "since the data cannot tell them apart from other columns. The summary and --out "
            "give the effect of each finding as a whole."
        )
    if jax.process_index() == 0:
        write_table(table, arguments.coefficients)


def show(arguments: argparse.Namespace, data: Dataset, result: Table, draw: Drawing) -> None:
    """Every process computes, and the first writes."""
    first = jax.process_index() == 0
    layout = layout_for(result, data)
    try:
        if first and (arguments.out or arguments.report):
            frame = table_for(result, data)
            if arguments.out:
                write_table(frame, arguments.out)
            if arguments.report:
                files = listing(path.name for path in (arguments.data, *arguments.more_data))
                title = f"eaugjax: {arguments.response or 'calibration'} in {files}"
                pictures = _pictures([draw, *_close_ups(result, frame, data)])
                settings = {"command": arguments.command_line} | result.settings
                report = Report(title, layout, pictures, frame, settings, list(arguments.warnings))
                write_report(report, arguments.report)
        if first and arguments.plot:
            with replacing(arguments.plot) as draft:
                _save(draw, draft)
        if arguments.coefficients and hasattr(result, "coefficients"):
            _save_coefficients(arguments, data, result.coefficients(arguments.level))
    finally:  # a full disk must not cost the result
        if first:
            print(layout)


def long_table(arguments: argparse.Namespace) -> LongTable | None:
    """Where the rows of many responses go, if this process is to write them."""
    wanted = arguments.out and jax.process_index() == 0
    return LongTable(arguments.out) if wanted else None


def show_many(
    arguments: argparse.Namespace, data: Dataset, outcome: many.AllFindings, table: LongTable | None
) -> None:
    """A table has every row, and a report has the findings."""
    if jax.process_index() != 0:
        return
    layout = many.layout_of(outcome, data)
    try:
        if table is not None:
            table.finish(outcome.adjusted)
        if arguments.report:
            title = f"eaugjax: the findings for {len(outcome.adjusted):,} responses"
            failures = [f"{name}: {why}" for name, why in outcome.failures.items()]
            page = layout._replace(summary=layout.summary + failures)
            found = outcome.found
            pictures = _pictures([functools.partial(findings_map, found)] if len(found) else [])
            settings = {"command": arguments.command_line} | outcome.settings
            report = Report(title, page, pictures, found, settings, list(arguments.warnings))
            write_report(report, arguments.report)
    finally:
        print(layout)
