"""The design of the group Lasso: the covariates rotated out, and each group made orthonormal."""

import dataclasses
import functools

import numpy as np
import scipy

from eaugjax._base.integers import ceil_div
from eaugjax._base.linalg import column_basis
from eaugjax._base.memory import require_memory
from eaugjax.inference.data.predictors import RANK_CUTOFF, Predictors
from eaugjax.inference.statistics.spectrum import row_space, suits_least_squares
from eaugjax.solver.model import BlockLasso

_PIECE = 5  # columns in each piece of a group that is too wide to be fitted whole
_MOST_ENTRY_CHANCE = 0.25  # that noise pulls in a given block, however few blocks there are
_COPIES = 7  # of X as float64, with those that its solver makes
_TOLERANCES = {"float32": 1e-4, "float64": 1e-7}


@dataclasses.dataclass(frozen=True)
class Block:
    """A group as it is fitted: ``X[:, columns] = U[:, span] @ load`` after the rotation."""

    group: int
    columns: np.ndarray
    span: slice
    mix: np.ndarray  # from the block's coefficients to the user's
    load: np.ndarray


class Design:
    """The working columns ``U``, which have ``U_j'U_j = n I`` in each block of rank above 0.

    ``n`` is the number of rows less that of the covariates. ``vectors`` and ``values`` are the
    eigenvectors and eigenvalues of ``U U' / n``, without its null space.
    """

    def __init__(self, predictors: Predictors):
        cells = predictors.rows * (_COPIES * predictors.p + 4 * min(predictors.rows, predictors.p))
        require_memory(8 * cells, "The de-biased group Lasso on this design")
        self.predictors = predictors
        self.groups = predictors.groups
        self.p = predictors.p
        self.rows = predictors.rows
        self.n = predictors.degrees
        self.rotate = predictors.rotation
        self.length = predictors.length
        self.empty = predictors.length == 0
        matrix = self.rotate(predictors.columns[:-1].T) * self.length
        self._orthonormalise(matrix, split=False)
        if not self.classical and self.ranks.max() > self.n / 2:
            self._orthonormalise(matrix, split=True)
        self._models: dict[tuple[bool, str], BlockLasso] = {}

    def _orthonormalise(self, matrix: np.ndarray, split: bool) -> None:
        self.blocks: list[Block] = []
        self.split: set[int] = set()
        bases = []
        start = 0
        root = self.n**0.5
        for group, members in enumerate(self.groups.members):
            members = members[~self.empty[members]]
            if len(members) == 0:
                continue
            pieces = [(members, *column_basis(matrix[:, members], RANK_CUTOFF))]
            if split and pieces[0][1].shape[1] > self.n / 2:
                self.split.add(group)
                parts = np.array_split(members, ceil_div(len(members), min(_PIECE, self.n // 2)))
                pieces = [(part, *column_basis(matrix[:, part], RANK_CUTOFF)) for part in parts]
            for columns, basis, mix in pieces:
                span = slice(start, start + basis.shape[1])
                start = span.stop
                load = basis.T @ matrix[:, columns] / root
                self.blocks.append(Block(group, columns, span, mix=root * mix, load=load))
                bases.append(root * basis)
        self.U = np.concatenate(bases, axis=1)
        self.ranks = np.array([basis.shape[1] for basis in bases])
        self.block_of = np.full(self.p, -1)
        for index, block in enumerate(self.blocks):
            self.block_of[block.columns] = index
        vectors, values = row_space(self.U.T)
        self.vectors = vectors.T
        self.values = values / self.n

    @property
    def classical(self) -> bool:
        """Whether least squares leaves enough degrees of freedom to be the better test."""
        return suits_least_squares(self.n, len(self.values))

    def _noise_levels(self, false_entries: float) -> np.ndarray:
        """Values of ``|U_j' noise| / (n sigma)`` that so many blocks exceed, on average."""
        chance = min(false_entries / len(self.blocks), _MOST_ENTRY_CHANCE)
        return np.sqrt(scipy.stats.chi2.isf(chance, self.ranks) / self.n)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """Weights that give every block the same chance to enter: sqrt(rank) at the median rank."""
        levels = self._noise_levels(1)
        middle = np.argsort(self.ranks)[len(self.ranks) // 2]
        return levels / levels[middle] * self.ranks[middle] ** 0.5

    def lam_for(self, false_entries: float) -> float:
        """The lam, in units of sigma, at which pure noise pulls in about so many blocks."""
        return float(np.median(self._noise_levels(false_entries) / self.weights))

    def residual_sigma(self, y: np.ndarray) -> float:
        """The least-squares estimate of sigma."""
        beyond = y - self.vectors @ (self.vectors.T @ y)
        return float(np.linalg.norm(beyond) / (self.n - len(self.values)) ** 0.5)

    @property
    def codes(self) -> np.ndarray:
        """The block of each working column."""
        return np.repeat(np.arange(len(self.blocks)), self.ranks)

    def model(self, scaled: bool, dtype: str = "float32") -> BlockLasso:
        """The group Lasso on the working columns, at lam 1."""
        if (scaled, dtype) not in self._models:
            self._models[scaled, dtype] = BlockLasso(
                self.U,
                self.codes,
                1.0,
                weights=self.weights,
                scaled=scaled,
                dtype=dtype,
                tol=_TOLERANCES[dtype],
            )
        return self._models[scaled, dtype]

    def response(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        """The rotated response at unit root mean square, and the factor that restores its units."""
        adjusted, scale = self.predictors.response(y)
        return self.rotate(adjusted), scale

    def column(self, columns: np.ndarray) -> np.ndarray:
        """The user's columns after the rotation."""
        return self.rotate(self.predictors.columns[columns].T) * self.length[columns]
