"""Pieces: the runs of a group's columns over which an effect may be spread.

A piece is known by its leading principal axes. Most groups are one piece. A group whose axes are
too many is halved until they are few enough.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eaugjax.inference.data.predictors import Predictors

_MOST_COLUMNS = 128
_MOST_AXES = 16
_MOST_LOST = 0.1  # of a piece's variance that may lie beyond its axes
_NEGLIGIBLE = 1e-3  # of its variance; an axis with less is not kept
_WORTH_TESTING = 0.02  # of its variance; an axis with less costs a test more than it gives
_ONE = np.ones((1, 1))


class Piece(NamedTuple):
    """Attributes:
    columns: its columns of X.
    loadings: (axes, columns), scaled so that unit effects on the axes have a variance of 1.
    tested: how many of the axes its score test uses.
    """

    columns: np.ndarray
    loadings: np.ndarray
    tested: int


def pieces_of(predictors: Predictors, columns: np.ndarray) -> Iterator[Piece]:
    """The pieces that together hold these columns, but for the constant ones."""
    if len(columns) == 1:
        if predictors.length[columns[0]] > 0:
            yield Piece(columns, _ONE, 1)
        return
    columns = columns[predictors.length[columns] > 0]
    if len(columns) > _MOST_COLUMNS:
        for half in np.array_split(columns, 2):
            yield from pieces_of(predictors, half)
        return
    if len(columns) <= 1:
        yield from pieces_of(predictors, columns) if len(columns) else ()
        return
    block = predictors.columns[columns]
    values, vectors = np.linalg.eigh(block @ block.T)
    shares = values[::-1] / len(columns)
    axes = vectors.T[::-1]
    if shares[_MOST_AXES:].sum() > _MOST_LOST:
        # By the loading on the first axis, so that the order of the columns does not matter.
        for half in np.array_split(np.argsort(np.abs(axes[0])), 2):
            yield from pieces_of(predictors, np.sort(columns[half]))
        return
    kept = min(int(np.sum(shares > _NEGLIGIBLE)), _MOST_AXES)
    tested = min(int(np.sum(shares > _WORTH_TESTING)), kept, predictors.degrees // 2)
    yield Piece(columns, axes[:kept] / len(columns) ** 0.5, max(tested, 1))
