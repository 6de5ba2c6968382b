"""The F tests of sets of columns, and the share of a set's level that its own F test gets."""

import functools
from typing import NamedTuple

import numpy as np

from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.default.marginal import Spans, sums_of_runs
from eaugjax.inference.default.mode import Mode
from eaugjax.inference.statistics.least_squares import FTest, LeastSquares, f_test
from eaugjax.inference.statistics.spectrum import (
    AMPLE_SPARE_SHARE,
    LEAST_SPARE_DEGREES,
    Spectrum,
    suits_least_squares,
)
from eaugjax.inference.statistics.tails import KNOWN_SCALE

NEAR_COPY = 0.1  # leaves less than this of the information, as a variance inflation of 10 does
LEAST_SHARE = 0.25  # of the level, wherever least squares has ample degrees of freedom
# A textbook regression gets the F test alone. Beyond each of these bounds the share falls off.
FEW_COLUMNS = 24
_ROWS_PER_COLUMN = 2.5
_ALL = 1 - 1e-9  # a share that is 1 but for rounding
_MOST_INFLATION = 100  # of a set's variance, by the other columns


class Subspace(NamedTuple):
    """Orthonormal rows of coordinates, and the share of a set's level that their F test gets."""

    basis: np.ndarray
    share: float


class ExactTests:
    """The subspaces of a design's sets. Each is computed once."""

    def __init__(self, predictors: Predictors, spectrum: Spectrum):
        self._predictors = predictors
        self.spectrum = spectrum
        self.spare = spectrum.degrees - spectrum.rank
        self.ample = suits_least_squares(spectrum.degrees, spectrum.rank)
        self.nothing = Subspace(spectrum.columns[:0], 0.0)
        self._own: dict[bytes, Subspace] = {}

    @functools.cached_property
    def _least_squares(self) -> LeastSquares:
        return LeastSquares(self.spectrum)

    def own(self, columns: np.ndarray) -> Subspace:
        """What these columns add to all others."""
        if self.spare < LEAST_SPARE_DEGREES:
            return self.nothing
        if columns.tobytes() not in self._own:
            basis = self._least_squares.own_directions(columns)
            self._own[columns.tobytes()] = Subspace(basis, self._share(columns, basis))
        return self._own[columns.tobytes()]

    def collinear(self, columns: np.ndarray) -> bool:
        """Whether the other columns nearly span these."""
        return self._own_variation(columns, self.own(columns).basis) < NEAR_COPY

    def _own_variation(self, columns: np.ndarray, basis: np.ndarray) -> float:
        """The share of these columns' variation that lies in their ``own`` basis."""
        coordinates = self.spectrum.columns[columns]
        total = np.sum(coordinates**2)
        within = np.sum((coordinates @ basis.T) ** 2)
        return float(within / total) if within < _ALL * total else 1.0

    def _share(self, columns: np.ndarray, basis: np.ndarray) -> float:
        """The F test gets as much of the level as it keeps of the information. The design decides.

        The share grows from 0 with the spare degrees of freedom, so that no row makes a cliff.
        """
        own = self._own_variation(columns, basis)
        if len(basis) == 0:
            return float(own == 1)
        spectrum = self.spectrum
        textbook = (
            min(FEW_COLUMNS / spectrum.rank, 1)
            * min(spectrum.degrees / (_ROWS_PER_COLUMN * spectrum.rank), 1) ** 2
            * min(own * _MOST_INFLATION, 1)
        )
        room = min(self.spare / (AMPLE_SPARE_SHARE * spectrum.degrees), 1)
        return room * min(max(own, textbook, LEAST_SHARE), 1)

    def given_all(self, modes: list[Mode], spaces: "Subspaces") -> FTest:
        """Each response's F test of each subspace, beside all columns."""
        Y = np.array([mode.response.y for mode in modes])
        return self._test(modes, spaces.explained(Y), spaces.ranks, Y[:, -1:] ** 2, self.spare)

    def alone(self, modes: list[Mode], spaces: Spans) -> FTest:
        """Likewise, beside the covariates only."""
        Y = np.array([mode.response.y for mode in modes])
        explained = spaces.explained(Y)
        left = np.sum(Y**2, axis=1, keepdims=True) - explained
        return self._test(
            modes, explained, spaces.ranks, left, self.spectrum.degrees - spaces.ranks
        )

    @staticmethod
    def _test(
        modes: list[Mode],
        explained: np.ndarray,
        ranks: np.ndarray,
        left: np.ndarray,
        spare: np.ndarray | int,
    ) -> FTest:
        if modes[0].known_scale:
            return f_test(explained, ranks, np.array(KNOWN_SCALE), KNOWN_SCALE)
        return f_test(explained, ranks, left, np.maximum(spare, 1))


class Subspaces:
    """Several subspaces, stacked for one product with many responses."""

    def __init__(self, spaces: list[Subspace]):
        self.spaces = spaces
        self.shares = np.array([space.share for space in spaces])
        self.ranks = np.array([len(space.basis) for space in spaces])
        bases = [space.basis for space in spaces if len(space.basis)]
        self._stacked = np.concatenate([spaces[0].basis[:0], *bases])

    def explained(self, Y: np.ndarray) -> np.ndarray:
        """(responses, subspaces), the sums of squares."""
        return sums_of_runs((Y @ self._stacked.T) ** 2, self.ranks)
