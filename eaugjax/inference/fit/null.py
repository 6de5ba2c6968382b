"""A fitted null model, reduced to what a score test needs."""

import dataclasses
from typing import Protocol

import numpy as np

from eaugjax.inference.fit.row_law import RowLaw
from eaugjax.inference.fit.search import Effects

KNOWN_SCALE = 1e9  # the degrees of freedom of a sigma that is not estimated


class Whitening:
    """Multiplies rows by ``(I + F'F)^(-1/2)``, for features F with independent unit effects."""

    def __init__(self, features: np.ndarray):
        if len(features) > features.shape[1]:
            values, vectors = np.linalg.eigh(features.T @ features)
            self._axes = vectors.T * np.sqrt(np.maximum(values, 0))[:, None]
        else:
            values, vectors = np.linalg.eigh(features @ features.T)
            self._axes = vectors.T @ features
        # (1 - 1 / root) / value, in a form that is safe at a value of 0.
        root = np.sqrt(1 + np.maximum(values, 0))
        self._shrink = 1 / (root * (root + 1))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return rows - (rows @ self._axes.T * self._shrink) @ self._axes


@dataclasses.dataclass(frozen=True, eq=False)
class Null:
    """Coordinates in which the response is standard noise if the model is right.

    Attributes:
        columns: the predictors before ``weights`` and ``whiten`` are applied.
        residual: the whitened response over sigma.
        degrees: those of sigma, which is estimated from ``residual`` unless they are KNOWN_SCALE.
        law: the law of the rows, or None if it is normal.
        basis: from the user's rows to the coordinates of ``columns``, or None if they are the same.
    """

    columns: np.ndarray
    weights: np.ndarray
    whiten: Whitening
    residual: np.ndarray
    sigma: float
    degrees: float
    law: RowLaw | None = None
    basis: np.ndarray | None = None

    def directions(self, columns: np.ndarray) -> np.ndarray:
        """The whitened columns, for positions of any shape."""
        flat = self.whiten(self.columns[columns.ravel()] * self.weights)
        return flat.reshape(*columns.shape, len(self.weights))

    def row_weights(self, directions: np.ndarray) -> np.ndarray:
        """The weight of each row in the score of each direction, scaled to unit length."""
        weights = self.whiten(directions)
        if self.basis is not None:
            weights = (weights * self.weights)[:, :-1] @ self.basis
        return weights / np.linalg.norm(weights, axis=1, keepdims=True)


class ResponseModel(Protocol):
    """A kind of response: normal, of any other continuous law, or binary."""

    def null(self, effects: Effects) -> Null:
        """Fit the model that has these effects and no others."""

    def linear_response(self, effects: Effects) -> np.ndarray:
        """The response in which to search for effects, given those found so far."""
