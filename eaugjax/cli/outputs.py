"""Printing a result, and saving its table, picture and report."""

import argparse
import contextlib
from collections.abc import Iterator

import jax
import pandas as pd

from eaugjax._base.display import Table
from eaugjax._base.errors import listing, warn
from eaugjax._base.files import replacing
from eaugjax.cli import many, reports
from eaugjax.cli.long_table import LongTable
from eaugjax.cli.places import findings_for, table_for
from eaugjax.cli.reports import Drawing
from eaugjax.cli.summary import layout_for
from eaugjax.inference.calls.results import GroupTestResult, Results
from eaugjax.io.dataset import Dataset
from eaugjax.io.output import write_table
from eaugjax.io.report import Report, write_report


def _save_coefficients(arguments: argparse.Namespace, data: Dataset, table: pd.DataFrame) -> None:
    if data.variants is not None and data.has_alleles:
        table["allele"] = [data.variants[name].allele for name in table["column"]]
    if lost := int(table["estimate"].isna().sum()):
        warn(
            f"{lost:,} of {len(table):,} columns have no estimate in {arguments.coefficients}, "
            "since the data cannot tell them apart from other columns. The summary and --out "
            "give the effect of each finding as a whole."
        )
    if jax.process_index() == 0:
        write_table(table, arguments.coefficients)


def _save_findings(arguments: argparse.Namespace, data: Dataset, result: GroupTestResult) -> None:
    if arguments.findings:
        write_table(findings_for(result, data), arguments.findings)
    if arguments.posteriors:
        write_table(result.posteriors(), arguments.posteriors)
    if arguments.summary:
        write_table(Results({arguments.response: result}).summary(), arguments.summary)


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
                sections = reports.sections_of_one(result, layout, frame, data, draw)
                settings = {"command": arguments.command_line} | result.settings
                report = Report(title, layout.summary, list(arguments.warnings), sections, settings)
                write_report(report, arguments.report)
        if first and isinstance(result, GroupTestResult):
            _save_findings(arguments, data, result)
        if first and arguments.plot:
            with replacing(arguments.plot) as draft:
                reports.save(draw, draft)
        if arguments.coefficients and hasattr(result, "coefficients"):
            _save_coefficients(arguments, data, result.coefficients(arguments.level))
    finally:  # a full disk must not cost the result
        if first:
            print(layout)


@contextlib.contextmanager
def long_tables(arguments: argparse.Namespace) -> Iterator[many.LongTables]:
    """Where the rows of many responses go, if this process is to write them."""
    with contextlib.ExitStack() as stack:
        yield many.LongTables._make(
            stack.enter_context(contextlib.closing(LongTable(path)))
            if path and jax.process_index() == 0
            else None
            for path in (arguments.out, arguments.posteriors)
        )


def show_many(
    arguments: argparse.Namespace, data: Dataset, outcome: many.AllFindings, tables: many.LongTables
) -> None:
    """The long tables keep the order of the data, and the others begin with the strongest."""
    if jax.process_index() != 0:
        return
    layout = many.layout_of(outcome, data)
    adjusted = outcome.summary.set_index("response")["p_fdr"]
    tested = [name for name in data.responses if name in adjusted]
    try:
        if arguments.summary:
            write_table(outcome.summary, arguments.summary)
        if arguments.findings:
            write_table(outcome.found, arguments.findings)
        if tables.rows is not None:
            tables.rows.finish(tested, adjusted.to_dict())
        if tables.posteriors is not None:
            tables.posteriors.finish(tested)
        if arguments.report:
            title = f"eaugjax: the findings for {len(tested):,} responses"
            summary = layout.summary + [f"{name}: {why}" for name, why in outcome.failures.items()]
            sections = reports.sections_of_many(outcome, many.legend_of(outcome.found), data)
            settings = {"command": arguments.command_line} | outcome.settings
            report = Report(title, summary, list(arguments.warnings), sections, settings)
            write_report(report, arguments.report)
    finally:
        print(layout)
