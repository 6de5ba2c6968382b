"""Warm-started paths in lam: cross-validation, and a given number of active groups."""

from collections.abc import Iterator

import numpy as np

from eaugjax._arrays import AnyArray, derive
from eaugjax._errors import InputError, warn
from eaugjax.inference.design import Design
from eaugjax.solver.model import BlockLasso, solve_now, with_lam

_FOLDS, _STEP, _LENGTH = 10, 0.88, 45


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


def cross_validate(design: Design, y: np.ndarray, key: np.ndarray) -> tuple[float, float]:
    """The lam of least prediction error, and the largest within one standard error of it."""
    count, top = min(_FOLDS, design.n), _largest(design, y)
    folds = np.random.default_rng(derive(key, 9)).permutation(design.n) % count
    errors, lams = np.full((count, _LENGTH), np.inf), top * _STEP ** np.arange(_LENGTH)
    length = _LENGTH
    for fold in range(count):
        # Zeroing the held-out rows keeps the shape, so that the folds share one compiled solver.
        held = folds == fold
        keep = ~held / np.sqrt(1 - held.mean())
        model = BlockLasso(
            design.U * keep[:, None], design.codes, 1.0, weights=design.weights, dtype="float32"
        )
        for step, (_, b) in zip(range(length), _path(model, y * keep, top), strict=False):
            beta = b[0][model._problem.order.slot]
            errors[fold, step] = np.mean((y[held] - design.U[held] @ beta) ** 2)
            if np.count_nonzero(beta) > 3 * design.n and step:  # far past any useful fit
                length = step + 1
    errors = errors[:, :length]
    mean, best = errors.mean(0), int(errors.mean(0).argmin())
    within = mean <= mean[best] + errors[:, best].std(ddof=1) / count**0.5
    return float(lams[best]), float(lams[within.argmax()])


def lam_for_active(design: Design, y: np.ndarray, count: int) -> float:
    """The smallest lam before the number of active groups first exceeds ``count``."""
    model = design.model(scaled=False)
    if count >= len(design.blocks):
        raise InputError(
            f"ActiveGroups({count}) needs more than {len(design.blocks)} usable groups."
        )

    def active(b: AnyArray) -> int:
        return len(np.unique(design.codes[b[0][model._problem.order.slot] != 0]))

    high, reached = _largest(design, y), 0
    for low, b in _path(model, y, high):
        if active(b) > count:
            break
        high, reached = low, active(b)
    for _ in range(12 if low < high else 0):
        middle = (low * high) ** 0.5
        b = solve_now(with_lam(model, middle), y[None], b).coefficients
        low, high, reached = (
            (middle, high, reached) if active(b) > count else (low, middle, active(b))
        )
    if reached != count:
        warn(f"No lam gives exactly {count} active groups; the one chosen gives {reached}.")
    return high
