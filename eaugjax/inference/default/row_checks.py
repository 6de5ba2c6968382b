"""Testing again under the law of the rows, when that law is not plainly normal.

The search takes the errors as normal. What it finds notable is tested again here, by the score test
of the response's own model, along the direction in which the data point.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from eaugjax.inference.data.streamed import block_cells, sets_of
from eaugjax.inference.data.table import runs
from eaugjax.inference.default.design import BACKGROUNDS
from eaugjax.inference.default.mode import Metric, Mode
from eaugjax.inference.statistics.row_fit import RowFit, RowModel
from eaugjax.inference.statistics.tails import log_share_tail

NOTABLE = math.log(0.1)  # above this, the normal tail serves any law
_INTERCEPT_PRIOR = 3.0  # a prior SD, over that of the noise
_NOTHING_LEFT = 1e-10


class Overstatement(NamedTuple):
    """How far normal errors overstate a test: as a factor on its p-value, and as a power of it."""

    log_excess: float = 0.0
    power: float = 1.0


class Null(NamedTuple):
    """A model without what is tested: as normal errors see it, and fitted row by row."""

    metric: Metric
    rows: RowFit
    background: int


def _directions(metric: Metric, blocks: list[np.ndarray]) -> np.ndarray:
    """For each block of vectors, the contrast of unit variance along which the response points."""
    width = max(map(len, blocks))
    padded = np.zeros((len(blocks), width, len(metric.weights)))
    for own, block in zip(padded, blocks, strict=True):
        own[: len(block)] = block
    solved = metric.solve(padded.reshape(-1, padded.shape[2])).reshape(padded.shape)
    grams = solved @ padded.mT + _NOTHING_LEFT * np.eye(width)
    scores = solved @ metric.response.y[:, None]
    mixes = np.linalg.solve(grams, scores).mT
    return (mixes @ solved / np.sqrt(np.maximum(mixes @ scores, _NOTHING_LEFT)))[:, 0]


class RowChecks:
    """``by_gaps`` is whether the rows with filled predictors are unlike the others.

    Attributes:
        columns: those of the design, in the coordinates that the blocks of ``log_p`` must have.
    """

    def __init__(self, mode: Mode, rows: RowModel, by_gaps: bool):
        self._by_gaps = by_gaps
        self._mode = mode.in_rows()  # which saves turning each block there and back
        self._rows = rows
        self._candidates, self._spectrum, _ = self._mode.space
        self.columns = self._spectrum.columns

    def guesses(self, slots: list[int]) -> np.ndarray:
        """Features that give an intercept to the rows in which these effects' columns are guessed.

        If the gaps follow the response, those guesses are biased, and neighbours would mend them.
        """
        predictors = self._candidates.predictors
        if not (self._by_gaps and slots and predictors.gaps is not None):
            return np.zeros((0, predictors.rows))
        columns = [self._candidates.columns_of(self._mode.candidate(slot)) for slot in slots]
        return _INTERCEPT_PRIOR * predictors.gaps[np.concatenate(columns)].toarray()

    def _fit(self, slots: list[int]) -> RowFit:
        features = self._mode.features(slots, self._candidates.predictors.columns)
        return self._rows.fit(np.vstack([features, self.guesses(slots)]))

    @functools.cached_property
    def _of_no_effects(self) -> RowFit:
        return self._fit([])

    def without(self, slot: int) -> Null:
        mode = self._mode
        others = [other for other in mode.effects if other != slot]
        rows = self._fit(others) if others else self._of_no_effects
        return Null(mode.metric_without([slot]), rows, mode.background)

    def alone(self, background: int) -> Null:
        """With no effects."""
        mode = self._mode
        metric = Metric.of(mode.space.weights[background], mode.features([]), mode.response)
        return Null(metric, self._of_no_effects, background)

    def row_variance(self, background: int) -> float | None:
        """The mean variance of correlated rows, over the noise's. None if they are independent."""
        whitener = self._spectrum.whitener
        if whitener is None:
            return 1 + BACKGROUNDS[background] if background else None
        return (1 + BACKGROUNDS[background]) * whitener.variance

    def log_p(self, null: Null, blocks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The tests of some blocks of vectors: under normal errors, and under the rows' law."""
        ranks = np.array([len(block) for block in blocks])
        directions = _directions(null.metric, blocks)
        shares = (directions @ self._mode.response.y) ** 2 / null.metric.square
        normal = log_share_tail(shares, ranks, self._mode.response.degrees)
        in_rows = self._spectrum.contrasts(directions)
        squares = null.rows.squares(in_rows, self.row_variance(null.background))
        return normal, log_share_tail(squares / null.rows.degrees, ranks, null.rows.degrees)

    def _tested_features(self, some: list[int]) -> list[np.ndarray]:
        """Those of some candidates."""
        candidates = self._candidates
        blocks = sets_of(self.columns, list(map(candidates.columns_of, some)))
        features = []
        for candidate, block in zip(some, blocks, strict=True):
            if candidate >= candidates.column_count:
                piece = candidates.pieces[candidate - candidates.column_count]
                features.append(piece.loadings[: piece.tested] @ block)
            else:
                features.append(block)
        return features

    def of_candidate(self, null: Null, candidate: int) -> Overstatement:
        (normal,), (own,) = self.log_p(null, self._tested_features([candidate]))
        if own <= normal:
            return Overstatement()
        return Overstatement(own - normal, max(own / normal, _NOTHING_LEFT))

    def of_pieces(self, null: Null, log_p: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
        """A scan's p-values, raised as far as each piece's likeliest candidate is overstated."""
        candidates = self._candidates
        notable = np.flatnonzero(log_p < NOTABLE)
        members = np.column_stack([candidates.table[notable], candidates.column_count + notable])
        likeliest = members[np.arange(len(notable)), log_odds[members].argmax(1)]
        checked = log_p.astype(float)
        cells = candidates.predictors.rows * candidates.axes
        for some in runs(len(notable), cells, block_cells(self.columns)):
            normal, own = self.log_p(null, self._tested_features(likeliest[some].tolist()))
            checked[notable[some]] += np.maximum(own - normal, 0)
        return np.minimum(checked, 0)
