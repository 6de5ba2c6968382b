"""Many responses from one command: a long table, and a summary of the findings of each."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.display import MOST_ROWS, Layout, from_log
from eaugjax._base.errors import InputError, listing, warn
from eaugjax.cli.summary import are_found, table_for
from eaugjax.inference.calls.results import LEVEL, MOST_NAMED, GroupTestResult, Results
from eaugjax.inference.statistics.multiplicity import false_discovery
from eaugjax.io.dataset import Dataset
from eaugjax.io.responses import as_value
from eaugjax.runtime.progress import progress_bar

_MOST_AT_ONCE = 500  # responses whose results are held together
_SHOWN = ("response", "group", "p_value", "log10_p", "p_fwer", "p_response_fdr", "lead", "effect")
_ALSO_SHOWN = ("allele", "case", "note")


class Outcome(NamedTuple):
    """The table of each response that was tested, and why the others were not."""

    tables: dict[str, pd.DataFrame]
    failures: dict[str, str]
    settings: dict[str, Any]


class _Batch(NamedTuple):
    """Responses that have the same rows. ``case`` is None unless they have the value asked for."""

    rows: np.ndarray
    case: str | float | None
    names: list[str]


def _batches(data: Dataset, case: str | None) -> Iterator[_Batch]:
    sharing: dict[tuple[bytes, str | float | None], list[str]] = {}
    for name, column in data.responses.items():
        y = np.asarray(column)
        rows = pd.notna(y)
        value = as_value(case, y)
        applies = value is not None and len(set(y[rows])) == 2 and value in set(y[rows])
        sharing.setdefault((rows.tobytes(), value if applies else None), []).append(name)
    if case is not None and all(value is None for _, value in sharing):
        raise InputError(f"--case {case} is not one of the two values of any response.")
    for (pattern, value), names in sharing.items():
        for start in range(0, len(names), _MOST_AT_ONCE):
            yield _Batch(np.frombuffer(pattern, bool), value, names[start : start + _MOST_AT_ONCE])


@dataclasses.dataclass
class _Run:
    """``test`` is ``group_tests`` or ``hierarchical_tests``."""

    test: Callable[..., Results]
    data: Dataset
    options: dict[str, Any]
    failures: dict[str, str]

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.data.responses)}

    def _together(self, batch: _Batch) -> Results:
        rows, case, names = batch
        data = self.data if rows.all() else self.data.take(rows, names)
        options = self.options | data.design | {"case": case}
        if options["checkpoint"] is not None:
            first, last = self._places[names[0]], self._places[names[-1]]
            options["checkpoint"] = Path(f"{options['checkpoint']}.{first}-{last}")
        Y = pd.DataFrame({name: np.asarray(data.responses[name]) for name in names}, data.X.index)
        return self.test(data.X, Y, data.groups, within=data.within, **options)

    def results(self, batch: _Batch) -> dict[Any, GroupTestResult]:
        """A batch that is refused is halved, until the responses at fault stand alone."""
        names = batch.names
        try:
            return self._together(batch)
        except InputError as error:
            if len(names) == 1:
                self.failures[names[0]] = str(error).removeprefix(f"Column {names[0]!r} of Y: ")
                return {}
        half = len(names) // 2
        first, second = (batch._replace(names=some) for some in (names[:half], names[half:]))
        return self.results(first) | self.results(second)


def test_all(
    test: Callable[..., Results], data: Dataset, case: str | None, options: dict[str, Any]
) -> Outcome:
    """Each table gains ``p_response_fdr``: Benjamini and Hochberg's adjustment, across the
    responses, of each one's least family-wise p-value.
    """
    run = _Run(test, data, options | {"progress": False}, dict(data.failures))
    tables: dict[str, pd.DataFrame] = {}
    settings: dict[str, Any] = {}
    with progress_bar(options["progress"], " responses", len(data.responses), "testing") as bar:
        for batch in _batches(data, case):
            for name, result in run.results(batch).items():
                tables[name] = table_for(result, data).assign(
                    case=str(result.settings.get("case", ""))
                )
                settings = settings or result.settings
                settings = {k: v for k, v in settings.items() if result.settings.get(k) == v}
            bar.update(len(batch.names))
    if not tables:
        name, why = next(iter(run.failures.items()))
        raise InputError(f"No response can be tested. For {name}: {why}")
    for name, why in run.failures.items():
        warn(f"{name} is not tested. {why}")
    tables = {name: tables[name] for name in data.responses if name in tables}
    least = [math.log(table["p_fwer"].min()) for table in tables.values()]
    for (name, table), log_fdr in zip(
        tables.items(), false_discovery(np.array(least)), strict=True
    ):
        table.insert(0, "response", name)
        table["p_response_fdr"] = from_log(log_fdr)
    return Outcome(tables, run.failures, settings)


def findings_of(outcome: Outcome) -> pd.DataFrame:
    """The rows that are findings, of all the responses."""
    return pd.concat(
        [table[are_found(table)] for table in outcome.tables.values()], ignore_index=True
    )


def layout_of(outcome: Outcome, found: pd.DataFrame, data: Dataset) -> Layout:
    alpha = outcome.settings.get("alpha", LEVEL)
    lasting = sum(table["p_response_fdr"].iloc[0] <= LEVEL for table in outcome.tables.values())
    summary = [
        f"Tested {len(outcome.tables):,} response(s). "
        f"{found['response'].nunique():,} have a finding "
        f"at their own family-wise level {alpha:g}, and {lasting:,} are significant at a false "
        f"discovery rate of {LEVEL:g} across the responses."
    ]
    if outcome.failures:
        summary.append(f"Not tested: {listing(outcome.failures, MOST_NAMED)}.")
    if data.covariate_names:
        summary.append(f"Adjusted for {listing(data.covariate_names, MOST_NAMED)}.")
    columns = [*_SHOWN, *(name for name in _ALSO_SHOWN if name in found and found[name].any())]
    shown = found.sort_values("log10_p", kind="stable")[columns].iloc[:MOST_ROWS]
    remarks = [f"{len(shown):,} of {len(found):,} findings. With --out, a table has every row."]
    settings = [f"{name}={value}" for name, value in outcome.settings.items() if value is not None]
    return Layout(summary, shown, remarks, ", ".join(settings))
