"""What ``group_test`` returns."""

import functools
import math
from typing import Any

import pandas as pd

from eaugjax._arrays import probability
from eaugjax._display import Table
from eaugjax._errors import InputError, listing
from eaugjax.inference.hypotheses import Scores
from eaugjax.inference.multiplicity import false_discovery, family_wise
from eaugjax.inference.pvalues import Outcome
from eaugjax.inference.regions import Region, interval_table, region, with_scores
from eaugjax.inference.settings import versions
from eaugjax.sampling.tail.probability import from_log


class GroupTestResult(Table):
    """The tests of all groups for one response.

    Attributes:
        sigma: the noise level, given or estimated, in the units of y.
        lam: the penalty on orthonormalised groups, in the units of y.
        scores: pass these to another test of the same design.
        num_solves: the solves used, refinement included.
        settings: the options and versions needed to repeat the test.
    """

    def __init__(self, outcome: Outcome):
        self._outcome = outcome
        self.sigma, self.lam = outcome.fit.sigma * outcome.scale, outcome.fit.lam * outcome.scale
        self.scores: Scores = outcome.scores
        self.num_solves = outcome.num_solves
        method = "least squares" if outcome.scores.exact else outcome.scores.method
        self.settings = {**outcome.settings.shaping(), "scores": method, **versions()}

    def _title(self) -> str:
        design = self.scores.design
        return (
            f"De-biased group Lasso test: {design.rows:,} rows, {design.p:,} columns, "
            f"sigma {self.sigma:.4g}, lam {self.lam:.4g}, {self.num_solves:,} solves"
        )

    def to_frame(self) -> pd.DataFrame:
        """One row a group: its statistic, p-value, Monte Carlo error and adjusted p-values."""
        outcome = self._outcome
        return pd.DataFrame(
            {
                "group": pd.Series(list(self.scores.sets)),
                "size": [len(columns) for columns in self.scores.sets.values()],
                "statistic": outcome.statistic,
                "p_value": from_log(outcome.log_p),
                "log10_p": outcome.log_p / math.log(10),
                "relative_error": outcome.relative_error,
                "p_fwer": from_log(family_wise(outcome.log_p, outcome.statistic, outcome.draws)),
                "p_fdr": from_log(false_discovery(outcome.log_p)),
                "note": outcome.notes,
            }
        )

    def region(self, group: Any, level: float = 0.95) -> Region:
        """The confidence region for one group's coefficients, with their de-biased estimate.

        Outside least squares, regions need more cautious scores than tests do, so the first call
        runs a bootstrap, and a region may hold 0 although the group's test rejects it.
        """
        labels = list(self.scores.sets)
        if group not in labels:
            raise InputError(
                f"No tested group is called {group!r}. The groups are {listing(labels)}."
            )
        return region(self._careful, labels.index(group), level)

    @functools.cached_property
    def _careful(self) -> Outcome:
        return with_scores(self._outcome, self.scores.careful)

    @functools.cached_property
    def _singles(self) -> Outcome:
        return with_scores(self._outcome, self.scores.singles)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """A de-biased estimate and an interval for each column, in your units.

        The first call runs a bootstrap with scores for each column. A coefficient that the data
        cannot identify has no estimate, an infinite interval and a note.
        """
        return interval_table(self._singles, probability(level, "level"))
