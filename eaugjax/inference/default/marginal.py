"""The spans of sets of columns, for their F tests beside the covariates only."""

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from eaugjax._base.linalg import column_basis
from eaugjax.inference.data.predictors import RANK_CUTOFF
from eaugjax.inference.data.streamed import Columns, sets_of
from eaugjax.inference.statistics.spectrum import WELL_RESOLVED, Spectrum, suits_least_squares

_ONE = np.ones((1, 1))


def _mix(gram: np.ndarray, block: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The combinations of these rows of the block that are an orthonormal basis of them.

    A pivoted Cholesky factor gives them, unless a row is too near the others for its precision.
    """
    own = gram[rows][:, rows]
    longest = own.diagonal().max()
    factor, order, rank, _ = lapack.dpstrf(own, tol=longest * RANK_CUTOFF**2, lower=True)
    if rank == 0:
        return np.zeros((0, len(rows)))
    if factor[rank - 1, rank - 1] ** 2 < WELL_RESOLVED * longest:
        return column_basis(block[rows].T, RANK_CUTOFF)[1].T
    mix = np.zeros((rank, len(rows)))
    mix[:, order[:rank] - 1] = np.tril(lapack.dtrtri(factor[:rank, :rank], lower=True)[0])
    return mix


def _by_holder(sets: list[np.ndarray], count: int) -> dict[int, list[int]]:
    """The positions of the sets, under that of a widest one that holds them."""
    holder_of = np.full(count, -1)
    held: dict[int, list[int]] = {}
    for index in sorted(range(len(sets)), key=lambda index: -len(sets[index])):
        holders = holder_of[sets[index]]
        if holders[0] < 0 or (holders != holders[0]).any():
            holder_of[sets[index]] = index
        held.setdefault(int(holder_of[sets[index][0]]), []).append(index)
    return held


class Spans:
    """A set that is too wide for an F test has no span. The sets' columns are in rising order."""

    def __init__(self, spectrum: Spectrum, sets: list[np.ndarray]):
        self._columns: Columns = spectrum.columns
        self._sets = sets
        ample = suits_least_squares(spectrum.degrees, spectrum.rank)
        widths = np.array([len(own) for own in sets])
        narrow = np.flatnonzero((widths > 1) & (ample | (widths < spectrum.degrees)))
        # A column has unit length, or is zero and so has a score of 0.
        self.tested = (widths == 1) & suits_least_squares(spectrum.degrees, 1)
        self._mixes = [_ONE if tested else _ONE[:0] for tested in self.tested]
        held = _by_holder([sets[k] for k in narrow], len(self._columns))
        widest = [sets[narrow[holder]] for holder in held]
        each = zip(held.values(), widest, sets_of(spectrum.quick_columns, widest), strict=True)
        for members, columns, block in each:
            gram = block @ block.T
            for index in narrow[members]:
                mix = _mix(gram, block, np.searchsorted(columns, sets[index]))
                if suits_least_squares(spectrum.degrees, len(mix)):
                    self._mixes[index] = mix
                    self.tested[index] = True
        self.ranks = np.array([len(mix) for mix in self._mixes])
        repeated = (
            own for own, mix in zip(sets, self._mixes, strict=True) for _ in range(len(mix))
        )
        self._all_mixes = scipy.sparse.csr_array(
            (
                np.concatenate([mix.ravel() for mix in self._mixes]),
                np.concatenate([sets[0][:0], *repeated]),
                np.append(0, np.cumsum(np.repeat(widths, self.ranks))),
            ),
            shape=(self.ranks.sum(), len(self._columns)),
        )

    def bases(self, indices: np.ndarray, columns: Columns) -> list[np.ndarray]:
        """Orthonormal rows for each of these sets, in the coordinates that ``columns`` have."""
        blocks = sets_of(columns, [self._sets[index] for index in indices])
        return [self._mixes[index] @ block for index, block in zip(indices, blocks, strict=True)]

    def explained(self, Y: np.ndarray) -> np.ndarray:
        """(responses, sets), the sums of squares."""
        return sums_of_runs(np.square(self._all_mixes @ (self._columns @ Y.T)).T, self.ranks)


def sums_of_runs(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Along each row. A run may be empty."""
    sums = np.zeros((len(values), len(lengths)))
    if lengths.any():
        starts = (np.cumsum(lengths) - lengths)[lengths > 0]
        sums[:, lengths > 0] = np.add.reduceat(values, starts, axis=1)
    return sums
