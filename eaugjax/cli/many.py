"""Many responses from one command: a long table, and a summary of the findings of each."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.display import MOST_ROWS, Printout, from_log
from eaugjax._base.errors import InputError, listing, warn
from eaugjax.cli.long_table import LAST_COLUMN, LongTable
from eaugjax.cli.summary import are_found, margin_of_genes, table_for, untested
from eaugjax.cli.wording import for_the_command
from eaugjax.inference.calls.results import LEVEL, MOST_NAMED, GroupTestResult, Results
from eaugjax.inference.debiased.scores import Scores
from eaugjax.inference.statistics.multiplicity import false_discovery
from eaugjax.io.dataset import Dataset
from eaugjax.io.responses import as_value
from eaugjax.runtime.checkpoint import CheckpointError
from eaugjax.runtime.progress import progress_bar

_MOST_AT_ONCE = 500  # responses whose results are held together,
_MOST_CELLS = 2**22  # or fewer, so that they are tested on no more columns or rows in all
_LEAST_AT_ONCE = 16
_MOST_DESIGNS = 64  # with --cis, where each result holds a design of its own
_SHOWN = ("response", "group", "p_value", "log10_p", "p_fwer", "p_response_fdr", "lead")
_SIZES = ("effect", "effect_lower", "effect_upper")
_ALSO_SHOWN = ("allele", "other_allele", "case", "note")


class AllFindings(NamedTuple):
    """Attributes:
    found: the rows that are findings, of all the responses.
    adjusted: the ``p_response_fdr`` of each response that was tested.
    failures: why the others were not.
    settings: those that all responses share.
    """

    found: pd.DataFrame
    adjusted: dict[str, float]
    failures: dict[str, str]
    settings: dict[str, Any]


class _SameRows(NamedTuple):
    """Responses that have the same rows. ``case`` is None unless they have the value asked for."""

    rows: np.ndarray
    case: str | float | None
    names: list[str]


def _batches(data: Dataset, case: str | None) -> Iterator[_SameRows]:
    sharing: dict[tuple[bytes, str | float | None], list[str]] = {}
    for name, column in data.responses.items():
        y = np.asarray(column)
        rows = pd.notna(y)
        value = as_value(case, y)
        applies = value is not None and len(set(y[rows])) == 2 and value in set(y[rows])
        sharing.setdefault((rows.tobytes(), value if applies else None), []).append(name)
    if case is not None and all(value is None for _, value in sharing):
        raise InputError(f"--case {case} is not one of the two values of any response.")
    size = min(max(_MOST_CELLS // max(data.X.shape), _LEAST_AT_ONCE), _MOST_AT_ONCE)
    size = size if data.within is None else _MOST_DESIGNS
    for (pattern, value), names in sharing.items():
        for start in range(0, len(names), size):
            yield _SameRows(np.frombuffer(pattern, bool), value, names[start : start + size])


class _LastRows(NamedTuple):
    """The last rows that were tested, with what was prepared for them."""

    rows: bytes
    data: Dataset
    scores: Scores | str


@dataclasses.dataclass
class _Run:
    """``test`` is ``group_tests`` or ``hierarchical_tests``."""

    test: Callable[..., Results]
    data: Dataset
    options: dict[str, Any]
    failures: dict[str, str]
    _last: _LastRows | None = None

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.data.responses)}

    def _together(self, batch: _SameRows) -> Results:
        rows, case, names = batch
        if self._last is None or self._last.rows != rows.tobytes():
            self._last = None  # which frees its memory first
            data = self.data if rows.all() else self.data.take(rows)
            self._last = _LastRows(rows.tobytes(), data, self.options["scores"])
        data = self._last.data
        options = self.options | data.design | {"case": case, "scores": self._last.scores}
        if options["checkpoint"] is not None:
            first, last = self._places[names[0]], self._places[names[-1]]
            options["checkpoint"] = Path(f"{options['checkpoint']}.{first}-{last}")
        Y = pd.DataFrame(
            {name: np.asarray(self.data.responses[name][rows]) for name in names},
            getattr(data.X, "index", None),
        )
        results = self.test(data.X, Y, data.groups, within=data.within, **options)
        if data.within is None:
            self._last = self._last._replace(scores=results[names[0]].scores)
        return results

    def results(self, batch: _SameRows) -> dict[Any, GroupTestResult]:
        """A batch that is refused is halved, until the responses at fault stand alone."""
        names = batch.names
        try:
            return self._together(batch)
        except CheckpointError:
            raise
        except InputError as error:
            if len(names) == 1:
                self.failures[names[0]] = str(error).removeprefix(f"Column {names[0]!r} of Y: ")
                return {}
        half = len(names) // 2
        first, second = (batch._replace(names=some) for some in (names[:half], names[half:]))
        return self.results(first) | self.results(second)


def _warn_of_failures(failures: dict[str, str]) -> None:
    alike = collections.defaultdict(list)
    for name, why in failures.items():
        alike[why].append(name)
    for why, names in alike.items():
        many = f"{len(names):,} responses ({listing(names, 3)}) are"
        warn(f"{many if names[1:] else f'{names[0]} is'} not tested. {why}")


def test_all(
    test: Callable[..., Results],
    data: Dataset,
    case: str | None,
    options: dict[str, Any],
    table: LongTable | None,
) -> AllFindings:
    """The rows go to the ``table`` batch by batch, and only the findings are kept.

    ``p_response_fdr`` is Benjamini and Hochberg's adjustment, across the responses, of each one's
    least family-wise p-value.
    """
    run = _Run(test, data, options | {"progress": False}, dict(data.failures))
    least: dict[str, float] = {}
    findings = []
    settings: dict[str, Any] = {}
    with progress_bar(options["progress"], " responses", len(data.responses), "testing") as bar:
        for batch in _batches(data, case):
            results = Results(run.results(batch))
            for result in results.values():
                settings = settings or result.settings
                settings = {k: v for k, v in settings.items() if result.settings.get(k) == v}
            if results:
                frame = table_for(results, data)
                cases = {name: str(own.settings.get("case", "")) for name, own in results.items()}
                frame["case"] = frame["response"].map(cases)
                least |= frame.groupby("response")["p_fwer"].min().to_dict()
                findings.append(frame[are_found(frame)].copy())
                if table is not None:
                    table.add(frame)
            bar.update(len(batch.names))
    if not least:
        name, why = next(iter(run.failures.items()))
        raise InputError(f"No response can be tested. For {name}: {why}")
    _warn_of_failures(run.failures)
    tested = [name for name in data.responses if name in least]
    log_fdr = false_discovery(np.log([least[name] for name in tested]))
    adjusted = dict(zip(tested, from_log(log_fdr).tolist(), strict=True))
    found = pd.concat(findings, ignore_index=True)
    found[LAST_COLUMN] = found["response"].map(adjusted)
    return AllFindings(found, adjusted, run.failures, settings)


def _legend(columns: list[str], is_tree: bool) -> list[str]:
    unit = "copy of allele in place of other_allele at" if "allele" in columns else "unit of"
    lines = [f"effect is for each {unit} the lead, and has a 95% interval."]
    if "case" in columns:
        lines.append(
            "Where a case is given, effect is in log odds that the response has that value."
        )
    least = "of any cluster, which may be wider than those shown" if is_tree else "of any group"
    return [*lines, f"p_response_fdr adjusts the response's least p_fwer {least}."]


def layout_of(outcome: AllFindings, data: Dataset) -> Printout:
    found = outcome.found
    alpha = outcome.settings.get("alpha", LEVEL)
    lasting = sum(p <= LEVEL for p in outcome.adjusted.values())
    summary = [
        f"Tested {len(outcome.adjusted):,} response(s): {found['response'].nunique():,} with a "
        f"finding at their own family-wise level {alpha:g}, and {lasting:,} significant at a false "
        f"discovery rate of {LEVEL:g} across the responses."
    ]
    if outcome.failures:
        summary.append(f"Not tested: {listing(outcome.failures, MOST_NAMED)}.")
    if data.covariate_names:
        summary.append(f"Adjusted for {listing(data.covariate_names, MOST_NAMED)}.")
    summary += margin_of_genes(data) + untested(data)
    columns = [
        *_SHOWN,
        *_SIZES,
        *(name for name in _ALSO_SHOWN if name in found and found[name].any()),
    ]
    shown = found.sort_values("log10_p", kind="stable")[columns].iloc[:MOST_ROWS]
    if "note" in shown:
        shown = shown.assign(note=shown["note"].map(for_the_command))
    remarks = [f"{len(shown):,} of {len(found):,} findings. A table from --out has every row."]
    remarks += _legend(columns, is_tree="smallest" in found) if len(shown) else []
    settings = [f"{name}={value}" for name, value in outcome.settings.items() if value is not None]
    return Printout(summary, shown, remarks, ", ".join(settings))
