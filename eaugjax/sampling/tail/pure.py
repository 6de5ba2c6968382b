"""``estimate_tail``, and the event that a user's model, law and statistic make."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eaugjax._base.checks import as_array, static_count
from eaugjax._base.compiling import open_jit
from eaugjax._base.linalg import qr
from eaugjax._base.precision import AnyArray, cast, traced
from eaugjax._base.streams import Seed, key_words
from eaugjax.geometry.space import design_basis
from eaugjax.laws.law import Law, bind_to_model
from eaugjax.sampling.derivatives.integrand import FromNormals, Integrand, Program
from eaugjax.sampling.derivatives.rules import held, unknown
from eaugjax.sampling.statistic import OfFit, reads, require_scalar
from eaugjax.sampling.tail import engine
from eaugjax.sampling.tail.batch import shape_for
from eaugjax.sampling.tail.event import Event, scene_of
from eaugjax.sampling.tail.gradient import differentiable_log_p, indicator
from eaugjax.sampling.tail.noise import Noise
from eaugjax.sampling.tail.settings import TUNING
from eaugjax.sampling.tail.state import Doubt, Goal
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso, Solver, is_valid, kernel_inputs, require_model

_run = open_jit(engine.run)


class TailEstimate(NamedTuple):
    """What ``estimate_tail`` returns.

    Attributes:
        log_p: the natural log of the probability. If the event was never reached, a rough bound.
        relative_error: the Monte Carlo standard error of the probability, over the probability.
        reliable: whether the estimate and its error can be trusted.
        num_solves: the solves used, of which a gradient counts as one.
    """

    log_p: Float[Array, ""]
    relative_error: Float[Array, ""]
    reliable: Bool[Array, ""]
    num_solves: Int[Array, ""]


def event_of(model: BlockLasso, bound: Law, reads_y: bool) -> Event:
    """At a threshold of 0, and with no statistic yet."""
    problem, penalty = kernel_inputs(model)
    columns = None
    if model.X.shape[1] < len(model.X) and not reads_y:
        columns = qr(model.X)[0] if traced(model.X) else design_basis(model)[0]
    noise = cast(Noise.of(bound, columns), model.dtype)
    return Event(problem, penalty, noise, OfFit(lambda _: 0.0), scene_of(problem, noise))


def at_levels(event: Event, thresholds: AnyArray) -> Event:
    """The same event, aimed at the first of these thresholds."""
    return event._replace(scene=event.scene.at(thresholds))


def estimate_tail(
    model: BlockLasso,
    law: Law,
    statistic: Callable[[Fit], ArrayLike],
    threshold: ArrayLike,
    key: Seed,
    num_draws: int,
) -> TailEstimate:
    """Estimate ``P(statistic(fit) >= threshold)``, as one JAX function.

    It works under ``jit`` and ``vmap``. It raises no error and gives no warning about what it
    draws, so check ``reliable``. ``tail_probability`` runs the same engine, and says what
    went wrong.

    Args:
        model: the block Lasso to solve.
        law: the law of the response.
        statistic: any JAX function from one fit to a scalar. It need not have a gradient.
        threshold: the observed value.
        key: a JAX key or an integer.
        num_draws: the whole budget of solves. It fixes shapes, so it cannot be traced. A rare event
            needs 20,000 or so, and one with very many regions 200,000.

    Returns:
        The log of the probability, with its error and whether it is reliable.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> tail = ea.estimate_tail(model, ea.Gaussian(), lambda fit: fit.beta[0], 2.5, 0, 20_000)
    >>> round(float(tail.log_p)), bool(tail.reliable)  # that of a normal beyond 6
    (-21, True)
    """
    require_model(model)
    budget = static_count(num_draws, "num_draws")
    solver = Solver.of(model)
    require_scalar(statistic, model)
    threshold = as_array(threshold, "threshold", (0,))
    bound = bind_to_model(law, model)
    program = Program.of(statistic, model)
    event = event_of(held(model), held(bound), reads(statistic, model, "y"))
    # A plain function is kept as it is, since that lets a second call use the compiled engine.
    of_fit = OfFit(held(program) if traced(program) else statistic)
    event = at_levels(event._replace(statistic=cast(of_fit, model.dtype)), held(threshold)[None])
    goal = Goal(key_words(key), np.int32(budget), np.zeros((), model.dtype))
    shape = shape_for(event.problem.plan, budget, 0)._replace(kept_slots=TUNING.pool)
    found = _run(event, goal, shape)
    integrand = Integrand.of(solver, FromNormals(bound), indicator(statistic, threshold, model))
    log_p = differentiable_log_p(integrand, event.noise, found, goal.key, budget)
    # What a direct call would refuse cannot raise here.
    valid = is_valid(model) & ~jnp.isnan(threshold)
    valid &= found.doubt != Doubt.UNDEFINED
    return TailEstimate(
        log_p=log_p * jnp.where(valid, 1, jnp.nan),
        relative_error=jnp.where(valid, found.relative_error[0], jnp.nan) + unknown(log_p),
        reliable=valid & (found.doubt == Doubt.NONE),
        num_solves=found.num_solves,
    )
