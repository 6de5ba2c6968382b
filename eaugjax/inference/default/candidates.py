"""The candidates: where an effect may lie, with what chance, and how large it may be.

A candidate is one column, or one piece over which the effect is spread. Its features are the
column itself, or the piece's axes. All tables are padded to a few sizes, so that designs of like
size share their compiled kernels.
"""

import collections
import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.data.streamed import Columns
from eaugjax.inference.default.padding import TableSizes, Workload
from eaugjax.inference.default.pieces import Piece, pieces_of

_SMALLEST_EFFECT = 15.0  # as a squared z-score; a smaller one cannot be told from noise
_LARGEST_EFFECT = 10.0  # times the degrees of freedom, which is ten times the noise's variance
SIZE_CHANCES = np.array([8, 4, 2, 1]) / 15  # each size is half as likely as the one below
_MOST_REMAINDERS = 1024  # beyond one for each piece


class ColumnSet(NamedTuple):
    """Columns that are tested together, and the pieces whose score tests make up theirs."""

    columns: np.ndarray
    pieces: np.ndarray


class Candidates:
    """The columns come first, and then the pieces.

    Each group has its pieces. So has whatever one of the ``sets`` holds beyond whole groups of
    several columns, since an effect may be spread over that too.

    Attributes:
        chance: the standard error of a correlation between columns. Rows that repeat others do
            not lower it, so ``distinct_rows`` may be given.
    """

    def __init__(
        self,
        predictors: Predictors,
        sets: Iterable[np.ndarray],
        workload: Workload,
        distinct_rows: float = math.inf,
    ):
        self.chance = min(predictors.degrees, distinct_rows) ** -0.5
        self.workload = workload
        self.predictors = predictors
        self.usable_count = np.count_nonzero(predictors.length)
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
        self.count = self.column_count + self.piece_count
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
        widths = np.zeros(self.piece_count, int)
        widths[: len(self.pieces)] = [len(piece.columns) for piece in self.pieces]
        table = np.full((self.piece_count, self._width), self.predictors.p, np.int32)
        is_used = np.arange(self._width) < widths[:, None]
        table[is_used] = np.concatenate([piece.columns for piece in self.pieces])
        return table

    @functools.cached_property
    def _members(self) -> np.ndarray:
        """The table's transpose, along whose long rows NumPy works several times faster."""
        return np.ascontiguousarray(self.table.T, np.intp)

    @functools.cached_property
    def widths(self) -> np.ndarray:
        """The number of columns in each piece."""
        return np.sum(self.table < self.predictors.p, axis=1)

    @functools.cached_property
    def loadings(self) -> np.ndarray:
        """(pieces, axes, width)."""
        loadings = np.zeros((self.piece_count, self.axes, self._width))
        loadings[self.widths == 1, 0, 0] = 1
        for index in np.flatnonzero(self.widths > 1):
            piece = self.pieces[index]
            loadings[index, : len(piece.loadings), : len(piece.columns)] = piece.loadings
        return loadings

    @functools.cached_property
    def log_prior(self) -> np.ndarray:
        """Where an effect lies: half in single columns, and half in pieces by their width."""
        chances = np.zeros(self.count)
        chances[: self.predictors.p] = (self.predictors.length > 0) / self.usable_count
        chances[self.column_count :] = self.widths / self.widths.sum()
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
        pieces = np.concatenate([self._of_group[group] for group in groups])
        return ColumnSet(self.predictors.groups.columns_of(groups), pieces)

    def of_columns(self, columns: np.ndarray) -> ColumnSet:
        """One of the ``sets``, or a group."""
        if columns.tobytes() in self._groups_by_columns:
            return ColumnSet(columns, self._pieces_by_columns[columns.tobytes()])
        whole, rest = self._split(columns)
        pieces = [self._of_group[group] for group in whole]
        if len(rest):
            pieces.append(self._pieces_by_columns[rest.tobytes()])
        return ColumnSet(columns, np.concatenate(pieces))

    def touching(self, columns: np.ndarray) -> np.ndarray:
        """Marks the candidates that hold any of these columns, given by position or by marks."""
        marks = np.zeros(self.count, bool)
        marks[: self.predictors.p][columns] = True
        marks[self.column_count :] = marks.take(self._members).any(0)
        return marks

    def within(self, columns: np.ndarray) -> np.ndarray:
        """Marks the candidates that a model without these columns may not use."""
        marks = self.touching(columns)
        if not self._has_remainders:  # a piece that the set cuts must stay open to its rivals
            marks[self.column_count :] &= marks.take(self._members).sum(0) == self.widths
        return marks
