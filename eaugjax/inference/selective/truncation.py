"""Where a line of responses keeps the same selection, and laws truncated to that set."""

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Array
from scipy.special import exprel, logsumexp

from eaugjax._base.integers import ceil_div
from eaugjax.runtime.jobs import Context, Job, Solved, as_given
from eaugjax.runtime.runner import Runner
from eaugjax.solver.model import BlockLasso

_POINTS = 60  # of the grid on each side of the response; a narrower stretch can be missed
_REACH = 40.0  # in standard errors, at least
_HALVINGS = 12  # of a cell in which the selection changes
_AT_ONCE = 2**23  # entries of the responses
_QUADRATURE = 1500  # points in each stretch
_FARTHEST = 20  # asinh of the mean, in standard errors, beyond which a bound is infinite


def _selected(context: Context, solved: Solved) -> Array:
    return context.problem.fit(solved.solution, context.penalty).active


def selections(model: BlockLasso, Y: np.ndarray) -> np.ndarray:
    """The active groups for each row of ``Y``."""
    with Runner(model, progress=False) as runner:
        return runner.map(Job(as_given, None, _selected, None), Y)


def stretches(
    model: BlockLasso, y: np.ndarray, active: np.ndarray, steps: np.ndarray, reach: np.ndarray
) -> list[np.ndarray]:
    """For each row of ``steps``, the intervals of t in which ``y + t step`` selects ``active``.

    A grid that is finest near 0, and extends at least to ``reach``, is refined by bisection.
    """
    grids = (
        np.sinh(
            np.linspace(-1, 1, 2 * _POINTS + 1)[None]
            * np.arcsinh(2 * np.maximum(reach, _REACH))[:, None]
        )
        / 2
    )

    def same(lines: np.ndarray, t: np.ndarray) -> np.ndarray:
        pieces = np.array_split(np.arange(len(t)), ceil_div(len(t) * len(y), _AT_ONCE))
        return np.concatenate(
            [(selections(model, y + t[i, None] * steps[lines[i]]) == active).all(1) for i in pieces]
        )

    inside = same(np.repeat(np.arange(len(steps)), grids.shape[1]), grids.ravel()).reshape(
        grids.shape
    )
    inside[:, _POINTS] = True
    lines, cells = np.nonzero(inside[:, 1:] != inside[:, :-1])
    low = grids[lines, cells]
    high = grids[lines, cells + 1]
    for _ in range(_HALVINGS if len(lines) else 0):
        middle = (low + high) / 2
        as_low = same(lines, middle) == inside[lines, cells]
        low = np.where(as_low, middle, low)
        high = np.where(as_low, high, middle)
    edges = (low + high) / 2
    return [
        np.concatenate([grid[:1][flags[:1]], edges[lines == line], grid[-1:][flags[-1:]]]).reshape(
            -1, 2
        )
        for line, (grid, flags) in enumerate(zip(grids, inside, strict=True))
    ]


def _log_mass(log_density: Callable, intervals: np.ndarray) -> float:
    """Integrate in logs, taking the log-density as linear between close points."""
    intervals = intervals[intervals[:, 1] > intervals[:, 0]]
    if len(intervals) == 0:
        return -np.inf
    t = np.linspace(intervals[:, 0], intervals[:, 1], _QUADRATURE)
    values = log_density(t)
    top = np.maximum(values[1:], values[:-1])
    drop = np.abs(np.diff(values, axis=0))
    return float(logsumexp(top + np.log(exprel(-drop) * (t[1] - t[0]))))


def _log_upper_tail(log_density: Callable, intervals: np.ndarray) -> float:
    above, below = (_log_mass(log_density, side(intervals, 0)) for side in (np.maximum, np.minimum))
    return above - float(np.logaddexp(above, below))


def chi_log_p(radius: float, degrees: int, intervals: np.ndarray) -> float:
    """The tail of a chi variable at ``radius``, given that it lies in ``radius + intervals``."""

    def log_density(t: np.ndarray) -> np.ndarray:
        return (degrees - 1) * np.log(np.maximum(radius + t, 1e-12)) - (radius + t) ** 2 / 2

    return _log_upper_tail(log_density, np.maximum(intervals, -radius))


def normal_interval(intervals: np.ndarray, level: float) -> tuple[float, float]:
    """The means that a unit normal, seen at 0 and truncated to ``intervals``, does not reject."""

    def mean_with(tail: float) -> float:
        def surplus(x: float) -> float:
            return np.exp(_log_upper_tail(lambda t: t * (np.sinh(x) - t / 2), intervals)) - tail

        if surplus(-_FARTHEST) > 0 or surplus(_FARTHEST) < 0:
            return np.inf * np.sign(tail - 0.5)
        return float(np.sinh(scipy.optimize.brentq(surplus, -_FARTHEST, _FARTHEST, xtol=1e-5)))

    return mean_with((1 - level) / 2), mean_with((1 + level) / 2)
