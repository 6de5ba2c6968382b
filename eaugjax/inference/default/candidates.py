"""The candidates: where an effect may lie, with what chance, and how large it may be.

A candidate is one column, or one piece over which the effect is spread. Its features are the
column itself, or the piece's axes. All tables are padded to a few sizes, so that designs of like
size share their compiled kernels.
"""

import collections
import dataclasses
import functools
from collections.abc import Iterable

import numpy as np

from eaugjax._base.integers import round_up
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.data.streamed import Columns
from eaugjax.inference.default.pieces import Piece, pieces_of

_SMALLEST_EFFECT = 15.0  # as a squared z-score; a smaller one cannot be told from noise
_LARGEST_EFFECT = 10.0  # times the degrees of freedom, which is ten times the noise's variance
SIZE_CHANCES = np.array([8, 4, 2, 1]) / 15  # each size is half as likely as the one below
_MOST_REMAINDERS = 1024  # beyond one for each piece
_LEAST_PADDED = 32
_MOST_COARSE = 2048  # beyond so many entries, a coarse padding wastes too much


def padded(count: int, coarse: bool, least: int = _LEAST_PADDED) -> int:
    """The size of a table with room for so many entries: a power of 2, or eighths of one."""
    power = max(1 << (count - 1).bit_length(), least)
    return power if coarse and count <= _MOST_COARSE else max(round_up(count, power // 8), least)


@dataclasses.dataclass(frozen=True, eq=False)
class ColumnSet:
    """A set of columns that is to be tested.

    Attributes:
        pieces: those whose score tests make up the set's.
        candidates: those that a model without the set may not use.
    """

    columns: np.ndarray
    pieces: np.ndarray
    candidates: np.ndarray


class Candidates:
    """The columns come first, and then the pieces.

    Each group has its pieces. So has whatever one of the ``sets`` holds beyond whole groups of
    several columns, since an effect may be spread over that too.
    """

    def __init__(
        self, predictors: Predictors, sets: Iterable[np.ndarray] = (), coarse: bool = True
    ):
        self.coarse = coarse
        self.predictors = predictors
        self.pieces: list[Piece] = []
        self._pieces_by_columns: dict[bytes, np.ndarray] = {}
        self._of_group = [self._add(members) for members in predictors.groups.members]
        self._in_groups = len(self.pieces)
        sets = list(sets)
        for columns in sets:
            self._add(self._split(columns)[1])
        self._has_remainders = self._add_remainders(sets)
        self.column_count = padded(predictors.p + 1, coarse)
        self.piece_count = padded(len(self.pieces), coarse)
        self.count = self.column_count + self.piece_count
        self.axes = round_up(max(len(piece.loadings) for piece in self.pieces), 2)
        self.feature_count = self.column_count + self.axes * self.piece_count
        self.sizes = np.geomspace(
            _SMALLEST_EFFECT, _LARGEST_EFFECT * predictors.degrees, len(SIZE_CHANCES)
        )

    def _add(self, columns: np.ndarray) -> np.ndarray:
        if columns.tobytes() not in self._pieces_by_columns:
            first = len(self.pieces)
            self.pieces += pieces_of(self.predictors, columns)
            self._pieces_by_columns[columns.tobytes()] = np.arange(first, len(self.pieces))
        return self._pieces_by_columns[columns.tobytes()]

    def _add_remainders(self, sets: list[np.ndarray]) -> bool:
        """Give a piece to what each set leaves of the pieces that it cuts, unless they are many.

        A model without the set can then still spread an effect over those columns.
        """
        holders = collections.defaultdict(list)
        for index, piece in enumerate(self.pieces):
            for column in piece.columns.tolist():
                holders[column].append(index)
        remainders = []
        most = _MOST_REMAINDERS + len(self.pieces)
        for columns in sets:
            held = collections.Counter(k for column in columns.tolist() for k in holders[column])
            cut = [
                self.pieces[k].columns for k in held if len(self.pieces[k].columns) > held[k] + 1
            ]
            remainders += [np.setdiff1d(whole, columns) for whole in cut]
            if len(remainders) > most:
                return False
        for columns in remainders:
            self._add(columns)
        return True

    def _split(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole groups of several columns among these columns, and the remaining columns."""
        groups = self.predictors.groups
        held, counts = np.unique(groups.codes[columns], return_counts=True)
        whole = held[(counts == groups.sizes[held]) & (counts > 1)]
        return whole, columns[~np.isin(groups.codes[columns], whole)]

    @functools.cached_property
    def table(self) -> np.ndarray:
        """(pieces, width), the columns of each piece. Column p, which is zero, pads it."""
        width = padded(max(len(piece.columns) for piece in self.pieces), True, least=4)
        table = np.full((self.piece_count, width), self.predictors.p, np.int32)
        for row, piece in zip(table, self.pieces, strict=False):
            row[: len(piece.columns)] = piece.columns
        return table

    @functools.cached_property
    def loadings(self) -> np.ndarray:
        """(pieces, axes, width)."""
        loadings = np.zeros((self.piece_count, self.axes, self.table.shape[1]))
        for block, piece in zip(loadings, self.pieces, strict=False):
            block[: len(piece.loadings), : len(piece.columns)] = piece.loadings
        return loadings

    @functools.cached_property
    def log_prior(self) -> np.ndarray:
        """Where an effect lies: half in single columns, and half in pieces by their width."""
        usable = self.predictors.length > 0
        widths = np.sum(self.table < self.predictors.p, axis=1)
        chances = np.zeros(self.count)
        chances[: len(usable)] = usable / usable.sum()
        chances[self.column_count :] = widths / widths.sum()
        with np.errstate(divide="ignore"):
            return np.log(chances / 2)

    @functools.cached_property
    def group(self) -> np.ndarray:
        """The group of each candidate. Those of no one group get the number of groups."""
        groups = self.predictors.groups
        found = np.full(self.count, len(groups.labels))
        found[: self.predictors.p] = groups.codes
        first_columns = self.table[: self._in_groups, 0]
        found[self.column_count :][: self._in_groups] = groups.codes[first_columns]
        return found

    @functools.cached_property
    def features(self) -> list[list[int]]:
        """Each candidate's positions among the features: columns, first axes, second axes, ...."""
        singles = [[column] for column in range(self.column_count)]
        return singles + [
            [
                self.column_count + axis * self.piece_count + index
                for axis in range(len(piece.loadings))
            ]
            for index, piece in enumerate(self.pieces)
        ]

    def columns_of(self, candidate: int) -> np.ndarray:
        if candidate < self.column_count:
            return np.array([candidate])
        return self.pieces[candidate - self.column_count].columns

    def vectors(self, candidate: int, columns: Columns) -> np.ndarray:
        """A candidate's features as rows, from all the columns as rows."""
        if candidate < self.column_count:
            return columns[candidate : candidate + 1]
        piece = self.pieces[candidate - self.column_count]
        return piece.loadings @ columns[piece.columns]

    def of_groups(self, groups: Iterable[int]) -> ColumnSet:
        """The union of whole groups."""
        groups = list(groups)
        columns = self.predictors.groups.columns_of(groups)
        return self._as_set(columns, [self._of_group[group] for group in groups])

    def of_columns(self, columns: np.ndarray) -> ColumnSet:
        """One of the ``sets``, or a group."""
        whole, rest = self._split(columns)
        pieces = [self._of_group[group] for group in whole]
        if len(rest):
            pieces.append(self._pieces_by_columns[rest.tobytes()])
        return self._as_set(columns, pieces)

    def _as_set(self, columns: np.ndarray, pieces: list[np.ndarray]) -> ColumnSet:
        own = np.concatenate(pieces)
        touching = own
        codes = self.predictors.groups.codes[columns]
        whole_groups = len(columns) == self.predictors.groups.sizes[np.unique(codes)].sum()
        if len(self.pieces) > self._in_groups or not whole_groups:
            inside = np.isin(self.table, columns)
            barred = inside.any(1)
            if not self._has_remainders:  # a piece that the set cuts must stay open to its rivals
                barred &= (inside | (self.table == self.predictors.p)).all(1)
            touching = np.flatnonzero(barred)
        return ColumnSet(columns, own, np.concatenate([columns, self.column_count + touching]))
