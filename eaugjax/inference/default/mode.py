"""A mode that the search has found, with the products that its covariance gives to any vectors."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from eaugjax.inference.data.streamed import Columns
from eaugjax.inference.default.candidates import Candidates
from eaugjax.inference.default.covariance import Response
from eaugjax.inference.default.design import BACKGROUNDS, background_weights
from eaugjax.inference.default.search import EMPTY, Found
from eaugjax.inference.default.settings import TUNING
from eaugjax.inference.statistics.spectrum import Spectrum

_BELOW_ONE = 1 - 1e-15


def _whitened(gram: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``L^-1 rows``, where ``L L' = gram``."""
    return lapack.dtrtri(np.linalg.cholesky(gram), lower=True)[0] @ rows


class Space(NamedTuple):
    """Where the models lie. ``weights`` are those of the coordinates, at each background."""

    candidates: Candidates
    spectrum: Spectrum
    weights: np.ndarray


class _Restored(NamedTuple):
    """``rows' (root root')^-1 rows``. It has many rows and meets few vectors, so is left so."""

    rows: np.ndarray
    root: np.ndarray

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self.root, self.rows @ vectors.T, lower=True)[0].T @ self.rows

    def products(self, vectors: np.ndarray) -> np.ndarray:
        white = lapack.dtrtrs(self.root, self.rows @ vectors.T, lower=True)[0]
        return white.T @ white


@dataclasses.dataclass(frozen=True, eq=False)
class Metric:
    """``V^-1 = diag(weights) - taken' taken + sum(restored)``, and a response."""

    weights: np.ndarray
    taken: np.ndarray
    restored: tuple[_Restored, ...]
    response: Response

    @classmethod
    def of(cls, weights: np.ndarray, features: np.ndarray, response: Response) -> "Metric":
        """Of a model with these features, each scaled by its prior SD over that of the noise."""
        nothing = cls(weights, features[:0], (), response)
        return nothing.plus(features) if len(features) else nothing

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """``V^-1`` times a vector, or times each row."""
        solved = vectors * self.weights
        if len(self.taken):
            solved -= vectors @ self.taken.T @ self.taken
        for term in self.restored:
            solved += term.times(vectors)
        return solved

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """``vectors V^-1 vectors'``, for half the work that ``solve`` would need."""
        white = vectors * np.sqrt(self.weights)
        taken = vectors @ self.taken.T
        return white @ white.T - taken @ taken.T + sum(t.products(vectors) for t in self.restored)

    def plus(self, features: np.ndarray) -> "Metric":
        """With effects on some more features."""
        solved = self.solve(features)
        taken = _whitened(np.eye(len(features)) + solved @ features.T, solved)
        return dataclasses.replace(self, taken=np.vstack([self.taken, taken]))

    def less(self, features: np.ndarray) -> "Metric":
        """Without the effects on some features F: add ``V^-1 F' (I - F V^-1 F')^-1 F V^-1``."""
        solved = self.solve(features)
        root = np.linalg.cholesky(np.eye(len(features)) - solved @ features.T)
        return dataclasses.replace(self, restored=(*self.restored, _Restored(solved, root)))

    @functools.cached_property
    def square(self) -> float:
        """The response's, with that of a known sigma."""
        y = self.response.y
        return float(self.solve(y) @ y + self.response.squares)

    def effects(self, gram: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, float]:
        """The posterior mean of further effects with unit priors, and their log Bayes factor."""
        root = np.linalg.cholesky(gram + np.eye(len(gram)))
        mean = lapack.dpotrs(root, scores, lower=True)[0]
        misfit = self.response.degrees * math.log1p(-min(mean @ scores / self.square, _BELOW_ONE))
        return mean, -np.log(root.diagonal()).sum() - misfit / 2


class Mode:
    """Attributes:
    effects: the slots of the mode's effects.
    slots: those, and the further effect's if it is allowed for.
    """

    def __init__(self, space: Space, response: Response, found: Found, y_in_rows: np.ndarray):
        self._y_in_rows = y_in_rows
        self.space = space
        self.response = response
        self.found = found
        self.background = int(found.model.background)
        self.further = int(found.further)
        self.slots: list[int] = np.flatnonzero(found.model.candidates != EMPTY).tolist()
        self.effects = [slot for slot in self.slots if slot != self.further]
        self._metrics: dict[int, Metric] = {}

    def in_rows(self) -> "Mode":
        """The same mode, with the user's rows as its coordinates.

        A background or a whitener correlates the rows, so a mode with either stays as it is.
        """
        candidates, spectrum, _ = self.space
        if self.background or spectrum.whitener is not None:
            return self
        y = self._y_in_rows
        plain = dataclasses.replace(
            spectrum, basis=None, columns=candidates.predictors.columns, values=np.zeros(len(y))
        )
        space = Space(candidates, plain, background_weights(plain))
        return Mode(space, self.response._replace(y=y), self.found, y)

    @property
    def known_scale(self) -> bool:
        return bool(self.response.squares > 0)

    def candidate(self, slot: int) -> int:
        return int(self.found.model.candidates[slot])

    def size(self, slot: int) -> float:
        return self.space.candidates.sizes[self.found.model.sizes[slot]]

    def features(self, slots: Iterable[int], columns: Columns | None = None) -> np.ndarray:
        """Those of some effects as rows, each times its prior SD over that of the noise."""
        columns = self.space.spectrum.columns if columns is None else columns
        vectors = self.space.candidates.vectors
        blocks = [vectors(self.candidate(slot), columns) * self.size(slot) ** 0.5 for slot in slots]
        return np.concatenate([np.zeros((0, columns.shape[1])), *blocks])

    def inside(self, columns: np.ndarray) -> list[int]:
        """The slots whose effects a model without these columns may not have."""
        within = self.space.candidates.within(columns)
        return [slot for slot in self.slots if within[self.candidate(slot)]]

    def log_prior(self, slot: int) -> np.ndarray:
        """The prior odds of a slot's effect at each candidate."""
        others = len(self.effects) - (slot != self.further)
        return self.space.candidates.log_prior + math.log(TUNING.further_effect * (others + 1))

    def log_odds(self, slot: int, power: float) -> np.ndarray:
        """The posterior odds, with the Bayes factors raised to a ``power``."""
        log_odds = self.found.slots.log_odds[slot].astype(float)
        if power == 1:
            return log_odds
        return power * log_odds + (1 - power) * self.log_prior(slot)

    def metric(self, background: int) -> Metric:
        """Of the mode's effects."""
        if background not in self._metrics:
            features = self.features(self.effects)
            weights = self.space.weights[background]
            self._metrics[background] = Metric.of(weights, features, self.response)
        return self._metrics[background]

    def metric_without(self, slots: Iterable[int], background: int | None = None) -> Metric:
        whole = self.metric(self.background if background is None else background)
        gone = [slot for slot in slots if slot != self.further]
        if not gone:
            return whole
        if len(gone) == len(self.effects):
            return Metric.of(whole.weights, whole.taken[:0], self.response)
        return whole.less(self.features(gone))

    def metric_beside(
        self, columns: np.ndarray, background: int, dropped: Iterable[int] = ()
    ) -> Metric:
        """Without these columns' effects and their part of the background, and some other slots."""
        metric = self.metric_without(sorted({*self.inside(columns), *dropped}), background)
        if background == 0:
            return metric
        candidates, spectrum, _ = self.space
        variance = BACKGROUNDS[background] * spectrum.degrees / candidates.usable_count
        return metric.less(variance**0.5 * spectrum.columns[columns])

    @functools.cached_property
    def variance(self) -> float:
        """Of the noise."""
        return self.metric(self.background).square / self.response.degrees

    @functools.cached_property
    def log_p(self) -> np.ndarray:
        """Each piece's score test, averaged over whether there is a further effect."""
        slots = self.found.slots
        here = slots.log_p[self.further].astype(float)
        if self.found.beyond == self.further:
            return here
        log_absent = -max(float(slots.log_width[self.further]), 1e-12)
        log_present = math.log(-math.expm1(log_absent))
        return np.logaddexp(log_absent + here, log_present + slots.log_p[self.found.beyond])
