"""A response's checkpoint. This is the one place where the tests' formats differ.

Format 1 knew only the de-biased test with normal errors, and bootstrapped its F tests too. Format 2
held the default test of each set as a stage of its own. Format 3 holds its finished table.
"""

import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from eaugjax._base.errors import warn
from eaugjax.inference.calls.findings import Findings
from eaugjax.inference.data.settings import Settings
from eaugjax.inference.default.fit import ResponseFit, Summary
from eaugjax.inference.default.sizes import Size
from eaugjax.inference.default.test import SetTests
from eaugjax.inference.statistics.notes import Note
from eaugjax.inference.statistics.protocol import Rows
from eaugjax.runtime.checkpoint import (
    VERSION,
    Checkpoint,
    Fields,
    digest,
    from_fields,
    stored_version,
)


class _Finished(NamedTuple):
    sets: int


class _SetTest(NamedTuple):
    statistic: float
    log_p: float
    relative_error: float


class _StoredRows(NamedTuple):
    """``notes``, ``sizes`` and ``clusters`` are JSON texts."""

    statistic: np.ndarray
    log_p: np.ndarray
    relative_error: np.ndarray
    log_fwer: np.ndarray
    log_marginal: np.ndarray
    tested: np.ndarray
    notes: str
    sizes: str
    clusters: str


def records_of(found: Findings) -> tuple[_StoredRows, Summary]:
    """As arrays and texts alone."""
    rows = found.rows
    table = _StoredRows(
        statistic=rows.statistic,
        log_p=rows.log_p,
        relative_error=rows.relative_error,
        log_fwer=rows.log_fwer,
        log_marginal=found.log_marginal,
        tested=found.tested,
        notes=json.dumps(rows.notes),
        sizes=json.dumps(found.sizes),
        clusters=json.dumps(found.clusters),
    )
    return table, found.fit


def findings_of(fields: Fields) -> Findings:
    """From the fields of those records."""
    table = from_fields(_StoredRows, fields)
    notes = [tuple(Note(*note) for note in row) for row in json.loads(table.notes)]
    rows = Rows(table.statistic, table.log_p, table.relative_error, table.log_fwer, notes)
    sizes = {int(row): Size(*size) for row, size in json.loads(table.sizes).items()}
    clusters = tuple(map(tuple, json.loads(table.clusters)))
    fit = from_fields(Summary, fields)
    return Findings(rows, table.log_marginal, table.tested, fit, sizes, clusters)


class Stored:
    """What a checkpoint implies of the settings, and what it holds."""

    def __init__(self, given: Settings):
        self._given = given
        self._version = stored_version(given.checkpoint)
        self.checkpoint = Checkpoint()
        self.always_draw = self._version == 1
        self.tree_of_all_pairs = self._version == 2  # however large the design
        self.settings = given
        if self._version == 1:
            self.settings = dataclasses.replace(
                given,
                statistic="wald" if given.statistic == "auto" else given.statistic,
                errors="gaussian" if given.errors == "auto" else given.errors,
                family="gaussian" if given.family == "auto" else given.family,
            )

    def open(
        self,
        data: Callable[[], dict[str, object]],
        question: Callable[[], Mapping[str, object]],
        resolved: Callable[[], dict[str, object]],
    ) -> None:
        """Format 1 fingerprints the ``resolved`` options, and later ones those that were given."""

        def describe(version: int) -> dict[str, object]:
            facts = {"function": "group test", **data()}
            if version > 1:
                return facts | self._given.shaping() | dict(question())
            return facts | {name: value for name, value in resolved().items() if name != "family"}

        self.checkpoint = Checkpoint(self._given.checkpoint, describe)

    @property
    def has_old_tests(self) -> bool:
        """Whether it is of format 2 and finished, so that its tests of sets are the result."""
        return (
            self.checkpoint.version == 2 and self.checkpoint.get("finished", _Finished) is not None
        )

    def start_again_if_old(self) -> None:
        """For a default test that cannot be finished by the method that began it."""
        if self.checkpoint.version < VERSION and not self.has_old_tests:
            warn(
                f"{self.checkpoint.path} holds an unfinished default test of an earlier release. "
                "The test starts again."
            )
            self.checkpoint.start_again()

    def holds(self, columns: np.ndarray) -> bool:
        return self.checkpoint.get(f"set {digest(columns)}", _SetTest) is not None

    def tests(self, sets: list[np.ndarray], fit: ResponseFit) -> SetTests:
        found = [self.checkpoint.get(f"set {digest(columns)}", _SetTest) for columns in sets]
        statistic, log_p, error = np.array([test or (0.0, 0.0, 0.0) for test in found]).T
        return SetTests(statistic, log_p, error, log_p, 0 * log_p, [fit.model] * len(sets))

    def findings(self) -> Findings | None:
        fields = self.checkpoint.fields("answer")
        return None if fields is None else findings_of(fields)

    def keep(self, found: Findings) -> None:
        """Save the finished table of the default test."""
        if self.checkpoint.path is not None:
            self.checkpoint.put("answer", *records_of(found))
            self.checkpoint.save()
