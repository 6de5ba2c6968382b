"""Scores: for each tested set of columns, the directions of the response that speak of it alone.

With an orthonormal ``Q`` as its scores, a set's de-biased estimate sees ``Q'y`` less the fitted
effect of all other groups. What the fit gets wrong about another group ``k`` leaks in through
``Q'U_k``. So ``Q`` is made orthogonal to the set's near twins, and its leak from any other group
is held under a bound, by giving up directions if need be. Among several such candidates, a set
takes the one that keeps most of its own signal. The paper's Theta is implicit: no p by p matrix is
formed.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eaugjax._base.linalg import column_basis, svd
from eaugjax.inference.data.predictors import RANK_CUTOFF
from eaugjax.inference.debiased.design import Design
from eaugjax.inference.debiased.nodewise import nodewise_residuals
from eaugjax.inference.debiased.tested_set import SetScores, TestedSet

_RIDGES = (3.0, 1.0, 0.3, 0.1, 0.02)  # in units of the mean eigenvalue of U U' / n
_NODEWISE = (0.2, 0.1, 0.04)
_AT_ONCE = 1024  # columns whose leaks are found by one matrix product
# The constants below were chosen by simulation; bench/level/calibration.py measures their effect.
_SPARE_DEGREES = 30  # the more, the less a further direction is thought to cost in power
_TRIMMED = 0.5  # a candidate that had to give up directions still leaks near the bound
_CAREFUL_TWINS = 0.88
_NO_LEAK = 1e-5  # but for rounding
_LEAK_MARGIN = 1.05  # over the largest correlation that chance gives
_LEAK_RANGE = (0.3, 0.9)
_TWIN_GAP = 0.06  # a twin's correlation is this share of the way from 1 to the leak bound
_LEFT_OVER = 1e-3  # the least length of a direction outside the twins, for it to be kept


def leak_bound(design: Design, rank: int) -> float:
    """The largest correlation allowed between a score and any other group.

    Zero for least squares. Otherwise it follows what chance alone gives at this size of design,
    far below which no scores can go.
    """
    if design.classical:
        return _NO_LEAK
    sizes = min(rank, design.ranks.max()) ** 0.5 + np.median(design.ranks) ** 0.5
    chance = (sizes + (2 * np.log(len(design.blocks))) ** 0.5) / design.n**0.5
    return float(np.clip(_LEAK_MARGIN * chance, *_LEAK_RANGE))


def _twin_level(design: Design, rank: int, careful: bool) -> float:
    """The correlation above which another group's direction is avoided outright.

    When the Lasso credits part of a set's effect to a near twin, the set's estimate shrinks. A test
    only loses power by that, but a region misses, so ``careful`` scores avoid more.
    """
    if design.classical:
        return _CAREFUL_TWINS
    return _CAREFUL_TWINS if careful else 1 - _TWIN_GAP * (1 - leak_bound(design, rank))


class _Candidate(NamedTuple):
    merit: float
    Q: np.ndarray
    leak: float
    rivals: tuple[int, ...]


def _best_part(target: TestedSet, Q: np.ndarray) -> tuple[float, np.ndarray]:
    """A proxy for power, and the directions of Q that earn the degrees of freedom they cost."""
    left, shares = target.merits(Q)
    if target.design.classical or len(shares) == 0:
        return 0.0, np.eye(Q.shape[1])
    merits = np.cumsum(shares) / np.sqrt(np.arange(1, len(shares) + 1) + _SPARE_DEGREES)
    return float(merits.max()), left[:, : merits.argmax() + 1]


def _confine(
    target: TestedSet, Q: np.ndarray, leaks: np.ndarray, to_beat: float
) -> _Candidate | None:
    """Give up directions, the leakiest first, until no block is above the bound."""
    design = target.design
    bound = leak_bound(design, target.rank)
    near, blocks = target.blocks_above(leaks, bound)
    rivals: list[int] = []
    turn = np.eye(Q.shape[1])
    while len(near) and turn.shape[1]:
        tops = np.linalg.eigvalsh(blocks.transpose(0, 2, 1) @ blocks)[:, -1]
        over = tops > bound**2
        worst = int(tops.argmax())
        if not over.any():
            break
        rivals.append(design.blocks[near[worst]].group)
        left, values, _ = np.linalg.svd(blocks[worst])
        keep = left[:, max(np.sum(values > bound), 1) :]
        turn = turn @ keep
        near = near[over]
        blocks = keep.T @ blocks[over]
        if _best_part(target, Q @ turn)[0] * _TRIMMED < to_beat:
            return None
    merit, part = _best_part(target, Q @ turn)
    return _Candidate(merit * (_TRIMMED if rivals else 1), Q @ turn @ part, bound, tuple(rivals))


def _ridge(design: Design, targets: list[TestedSet]) -> Iterator[list[np.ndarray]]:
    """``(U U' / n + tau)^-1`` times each set's columns, constrained to avoid its twins."""
    both = [np.concatenate([target.axes, target.avoid], axis=1) for target in targets]
    rotated = np.split(
        design.vectors.T @ np.concatenate(both, axis=1),
        np.cumsum([x.shape[1] for x in both])[:-1],
        axis=1,
    )
    for ridge in (0.0,) if design.classical else _RIDGES:
        root = (design.values + ridge * design.values.mean())[:, None] ** -0.5
        raw = []
        for target, columns in zip(targets, rotated, strict=True):
            own, avoid = np.split(root * columns, [target.axes.shape[1]], axis=1)
            own = np.linalg.qr(own)[0]
            avoid = np.linalg.qr(avoid)[0]
            raw.append(root * _beyond(own, avoid))
        yield np.split(
            design.vectors @ np.concatenate(raw, axis=1),
            np.cumsum([x.shape[1] for x in raw])[:-1],
            axis=1,
        )


def _beyond(basis: np.ndarray, avoid: np.ndarray) -> np.ndarray:
    """What is left of an orthonormal basis outside another."""
    if avoid.shape[1] == 0:
        return basis
    left, values, _ = svd(basis - avoid @ (avoid.T @ basis))
    return left[:, values > _LEFT_OVER]


def _nodewise(design: Design, targets: list[TestedSet]) -> Iterator[list[np.ndarray]]:
    axes = np.concatenate([target.axes for target in targets], axis=1)
    excluded = [target.touched for target in targets for _ in range(target.axes.shape[1])]
    for level in _NODEWISE:
        residuals = nodewise_residuals(design, axes, excluded, level)
        parts = np.split(
            residuals, np.cumsum([target.axes.shape[1] for target in targets])[:-1], axis=1
        )
        yield [
            _beyond(np.linalg.qr(Z)[0], target.avoid)
            for Z, target in zip(parts, targets, strict=True)
        ]


def _correlations(bases: list[np.ndarray], U: np.ndarray) -> list[np.ndarray]:
    stacked = np.concatenate([U[:, :0], *bases], axis=1, dtype=U.dtype)
    return np.split(stacked.T @ U, np.cumsum([Q.shape[1] for Q in bases], dtype=int))[:-1]


def _choose(
    design: Design, U: np.ndarray, targets: list[TestedSet], method: str, careful: bool
) -> list[SetScores]:
    for target, leaks in zip(targets, _correlations([t.axes for t in targets], U), strict=True):
        target.find_twins(leaks, _twin_level(design, target.rank, careful))
    best = [_Candidate(-1.0, np.zeros((design.n, 0)), 0.0, ())] * len(targets)
    for raw in (_ridge if method == "ridge" or design.classical else _nodewise)(design, targets):
        bases = {index: np.linalg.qr(Z)[0] for index, Z in enumerate(raw) if Z.shape[1]}
        bases = {i: Q for i, Q in bases.items() if _best_part(targets[i], Q)[0] > best[i].merit}
        if not design.classical:
            bases = {i: Q @ _best_part(targets[i], Q)[1] for i, Q in bases.items()}
        for (index, Q), leaks in zip(
            bases.items(), _correlations(list(bases.values()), U), strict=True
        ):
            confined = _confine(targets[index], Q, leaks, best[index].merit)
            if confined is not None:
                best[index] = confined
    pairs = zip(targets, best, strict=True)
    return [target.score(found.Q, found.leak, found.rivals) for target, found in pairs]


def choose_scores(
    design: Design, sets: list[np.ndarray], method: str, careful: bool = False
) -> list[SetScores]:
    """Scores for each set of columns, from the design alone."""
    U = (design.U / design.n**0.5).astype(float if design.classical else np.float32)
    scores: list[SetScores] = []
    waiting: list[TestedSet] = []
    for index, columns in enumerate(sets, 1):
        waiting.append(TestedSet(design, columns))
        if index == len(sets) or sum(target.axes.shape[1] for target in waiting) >= _AT_ONCE:
            scores += _choose(design, U, waiting, method, careful)
            waiting = []
    return scores


def scores_from_theta(design: Design, sets: list[np.ndarray], theta: np.ndarray) -> list[SetScores]:
    """The paper's ``b + Theta X'residual / n``, standardised by its own covariance."""
    X = design.column(np.arange(design.p))
    scores = []
    for columns in sets:
        target = TestedSet(design, columns)
        Q, mix = column_basis(X @ theta[columns].T / design.rows, RANK_CUTOFF)
        own = [np.zeros((Q.shape[1], 0))]
        for block in (design.blocks[index] for index in target.touched):
            mine = np.isin(block.columns, columns)
            own.append(mix[np.searchsorted(columns, block.columns[mine])].T @ block.mix[mine])
        scores.append(
            dataclasses.replace(target.score(Q), own=np.concatenate(own, axis=1), seen=mix.T)
        )
    return scores
