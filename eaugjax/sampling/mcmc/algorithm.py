"""Our conditional chain in the shape of a BlackJAX sampling algorithm."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from eaugjax._base.checks import TableLike, as_array, one_of, positive
from eaugjax._base.errors import InputError
from eaugjax._base.methods import jittable
from eaugjax._base.precision import AnyArray, cast, outside_transformations, precision, traced
from eaugjax._base.streams import Seed, as_key, key_words
from eaugjax.laws.law import Law
from eaugjax.sampling.mcmc.chart import Draw, FlatChart, build_chart
from eaugjax.sampling.mcmc.choice import (
    Kernel,
    choose_kernel,
    first_state,
    first_step,
    leapfrogs_for,
)
from eaugjax.sampling.mcmc.kernels import State, Tuning, state_at
from eaugjax.solver.model import BlockLasso


class StepInfo(NamedTuple):
    acceptance_rate: Array  # the mean acceptance probability of the step's moves


class ConditionalKernel(eqx.Module):
    """``init``, ``step`` and ``to_estimate``: pure functions, in JAX's default precision.

    ``init(key)`` gives a state, and ``step(key, state)`` the next one with its acceptance rate.
    ``to_estimate(state)`` gives a ``Draw``.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> kernel = ea.conditional_kernel(model, ea.Gaussian(), np.array([4.0, 0, 0, 0]))
    >>> jax.jit(kernel.init)(jax.random.key(0)).position.shape
    (4,)
    """

    _chart: FlatChart
    _step_size: AnyArray
    _root: AnyArray
    _kernel: Kernel = eqx.field(static=True)
    _leapfrogs: int = eqx.field(static=True)

    @jittable
    def init(self, key: Seed) -> State:
        """A state one step away from the solution for y, so that chains start apart."""
        position = jnp.asarray(cast(self._chart.initial_position, jnp.result_type(float)))
        return self.step(key, state_at(self._chart.like(position), position))[0]

    @jittable
    def step(self, key: Seed, state: State) -> tuple[State, StepInfo]:
        chart = self._chart.like(state.position)
        dtype = state.position.dtype
        z = jax.random.normal(as_key(key_words(key)), (self._kernel.count_normals(chart),), dtype)
        step, root = (jnp.asarray(cast(x, dtype), dtype) for x in (self._step_size, self._root))
        state, rate = self._kernel.draw(z, chart, state, Tuning(step, root, self._leapfrogs))
        return state, StepInfo(rate)

    @jittable
    def to_estimate(self, state: State) -> Draw:
        """The estimate and its subgradient, for one state or any batch of them."""
        return self._chart.like(state.position).estimates(state.position)


def conditional_kernel(
    model: BlockLasso,
    law: Law,
    y: TableLike,
    *,
    kernel: str = "gradient",
    step_size: ArrayLike | None = None,
    inverse_mass_matrix: TableLike | None = None,
) -> ConditionalKernel:
    """A Markov kernel for ``law``, given that the active groups are those of ``model.solve(y)``.

    It makes the moves of ``sample_conditional``, with no warm-up and no diagnostics. The active
    groups fix array shapes, so the model and y cannot be traced. The law can, so that a chain can
    be mapped over laws or differentiated in one. The result is a pytree.

    Args:
        model: a block Lasso at a fixed lam.
        law: a law with a density.
        y: a response with the wanted active groups.
        kernel: "gradient", or "random_walk" as a baseline.
        step_size: in units of the noise. By default ``0.5 / sqrt(dimension)``.
        inverse_mass_matrix: the covariance of ``state.position``, or its diagonal, if known.

    Returns:
        A ``ConditionalKernel``.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> kernel = ea.conditional_kernel(model, ea.Gaussian(), np.array([4.0, 0, 0, 0]))
    >>> state = jax.jit(kernel.init)(jax.random.key(0))
    >>> jax.jit(kernel.to_estimate)(state).beta.shape
    (4,)
    """
    one_of(kernel, "kernel", ("gradient", "random_walk"))
    if y is None:
        raise InputError("y must be a response, whose active groups the kernel keeps.")
    chart = build_chart(model, law, y)
    if not traced(law):
        with outside_transformations(), precision(np.float64):
            first_state(chart)
    dimension = len(chart.initial_position)
    step = (
        np.asarray(first_step(dimension)) if step_size is None else positive(step_size, "step_size")
    )
    with outside_transformations():
        leapfrogs = int(leapfrogs_for(float(step)))
    return ConditionalKernel(
        chart,
        step,
        _root_of(inverse_mass_matrix, dimension),
        choose_kernel(model.norm, chart, kernel)[0],
        leapfrogs,
    )


def _root_of(covariance: TableLike, dimension: int) -> np.ndarray:
    if covariance is None:
        return np.eye(dimension)
    matrix = as_array(covariance, "inverse_mass_matrix", (1, 2))
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (dimension, dimension) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(
            f"inverse_mass_matrix must be positive definite and {dimension} by {dimension}, "
            "or the diagonal of such a matrix."
        )
    return np.linalg.cholesky(matrix)
