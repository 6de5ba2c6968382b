"""The derivatives of a tail's log-probability: the mean, over the tail, of those of the density."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from eaugjax._base.precision import cast, precision, to_host
from eaugjax.geometry.space import design_basis
from eaugjax.laws.law import Law, bind
from eaugjax.runtime.runner import Context, Job, Runner, Solved, as_given
from eaugjax.sampling.reweighting import log_densities
from eaugjax.sampling.tail.estimate import TailDraws
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso

_BATCHES = 32  # of independent draws or runs, whose spread gives the error
_DRAWS_EACH = 64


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


def sensitivities(
    runner: Runner, law: Law, draws: TailDraws | None, rng: np.random.Generator
) -> tuple[Sensitivity, Sensitivity]:
    """The derivatives and their errors, from responses in the tail. With none, all are NaN."""
    model = runner.model
    law = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, law)
    moving = cast((model.lam, model.weights, model.X, law), np.float64)
    if draws is None or len(np.unique(draws.units[np.isfinite(draws.log_weights)])) < 2:
        nothing = Sensitivity(
            *jax.tree.map(lambda x: np.nan * x, eqx.filter(moving, eqx.is_inexact_array))
        )
        return nothing, nothing
    rows, shares = _resampled(draws, rng)
    y = draws.points[rows]
    fit = runner.map(Job(as_given, None, _fit, None), y.reshape(rows.size, -1))
    fit = jax.tree.map(lambda x: x.reshape(*rows.shape, *x.shape[1:]), fit)
    with precision(np.float64):
        scores = to_host(_scores(model, moving, *cast((y, fit), np.float64)))

    def mean(*each: np.ndarray) -> np.ndarray:
        return np.tensordot(shares, each, 1)[()]

    def error(*each: np.ndarray) -> np.ndarray:
        """That of a ratio of sums, by the delta method."""
        squares = np.tensordot(shares**2, (np.array(each) - mean(*each)) ** 2, 1)
        return np.sqrt(squares / (1 - shares @ shares))[()]

    return Sensitivity(*jax.tree.map(mean, *scores)), Sensitivity(*jax.tree.map(error, *scores))
