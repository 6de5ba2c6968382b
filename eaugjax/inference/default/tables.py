"""From the default test's p-values to a response's table: its adjustment, notes and sizes."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from eaugjax._base.errors import warn
from eaugjax.inference.default.candidates import ColumnSet
from eaugjax.inference.default.claims import Cluster
from eaugjax.inference.default.design import BACKGROUNDS
from eaugjax.inference.default.findings import Findings
from eaugjax.inference.default.fit import ResponseFit, Summary
from eaugjax.inference.default.rivals import Rivals
from eaugjax.inference.default.sizes import sizes_of
from eaugjax.inference.default.test import DefaultTest, SetTests, over_share
from eaugjax.inference.statistics import notes
from eaugjax.inference.statistics.multiplicity import step_down
from eaugjax.inference.statistics.notes import Note, Notes
from eaugjax.inference.statistics.protocol import Rows, Trait
from eaugjax.inference.statistics.tails import log_cauchy_combination

LEVEL = 0.05  # at which the flat test reports findings
NOTABLE = math.log(LEVEL)


def cautions(fit: ResponseFit, has_pieces: np.ndarray, errors: np.ndarray) -> list[Notes]:
    """The notes of sets that need no other row, given their Monte Carlo errors."""
    for_all: Notes = ()
    if fit.exact:
        for_all = (Note(notes.EXACT_FIT),)
        warn(f"{notes.EXACT_FIT.capitalize()}.")
    if fit.mode.found.is_full:
        for_all += (Note(notes.SATURATED),)
        warn(f"{notes.SATURATED.capitalize()}.")
    rows = [for_all] * len(has_pieces)
    for index in np.flatnonzero(~has_pieces):
        rows[index] += (Note(notes.CONSTANT),)
    target = fit.trait.settings.relative_error
    for index in np.flatnonzero(errors > target):
        rows[index] += (Note(notes.IMPRECISE, f"{target:.0%}"),)
    return rows


def _log_factors(fit: ResponseFit, slots: list[int]) -> np.ndarray:
    """Each column's Bayes factor in the surest of these slots, or else for a further effect.

    It is 1 for a column that is constant, or that has another effect.
    """
    mode = fit.mode
    slot = min(slots, key=lambda slot: fit.effects[slot].log_p.min(), default=mode.further)
    log_odds = fit.effects[slot].log_odds if slot in fit.effects else mode.log_odds(slot, 1)
    columns = np.flatnonzero(log_odds[: fit.predictors.p] > -np.inf)
    log_factors = np.zeros(fit.predictors.p, np.float32)
    log_factors[columns] = log_odds[columns] - mode.log_prior(slot)[columns]
    return log_factors


def completed(
    test: DefaultTest,
    fit: ResponseFit,
    rows: Rows,
    log_marginal: np.ndarray,
    found: dict[int, ColumnSet],
) -> Findings:
    """With the sizes of the sets that are ``found``, which are given by their rows."""
    findings = {row: own.columns for row, own in sorted(found.items()) if len(own.pieces)}
    is_exact = test.asked.own.shares == 1
    spaces = [
        test.exact.own(own) if is_exact.any() else test.exact.nothing for own in findings.values()
    ]
    sizes = sizes_of(fit, list(findings.values()), spaces)
    slots = [fit.mode.inside(columns) for columns in findings.values()] or [fit.mode.slots]
    summary = Summary(
        errors=fit.errors,
        sigma=fit.sigma,
        skewness=fit.shape.skewness,
        kurtosis=fit.shape.kurtosis,
        columns=fit.columns[0],
        variances=fit.columns[1],
        f_tests_alone=bool(is_exact.all()),
        unequal=fit.unequal,
        background=float(BACKGROUNDS[fit.mode.background]),
    )
    return Findings(
        rows=rows,
        log_marginal=log_marginal,
        tested=np.ones(len(log_marginal), bool),
        fit=summary,
        sizes=dict(zip(findings, sizes, strict=True)),
        clusters=(),
        log_factors=np.array([_log_factors(fit, own) for own in slots]),
    )


class FlatTable:
    """Of the sets that the test was made for. If they are the groups, the data may add clusters."""

    def __init__(self, test: DefaultTest, are_groups: bool):
        self.test = test
        self._are_groups = are_groups
        self._rivals = Rivals(test.predictors)

    @functools.cached_property
    def _copies(self) -> dict[int, Note]:
        """Among the sets that the others nearly span, in a design where most have a good F test."""
        exact = self.test.exact
        found = {
            row: self._rivals.copy_note(own.columns)
            for row, own in enumerate(self.test.sets if exact.ample else ())
            if exact.collinear(own.columns)
        }
        return {row: note for row, note in found.items() if note is not None}

    def with_notes(self, fit: ResponseFit, rows: Rows, log_marginal: np.ndarray) -> Rows:
        """A set that is a copy of another group adds nothing to it, and gets a p-value of 1."""
        asked = self.test.asked
        row_notes = cautions(fit, asked.table.has_pieces, rows.relative_error)
        is_open = rows.log_fwer > NOTABLE
        explained_away = np.flatnonzero(
            is_open & (log_marginal + math.log(len(is_open)) <= NOTABLE)
        )
        effects = list(fit.effects.values()) if len(explained_away) else []
        is_copy = np.zeros(len(is_open), bool)
        of_rivals = self._rivals.notes(effects, asked.table, explained_away)
        for row, note in (of_rivals | self._copies).items():
            row_notes[row] += (note,)
            is_copy[row] = note.kind == notes.COPY
        if fit.dense:
            is_doubtful = (asked.own.shares < 1) & (rows.log_p <= NOTABLE) & is_open & ~is_copy
            for row in np.flatnonzero(is_doubtful).tolist():
                row_notes[row] += (Note(notes.MANY_EFFECTS),)
        return Rows._make([*(np.where(is_copy, 0.0, x) for x in rows[:4]), row_notes])

    def _findings(self, fit: ResponseFit, tests: SetTests, log_marginal: np.ndarray) -> Findings:
        test = self.test
        chosen = test.chosen(fit, LEVEL) if self._are_groups else []
        by_model = test.adjust(test.claims(fit, tests) + [own.claim for own in chosen])
        log_fwer = step_down(over_share(tests.log_exact, test.asked.own.shares))
        for row, log_p in by_model.items():
            if isinstance(row, int):
                log_fwer[row] = min(log_fwer[row], max(log_p, tests.log_p[row]))
        rows = self.with_notes(fit, Rows(*tests[:3], log_fwer, []), log_marginal)
        found = {row: test.sets[row] for row in np.flatnonzero(rows.log_fwer <= NOTABLE).tolist()}

        taken = set(found)
        clusters: list[Cluster] = []
        for own in sorted(chosen, key=lambda own: len(own.groups)):
            cluster = own.groups
            if by_model[cluster] <= NOTABLE and taken.isdisjoint(cluster):
                taken.update(cluster)
                clusters.append(cluster)
                found[len(log_marginal)] = test.candidates.of_groups(cluster)
                values = test.row_of(own, by_model[cluster])
                longer = [np.append(*pair) for pair in zip(rows[:-1], values, strict=True)]
                rows = Rows._make([*longer, [*rows.notes, ()]])
                log_alone = log_cauchy_combination(log_marginal[list(cluster)])
                log_marginal = np.append(log_marginal, log_alone)
        return completed(test, fit, rows, log_marginal, found)._replace(clusters=tuple(clusters))

    def _finish(self, fits: list[ResponseFit]) -> Iterator[Findings]:
        test = self.test
        return map(self._findings, fits, test.test(fits, test.asked), test.marginals(fits))

    def run(self, traits: Sequence[Trait]) -> list[Findings]:
        return self.test.answer(traits, self._finish)
