"""What ``group_test`` returns."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from eaugjax._base.checks import probability
from eaugjax._base.display import MOST_ROWS, NoteMarks, Printout, Table, format_p, from_log
from eaugjax._base.errors import InputError, listing
from eaugjax.inference.calls.analysis import Analysis
from eaugjax.inference.data.names import cluster_name
from eaugjax.inference.debiased.regions import Region, interval_table, region
from eaugjax.inference.default.findings import Findings
from eaugjax.inference.statistics.multiplicity import false_discovery
from eaugjax.inference.statistics.notes import joined
from eaugjax.inference.statistics.protocol import Rows
from eaugjax.inference.statistics.tails import log_cauchy_combination

Columns = dict[str, np.ndarray | list]  # of a table

LEVEL = 0.05  # at which the printed summary counts findings
MOST_NAMED = 10
_MOST_MEMBERS = 8  # of a cluster, in the printed summary
_SIZE_COLUMNS = ("effect", "effect_lower", "effect_upper", "variance_share")
_OBJECTS = ("lead", "members", "finding")  # columns in which pandas must guess no type
_LAWS = {
    "gaussian": "normal errors",
    "unequal": "normal errors",
    "empirical": "errors from the residuals' own law",
}


def columns_of(
    names: Sequence, sizes: Sequence[int], findings: Findings, log_fdr: np.ndarray
) -> Columns:
    """Of the first rows, which are those that have ``names``."""
    count = len(names)
    rows = Rows._make(values[:count] for values in findings.rows)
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
        "p_marginal": from_log(findings.log_marginal[:count]),
    }


def _frame(columns: Columns) -> pd.DataFrame:
    """Labels may be tuples, which only a Series keeps whole."""
    return pd.DataFrame(
        {
            name: pd.Series(values, dtype=object if name in _OBJECTS else None)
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
        columns = columns_of(list(sets), sizes, self._findings, self._log_fdr_of(len(sets)))
        return columns | self._size_columns(range(len(sets)))

    def _log_fdr_of(self, count: int) -> np.ndarray:
        """Of the first rows. What the default test claims family-wise, it claims at that rate."""
        rows = self._findings.rows
        log_fdr = false_discovery(rows.log_p[:count])
        return (
            log_fdr if self._analysis.by_bootstrap else np.minimum(log_fdr, rows.log_fwer[:count])
        )

    def _size_columns(self, rows: Sequence[int]) -> Columns:
        """How large the findings among these rows are. The others are empty."""
        lead: list = [None] * len(rows)
        values = np.full((len(_SIZE_COLUMNS), len(rows)), np.nan)
        for row, (column, *size) in self._findings.sizes.items():
            if row in rows:
                lead[rows.index(row)] = self._analysis.predictors.describe(column)[0]
                values[:, rows.index(row)] = size
        return {"lead": lead, **dict(zip(_SIZE_COLUMNS, values, strict=True))}

    def _named(self, row: int) -> tuple[Hashable, list]:
        """A row's name, and the labels of its members."""
        place = row - len(self.scores.sets)
        if place < 0:
            name = next(itertools.islice(self.scores.sets, row, None))
            return name, [name]
        labels = self._analysis.predictors.groups.labels
        cluster = self._findings.clusters[place]
        return cluster_name(cluster, labels), [labels[group] for group in cluster]

    def _is_finding(self, row: int) -> bool:
        """Of a row that has a size."""
        return True

    @functools.cached_property
    def _log_factors(self) -> dict[int, np.ndarray]:
        """Those of each finding's columns, by its row. A migrated checkpoint has none."""
        each = zip(self._findings.sizes, self._findings.log_factors, strict=False)
        return {row: log_factors.astype(float) for row, log_factors in each}

    @functools.cached_property
    def _strengths(self) -> dict[int, float]:
        """Each finding's row and the log of its Bayes factor, the strongest first."""
        rows = list(filter(self._is_finding, self._findings.sizes))
        rows.sort(key=self._findings.rows.log_p.__getitem__)
        if not self._log_factors:
            return dict.fromkeys(rows, math.nan)
        unit = math.log(self._analysis.predictors.p)
        strengths = {row: logsumexp(self._log_factors[row]) - unit for row in rows}
        return dict(sorted(strengths.items(), key=lambda item: -item[1]))

    def findings(self) -> pd.DataFrame:
        """One row for each finding, the strongest first.

        A finding is a group, or a cluster of groups that the data cannot tell apart. Each holds an
        effect, and the chance that any does not is at most the family-wise level. ``members`` lists
        the labels of its groups. A cluster is as narrow as that level allows, so its ``p_fwer`` is
        near the level however strong its effect is. ``log10_bayes_factor`` and ``p_marginal``
        measure the strength.

        >>> X = np.random.default_rng(0).standard_normal((40, 60))
        >>> X[:, 9] = X[:, 3]
        >>> y = 2 * X[:, 3] + np.random.default_rng(1).standard_normal(40)
        >>> ea.group_test(X, y, range(60)).findings()["members"].tolist()
        [[3, 9]]
        """
        return _frame(self._finding_columns())

    def _finding_columns(self) -> Columns:
        rows = list(self._strengths)
        named = list(map(self._named, rows))
        sizes = self._size_columns(rows)
        return {
            "name": [name for name, _ in named],
            "p_fwer": from_log(self._findings.rows.log_fwer[rows]),
            "lead": sizes.pop("lead"),
            "members": [members for _, members in named],
            **sizes,
            "log10_bayes_factor": np.array(list(self._strengths.values())) / math.log(10),
            "p_marginal": from_log(self._findings.log_marginal[rows]),
        }

    def posteriors(self) -> pd.DataFrame:
        """For each finding, one row for each column of X: could the finding's effect be there?

        ``log10_bayes_factor`` is for an effect in that column, given the other effects, as
        colocalisation needs. ``posterior`` is the chance that the effect is that column's, if one
        column has it. A response with no finding has one such set of rows, with no ``finding``.
        """
        return _frame(self._posterior_columns())

    def _posterior_columns(self) -> Columns:
        if len(self._findings.log_factors) == 0:
            raise InputError(
                "This result comes from a checkpoint that holds no posteriors. Run it again "
                "without that checkpoint."
            )
        predictors = self._analysis.predictors
        names = [self._named(row)[0] for row in self._strengths] or [None]
        found = [self._log_factors[row] for row in self._strengths]
        log_factors = np.array(found or self._findings.log_factors[:1], float)
        log_odds = log_factors - math.log(predictors.p)  # even odds that there is an effect at all
        log_totals = np.logaddexp(0, logsumexp(log_odds, axis=1, keepdims=True))
        return {
            "column": list(predictors.names or range(predictors.p)) * len(names),
            "posterior": np.exp(log_odds - log_totals).ravel(),
            "log10_bayes_factor": log_factors.ravel() / math.log(10),
            "finding": [name for name in names for _ in range(predictors.p)],
        }

    def _log_marginals(self) -> np.ndarray:
        """Those of the groups or sets, without the clusters."""
        return self._findings.log_marginal[: len(self.scores.sets)]

    def _summary_columns(self) -> Columns:
        """``lead`` is that of the strongest finding, or else the likeliest column."""
        leads = [self._findings.sizes[row].column for row in self._strengths]
        leads += [int(own.argmax()) for own in self._findings.log_factors[:1]]
        return {
            "log_p": log_cauchy_combination(self._log_marginals()[None]),
            "num_findings": np.array([len(self._strengths)]),
            "lead": [self._analysis.predictors.describe(leads[0])[0] if leads else None],
            "errors": [self.settings["errors"]],
        }

    def layout(self, most_rows: int | None = MOST_ROWS) -> Printout:
        """What printing shows. The findings' sizes are in the summary, and not in the table."""
        layout = super().layout(most_rows)
        return layout._replace(table=layout.table.drop(columns=["lead", *_SIZE_COLUMNS]))

    def _sizes(self) -> list[str]:
        unit = "log odds" if "case" in self.settings else "effect"
        return [
            f"  {own.name}: {unit} {own.effect:.3g} ({own.effect_lower:.3g} to "
            f"{own.effect_upper:.3g}) for {self._unit_of(own.lead)}; "
            f"{own.variance_share:.1%} of the variance"
            for own in self.findings()[:MOST_NAMED].itertuples()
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
        return NoteMarks.of(self._findings.rows.notes[: len(self._columns()["group"])])

    def _found(self) -> list[str]:
        frame = self.to_frame().sort_values("log10_p", kind="stable")
        found = frame["group"][frame["p_fwer"] <= LEVEL]
        level = f"significant at family-wise level {LEVEL:g}"
        clusters = self._found_in_clusters()
        if len(found):
            line = f"Found {len(found):,} of {len(frame):,} groups {level}"
            return [f"{line}: {listing(found, MOST_NAMED)}", *self._shared_leads(), *clusters]
        if clusters:
            return [*clusters, f"None of the {len(frame):,} groups is itself {level}."]
        smallest = format_p(frame["log10_p"].iloc[0])
        return [f"Found none of {len(frame):,} groups {level}. The smallest p-value is {smallest}."]

    def _found_in_clusters(self) -> list[str]:
        rows = [row for row in self._strengths if row >= len(self.scores.sets)]
        heading = (
            f"Found {len(rows):,} cluster(s) of groups that the data cannot tell apart. "
            "Each holds an effect:"
        )
        return [heading, *map(self._cluster_line, rows)] if rows else []

    def _cluster_line(self, row: int) -> str:
        name, labels = self._named(row)
        members = f"{name}, {len(labels):,} groups"
        if len(labels) <= _MOST_MEMBERS:
            members = listing(labels, _MOST_MEMBERS)
        adjusted = format_p(self._findings.rows.log_fwer[row] / math.log(10))
        return f"  {members} (adjusted p {adjusted})"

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
        adjusted = self._analysis.predictors.covariates.shape[1] > 1
        heading = "Each lead's effect with a 95% interval, and its whole finding's share"
        heading += " beyond the covariates:" if adjusted else ":"
        return [*self._found(), self._model(), *([heading, *sizes] if sizes else [])]

    def _shared_leads(self) -> list[str]:
        """Sets that overlap can be found for one and the same column."""
        by_lead = collections.defaultdict(list)
        for row, size in self._findings.sizes.items():
            by_lead[self._analysis.predictors.describe(size.column)[0]].append(self._named(row)[0])
        return [
            f"Caution: {listing(found)} share the lead {lead}, so they may show one effect."
            for lead, found in by_lead.items()
            if len(found) > 1
        ][:MOST_NAMED]


Result = TypeVar("Result", bound=GroupTestResult)


class Results(dict[Hashable, Result]):
    """A result for each response, by its name."""

    def _joined(self, tables: list[Columns]) -> Columns:
        """One table from each result's, with ``response`` first."""
        counts = [len(next(iter(table.values()))) for table in tables]
        each = zip(self, counts, strict=True)
        columns: Columns = {"response": [name for name, count in each for _ in range(count)]}
        for name, first in tables[0].items() if tables else ():
            parts = [table[name] for table in tables]
            is_array = isinstance(first, np.ndarray)
            columns[name] = np.concatenate(parts) if is_array else list(itertools.chain(*parts))
        return columns

    def to_frame(self) -> pd.DataFrame:
        """The rows of all the results in one table, with ``response`` first."""
        return _frame(self._joined([own._columns() for own in self.values()]))  # noqa: SLF001

    def findings(self) -> pd.DataFrame:
        """Likewise, their ``findings()``."""
        return _frame(self._joined([own._finding_columns() for own in self.values()]))  # noqa: SLF001

    def posteriors(self) -> pd.DataFrame:
        """Likewise, their ``posteriors()``."""
        return _frame(self._joined([own._posterior_columns() for own in self.values()]))  # noqa: SLF001

    def summary(self) -> pd.DataFrame:
        """One row for each response: is there any effect at all, and how many were found?

        ``p_value`` combines the marginal tests of all its groups. ``p_fdr`` is Benjamini and
        Hochberg's adjustment of that across the responses. ``errors`` is the law that it got.

        >>> X = np.random.default_rng(0).standard_normal((40, 12))
        >>> Y = X[:, :2] * [1, 0] + np.random.default_rng(1).standard_normal((40, 2))
        >>> ea.group_tests(X, Y, range(12)).summary()["num_findings"].tolist()
        [1, 0]
        """
        columns = self._joined([own._summary_columns() for own in self.values()])  # noqa: SLF001
        log_p = np.asarray(columns.pop("log_p", ()))
        first = {
            "response": columns.pop("response"),
            "p_value": from_log(log_p),
            "p_fdr": from_log(false_discovery(log_p)),
        }
        return _frame(first | columns | {"log10_p": log_p / math.log(10)})
