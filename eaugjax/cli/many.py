"""Many responses from one command: what is kept of each, and their printed summary."""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.display import MOST_ROWS, Printout, format_p, from_log
from eaugjax._base.errors import InputError, listing, warn
from eaugjax._base.text import printable
from eaugjax.cli.batches import Run, batches
from eaugjax.cli.long_table import LAST_COLUMN, LongTable
from eaugjax.cli.places import findings_for, table_for
from eaugjax.cli.summary import margin_of_genes, untested
from eaugjax.inference.calls.results import LEVEL, MOST_NAMED, GroupTestResult, Results
from eaugjax.inference.statistics.multiplicity import false_discovery
from eaugjax.io.dataset import Dataset
from eaugjax.plot.overview import Genome, Locus
from eaugjax.runtime.progress import progress_bar

_MOST_LOCI = 200  # that a report draws
_SHOWN = ("response", LAST_COLUMN, "name", "p_fwer", "lead")
_SIZES = ("effect", "effect_lower", "effect_upper")
_ALSO_SHOWN = ("allele", "other_allele", "case")


class LongTables(NamedTuple):
    """Those that this process is to write: of every row, and of every posterior."""

    rows: LongTable | None
    posteriors: LongTable | None


class AllFindings(NamedTuple):
    """The tables begin with the strongest response.

    Attributes:
        failures: why other responses were not tested.
        settings: those that all responses share.
        loci: those of the strongest responses, if a report is wanted.
    """

    summary: pd.DataFrame
    found: pd.DataFrame
    failures: dict[str, str]
    settings: dict[str, Any]
    loci: dict[str, Locus]


class _Loci:
    """Keeps those of the strongest responses so far."""

    def __init__(self, data: Dataset):
        self._data = data
        self._kept: dict[str, tuple[float, Locus]] = {}

    @functools.cached_property
    def _of_labels(self) -> pd.Series:
        """Where each group or set lies."""
        data = self._data
        at = Genome.of(data.X.columns, data.variants).of_columns
        found = at.groupby(data.groups).mean().to_dict()
        return pd.Series(found | {k: at.iloc[own].mean() for k, own in (data.sets or {}).items()})

    def _locus(self, title: str, result: GroupTestResult) -> Locus:
        frame = result.to_frame()
        frame = frame[frame["groups"] == 1] if "groups" in frame else frame
        labels = pd.Index(frame["group"])
        found = {
            own.name: labels.get_indexer(own.members) for own in result.findings().itertuples()
        }
        height = -np.log10(frame["p_marginal"].to_numpy())
        return Locus(title, self._of_labels[labels].to_numpy(), height, found)

    def add(self, results: Results, summary: pd.DataFrame) -> None:
        for own in summary[
            (summary["p_value"] <= LEVEL) | (summary["num_findings"] > 0)
        ].itertuples():
            title = f"{printable(own.response)}: p {format_p(own.log10_p)}"
            self._kept[own.response] = own.log10_p, self._locus(title, results[own.response])
        self._kept = dict(sorted(self._kept.items(), key=lambda item: item[1][0])[:_MOST_LOCI])

    def strongest(self) -> dict[str, Locus]:
        return {name: locus for name, (_, locus) in self._kept.items()}


def _warn_of_failures(failures: dict[str, str]) -> None:
    alike = collections.defaultdict(list)
    for name, why in failures.items():
        alike[why].append(name)
    for why, names in alike.items():
        many = f"{len(names):,} responses ({listing(names, 3)}) are"
        warn(f"{many if names[1:] else f'{names[0]} is'} not tested. {why}")


def _with_cases(frame: pd.DataFrame, results: Results) -> pd.DataFrame:
    cases = {name: str(own.settings.get("case", "")) for name, own in results.items()}
    return frame.assign(case=frame["response"].map(cases))


def _ranked(
    summaries: list[pd.DataFrame], findings: list[pd.DataFrame]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The batches' tables as one each, adjusted across all the responses."""
    summary = pd.concat(summaries).sort_values("log10_p", kind="stable", ignore_index=True)
    summary["p_fdr"] = from_log(false_discovery(summary["log10_p"].to_numpy() * math.log(10)))
    found = pd.concat([own for own in findings if len(own)] or findings[:1], ignore_index=True)
    places = pd.Index(summary["response"]).get_indexer(found["response"])
    found[LAST_COLUMN] = summary["p_fdr"].to_numpy()[places]
    return summary, found.iloc[np.argsort(places, kind="stable")].reset_index(drop=True)


class _Collector:
    """The long ``tables`` get their rows batch by batch, and only the findings are kept."""

    def __init__(self, data: Dataset, tables: LongTables, with_loci: bool):
        self._data = data
        self._tables = tables
        self._loci = _Loci(data) if with_loci else None
        self._summaries: list[pd.DataFrame] = []
        self._findings: list[pd.DataFrame] = []
        self._settings: dict[str, Any] = {}

    def add(self, results: Results) -> None:
        if not results:
            return
        for own in results.values():
            shared = self._settings or own.settings
            self._settings = {k: v for k, v in shared.items() if own.settings.get(k) == v}
        self._summaries.append(results.summary())
        self._findings.append(_with_cases(findings_for(results, self._data), results))
        if self._tables.rows is not None:
            self._tables.rows.add(_with_cases(table_for(results, self._data), results))
        if self._tables.posteriors is not None:
            self._tables.posteriors.add(results.posteriors())
        if self._loci is not None:
            self._loci.add(results, self._summaries[-1])

    def outcome(self, failures: dict[str, str]) -> AllFindings:
        if not self._summaries:
            name, why = next(iter(failures.items()))
            raise InputError(f"No response can be tested. For {name}: {why}")
        _warn_of_failures(failures)
        loci = {} if self._loci is None else self._loci.strongest()
        return AllFindings(
            *_ranked(self._summaries, self._findings), failures, self._settings, loci
        )


def test_all(
    test: Callable[..., Results],
    data: Dataset,
    case: str | None,
    options: dict[str, Any],
    tables: LongTables,
    with_loci: bool,
) -> AllFindings:
    run = Run(test, data, options | {"progress": False}, dict(data.failures))
    collector = _Collector(data, tables, with_loci)
    with progress_bar(options["progress"], " responses", len(data.responses), "testing") as bar:
        for batch in batches(data, case):
            collector.add(Results(run.results(batch)))
            bar.update(len(batch.names))
    return collector.outcome(run.failures)


def legend_of(found: pd.DataFrame) -> list[str]:
    unit = "copy of allele in place of other_allele at" if "allele" in found else "unit of"
    lines = [f"effect is for each {unit} the lead, and has a 95% interval."]
    if found["case"].any():
        lines.append(
            "Where a case is given, effect is in log odds that the response has that value."
        )
    lines.append(
        f"{LAST_COLUMN} is for any effect on the response. p_fwer is for an effect within the "
        "finding, which is as narrow as the level allows."
    )
    return lines if len(found) else []


def layout_of(outcome: AllFindings, data: Dataset) -> Printout:
    found = outcome.found
    alpha = outcome.settings.get("alpha", LEVEL)
    lasting = np.sum(outcome.summary["p_fdr"] <= LEVEL)
    summary = [
        f"Tested {len(outcome.summary):,} response(s): {found['response'].nunique():,} with a "
        f"finding at their own family-wise level {alpha:g}, and {lasting:,} significant at a false "
        f"discovery rate of {LEVEL:g} across the responses."
    ]
    if outcome.failures:
        summary.append(f"Not tested: {listing(outcome.failures, MOST_NAMED)}.")
    if data.covariate_names:
        summary.append(f"Adjusted for {listing(data.covariate_names, MOST_NAMED)}.")
    summary += margin_of_genes(data) + untested(data)
    columns = [*_SHOWN, *_SIZES, *(k for k in _ALSO_SHOWN if k in found and found[k].any())]
    shown = found[columns][:MOST_ROWS]
    remarks = [
        f"{len(shown):,} of {len(found):,} findings. --findings saves them all with their members, "
        "and --summary has a row for each response."
    ]
    if found.empty:
        shown = outcome.summary.drop(columns="log10_p")[:MOST_ROWS]
        remarks = [f"The {len(shown):,} strongest response(s). --summary saves them all."]
    settings = [f"{name}={value}" for name, value in outcome.settings.items() if value is not None]
    return Printout(summary, shown, remarks + legend_of(found), ", ".join(settings))
