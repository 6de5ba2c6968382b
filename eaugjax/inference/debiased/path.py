"""Warm-started paths in lam: cross-validation, and a given number of active groups."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eaugjax._base.errors import InputError, warn
from eaugjax._base.precision import AnyArray
from eaugjax._base.streams import Stream, derive
from eaugjax.inference.debiased.design import Design
from eaugjax.solver.model import BlockLasso, solve_now, with_lam

_FOLDS = 10
_STEP = 0.88  # from one lam to the next
_LENGTH = 45  # which takes the path down to a three-hundredth of the largest lam
_MOST_COLUMNS = 3  # active ones for each row; beyond that no fit is useful
_BISECTIONS = 12


class CrossValidated(NamedTuple):
    best: float  # the lam of least prediction error
    within_one_error: float  # the largest lam within one standard error of it


def _largest(design: Design, y: np.ndarray) -> float:
    """The lam at which the first group enters."""
    pull = np.sqrt(np.bincount(design.codes, (y @ design.U) ** 2)) / design.n
    return max(float(np.max(pull / design.weights)), 1e-12)


def _path(model: BlockLasso, y: np.ndarray, top: float) -> Iterator[tuple[float, AnyArray]]:
    """Packed solutions at falling values of lam, each started from the last."""
    b = None
    for lam in top * _STEP ** np.arange(_LENGTH):
        b = solve_now(with_lam(model, lam), y[None], b).coefficients
        yield float(lam), b


def cross_validate(design: Design, y: np.ndarray, key: np.ndarray) -> CrossValidated:
    count = min(_FOLDS, design.n)
    top = _largest(design, y)
    folds = np.random.default_rng(derive(key, Stream.FOLDS)).permutation(design.n) % count
    errors = np.full((count, _LENGTH), np.inf)
    lams = top * _STEP ** np.arange(_LENGTH)
    length = _LENGTH
    for fold in range(count):
        # Zeroing the held-out rows keeps the shape, so that the folds share one compiled solver.
        held = folds == fold
        keep = ~held / np.sqrt(1 - held.mean())
        model = BlockLasso(
            design.U * keep[:, None], design.codes, 1.0, weights=design.weights, dtype="float32"
        )
        for step, (_, b) in zip(range(length), _path(model, y * keep, top), strict=False):
            beta = b[0][model.problem.order.slot]
            errors[fold, step] = np.mean((y[held] - design.U[held] @ beta) ** 2)
            if np.count_nonzero(beta) > _MOST_COLUMNS * design.n and step > 0:
                length = step + 1
    errors = errors[:, :length]
    mean = errors.mean(0)
    best = int(mean.argmin())
    within = mean <= mean[best] + errors[:, best].std(ddof=1) / count**0.5
    return CrossValidated(float(lams[best]), float(lams[within.argmax()]))


def lam_for_active(design: Design, y: np.ndarray, count: int) -> float:
    """The smallest lam before the number of active groups first exceeds ``count``."""
    model = design.model(scaled=False)
    if count >= len(design.blocks):
        raise InputError(
            f"ActiveGroups({count}) needs more than {len(design.blocks)} usable groups."
        )

    def active(b: AnyArray) -> int:
        return len(np.unique(design.codes[b[0][model.problem.order.slot] != 0]))

    high = _largest(design, y)
    reached = 0
    for low, b in _path(model, y, high):
        if active(b) > count:
            break
        high = low
        reached = active(b)
    for _ in range(_BISECTIONS if low < high else 0):
        middle = (low * high) ** 0.5
        b = solve_now(with_lam(model, middle), y[None], b).coefficients
        if active(b) > count:
            low = middle
        else:
            high = middle
            reached = active(b)
    if reached != count:
        warn(f"No lam gives exactly {count} active groups; the one chosen gives {reached}.")
    return high
