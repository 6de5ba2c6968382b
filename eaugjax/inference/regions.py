"""De-biased estimates, confidence regions for sets and intervals for single coefficients."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from eaugjax._arrays import as_array, probability
from eaugjax._errors import InputError
from eaugjax.inference.hypotheses import Scores
from eaugjax.inference.pivots import solver_of
from eaugjax.inference.pvalues import Outcome, run_tests


@dataclasses.dataclass(frozen=True)
class Region:
    """The coefficients ``theta`` with ``|shape @ (theta - centre)| <= radius``, in your units.

    Attributes:
        columns: the positions in X of the coefficients, in increasing order.
        centre: the de-biased estimate.
        bounded: false if the data say nothing in some direction, as when ``shape`` has fewer rows
            than columns. ``centre`` is then one of many equally good estimates.
    """

    columns: np.ndarray
    centre: np.ndarray
    shape: np.ndarray
    radius: float
    level: float
    bounded: bool

    def contains(self, theta: Any) -> Any:
        """Whether each vector of coefficients, or one number for them all, is in the region."""
        theta = as_array(theta, "theta", (0, 1, 2))
        if theta.ndim and theta.shape[-1] != len(self.centre):
            raise InputError(f"theta must have {len(self.centre)} entries, not {theta.shape[-1]}.")
        return np.linalg.norm((theta - self.centre) @ self.shape.T, axis=-1) <= self.radius


def region(outcome: Outcome, index: int, level: float) -> Region:
    """The paper's region (section 4.1), from the shared bootstrap's quantile."""
    draws, score = np.sort(outcome.draws[:, index]), outcome.scores.items[index]
    rank = int(np.ceil(probability(level, "level") * (len(draws) + 1)))
    if len(draws) - rank < 4:
        raise InputError(
            f"{len(draws):,} draws are too few for level {level}. Raise "
            "num_draws or lower the level."
        )
    centre = solver_of(outcome.scores.design, score) @ outcome.estimates[index] * outcome.scale
    shape = outcome.metrics[index] @ score.seen / (outcome.fit.sigma * outcome.scale)
    return Region(
        score.columns, centre, shape, float(draws[rank - 1]), level, len(score.seen) == len(centre)
    )


def with_scores(outcome: Outcome, scores: Scores) -> Outcome:
    """The same fit and the same draws, seen through other scores."""
    if scores is outcome.scores:
        return outcome
    draws = min(outcome.settings.num_draws or 0, len(outcome.draws), 2**26 // len(scores.sets))
    settings = dataclasses.replace(outcome.settings, refine=False, checkpoint=None, num_draws=draws)
    return run_tests(scores, outcome.y, settings)


def interval_table(singles: Outcome, level: float) -> pd.DataFrame:
    design, rows = singles.scores.design, []
    for column in range(design.p):
        found = region(singles, column, level)
        centre, half = (
            (found.centre[0], found.radius / abs(found.shape[0, 0]))
            if found.bounded
            else (0.0, np.inf)
        )
        note = "; ".join(filter(None, (singles.fit.caution, singles.scores.note(column))))
        rows.append(
            (
                *design.describe(column),
                centre if found.bounded else np.nan,
                centre - half,
                centre + half,
                note,
            )
        )
    return pd.DataFrame(rows, columns=["column", "group", "estimate", "lower", "upper", "note"])
