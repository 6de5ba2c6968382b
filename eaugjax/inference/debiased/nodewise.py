"""Nodewise regressions, all through the batched solver."""

import numpy as np
from jaxtyping import Array

from eaugjax.inference.debiased.design import Design
from eaugjax.runtime.jobs import Context, Job, Solved, as_given
from eaugjax.runtime.runner import Runner

_EXCLUDED = 1e6  # a factor on the penalty that no group survives


def _residual(_: Context, solved: Solved) -> Array:
    return solved.solution.residual


def nodewise_residuals(
    design: Design, signal: np.ndarray, excluded: list[list[int]], level: float
) -> np.ndarray:
    """Residuals of each column of ``signal`` from a group Lasso on all but its ``excluded`` blocks.

    The penalty is ``level`` for a block of the median weight.
    """
    if not excluded:
        return signal
    factor = np.full((len(excluded), len(design.blocks)), level / np.median(design.weights))
    for row, blocks in zip(factor, excluded, strict=True):
        row[blocks] *= _EXCLUDED
    y = (signal / np.linalg.norm(signal, axis=0)).T * design.n**0.5
    with Runner(design.model(scaled=False), progress=False) as runner:
        job = Job(as_given, None, _residual, None)
        return runner.map(job, y, factor=factor[:, runner.problem.order.group]).T.astype(float)
