"""``tail_probabilities``: many statistics and thresholds of one model."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from eaugjax._base.checks import TableLike, as_array, probability
from eaugjax._base.errors import InputError
from eaugjax._base.streams import TailStream, derive, key_data
from eaugjax.laws.law import Law, bind
from eaugjax.runtime.runner import Runner, require_host
from eaugjax.sampling.draws import Source, draw_responses
from eaugjax.sampling.statistic import OfFit, measure, output_of
from eaugjax.sampling.tail.adaptive import adapt
from eaugjax.sampling.tail.estimate import WeightSums
from eaugjax.sampling.tail.event import Event, reaches
from eaugjax.sampling.tail.probability import (
    DEFAULT_BUDGET,
    DEFAULT_ERROR,
    MOST_UNCONVERGED,
    TailResult,
    tail_probability,
)
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso

_FIRST_LOOK = 2048
_LEAST_HITS = 8  # in that look, for its estimate of the cost to be of use
_COST_ALONE = 100  # solves times the squared error, about what a rare event takes by itself
_MARGIN = 1.5  # on the draws that an event is expected to need
_LEAST_CURVE = 3  # thresholds, since a curve costs about as much as two alone
_SHARED_OPTIONS = {"seed", "relative_error", "progress"}  # with any other, each is estimated alone


class _Entry(eqx.Module):
    """One entry of a statistic. The position is an array, so all entries share compiled code."""

    statistic: Callable[[Fit], ArrayLike]
    position: np.ndarray

    def __call__(self, fit: Fit) -> Array:
        return jnp.ravel(self.statistic(fit))[self.position]


def _aim(options: dict[str, Any]) -> float:
    return probability(options.get("relative_error", DEFAULT_ERROR), "relative_error")


def _by_bootstrap(
    model: BlockLasso,
    law: Law,
    statistic: Callable,
    positions: np.ndarray,
    thresholds: np.ndarray,
    options: dict[str, Any],
) -> dict[int, TailResult]:
    """The events that one bootstrap resolves more cheaply than each could be alone.

    A first look chooses them and the number of draws, and the estimates come from new draws.
    """
    aim = _aim(options)
    key = key_data(options.get("seed", 0))
    with Runner(model, options.get("progress", True), searching=True) as runner:

        def hits(stream: TailStream, count: int) -> np.ndarray:
            source = Source(bind(law, model.X), derive(key, TailStream.SHARED, stream))
            job = runner.job(draw_responses, source, measure, OfFit(statistic))
            values = runner.map(job, np.arange(count, dtype=np.uint32)).reshape(count, -1)
            pairs = zip(positions, thresholds, strict=True)
            return np.array([reaches(values[:, k], threshold).sum() for k, threshold in pairs])

        look = hits(TailStream.FIRST_LOOK, _FIRST_LOOK)
        common = np.flatnonzero(look >= _LEAST_HITS)
        common = common[np.argsort(-look[common], kind="stable")]
        needed = _MARGIN * _FIRST_LOOK / look[common] / aim**2
        saved = _COST_ALONE / aim**2 * np.arange(1, len(common) + 1) - needed
        if len(common) == 0 or saved.max() <= 0:
            return {}
        count = max(int(needed[saved.argmax()]), _FIRST_LOOK)
        counts = hits(TailStream.BOOTSTRAP, count)
    if runner.unconverged:
        return {}
    results = {}
    for index in common[: saved.argmax() + 1].tolist():
        found = WeightSums().plus(np.zeros(counts[index]), count).average("bootstrap")
        if found.relative_error <= aim:
            results[index] = TailResult.of(found, float(thresholds[index]), runner.solves)
    return results


def _as_curve(
    model: BlockLasso, law: Law, entry: _Entry, thresholds: list[float], options: dict[str, Any]
) -> dict[float, TailResult]:
    """Those of these rising thresholds that the draws for the farthest one can serve."""
    aim = _aim(options)
    with Runner(model, options.get("progress", True), searching=True) as runner:
        runner.announce("tail probabilities")
        event = Event(
            runner,
            bind(law, model.X),
            OfFit(entry),
            thresholds[-1],
            key=derive(key_data(options.get("seed", 0)), TailStream.LOWER, len(thresholds) - 1),
            budget=_LEAST_CURVE * DEFAULT_BUDGET,
            name="tail",
            lower=thresholds[:-1],
        )
        farthest, gradient = adapt(event, aim)
    found = {thresholds[-1]: farthest} | (farthest.lower or {})
    if runner.unconverged > MOST_UNCONVERGED * runner.solves:
        return {}
    return {
        threshold: dataclasses.replace(
            TailResult.of(own, threshold, runner.solves), gradient=gradient
        )
        for threshold, own in found.items()
        if own.relative_error <= aim
    }


def _by_sharing(
    model: BlockLasso,
    law: Law,
    statistic: Callable,
    positions: np.ndarray,
    thresholds: np.ndarray,
    options: dict[str, Any],
) -> dict[int, TailResult]:
    """The events that shared draws resolve, by their index."""
    results = {}
    levels = np.unique(thresholds).tolist()
    if not positions.any() and len(levels) >= _LEAST_CURVE:
        curve = _as_curve(model, law, _Entry(statistic, np.zeros((), np.int32)), levels, options)
        results = {k: curve[level] for k, level in enumerate(thresholds.tolist()) if level in curve}
    rest = [index for index in range(len(positions)) if index not in results]
    if len(rest) > 1:
        common = _by_bootstrap(model, law, statistic, positions[rest], thresholds[rest], options)
        results |= {rest[index]: result for index, result in common.items()}
    return results


def tail_probabilities(
    model: BlockLasso,
    law: Law,
    statistic: Callable[[Fit], ArrayLike],
    thresholds: TableLike,
    **options: Any,
) -> list[TailResult]:
    """``tail_probability`` for many statistics or thresholds at once.

    All share their compiled code. The thresholds of one statistic share their draws, unless the
    farthest needs annealing. Other common events share one bootstrap, and the rest are estimated
    alone. Results that share draws have correlated errors, and each counts all solves.

    Args:
        model: the block Lasso to solve.
        law: the law of the response.
        statistic: a JAX function from one fit to a number or a vector.
        thresholds: a number or a vector, which broadcasts against the statistic.
        options: those of ``tail_probability``. A ``checkpoint`` is the stem of one file for each.

    Returns:
        A result for each entry of the broadcast.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> tails = ea.tail_probabilities(model, ea.Gaussian(), lambda fit: fit.beta[0], [0.1, 0.5])
    >>> tails[0].p_value > tails[1].p_value
    True
    """
    require_host(law, thresholds)
    if not isinstance(model, BlockLasso):
        raise InputError(f"model must be an ea.BlockLasso, not {type(model).__name__}.")
    thresholds = as_array(thresholds, "thresholds", (0, 1))
    shape = output_of(statistic, model, "statistic")
    if not isinstance(shape, jax.ShapeDtypeStruct) or len(shape.shape) > 1:
        raise InputError(f"statistic must return a number or a vector for one fit, not {shape}.")
    if 1 not in (shape.size, thresholds.size) and shape.size != thresholds.size:
        raise InputError(
            f"The statistic has {shape.size} entries, but there are {thresholds.size} thresholds. "
            "Give one threshold, or one for each entry."
        )
    positions, thresholds = np.broadcast_arrays(np.arange(shape.size), np.atleast_1d(thresholds))
    options = {name: value for name, value in options.items() if value is not None}
    results = {}
    if set(options) <= _SHARED_OPTIONS:
        results = _by_sharing(model, law, statistic, positions, thresholds, options)
    stem = options.pop("checkpoint", None)
    for index, (position, threshold) in enumerate(zip(positions, thresholds, strict=True)):
        if index not in results:
            entry = _Entry(statistic, np.asarray(position, np.int32))
            path = None if stem is None else Path(f"{os.fspath(stem)}.{index}")
            results[index] = tail_probability(
                model, law, entry, threshold, checkpoint=path, **options
            )
    return [results[index] for index in range(len(positions))]
