"""The classical F test, and the directions that a set of columns adds to all the others."""

from typing import NamedTuple

import numpy as np

from eaugjax.inference.data.streamed import blocks_of
from eaugjax.inference.statistics.spectrum import Spectrum
from eaugjax.inference.statistics.tails import log_share_tail

_INSIDE = 1 - 1e-9  # a cosine that is 1 but for rounding


class FTest(NamedTuple):
    """``statistic`` is the root of the rank times F."""

    statistic: np.ndarray
    log_p: np.ndarray


def f_test(
    explained: np.ndarray, rank: np.ndarray, left: np.ndarray, spare: np.ndarray | float
) -> FTest:
    """From a sum of squares with ``rank`` degrees of freedom, and the residual one with ``spare``.

    The arguments broadcast. A rank of 0 gives p = 1.
    """
    explained = np.where(rank > 0, explained, 0)
    left = np.maximum(left, np.finfo(float).eps * spare)
    log_p = log_share_tail(explained / (explained + left), rank, spare + rank)
    return FTest(np.sqrt(explained * spare / left), log_p)


class LeastSquares:
    """One factorisation of the columns' coordinates, ``left diag(singular)``, serves every set.

    A vector with the coordinates a is orthogonal to the columns outside a set if
    ``left diag(singular) a`` vanishes there. Such vectors correspond to the singular values of 1
    of the set's rows of ``left``.
    """

    def __init__(self, spectrum: Spectrum):
        self._columns = spectrum.columns
        squares = sum(np.sum(block**2, axis=0) for block in blocks_of(spectrum.columns))
        self._singular = np.sqrt(squares)[:-1]

    def own_directions(self, columns: np.ndarray) -> np.ndarray:
        """An orthonormal basis, as rows of coordinates, of what these columns add to the others."""
        left = self._columns[columns][:, :-1] / self._singular
        basis = np.zeros((0, left.shape[1]))
        if np.sum(left**2) > _INSIDE**2:
            squares, turns = np.linalg.eigh(left @ left.T)
            directions = turns.T[squares > _INSIDE**2] @ left
            basis = np.linalg.qr((directions / self._singular).T)[0].T
        return np.hstack([basis, np.zeros((len(basis), 1))])
