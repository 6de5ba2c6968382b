"""Fitting a proposal to a tail event, with any optax optimiser.

The best proposal is the law given the event. The engine draws from that in all of its
regions, and the proposal is fitted to those draws by maximum likelihood. This is the
cross-entropy method's objective; but draws from the proposal itself would not show a region that
it has lost.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike
from scipy.special import softmax

from eaugjax._base.checks import as_array, whole
from eaugjax._base.compiling import open_jit
from eaugjax._base.errors import InputError
from eaugjax._base.integers import ceil_div
from eaugjax._base.precision import AnyArray, cast, in_float64, precision
from eaugjax._base.streams import Seed
from eaugjax.laws.law import Law, bind_to_model, bound_mean
from eaugjax.laws.mixture import Mixture, stack_by_kind
from eaugjax.runtime.checkpoint import Checkpoint
from eaugjax.runtime.driver import Slot
from eaugjax.runtime.runner import require_host
from eaugjax.sampling.statistic import require_scalar
from eaugjax.sampling.tail.batch import shape_for
from eaugjax.sampling.tail.call import Call
from eaugjax.sampling.tail.result import explain
from eaugjax.sampling.tail.settings import TUNING
from eaugjax.sampling.tail.weights import TailDraws
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso

_LEARNING_RATE = 0.05  # of the default optimiser, for parameters in units of the tail's spread
_KEPT_SLOTS = 128  # steps' worth of draws from the tail
_DRAWS_SHARE = 0.1  # of the budget: the most draws to fit to. Each one's mirror image costs a solve
_MIRROR_BATCH = 1024
_HELD_OUT = 8  # one independent part of the draws in so many, which chooses among the next two
_LOG_WIDENINGS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4)  # added to all the log scales
_FLOOR_QUANTILES = (0.0, 0.5, 0.75)  # of the fitted scales, to which the smaller ones are raised
_HELD_OUT_BATCHES = 8  # at most
_MOST_ENTRIES = 2**23  # of draws times rows times components, in one step of the optimiser
_LEAST_SHARE = 1e-6  # of a component at the start, so that its logit is finite
_FIRST_OFFSET = 0.3  # of the way to a draw, for components that start at one mean


class _Parameters(NamedTuple):
    """One row for each component. Shifts are in units of the tail's spread."""

    shifts: Array
    log_scales: Array
    logits: Array


class _TailResponses(NamedTuple):
    """Responses from the law given the event, in random order."""

    fitted: np.ndarray
    held_out: np.ndarray  # independent of those


def _distinct_draws(draws: TailDraws, rng: np.random.Generator) -> np.ndarray:
    """The places of the draws that are fitted to, in random order.

    Resampling would repeat the heavy ones, and a component would shrink onto each. So a weight
    counts only up to the median, which leaves the proposal a little wider than the tail.
    """
    median = np.median(draws.log_weights[np.isfinite(draws.log_weights)])
    chances = np.exp(np.minimum(draws.log_weights - median, 0))
    return rng.permutation(np.flatnonzero(rng.random(len(chances)) < chances))


def _are_in_event(
    model: BlockLasso, statistic: Callable, threshold: float, y: np.ndarray
) -> np.ndarray:
    values = []
    for start in range(0, len(y), _MIRROR_BATCH):
        fits = model.solve(y[start : start + _MIRROR_BATCH])
        with precision(model.dtype):
            values.append(np.asarray(jax.vmap(statistic)(fits)))
    return np.concatenate(values) >= threshold


def _draw_tail(call: Call, statistic: Callable, threshold: float) -> _TailResponses:
    (event,) = call.events(statistic, [[threshold]])
    if event.scene.dimension == 0:
        raise InputError("To reach its tail, the law needs a noise_from_normal method.")
    wanted = math.ceil(_DRAWS_SHARE * call.budget)
    lesser = dataclasses.replace(call, num_draws=max(call.budget - wanted, 1))
    # A step at the event gives one draw a row, so annealing stays until it has enough.
    stay = wanted // shape_for(call.model.problem.plan, lesser.budget, 0).rows
    (found,) = lesser.estimate([event], [Slot(Checkpoint(), "")], _KEPT_SLOTS, stay=stay)
    if explain(found, 0, TUNING.worst_error, call.budget) and found.effective_draws[0] < 10:
        raise InputError(
            f"{call.budget:,} solves do not reach the threshold often enough to tune a proposal. "
            "Check that the statistic can reach it, or raise num_draws."
        )
    draws = call.draws_of(event, found)
    rng = np.random.default_rng(call.key)
    chosen = _distinct_draws(draws, rng)[:wanted]
    respond = jax.vmap(lambda z: call.bound.response_from_normal(z))
    y, mirrored = (in_float64(respond, sign * draws.points[chosen]) for sign in (1, -1))
    # Many statistics are even, and no short step leads to a draw's mirror image.
    inside = _are_in_event(call.model, statistic, threshold, mirrored)
    pairs = np.stack([y, np.where(inside[:, None], mirrored, y)], axis=1).astype(np.float32)
    held = draws.units[chosen] % _HELD_OUT == 0
    return _TailResponses(*(pairs[part].reshape(-1, y.shape[1]) for part in (~held, held)))


def _components(proposal: Law) -> list[tuple[float, Law]]:
    """The laws of a mixture with their shares, through any mixtures within it."""
    if not isinstance(proposal, Mixture):
        return [(1.0, proposal)]
    pairs = zip(proposal.probabilities, proposal.components, strict=True)
    return [
        (float(share) * part, law) for share, whole in pairs for part, law in _components(whole)
    ]


def _moved(bound: Law, shift: AnyArray, factor: AnyArray) -> Law:
    """The law with its mean shifted, and its ``sigma``, if it has one, multiplied."""
    moved = copy.copy(bound)
    object.__setattr__(moved, "mean", bound_mean(bound) + shift)
    if any(field.name == "sigma" for field in dataclasses.fields(bound)):
        object.__setattr__(moved, "sigma", bound.sigma * factor)  # type: ignore[attr-defined]
    return moved


def _first_parameters(
    shares: np.ndarray, laws: list[Law], y: np.ndarray, unit: float
) -> _Parameters:
    """Components at one mean would get the same gradient for ever, so they are parted first."""
    means = np.array([bound_mean(law) for law in laws])
    _, place, counts = np.unique(means, axis=0, return_inverse=True, return_counts=True)
    towards = y[np.arange(len(laws)) % len(y)] - means
    shifts = _FIRST_OFFSET * (counts[place.ravel()] > 1)[:, None] * towards / unit
    logits = np.log(np.maximum(shares, _LEAST_SHARE))
    return _Parameters(*(jnp.asarray(x, y.dtype) for x in (shifts, np.zeros(len(laws)), logits)))


class _Family(NamedTuple):
    """The proposal's components as ``stack_by_kind`` gives them, and the unit of their shifts."""

    kinds: list[tuple[np.ndarray, Law]]
    unit: np.ndarray


@open_jit
def _loss(parameters: _Parameters, family: _Family, y: AnyArray) -> Array:
    """The mean of minus the mixture's log-density."""

    def of_component(law: Law, shift: Array, log_scale: Array) -> Array:
        moved = _moved(law, family.unit * shift, jnp.exp(log_scale))
        return jax.vmap(lambda y: moved.response_log_density(y, None))(y)

    log_shares = jax.nn.log_softmax(parameters.logits)
    terms = []
    for members, stack in family.kinds:
        own = parameters.shifts[members], parameters.log_scales[members]
        terms.append(eqx.filter_vmap(of_component)(stack, *own) + log_shares[members, None])
    return -jax.nn.logsumexp(jnp.concatenate(terms), axis=0).mean()


@open_jit
def _optimise(
    optimizer: optax.GradientTransformation,
    start: _Parameters,
    family: _Family,
    batches: AnyArray,
    steps: int,
) -> _Parameters:
    rule = optax.with_extra_args_support(optimizer)

    def step(index: Array, carry: tuple[_Parameters, optax.OptState]) -> tuple:
        parameters, state = carry
        loss = functools.partial(_loss, family=family, y=batches[index % len(batches)])
        value, grad = jax.value_and_grad(loss)(parameters)
        change, state = rule.update(grad, state, parameters, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(parameters, change), state

    return lax.fori_loop(0, steps, step, (start, rule.init(start)))[0]


def _in_batches(y: np.ndarray, components: int) -> np.ndarray:
    count = min(ceil_div(y.size * components, _MOST_ENTRIES), len(y))
    return y[: len(y) // count * count].reshape(count, -1, y.shape[1])


def _widened(fitted: _Parameters, family: _Family, held_out: np.ndarray) -> _Parameters:
    """Many components cling to the draws that they were fitted to. Others show by how much."""
    if len(held_out) == 0:
        return fitted
    batches = _in_batches(held_out, len(fitted.logits))[:_HELD_OUT_BATCHES]
    options = [
        fitted._replace(log_scales=jnp.maximum(fitted.log_scales, floor) + more)
        for floor in np.quantile(fitted.log_scales, _FLOOR_QUANTILES).tolist()
        for more in _LOG_WIDENINGS
    ]
    losses = [np.mean([_loss(option, family, y) for y in batches]) for option in options]
    return options[int(np.argmin(losses))]


def tune_proposal(
    model: BlockLasso,
    law: Law,
    statistic: Callable[[Fit], ArrayLike],
    threshold: float,
    proposal: Law,
    *,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 300,
    num_draws: int = 300_000,
    seed: Seed = 0,
    progress: bool = True,
) -> Law:
    """Fit a proposal's means, scales and shares to the event ``statistic(fit) >= threshold``.

    An event with many regions, such as a sum over groups, needs a mixture of many components.
    They may all start alike.

    Args:
        model: the block Lasso to solve.
        law: the law of the response. It needs ``noise_from_normal``.
        statistic: any JAX function from one fit to a scalar. It need not have a gradient.
        threshold: the observed value.
        proposal: a law or mixture with a density, from which to start.
        optimizer: an optax optimiser. By default Adam, with a rate that decays from 0.05.
        num_steps: the optimiser's steps.
        num_draws: the budget in solves.
        seed: an integer or a JAX key.
        progress: show a progress bar on long work.

    Returns:
        A law of the same kind, with ``mean`` set, for ``tail_probability(proposal=...)``.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> event = (model, ea.Gaussian(), lambda fit: fit.beta[0], 1.5)
    >>> tuned = ea.tune_proposal(*event, ea.Gaussian(sigma=2.0), num_draws=20_000)
    >>> bool(tuned.mean[0] > 4)
    True
    """
    require_host(law, proposal, threshold, seed)
    call = Call(model, law, num_draws=num_draws, seed=seed, progress=progress)
    require_scalar(statistic, model)
    steps = whole(num_steps, "num_steps")
    bound = bind_to_model(proposal, model, "proposal")
    jax.eval_shape(
        lambda y: bound.response_log_density(y, None), np.zeros(len(model.X), np.float32)
    )
    y, held_out = _draw_tail(call, statistic, float(as_array(threshold, "threshold", (0,))))

    components = _components(proposal)
    shares = np.array([share for share, _ in components])
    laws = [bind_to_model(part, model) for _, part in components]
    unit = float(np.sqrt(np.mean((y - bound_mean(laws[0])) ** 2)))
    family = cast(_Family(stack_by_kind(laws), np.asarray(unit)), y.dtype)
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps))
    start = _first_parameters(shares, laws, y, unit)
    fitted = _optimise(optimizer, start, family, _in_batches(y, len(laws)), steps)
    fitted = _widened(fitted, family, held_out)
    shifts, log_scales, logits = (np.asarray(x, float) for x in fitted)
    if not all(np.isfinite(x).all() for x in (shifts, log_scales, logits)):
        raise InputError("The optimiser diverged. Lower its learning rate.")
    tuned = list(map(_moved, laws, unit * shifts, np.exp(log_scales)))
    if not isinstance(proposal, Mixture):
        return tuned[0]
    return Mixture(zip(softmax(logits), tuned, strict=True))
