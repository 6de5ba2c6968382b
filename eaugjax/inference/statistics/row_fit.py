"""A null model fitted row by row, and score tests that rest on the law of its rows."""

import dataclasses
import functools
from typing import NamedTuple, Protocol

import numpy as np

from eaugjax.inference.statistics.row_law import RowLaw
from eaugjax.inference.statistics.tails import KNOWN_SCALE, log_share_tail

_NEARLY_NORMAL = 2.0  # z-scores below this keep the normal tail, whatever the law of the rows
_NOTHING_LEFT = 1e-10  # of a direction's variance, once the null model has had its part


class ScoreTest(NamedTuple):
    """Attributes:
    log_p: its p-value.
    tail_factor: by what the statistic was shrunk for a normal tail to be right.
    weights: (rank, rows), on Pearson's residuals, of scores with a unit covariance.
    scores: those scores.
    """

    log_p: float
    tail_factor: float
    weights: np.ndarray
    scores: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class RowFit:
    """The fit of ``features`` (count, rows), whose effects have independent unit priors.

    Attributes:
        residuals: each row's score, which is ``y - mu`` or a clipped residual.
        weights: each row's information, up to sigma.
        law: that of the residuals over their SDs, or None if it is normal.
        known_scale: whether sigma is 1.
        unequal: whether the rows' variances may differ in ways that the weights do not show.
    """

    features: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray
    law: RowLaw | None
    known_scale: bool = False
    unequal: bool = False

    @functools.cached_property
    def _smoother(self) -> np.ndarray:
        """``(F W F' + I)^-1 F``."""
        gram = (self.features * self.weights) @ self.features.T
        return np.linalg.solve(gram + np.eye(len(gram)), self.features)

    @functools.cached_property
    def leverages(self) -> np.ndarray:
        return np.sum(self._smoother * self.features, axis=0) * self.weights

    @functools.cached_property
    def degrees(self) -> float:
        return KNOWN_SCALE if self.known_scale else len(self.weights) - self.leverages.sum()

    @functools.cached_property
    def variance(self) -> float:
        if self.known_scale:
            return 1.0
        squares = self.residuals @ (self.residuals / self.weights)
        return max(float(squares / self.degrees), np.finfo(float).tiny)

    def last_effect(self, column: np.ndarray) -> tuple[float, float]:
        """The coefficient of ``column`` and its standard error. The last feature is a multiple."""
        scale = np.linalg.norm(self.features[-1]) / np.linalg.norm(column)
        smoother = self._smoother[-1]
        # At the optimum, the priors' pull on the effects balances the scores.
        effect = smoother @ (self.weights * self.fitted + self.residuals)
        variance = self.variance * smoother**2 @ self.weights
        if self.unequal:
            freedom = np.maximum(1 - self.leverages, _NOTHING_LEFT)
            variance = max(variance, smoother**2 @ (self.residuals**2 / freedom))
        return float(scale * effect), float(scale * variance**0.5)

    def test(self, contrasts: np.ndarray, correlated: float | None = None) -> ScoreTest:
        """Rao's test of the directions ``contrasts`` (count, rows), with the tail of the rows' law.

        If the rows are ``correlated``, give their mean variance on the scale on which the contrasts
        have a unit covariance. The statistic then moves as it would under normal errors.
        """
        weighted = contrasts * self.weights
        efficient = contrasts - (weighted @ self.features.T) @ self._smoother
        values, vectors = np.linalg.eigh(weighted @ efficient.T)
        kept = values > _NOTHING_LEFT * np.sum(weighted * contrasts)
        mix = (vectors[:, kept] / np.sqrt(values[kept])).T
        scores = mix @ (contrasts @ self.residuals) / self.variance**0.5
        weights = mix @ efficient * np.sqrt(self.weights)
        square = float(scores @ scores)
        if square == 0:
            return ScoreTest(0.0, 1.0, weights, scores)
        by_sandwich = self._sandwich(scores, weights) / square if self.unequal else 1.0
        if correlated is not None:
            pointed = scores @ mix
            moved = correlated * np.sum((pointed @ contrasts) ** 2) / (pointed @ pointed)
            scores = scores * moved**0.5
            square *= moved
        factor = min(self._tail_factor(scores @ weights, square**0.5), by_sandwich)
        share = np.array([factor * square / self.degrees])
        log_p = float(log_share_tail(share, len(scores), self.degrees)[0])
        return ScoreTest(log_p, factor, weights, scores)

    def squares(self, contrasts: np.ndarray, correlated: float | None = None) -> np.ndarray:
        """As ``test``, of each contrast alone: the squared z-score that has its p-value."""
        weighted = contrasts * self.weights
        efficient = contrasts - (weighted @ self.features.T) @ self._smoother
        values = np.einsum("ij,ij->i", weighted, efficient)
        kept = values > _NOTHING_LEFT * np.einsum("ij,ij->i", weighted, contrasts)
        scores = contrasts @ self.residuals / self.variance**0.5
        scales = np.sign(scores) / np.sqrt(np.where(kept, values, np.inf))
        weights = efficient * scales[:, None] * np.sqrt(self.weights)
        z = scores * scales
        if correlated is not None:
            z *= np.sqrt(correlated * np.einsum("ij,ij->i", contrasts, contrasts))
        squares = z**2
        if self.unequal:
            squares /= np.maximum(1 + weights**2 @ (self._row_variances - 1), 1)
        far = np.flatnonzero(z > _NEARLY_NORMAL)
        if self.law is not None and len(far):
            units = weights[far] / np.linalg.norm(weights[far], axis=1, keepdims=True)
            squares[far] = np.minimum(squares[far], self.law.normal_scores(units, z[far]) ** 2)
        return squares

    @functools.cached_property
    def _row_variances(self) -> np.ndarray:
        """Of Pearson's residuals, by MacKinnon and White's (1985) HC2."""
        freedom = np.maximum(1 - self.leverages, _NOTHING_LEFT)
        return self.residuals**2 / (self.weights * freedom * self.variance)

    def _sandwich(self, scores: np.ndarray, weights: np.ndarray) -> float:
        """The statistic with each row's own variance."""
        from_priors = np.eye(len(scores)) - weights @ weights.T
        covariance = (weights * self._row_variances) @ weights.T + from_priors
        return float(scores @ np.linalg.lstsq(covariance, scores)[0])

    def _tail_factor(self, direction: np.ndarray, z: float) -> float:
        """``(z* / z)^2``, at most 1, where z* has the normal tail that the rows' law gives to z.

        For a test of several directions, ``direction`` is the one in which the data point.
        """
        if self.law is None or z <= _NEARLY_NORMAL:
            return 1.0
        unit = direction[None] / np.linalg.norm(direction)
        return min(float(self.law.normal_scores(unit, np.array([z]))[0] / z) ** 2, 1.0)


class RowModel(Protocol):
    """A kind of response whose errors are not plainly normal."""

    def fit(self, features: np.ndarray) -> RowFit:
        """Fit the covariates and these features, each scaled by its prior SD over the noise's."""
