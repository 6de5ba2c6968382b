"""The de-biased statistics of many sets at once, as a function of a batch of solutions."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eaugjax._base.linalg import svd
from eaugjax._base.precision import AnyArray, dot, einsum
from eaugjax.inference.debiased.design import Design
from eaugjax.inference.debiased.tested_set import SetScores
from eaugjax.solver.layout import bucket_overhead, bucket_sizes
from eaugjax.solver.problem import Problem, Solution


def metric(design: Design, score: SetScores, statistic: str) -> np.ndarray:
    """The matrix ``M`` for which the statistic is ``|M (Q'residual + own b)| / sigma``."""
    if statistic == "wald" or score.Q.shape[1] == 0:
        return np.eye(score.Q.shape[1])
    # |X_j b_j|, where b_j solves seen @ b_j = Q'residual + own b.
    return np.linalg.qr(design.column(score.columns) @ solver_of(design, score)).R


def solver_of(design: Design, score: SetScores) -> np.ndarray:
    """A pseudo-inverse of ``score.seen`` that does not depend on the columns' units."""
    length = np.where(design.empty, 1, design.length)[score.columns]
    left, values, right = svd(score.seen / length)
    keep = values > 1e-10 * values.max(initial=0)
    return (right[keep].T / values[keep]) @ left[:, keep].T / length[:, None]


class _Bucket(NamedTuple):
    scores: Float[Array, "sets directions n"]
    own: Float[Array, "sets directions width"]
    slots: AnyArray  # packed positions of each set's working columns


class Pivots(eqx.Module):
    """``|Q'residual + own (b - centre)| / sigma`` for each set, in buckets of like sizes."""

    buckets: tuple[_Bucket, ...]
    place: AnyArray  # of each set among the buckets' rows
    centre: AnyArray  # packed; like sigma, it may have a row for each solution
    sigma: Float[Array, ""] | None  # if it is known
    columns: AnyArray  # a basis of X, if sigma comes from least squares
    single: bool = eqx.field(static=True, default=False)

    def __call__(self, problem: Problem, penalty: Array, solution: Solution) -> Array:
        residual = solution.residual
        shift = solution.coefficients - jnp.atleast_2d(self.centre)
        squares = []
        for scores, own, slots in self.buckets:
            moved = einsum("bn,sdn->bsd", residual, scores) + einsum(
                "bsw,sdw->bsd", shift[:, slots], own
            )
            squares.append(jnp.sum(moved**2, axis=2))
        if self.sigma is not None:
            variance = jnp.full_like(solution.sigma, 1) * self.sigma**2
        elif self.columns is not None:
            beyond = residual - dot(dot(residual, self.columns), self.columns.T)
            variance = jnp.sum(beyond**2, axis=1) / (problem.n - self.columns.shape[1])
        else:
            variance = solution.sigma**2
        values = jnp.sqrt(jnp.concatenate(squares, axis=1)[:, self.place] / variance[:, None])
        return values[:, 0] if self.single else values

    def only(self, index: int) -> "Pivots":
        """One set's statistic as a scalar, in a shape that the sets of its bucket share."""
        row = int(self.place[index])
        for bucket in self.buckets:
            if row < len(bucket.slots):
                break
            row -= len(bucket.slots)
        one = _Bucket(*(x[row : row + 1] for x in bucket))
        return Pivots((one,), np.zeros(1, np.int32), self.centre, self.sigma, self.columns, True)


def build_pivots(
    design: Design,
    scores: list[SetScores],
    metrics: list[np.ndarray],
    problem: Problem,
    centre: np.ndarray,
    sigma: AnyArray,
    columns: AnyArray,
) -> Pivots:
    """``centre`` is in working order; ``problem`` gives the packed one."""
    widths = np.array([max(len(score.working), 1) for score in scores])
    padded = bucket_sizes(widths, overhead=bucket_overhead(widths.sum()))
    buckets = []
    for width in np.unique(padded):
        chosen = np.flatnonzero(padded == width)
        depth = max(1, *(len(metrics[index]) for index in chosen))
        shape = (len(chosen), depth)
        Q = np.zeros((*shape, design.n), problem.columns.dtype)
        own = np.zeros((*shape, width))
        slots = np.zeros((len(chosen), width), np.int32)
        for row, index in enumerate(chosen):
            score = scores[index]
            M = metrics[index]
            Q[row, : len(M)], own[row, : len(M), : len(score.working)] = (
                M @ score.Q.T,
                M @ score.own,
            )
            slots[row, : len(score.working)] = problem.order.slot[score.working]
        buckets.append(_Bucket(Q, own, slots))  # type: ignore[arg-type]
    place = np.argsort(np.argsort(padded, kind="stable")).astype(np.int32)
    return Pivots(tuple(buckets), place, problem.order.pack(centre), sigma, columns)
