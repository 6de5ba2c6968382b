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

from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.data.streamed import Columns
from eaugjax.inference.default.bins import bins_of, cut_by_sets
from eaugjax.inference.default.padding import TableSizes, Workload
from eaugjax.inference.default.pieces import Piece, pieces_of

_SMALLEST_EFFECT = 15.0  # as a squared z-score; a smaller one cannot be told from noise
_LARGEST_EFFECT = 10.0  # times the degrees of freedom, which is ten times the noise's variance
SIZE_CHANCES = np.array([8, 4, 2, 1]) / 15  # each size is half as likely as the one below
_MOST_REMAINDERS = 1024  # beyond one for each piece


@dataclasses.dataclass(frozen=True, eq=False)
class ColumnSet:
    """A set of columns that is to be tested.

    Attributes:
        pieces: those whose score tests make up the set's.
        candidates: those that a model without the set may not use.
        bins: those that hold these candidates.
    """

    columns: np.ndarray
    pieces: np.ndarray
    candidates: np.ndarray
    bins: np.ndarray


class Candidates:
    """The columns come first, and then the pieces.

    Each group has its pieces. So has whatever one of the ``sets`` holds beyond whole groups of
    several columns, since an effect may be spread over that too.
    """

    def __init__(self, predictors: Predictors, sets: Iterable[np.ndarray], workload: Workload):
        self.workload = workload
        self.predictors = predictors
        self.pieces: list[Piece] = []
        self._pieces_by_columns: dict[bytes, np.ndarray] = {}
        self._of_group = [self._add(members) for members in predictors.groups.members]
        self._groups_by_columns = set(self._pieces_by_columns)
        self._in_groups = len(self.pieces)
        # A group has its pieces already, and cuts no other group's.
        sets = list(sets)
        if all(columns.tobytes() in self._groups_by_columns for columns in sets):
            sets = []
        for columns in sets:
            self._add(self._split(columns)[1])
        self._has_remainders = self._add_remainders(sets)
        needed = TableSizes(
            columns=predictors.p + 1,
            pieces=len(self.pieces),
            axes=max(len(piece.loadings) for piece in self.pieces),
            width=max(len(piece.columns) for piece in self.pieces),
        )
        self.column_count, self.piece_count, self.axes, self._width = needed.padded(workload)
        self.most_axes = needed.axes + needed.axes % 2  # of any piece, whatever the padding
        self.count = self.column_count + self.piece_count
        self.feature_count = self.column_count + self.axes * self.piece_count
        self.sizes = np.geomspace(
            _SMALLEST_EFFECT, _LARGEST_EFFECT * predictors.degrees, len(SIZE_CHANCES)
        )
        in_groups = [piece.columns for piece in self.pieces[: self._in_groups]]
        parts = cut_by_sets(in_groups, sets, predictors.p)
        self.bins = bins_of(parts, self.table, predictors.p, self.column_count, workload)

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
        if not sets:
            return True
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
        table = np.full((self.piece_count, self._width), self.predictors.p, np.int32)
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

    def features(self, candidate: int) -> range:
        """Its positions among the features, which are the columns, first axes, second axes, ...."""
        piece = candidate - self.column_count
        count = 1 if piece < 0 else len(self.pieces[piece].loadings)
        return range(candidate, candidate + count * self.piece_count, self.piece_count)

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
        if columns.tobytes() in self._groups_by_columns:
            return self._as_set(columns, [self._pieces_by_columns[columns.tobytes()]])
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
        candidates = np.concatenate([columns, self.column_count + touching])
        return ColumnSet(columns, own, candidates, self.bins.holding(candidates))
