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
from eaugjax._base.errors import listing
from eaugjax._base.extras import require
from eaugjax._base.files import replacing
from eaugjax.cli import many
from eaugjax.cli.long_table import LongTable
from eaugjax.cli.summary import are_found, layout_for, table_for
from eaugjax.inference.calls.results import GroupTestResult
from eaugjax.inference.data.table import CompactTable
from eaugjax.io.dataset import Dataset
from eaugjax.io.output import write_table
from eaugjax.io.report import Report, is_report, write_report
from eaugjax.plot.close_up import close_up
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


def _close_ups(result: GroupTestResult, frame: pd.DataFrame, data: Dataset) -> Iterator[bytes]:
    """Of the strongest findings. A status in words is counted as 0 or 1."""
    y = data.y if data.y.dtype.kind == "f" else pd.factorize(data.y)[0]
    found = frame[are_found(frame)].dropna(subset="lead").nsmallest(_MOST_CLOSE_UPS, "log10_p")
    X = CompactTable.of(data.X)
    for name, lead in zip(found["group"], found["lead"], strict=True):
        inside = np.isin(np.arange(data.X.shape[1]), result.scores.sets[name])
        yield _png(functools.partial(close_up, X, y, data.covariates, inside, lead, str(name)))


def _pictures(
    result: Table, frame: pd.DataFrame, data: Dataset, draw: Drawing
) -> list[bytes] | None:
    if importlib.util.find_spec("matplotlib") is None:
        return None
    if not isinstance(result, GroupTestResult):
        return [_png(draw)]
    return [_png(draw), *_close_ups(result, frame, data)]


def show(arguments: argparse.Namespace, data: Dataset, result: Table, draw: Drawing) -> None:
    """Every process computes, and the first writes."""
    first = jax.process_index() == 0
    layout = layout_for(result, data)
    try:
        if first and arguments.out and is_report(arguments.out):
            frame = table_for(result, data)
            files = listing(path.name for path in (arguments.data, *arguments.more_data))
            title = f"eaugjax: {arguments.response or 'calibration'} in {files}"
            pictures = _pictures(result, frame, data, draw)
            write_report(Report(title, layout, pictures, frame, result.settings), arguments.out)
        elif first and arguments.out:
            write_table(table_for(result, data), arguments.out)
        if first and arguments.plot:
            with replacing(arguments.plot) as draft:
                _save(draw, draft)
        if arguments.coefficients and hasattr(result, "coefficients"):
            table = result.coefficients(arguments.level)
            if data.variants is not None:
                table["allele"] = [data.variants[name].allele for name in table["column"]]
            if first:
                write_table(table, arguments.coefficients)
    finally:  # a full disk must not cost the result
        if first:
            print(layout)


def long_table(arguments: argparse.Namespace) -> LongTable | None:
    """Where the rows of many responses go, if this process is to write them."""
    wanted = arguments.out and not is_report(arguments.out) and jax.process_index() == 0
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
        elif arguments.out:
            title = f"eaugjax: the findings for {len(outcome.adjusted):,} responses"
            failures = [f"{name}: {why}" for name, why in outcome.failures.items()]
            page = layout._replace(summary=layout.summary + failures, remarks=[])
            write_report(Report(title, page, [], outcome.found, outcome.settings), arguments.out)
    finally:
        print(layout)
