"""De-biased estimates, confidence regions for sets and intervals for single coefficients."""

import dataclasses

import numpy as np
import pandas as pd
import scipy

from eaugjax._base.checks import TableLike, as_array, probability
from eaugjax._base.errors import InputError
from eaugjax.inference.debiased.bootstrap import Bootstrapped, Outcome
from eaugjax.inference.debiased.design_notes import design_notes
from eaugjax.inference.debiased.pivots import solver_of
from eaugjax.inference.statistics.notes import joined

_LEAST_BEYOND = 4  # draws beyond a quantile, for it to be worth giving


@dataclasses.dataclass(frozen=True)
class Region:
    """The coefficients ``theta`` with ``|shape @ (theta - centre)| <= radius``, in your units.

    Attributes:
        columns: the positions in X of the coefficients, in increasing order.
        centre: the de-biased estimate.
        bounded: false if the data say nothing in some direction, as when ``shape`` has fewer rows
            than columns. ``centre`` is then one of many equally good estimates.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> bool(ea.group_test(X, y, np.arange(12) // 3).region(0).contains(0))
    False
    """

    columns: np.ndarray
    centre: np.ndarray
    shape: np.ndarray
    radius: float
    level: float
    bounded: bool

    def contains(self, theta: TableLike) -> np.ndarray:
        """Whether each vector of coefficients, or one number for them all, is in the region."""
        theta = as_array(theta, "theta", (0, 1, 2))
        if theta.ndim and theta.shape[-1] != len(self.centre):
            raise InputError(f"theta must have {len(self.centre)} entries, not {theta.shape[-1]}.")
        return np.linalg.norm((theta - self.centre) @ self.shape.T, axis=-1) <= self.radius


def _radius(null: Bootstrapped, index: int, rank: int, level: float) -> float:
    """The quantile of the set's statistic."""
    if null.degrees is not None:
        return float(np.sqrt(rank * scipy.stats.f.ppf(level, max(rank, 1), null.degrees)))
    draws = np.sort(null.draws[:, index])
    place = int(np.ceil(level * (len(draws) + 1)))
    if len(draws) - place < _LEAST_BEYOND:
        raise InputError(
            f"{len(draws):,} draws are too few for level {level}. Raise "
            "num_draws or lower the level."
        )
    return float(draws[place - 1])


def region(outcome: Outcome, index: int, level: float) -> Region:
    """The paper's region (section 4.1)."""
    estimates = outcome.estimates
    fit = estimates.fit
    score = estimates.scores.items[index]
    centre = solver_of(estimates.scores.design, score) @ estimates.values[index] * fit.scale
    return Region(
        columns=score.columns,
        centre=centre,
        shape=estimates.metrics[index] @ score.seen / (fit.sigma * fit.scale),
        radius=_radius(outcome.null, index, len(score.seen), probability(level, "level")),
        level=level,
        bounded=len(score.seen) == len(centre),
    )


def interval_table(singles: Outcome, level: float) -> pd.DataFrame:
    """From the outcome for each column as a set of its own."""
    scores = singles.estimates.scores
    predictors = scores.prepared.predictors
    rows = []
    for column in range(predictors.p):
        found = region(singles, column, level)
        values = (np.nan, -np.inf, np.inf)
        if found.bounded:
            centre = found.centre[0]
            half = found.radius / abs(found.shape[0, 0])
            values = (centre, centre - half, centre + half)
        note = joined(singles.estimates.cautions + design_notes(scores, column))
        rows.append((*predictors.describe(column), *values, note))
    return pd.DataFrame(rows, columns=["column", "group", "estimate", "lower", "upper", "note"])
