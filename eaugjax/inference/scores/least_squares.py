"""The directions that a set of columns adds to all the others: those of the classical F test."""

import numpy as np

from eaugjax._base.linalg import svd
from eaugjax.inference.predictors import RANK_CUTOFF

_INSIDE = 1 - 1e-9  # a cosine that is 1 but for rounding


class LeastSquares:
    """One factorisation ``X' = left diag(singular) span`` that serves every set.

    A vector ``u = span' a`` is orthogonal to the columns outside a set if ``X'u``, which is
    ``left diag(singular) a``, vanishes there. Such vectors correspond to the singular values of 1
    of the set's rows of ``left``.
    """

    def __init__(self, columns: np.ndarray):
        left, singular, span = svd(columns)
        rank = int(np.sum(singular > RANK_CUTOFF * singular.max()))
        self.left = left[:, :rank]
        self.singular = singular[:rank]
        self.span = span[:rank]

    def own_directions(self, columns: np.ndarray) -> np.ndarray:
        """An orthonormal basis, as rows, of what these columns add to the others."""
        return self._own_coordinates(columns).T @ self.span

    def own_share(self, columns: np.ndarray) -> float:
        """The share of these columns' variation that the others cannot explain."""
        coordinates = self.left[columns] * self.singular
        own = coordinates @ self._own_coordinates(columns)
        return float(np.sum(own**2) / max(np.sum(coordinates**2), np.finfo(float).tiny))

    def _own_coordinates(self, columns: np.ndarray) -> np.ndarray:
        _, cosines, directions = svd(self.left[columns])
        return np.linalg.qr((directions[cosines > _INSIDE] / self.singular).T)[0]
