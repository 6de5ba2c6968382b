"""What ``group_test`` returns."""

import collections
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from eaugjax._base.checks import probability
from eaugjax._base.display import MOST_ROWS, NoteMarks, Printout, Table, format_p, from_log
from eaugjax._base.errors import InputError, listing
from eaugjax.inference.calls.analysis import Analysis
from eaugjax.inference.calls.findings import Findings
from eaugjax.inference.debiased.regions import Region, interval_table, region
from eaugjax.inference.statistics.multiplicity import false_discovery
from eaugjax.inference.statistics.notes import GHOST, joined

Columns = dict[str, np.ndarray | list]  # of a table

LEVEL = 0.05  # at which the printed summary counts findings
MOST_NAMED = 10
_SIZE_COLUMNS = ("effect", "effect_lower", "effect_upper", "variance_share")
_LAWS = {
    "gaussian": "normal errors",
    "unequal": "normal errors",
    "empirical": "errors from the residuals' own law",
}


def columns_of(
    names: Sequence, sizes: Sequence[int], findings: Findings, log_fdr: np.ndarray
) -> Columns:
    rows = findings.rows
    return {
        "group": list(names),
        "size": np.asarray(sizes),
        "statistic": rows.statistic,
        "p_value": from_log(rows.log_p),
        "log10_p": rows.log_p / math.log(10),
        "relative_error": rows.relative_error,
        "p_fwer": from_log(rows.log_fwer),
        "p_fdr": from_log(log_fdr),
        "note": [joined(notes) if notes else "" for notes in rows.notes],
        "p_marginal": from_log(findings.log_marginal),
    }


def _frame(columns: Columns) -> pd.DataFrame:
    """Labels may be tuples, which only a Series keeps whole."""
    return pd.DataFrame(
        {
            name: pd.Series(values, dtype=object if name == "lead" else None)
            for name, values in columns.items()
        }
    )


def _one_unit(column: Hashable) -> str:
    return f"one unit of column {column}"


class GroupTestResult(Table):
    """The tests of all groups for one response.

    Attributes:
        sigma: the noise level, given or estimated, in the units of y; 1 for a binary response.
        kinship_share: the kinship's share of the variance by REML, or None without one.
        scores: pass these to another test of the same design.
        num_solves: the solves used, refinement included.
        settings: the options and versions needed to repeat the test, with what "auto" chose.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> ea.group_test(X, y, np.arange(12) // 3).settings["errors"]
    'gaussian'
    """

    def __init__(self, analysis: Analysis, rows: Findings):
        self._analysis = analysis
        self._findings = rows
        self.sigma = analysis.sigma
        self.kinship_share = analysis.kinship_share
        self.scores = analysis.scores
        self.num_solves = analysis.num_solves
        self.settings = analysis.chosen()
        self._unit_of: Callable[[Any], str] = _one_unit  # the command names the alleles instead

    @property
    def lam(self) -> float:
        """The de-biased fit's penalty on orthonormalised groups, in the units of y."""
        return self._analysis.lam

    def to_frame(self) -> pd.DataFrame:
        """One row a group: its statistic, p-value, Monte Carlo error and adjusted p-values."""
        return _frame(self._columns())

    def _columns(self) -> Columns:
        sets = self.scores.sets
        sizes = [len(columns) for columns in sets.values()]
        log_fdr = false_discovery(self._findings.rows.log_p)
        return columns_of(list(sets), sizes, self._findings, log_fdr) | self._size_columns()

    def _size_columns(self) -> Columns:
        """How large each finding is. The other rows are empty."""
        count = len(self._findings.tested)
        lead: list = [None] * count
        values = np.full((len(_SIZE_COLUMNS), count), np.nan)
        for row, (column, *size) in self._findings.sizes.items():
            lead[row] = self._analysis.predictors.describe(column)[0]
            values[:, row] = size
        return {"lead": lead, **dict(zip(_SIZE_COLUMNS, values, strict=True))}

    def layout(self, most_rows: int | None = MOST_ROWS) -> Printout:
        """What printing shows. The findings' sizes are in the summary, and not in the table."""
        layout = super().layout(most_rows)
        return layout._replace(table=layout.table.drop(columns=["lead", *_SIZE_COLUMNS]))

    def _sizes(self) -> list[str]:
        columns = self._columns()
        sizes = self._findings.sizes
        rows = sorted(sizes, key=self._findings.rows.log_p.__getitem__)[:MOST_NAMED]
        unit = "log odds" if "case" in self.settings else "effect"
        return [
            f"  {columns['group'][row]}: {unit} {sizes[row].effect:.3g} "
            f"({sizes[row].lower:.3g} to {sizes[row].upper:.3g}) for "
            f"{self._unit_of(columns['lead'][row])}; {sizes[row].share:.1%} of the variance"
            for row in rows
        ]

    def region(self, group: Hashable, level: float = 0.95) -> Region:
        """The confidence region for one group's coefficients, with their de-biased estimate.

        It inverts the de-biased Wald test. Outside least squares that is not the default test, so
        a region may hold 0 although the group's test rejects it. The first call runs a bootstrap.
        """
        labels = list(self.scores.sets)
        if group not in labels:
            raise InputError(
                f"No tested group is called {group!r}. The groups are {listing(labels)}."
            )
        return region(self._analysis.regions, labels.index(group), level)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """A de-biased estimate and an interval for each column, in your units or in log odds.

        The first call runs a bootstrap with scores for each column. A coefficient that the data
        cannot identify has no estimate, an infinite interval and a note.
        """
        level = probability(level, "level")
        return interval_table(self._analysis.intervals, level)

    def _note_marks(self) -> NoteMarks:
        return NoteMarks.of(self._findings.rows.notes)

    def _found(self) -> list[str]:
        frame = self.to_frame().sort_values("log10_p", kind="stable")
        found = frame["group"][frame["p_fwer"] <= LEVEL]
        what = f"{len(frame):,} groups significant at family-wise level {LEVEL:g}"
        if len(found):
            line = f"Found {len(found):,} of {what}: {listing(found, MOST_NAMED)}"
            return [line, *self._shared_leads()]
        smallest = format_p(frame["log10_p"].iloc[0])
        return [f"Found none of {what}. The smallest p-value is {smallest}."]

    def _model(self) -> str:
        predictors = self._analysis.predictors
        errors = self.settings["errors"]
        parts = [f"{predictors.rows:,} rows", f"{predictors.p:,} columns"]
        if "case" in self.settings:
            parts.append(f"logistic model in which {self.settings['case']!r} is a case")
        else:
            unequal = " with unequal variances" * ("variances" in self.settings)
            parts += [
                _LAWS.get(str(errors), f"{errors} errors") + unequal,
                f"sigma {self.sigma:.4g}",
            ]
        if "subjects" in self.settings:
            share = self.settings["subjects_share"]
            parts.append(f"{self.settings['subjects']:,} subjects whose rows correlate {share:.2f}")
        if self.kinship_share is not None:
            parts.append(f"kinship's share of the variance {self.kinship_share:.2f}")
        if self._analysis.by_bootstrap:
            parts += [f"de-biased group Lasso at lam {self.lam:.4g}", f"{self.num_solves:,} solves"]
        return ", ".join(parts) + "."

    def _summary(self) -> list[str]:
        sizes = self._sizes()
        return [
            *self._found(),
            *self._ghosts(),
            self._model(),
            *["Sizes, with 95% intervals:"][: len(sizes)],
            *sizes,
        ]

    def _shared_leads(self) -> list[str]:
        """Sets that overlap can be found for one and the same column."""
        names = self._columns()["group"]
        by_lead = collections.defaultdict(list)
        for row, size in self._findings.sizes.items():
            by_lead[self._analysis.predictors.describe(size.column)[0]].append(names[row])
        return [
            f"Caution: {listing(found)} share the lead {lead}, so they may show one effect."
            for lead, found in by_lead.items()
            if len(found) > 1
        ][:MOST_NAMED]

    def _ghosts(self) -> list[str]:
        notes = zip(self._columns()["group"], self._findings.rows.notes, strict=True)
        return [
            f"Caution: {name} {note}." for name, row in notes for note in row if note.kind == GHOST
        ]


Result = TypeVar("Result", bound=GroupTestResult)


class Results(dict[Hashable, Result]):
    """A result for each response, by its name."""

    def to_frame(self) -> pd.DataFrame:
        """The rows of all the results in one table, with ``response`` first."""
        tables = [result._columns() for result in self.values()]  # noqa: SLF001
        columns: Columns = {
            "response": [name for name, own in zip(self, tables, strict=True) for _ in own["group"]]
        }
        for name, first in tables[0].items() if tables else ():
            parts = [table[name] for table in tables]
            is_array = isinstance(first, np.ndarray)
            columns[name] = np.concatenate(parts) if is_array else list(itertools.chain(*parts))
        return _frame(columns)
