"""Sets of columns that are tested together, with tables that treat them all at once."""

import numpy as np

from eaugjax.inference.default.candidates import ColumnSet
from eaugjax.inference.statistics.tails import log_cauchy_combinations


class SetTable:
    def __init__(self, sets: list[ColumnSet]):
        self.sets = sets
        self._columns = np.concatenate([found.columns for found in sets])
        self._pieces = np.concatenate([found.pieces for found in sets])
        widths, counts = np.array([[len(found.columns), len(found.pieces)] for found in sets]).T
        self._first_columns = np.cumsum(widths) - widths
        self.has_pieces = counts > 0
        self._counts = counts[self.has_pieces]

    def log_p(self, of_pieces: np.ndarray) -> np.ndarray:
        """Each set's p-value from those of its pieces."""
        found = np.zeros(len(self.sets))
        parts = of_pieces[self._pieces].astype(float)
        found[self.has_pieces] = log_cauchy_combinations(parts, self._counts)
        return found

    def touching(self, marks: np.ndarray) -> np.ndarray:
        """Whether each set holds any of the marked columns."""
        return np.logical_or.reduceat(marks[self._columns], self._first_columns)
