"""A response's checkpoint, and its findings as plain records."""

import dataclasses
import json
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eaugjax.inference.data.settings import Settings
from eaugjax.inference.default.findings import Findings
from eaugjax.inference.default.fit import Summary
from eaugjax.inference.default.sizes import Size
from eaugjax.inference.statistics.notes import Note
from eaugjax.inference.statistics.protocol import Rows
from eaugjax.runtime.checkpoint import Checkpoint, Fields, from_fields, pinned_options


class Checks(NamedTuple):
    """The default test's p-values, where the de-biased test needs them. Otherwise it is empty."""

    log_p: np.ndarray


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
    log_factors: np.ndarray = np.zeros((0, 0))  # which a migrated table lacks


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
        log_factors=found.log_factors,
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
    return Findings(rows, table.log_marginal, table.tested, fit, sizes, clusters, table.log_factors)


class Stored:
    """What a checkpoint pins of the settings, and what it holds."""

    def __init__(self, given: Settings):
        self._given = given
        self.pinned = pinned_options(given.checkpoint)
        self.checkpoint = Checkpoint()
        auto = self.pinned.get("auto", {})
        meanings = {k: v for k, v in auto.items() if getattr(given, k) == "auto"}
        meanings |= self.pinned.get("settings", {})
        self.settings = dataclasses.replace(given, **meanings) if meanings else given

    def open(self, facts: Callable[[], dict[str, object]], caller: object) -> None:
        def describe() -> dict[str, object]:
            return {"function": "group test", **facts(), **self._given.shaping()}

        self.checkpoint = Checkpoint(self._given.checkpoint, describe, caller)

    def findings(self) -> Findings | None:
        fields = self.checkpoint.fields("answer")
        return None if fields is None else findings_of(fields)

    def keep(self, found: Findings) -> None:
        """Save the finished table of the default test."""
        if self.checkpoint.path is not None:
            self.checkpoint.put("answer", *records_of(found))
            self.checkpoint.save()
