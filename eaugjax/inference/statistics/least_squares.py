"""The classical F test, and the directions that a set of columns adds to all the others."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from eaugjax.inference.data.streamed import blocks_of
from eaugjax.inference.statistics.spectrum import Spectrum
from eaugjax.inference.statistics.tails import log_share_tail

_INSIDE = 2e-9  # a squared sine that is 0 but for rounding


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


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Rows that span that of a positive semidefinite matrix.

    Its pivoted Cholesky factor has a triangle T above a block B, and the rows are ``[-B T^-1, I]``.
    """
    factor, order, rank, _ = lapack.dpstrf(matrix, tol=_INSIDE, lower=True)
    rank *= bool(matrix.diagonal().max() > _INSIDE)  # LAPACK takes any positive first pivot
    # A pivot exceeds its eigenvalue by up to the matrix's size, so a small one leaves a doubt.
    if rank and factor[rank - 1, rank - 1] ** 2 <= len(matrix) * _INSIDE:
        values, vectors = np.linalg.eigh(matrix)
        return vectors.T[values <= _INSIDE]
    rows = np.zeros((len(matrix) - rank, len(matrix)))
    rows[:, order[rank:] - 1] = np.eye(len(rows))
    if rank and len(rows):
        solved, _ = lapack.dtrtrs(factor[:rank, :rank], factor[rank:, :rank].T, lower=True, trans=1)
        rows[:, order[:rank] - 1] = -solved.T
    return rows


class LeastSquares:
    """One factorisation of the columns' coordinates, ``left diag(singular)``, serves every set.

    A vector with the coordinates a is orthogonal to the columns outside a set if
    ``left diag(singular) a`` vanishes there. With L the set's rows of ``left``, such vectors
    correspond to the null space of ``I - L L'``.
    """

    def __init__(self, spectrum: Spectrum):
        self._columns = spectrum.columns
        squares = sum(np.einsum("ij,ij->j", block, block) for block in blocks_of(spectrum.columns))
        self._singular = np.sqrt(squares)[:-1]

    def own_directions(self, columns: np.ndarray) -> np.ndarray:
        """An orthonormal basis, as rows of coordinates, of what these columns add to the others."""
        left = self._columns[columns][:, :-1] / self._singular
        basis = np.zeros((0, left.shape[1]))
        if np.vdot(left, left) > 1 - _INSIDE:
            mixes = _null_space(np.eye(len(left)) - left @ left.T)
            if len(mixes):
                basis = np.linalg.qr((mixes @ left / self._singular).T)[0].T
        return np.hstack([basis, np.zeros((len(basis), 1))])
