"""The derivatives of a tail's log-probability: the mean, over the tail, of those of the density."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from eaugjax._base.precision import cast, precision
from eaugjax.geometry.space import design_basis
from eaugjax.laws.law import Law, bind
from eaugjax.runtime.jobs import Context, Job, Solved, as_given
from eaugjax.runtime.runner import Runner
from eaugjax.sampling.reweighting import log_densities
from eaugjax.sampling.tail.boundary import (
    SMOOTHING_BIAS,
    boundary_mean,
    boundary_weights,
    controlled,
    has_atom,
    has_jumps,
    noise_score,
)
from eaugjax.sampling.tail.event import why_no_derivative
from eaugjax.sampling.tail.weights import TailDraws
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso

_BATCHES = 32  # of independent draws or runs, whose spread gives the error
_DRAWS_EACH = 64
_PROBED_EVERY = 8  # draws, for jumps of the statistic
_PROBE_STEP = 2  # standard deviations of the tail's noise, by which a probe leaves a draw


class Sensitivity(NamedTuple):
    """Derivatives of the natural log of a probability, or their standard errors.

    Attributes:
        lam: in the model's lam.
        weights: in each group's weight, in the order of the model's ``labels``.
        X: in each entry of X. A law's ``beta`` stays fixed, so its mean moves with X.
        law: in each parameter of the law, shaped like the law.
    """

    lam: float
    weights: np.ndarray
    X: np.ndarray
    law: Law


def _fit(context: Context, solved: Solved) -> Fit:
    return context.problem.fit(solved.solution, context.penalty)


def _fits(runner: Runner, y: np.ndarray) -> Fit:
    return runner.map(Job(as_given, None, _fit, None), y)


class _Batches(NamedTuple):
    """Responses in the tail and their fits, by (batch, draw), and each batch's share of p."""

    y: np.ndarray
    fit: Fit
    shares: np.ndarray


def _resampled(draws: TailDraws, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Equally many rows for each batch, by systematic resampling, and each batch's share."""
    weights = np.exp(draws.log_weights - draws.log_weights.max())
    batches = np.unique(draws.units, return_inverse=True)[1] % _BATCHES
    shares = np.bincount(batches, weights) / weights.sum()
    rows = []
    for batch in np.flatnonzero(shares):
        own = np.flatnonzero(batches == batch)
        edges = np.cumsum(weights[own])
        points = (np.arange(_DRAWS_EACH) + rng.random()) / _DRAWS_EACH * edges[-1]
        rows.append(own[np.minimum(np.searchsorted(edges, points), len(own) - 1)])
    return np.array(rows), shares[shares > 0]


@eqx.filter_jit
def _mean_score(moving: tuple, model: BlockLasso, y: Array, fit: Fit) -> PyTree:
    def mean_log_density(moving: tuple) -> Array:
        lam, weights, X, law = moving
        moved = eqx.tree_at(lambda m: (m.lam, m.weights, m.X), model, (lam, weights, X))
        return log_densities(moved, bind(law, X), y, fit).mean()

    return eqx.filter_grad(mean_log_density)(moving)


def _scores(model: BlockLasso, moving: tuple, y: np.ndarray, fit: Fit) -> list[PyTree]:
    """Each batch's mean. An X that has lost rank stays closed over, for its rank to be known."""
    batches = [jax.tree.map(lambda x, k=k: x[k], (y, fit)) for k in range(len(y))]
    if design_basis(model)[0].shape[1] == min(model.X.shape):
        return [_mean_score(moving, cast(model, np.float64), *batch) for batch in batches]

    def mean_log_density(moving: tuple, y: Array, fit: Fit) -> Array:
        lam, _, _, law = moving
        moved = eqx.tree_at(lambda m: m.lam, model, lam)
        return log_densities(moved, bind(law, model.X), y, fit).mean()

    gradient = eqx.filter_jit(eqx.filter_grad(mean_log_density))
    found = (gradient(moving, *batch) for batch in batches)
    return [(lam, jnp.nan * weights, jnp.nan * X, law) for lam, weights, X, law in found]


@eqx.filter_jit
def _score_at_fixed_y(law: Law, X: Array, y: Array) -> Array:
    """In X, with which the law's mean moves."""

    def mean_log_density(X: Array) -> Array:
        return jax.vmap(lambda y: bind(law, X).response_log_density(y, None))(y).mean()

    return jax.grad(mean_log_density)(X)


class Tail(NamedTuple):
    """The event ``statistic(fit) >= threshold`` under a law that is not yet bound to X."""

    law: Law
    statistic: Callable
    threshold: float


def _is_continuous(
    runner: Runner, tail: Tail, batches: _Batches, values: np.ndarray, rng: np.random.Generator
) -> bool:
    """Whether the statistic seems to have a density at the threshold, and no jumps near it."""
    y, fit, shares = batches
    overshoot = np.asarray(shares @ values.mean(1) - tail.threshold, runner.model.dtype)
    y = y.reshape(values.size, -1)
    if not overshoot > 0 or has_atom(values.ravel()[np.unique(y, axis=0, return_index=True)[1]]):
        return False
    some = jax.tree.map(lambda x: x.reshape(len(y), *x.shape[2:])[::_PROBED_EVERY], fit)
    probed = y[::_PROBED_EVERY]
    steps = _PROBE_STEP * y.var(0).mean() ** 0.5 * rng.standard_normal(probed.shape)
    return not has_jumps(tail.statistic, some, _fits(runner, probed + steps), overshoot)


def _from_the_boundary(
    runner: Runner, tail: Tail, batches: _Batches, scores: tuple, rng: np.random.Generator
) -> tuple:
    """Each batch's ``scores``, with the boundary's in place of those that the density lacks."""
    model = runner.model
    y, fit, shares = batches
    lam, _, _, in_law = scores
    bound = bind(tail.law, model.X)
    own, law, unbound, y = cast((model, bound, tail.law, y), model.dtype)
    values = np.asarray(jax.vmap(jax.vmap(tail.statistic))(fit), float)
    if not _is_continuous(runner, tail, batches, values, rng):
        return scores
    overshoots = values - tail.threshold
    kernels = boundary_weights(overshoots, shares @ overshoots.mean(1)).astype(model.dtype)
    slopes_of = functools.partial(boundary_mean, own, law, tail.statistic)
    if why_no_derivative(lambda: slopes_of(y[0], kernels[0])):
        return scores
    slopes = _stacked(list(map(slopes_of, y, kernels)))
    gaps = np.column_stack(
        [slopes.noise - [noise_score(law, rows) for rows in y], slopes.lam - lam]
    )
    slopes = controlled(slopes, gaps[:, : 1 + np.isfinite(lam).all()], shares)
    in_X = slopes.X + _stacked([_score_at_fixed_y(unbound, own.X, rows) for rows in y])
    return np.where(np.isfinite(lam), lam, slopes.lam), slopes.weights, in_X, in_law


def _stacked(batches: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *each: np.array(each, float), *batches)


def sensitivities(
    model: BlockLasso,
    law: Law,
    statistic: Callable,
    threshold: float,
    draws: TailDraws | None,
    key: np.ndarray,
) -> tuple[Sensitivity, Sensitivity]:
    """The derivatives and their errors, from responses in the tail. With none, all are NaN."""
    runner = Runner(model, progress=False)
    tail = Tail(law, statistic, threshold)
    rng = np.random.default_rng(key)
    law = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, tail.law)
    moving = cast((model.lam, model.weights, model.X, law), np.float64)
    if draws is None or len(np.unique(draws.units[np.isfinite(draws.log_weights)])) < 2:
        nothing = Sensitivity(
            *jax.tree.map(lambda x: np.nan * x, eqx.filter(moving, eqx.is_inexact_array))
        )
        return nothing, nothing
    rows, shares = _resampled(draws, rng)
    y = draws.points[rows]
    fit = _fits(runner, y.reshape(rows.size, -1))
    fit = jax.tree.map(lambda x: x.reshape(*rows.shape, *x.shape[1:]), fit)
    with precision(np.float64):
        scores = _stacked(_scores(model, moving, *cast((y, fit), np.float64)))
    smoothed = jax.tree.map(lambda each: np.isnan(each).any(), scores)
    if np.isnan(scores[1]).all():
        with precision(model.dtype):
            batches = _Batches(y, fit, shares)
            scores = _from_the_boundary(runner, tail._replace(law=law), batches, scores, rng)

    def mean(each: np.ndarray) -> np.ndarray:
        return np.tensordot(shares, each, 1)[()]

    def error(each: np.ndarray, smoothed: bool) -> np.ndarray:
        """That of a ratio of sums, by the delta method."""
        variance = np.tensordot(shares**2, (each - mean(each)) ** 2, 1) / (1 - shares @ shares)
        return np.sqrt(variance + smoothed * (SMOOTHING_BIAS * mean(each)) ** 2)[()]

    errors = jax.tree.map(error, scores, smoothed)
    return Sensitivity(*jax.tree.map(mean, scores)), Sensitivity(*errors)
