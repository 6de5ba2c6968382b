"""``tail_probability`` and ``tail_probabilities``."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from eaugjax._base.checks import TableLike, as_array
from eaugjax._base.errors import InputError
from eaugjax._base.streams import Seed
from eaugjax.laws.law import Law
from eaugjax.runtime.runner import require_host
from eaugjax.sampling.statistic import output_of, require_scalar
from eaugjax.sampling.tail.call import Call, Question
from eaugjax.sampling.tail.result import TailResult
from eaugjax.sampling.tail.sharing import by_sharing
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso, require_model


def tail_probability(
    model: BlockLasso,
    law: Law,
    statistic: Callable[[Fit], ArrayLike],
    threshold: float,
    *,
    proposal: Law | None = None,
    num_draws: int | None = None,
    seed: Seed = 0,
    relative_error: float | None = None,
    proposal_lam: float | None = None,
    self_normalised: bool = False,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    sensitivity: bool = False,
) -> TailResult:
    """Estimate ``P(statistic(fit) >= threshold)`` when the response follows ``law``.

    Args:
        model: the block Lasso to solve.
        law: the law of the response.
        statistic: any JAX function from one fit to a scalar. It need not have a gradient.
        threshold: the observed value.
        proposal: a law or mixture with which to run the paper's Algorithm 2. By default the
            method adapts to the event.
        num_draws: with a proposal, how many draws (100,000). Without, the budget in solves
            (1,000,000); one that is given is spent whole unless ``relative_error`` is given too.
        seed: an integer or a JAX key.
        relative_error: the error at which the default method stops and counts as reliable (0.1).
        proposal_lam: solve the proposal's draws at this lam. Weights then need Jacobians.
        self_normalised: with a proposal, divide by the sum of the weights, not by their number.
        checkpoint: a file in which to save the work, and from which to resume it.
        progress: show a progress bar on long work.
        sensitivity: also estimate the derivatives of the log of the probability. The law needs a
            density. The statistic is held fixed as a function of the fit.

    Returns:
        The estimate, with its error and whether it is reliable.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> tail = ea.tail_probability(model, ea.Gaussian(), lambda fit: fit.beta[0], 2.5)
    >>> round(tail.log10_p), tail.reliable  # that of a normal beyond 6
    (-9, True)
    """
    require_host(law, proposal, threshold, seed)
    call = Call(
        model,
        law,
        proposal=proposal,
        num_draws=num_draws,
        seed=seed,
        relative_error=relative_error,
        proposal_lam=proposal_lam,
        self_normalised=self_normalised,
        checkpoint=checkpoint,
        progress=progress,
        sensitivity=sensitivity,
    )
    if np.ndim(threshold) == 1:
        raise InputError("threshold must be one number. For several, call tail_probabilities.")
    threshold = float(as_array(threshold, "threshold", (0,)))
    require_scalar(statistic, model)
    return call.answer([Question(statistic, threshold, checkpoint)])[0]


class _Entry(eqx.Module):
    """One entry of a statistic. The position is an array, so all entries share compiled code."""

    statistic: Callable[[Fit], ArrayLike]
    position: np.ndarray

    def __call__(self, fit: Fit) -> Array:
        return jnp.ravel(self.statistic(fit))[self.position]


def answer_many(
    call: Call, statistic: Callable, thresholds: np.ndarray, size: int = 1, anneals: bool = False
) -> list[TailResult]:
    """The statistic has ``size`` entries. With ``anneals``, rare events need no search."""
    positions, thresholds = np.broadcast_arrays(np.arange(size), np.atleast_1d(thresholds))
    entries = [_Entry(statistic, np.asarray(k, np.int32)) for k in range(size)]
    stem = call.checkpoint
    questions = [
        Question(entries[k], float(level), None if stem is None else Path(f"{stem}.{index}"))
        for index, (k, level) in enumerate(zip(positions, thresholds, strict=True))
    ]
    results = {}
    if call.may_share and len(questions) > 1:
        results = by_sharing(call, statistic, positions, questions, anneals)
    rest = [index for index in range(len(questions)) if index not in results]
    results |= zip(rest, call.answer([questions[index] for index in rest]), strict=True)
    return [results[index] for index in range(len(questions))]


def tail_probabilities(
    model: BlockLasso,
    law: Law,
    statistic: Callable[[Fit], ArrayLike],
    thresholds: TableLike,
    **options: Any,
) -> list[TailResult]:
    """``tail_probability`` for many statistics or thresholds at once.

    All advance together in the same kernels. Common events share one bootstrap, and nearby
    thresholds of one statistic share their draws. Results that share draws have correlated errors,
    and each counts all of those solves.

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
    require_model(model)
    thresholds = as_array(thresholds, "thresholds", (0, 1))
    shape = output_of(statistic, model, "statistic")
    if not isinstance(shape, jax.ShapeDtypeStruct) or len(shape.shape) > 1:
        raise InputError(f"statistic must return a number or a vector for one fit, not {shape}.")
    if 1 not in (shape.size, thresholds.size) and shape.size != thresholds.size:
        raise InputError(
            f"The statistic has {shape.size} entries, but there are {thresholds.size} thresholds. "
            "Give one threshold, or one for each entry."
        )
    return answer_many(Call(model, law, **options), statistic, thresholds, shape.size)
