"""Bins: runs of candidates that every tested set holds either whole or not at all.

The posterior asks only about tested sets. So a scan need not return the odds of each candidate:
each bin's total and its likeliest candidate are enough.
"""

from typing import NamedTuple

import numpy as np

from eaugjax.inference.default.padding import Workload


class Bins(NamedTuple):
    """The bins of single columns come first. After them, each piece is a bin of its own.

    Attributes:
        table: the columns of each bin of columns. The last of these bins is empty, and stands for
            the constant columns.
        of_candidate: the bin of each candidate.
        member: one candidate of each bin.
    """

    table: np.ndarray
    of_candidate: np.ndarray
    member: np.ndarray

    @property
    def size(self) -> int:
        return len(self.member)

    def holding(self, candidates: np.ndarray) -> np.ndarray:
        return np.unique(self.of_candidate[candidates])


def cut_by_sets(parts: list[np.ndarray], sets: list[np.ndarray], columns: int) -> list[np.ndarray]:
    """Cut each of these disjoint parts of the columns wherever a set has only some of it."""
    if not sets:
        return parts
    labels = np.zeros(columns, int)  # are equal for columns that lie in the same sets
    unused = 1
    for own in sets:
        before, ranks = np.unique(labels[own], return_inverse=True)
        labels[own] = unused + ranks
        unused += len(before)
    return [part[labels[part] == label] for part in parts for label in np.unique(labels[part])]


def bins_of(
    parts: list[np.ndarray],
    pieces: np.ndarray,
    zero_column: int,
    column_count: int,
    workload: Workload,
) -> Bins:
    """Each of the ``parts`` becomes a bin. ``pieces`` is ``Candidates.table``."""
    piece_count, width = pieces.shape
    count = max(piece_count, workload.padded(len(parts), 1)) + 1
    table = np.full((count, width), zero_column, np.int32)
    of_column = np.full(column_count, count - 1)
    for index, part in enumerate(parts):
        table[index, : len(part)] = part
        of_column[part] = index
    return Bins(
        table=table,
        of_candidate=np.append(of_column, count + np.arange(piece_count)),
        member=np.append(table[:, 0], column_count + np.arange(piece_count)),
    )
