"""A tested set of columns, its scores, and its leaks from the other groups."""

import dataclasses

import numpy as np

from eaugjax._base.linalg import column_basis, svd
from eaugjax.inference.data.predictors import RANK_CUTOFF
from eaugjax.inference.debiased.design import Design

_COPY = 0.9999  # the squared correlation of a direction that two groups share outright
_SAME_DIRECTION = 1e-4  # twins that agree this closely are avoided as one


@dataclasses.dataclass(frozen=True)
class SetScores:
    """``Q'residual + own @ b[working]`` estimates ``seen @ beta[columns]``, with noise ``Q'e``."""

    columns: np.ndarray
    Q: np.ndarray
    working: np.ndarray
    own: np.ndarray
    seen: np.ndarray
    rank: int  # of the set's own columns
    leak: float  # a bound on the correlation of Q with any other group
    rivals: tuple[int, ...]  # groups that are hard to tell from this set
    copied: tuple[int, ...]  # groups with which it shares a direction outright
    kept: float  # the share of the set's variation that Q sees


class TestedSet:
    """A set of columns, in terms of the blocks that it touches."""

    def __init__(self, design: Design, columns: np.ndarray):
        self.design = design
        self.columns = columns
        self.touched = sorted(set(design.block_of[columns].tolist()) - {-1})
        self.rest: dict[int, np.ndarray] = {}  # the rest of each block, in its own coordinates
        shares = [np.zeros((design.n, 0))]
        for index in self.touched:
            block = design.blocks[index]
            mine = np.isin(block.columns, columns)
            U = design.U[:, block.span]
            self.rest[index] = column_basis(block.load[:, ~mine], RANK_CUTOFF)[0]
            shares.append(U if mine.all() else U @ block.load[:, mine] @ block.mix[mine])
        self.share = np.concatenate(shares, axis=1)  # the set's part of each working column

        # The principal axes of the standardised columns, and their lengths.
        self.X = design.column(columns)
        used = ~design.empty[columns]
        left, values, _ = svd(self.X[:, used] / design.length[columns[used]])
        self.rank = int(np.sum(values > RANK_CUTOFF * values.max(initial=0)))
        count = self.rank if design.classical else min(self.rank, design.n // 2)
        self.axes = left[:, :count]
        self.lengths = values[:count] / np.linalg.norm(values)
        self.avoid = left[:, :0]
        self.twins: list[int] = []
        self.copied: list[int] = []

    def blocks_above(self, leaks: np.ndarray, bound: float) -> tuple[np.ndarray, np.ndarray]:
        """The other blocks whose leak may exceed the bound, and their leaks, padded with zeros.

        ``leaks`` holds the correlations of some orthonormal directions with each working column.
        """
        design = self.design
        for index, rest in self.rest.items():
            span = design.blocks[index].span
            leaks[:, span] = leaks[:, span] @ rest @ rest.T
        starts = np.cumsum(design.ranks) - design.ranks
        near = np.flatnonzero(np.add.reduceat(np.sum(leaks**2, axis=0), starts) > bound**2)
        offsets = np.arange(design.ranks[near].max(initial=1))[None]
        real = offsets < design.ranks[near, None]
        blocks = leaks[:, np.where(real, starts[near, None] + offsets, 0)] * real[None]
        return near, blocks.transpose(1, 0, 2).astype(float)

    def find_twins(self, leaks: np.ndarray, level: float) -> None:
        """Avoid the directions of other groups that correlate with the set above ``level``.

        The Lasso may credit their whole effect to the wrong group, so no small leak is safe.
        """
        design = self.design
        found = []
        near, blocks = self.blocks_above(leaks, level)
        squares, turns = np.linalg.eigh(blocks.transpose(0, 2, 1) @ blocks)
        for index, square, turn in zip(near, squares, turns, strict=True):
            block = design.blocks[index]
            for k in np.flatnonzero(square > level**2):
                found.append((square[k], block, turn[: design.ranks[index], k]))
        found = sorted(found, key=lambda twin: -twin[0])[: design.n // 3]
        self.twins = list(dict.fromkeys(block.group for _, block, _ in found))
        self.copied = list(
            dict.fromkeys(block.group for square, block, _ in found if square > _COPY)
        )
        if design.classical:  # least squares avoids other blocks anyway, but not the set's own
            directions = [
                design.U[:, design.blocks[k].span] @ rest for k, rest in self.rest.items()
            ]
        else:
            directions = [design.U[:, block.span] @ turn for _, block, turn in found]
        if directions:
            self.avoid = column_basis(np.column_stack(directions), _SAME_DIRECTION)[0]

    def merits(self, Q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The directions of Q by their share of the set's variation, and those shares."""
        left, values, _ = svd(Q.T @ self.axes * self.lengths)
        return left, values**2

    def score(self, Q: np.ndarray, leak: float = 0.0, rivals: tuple[int, ...] = ()) -> SetScores:
        spans = [self.design.blocks[index].span for index in self.touched]
        working = np.array([k for span in spans for k in range(span.start, span.stop)], int)
        # A direction that least squares gives up leaks into every group, and so names none.
        rivals = tuple(dict.fromkeys([*self.twins, *(() if self.design.classical else rivals)]))
        kept = float(self.merits(Q)[1].sum())
        return SetScores(
            columns=self.columns,
            Q=Q,
            working=working,
            own=Q.T @ self.share,
            seen=Q.T @ self.X,
            rank=self.rank,
            leak=leak,
            rivals=rivals,
            copied=tuple(self.copied),
            kept=kept,
        )
