"""The default method: the cheapest of three that suits the event.

1. The plain bootstrap, if the event is common.
2. Importance sampling of lengths, if the event depends on few directions and is round in them.
3. Annealing, for everything else.

Whatever is learnt while choosing is frozen, and the estimate comes from new draws.
"""

from typing import NamedTuple

import numpy as np

from eaugjax._arrays import derive
from eaugjax.geometry.space import column_basis
from eaugjax.sampling.checkpoint import State
from eaugjax.sampling.runner import Job, draw_responses
from eaugjax.sampling.statistic import measure
from eaugjax.sampling.tail.annealing import Annealing
from eaugjax.sampling.tail.directions import (
    gradient_directions,
    sampled_directions,
    search_inflation,
    sharpen,
)
from eaugjax.sampling.tail.estimate import Estimate, add_draws, no_draws, plain_average
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.radial import LEAST_EFFICIENCY, Radial

_SAFETY = 0.8  # aim below the error asked for, since the error is itself an estimate
_LEAST_BUDGET = 2000  # with less, adaptation would eat it all
_ANNEALING_BUDGET = 25_000  # with less, annealing cannot reach a useful error


class Hint(NamedTuple):
    """What is known of a rare event, so that it need not be searched for."""

    basis: np.ndarray  # the directions of the noise on which it mostly depends
    factor: float  # about how many times their variance makes it common
    ratio: bool  # the statistic is divided by an estimate of sigma
    columns: np.ndarray | None  # directions that are left out of that estimate
    rough: bool = False  # the event is one region, and the basis is only near its directions


def _bootstrap(event: Event, aim: float, size: int, label: int) -> Estimate:
    runner, state = event.runner, no_draws()
    job = Job(
        draw_responses,
        runner.place((event.law, derive(event.key, label))),
        measure,
        event.statistic,
    )

    def more(state: State, size: int) -> State:
        indices = int(state["count"]) + np.arange(size, dtype=np.uint32)
        hits = event.holds(runner.map(job, indices, event.start)).sum()
        return add_draws(state, np.zeros(hits), size)

    for turn in range(10**9):
        size = min(size, event.left, 2**18)
        state = event.once(f"plain{label}.{turn}", lambda s=state, size=size: more(s, size))  # type: ignore[misc]
        found = plain_average(state, "bootstrap")
        if (aim > 0 and found.relative_error <= aim) or event.left <= 0:
            break
        size = max(
            1024,
            int(state["count"] * (1.1 * min(found.relative_error / max(aim, 1e-9), 3) ** 2 - 1)),
        )
    return found


def _explore(event: Event) -> State:
    size = int(np.clip(event.budget // 80, 64, 384))
    search = search_inflation(event, None, size, 6)
    gradients = event.gradients(search["top"], event.start, 200)
    smooth, basis = gradients.any(1).mean() > 0.5, None
    if smooth:
        basis = gradient_directions(search["top"], gradients)
    elif search["reached"] and event.gaussian:
        basis = sampled_directions(event, float(search["factor"]))
    if basis is not None and event.columns is not None:  # what lies outside them is error
        basis = column_basis(event.columns @ (event.columns.T @ basis))[0]
    return {
        "factor": search["factor"],
        "smooth": smooth,
        "ratio": not search["reached"],  # scaling all the noise did not help
        "basis": np.zeros((0, 0)) if basis is None else basis,
    }


def _within(event: Event, hint: Hint, aim: float, smooth: bool) -> Estimate:
    """Estimate an event that is known to lie along a basis."""
    size, basis = int(np.clip(event.budget // 80, 64, 256)), hint.basis
    search = event.once("within", lambda: search_inflation(event, basis, size // 2, 7, hint.factor))
    factor = float(search["factor"])
    if hint.rough and basis.shape[1] < event.dimension:
        basis = event.once("sharp", lambda: {"basis": sharpen(event, hint.basis, factor, size)})[
            "basis"
        ]
    if search["reached"] and event.gaussian:
        radial = Radial(event, basis, hint.columns)
        shape = event.once("shape", lambda: radial.fit(factor, hint.ratio, size, event.left // 3))
        short = shape["efficiency"] > 0 and event.left < _ANNEALING_BUDGET
        if short or shape["efficiency"] >= 1.5 * LEAST_EFFICIENCY:
            found = radial.estimate(shape, aim, size, _ANNEALING_BUDGET)
            if found is not None:
                return found
    method = Annealing(event, basis, smooth)
    plan = event.once("pilot within", lambda: method.pilot(factor, 1, event.left // 3))
    return method.estimate(plan, aim)


def adapt(event: Event, target: float, hint: Hint | None = None) -> Estimate:
    """Estimate to a relative error of ``target``; 0 spends the whole budget."""
    aim = _SAFETY * target
    if event.dimension == 0 or event.budget < _LEAST_BUDGET:
        return _bootstrap(event, aim, 1024, 1)
    if hint is not None:
        basis = hint.basis if event.basis is None else column_basis(event.basis.T @ hint.basis)[0]
        return _within(event, hint._replace(basis=basis), aim, True)

    first = _bootstrap(event, np.inf, min(2048, event.budget // 20), 0)
    plain_cost = (np.exp(-first.log_p) - 1) / max(aim, 0.04) ** 2
    if first.effective_draws >= 8 and plain_cost <= min(30_000, event.left / 2):
        return _bootstrap(event, aim, max(1024, int(1.1 * plain_cost)), 1)

    found = event.once("explore", lambda: _explore(event))
    factor = float(found["factor"])
    if found["basis"].size and event.gaussian:
        return _within(
            event,
            Hint(found["basis"], max(factor / 2, 1), bool(found["ratio"]), event.columns),
            aim,
            bool(found["smooth"]),
        )
    method = Annealing(event, None, bool(found["smooth"]))
    return method.estimate(
        event.once("pilot", lambda: method.pilot(factor, 0, event.left // 3)), aim
    )
