"""Which moves make one draw of a chain."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array

from eaugjax._base.compiling import open_jit
from eaugjax._base.errors import InputError
from eaugjax.sampling.mcmc import kernels
from eaugjax.sampling.mcmc.chart import FlatChart
from eaugjax.sampling.mcmc.kernels import Randomness, State, Tuning

_UNIFORMS = 4  # that one move takes
_MOST_JUMPS = 4
_TRAJECTORY = 4.0  # in standard deviations
_LEAPFROGS = (3, 128)


class Kernel(NamedTuple):
    name: str
    move: Callable[[Randomness, FlatChart, State, Tuning], tuple[State, Array]]
    acceptance: float  # the rate that warm-up aims for
    repeats: int  # moves in one draw
    jumps: int

    def count_normals(self, chart: FlatChart) -> int:
        dimension = len(chart.initial_position)
        for_moves = (self.repeats + self.jumps) * (dimension + _UNIFORMS)
        return for_moves + self.jumps * len(chart.equations) * dimension

    def draw(self, z: Array, chart: FlatChart, state: State, tuning: Tuning) -> tuple[State, Array]:
        """One draw from ``count_normals`` normals, and its moves' mean acceptance probability."""
        dimension = len(state.position)
        moves = self.repeats + self.jumps
        own, spread = jnp.split(z, [moves * (dimension + _UNIFORMS)])
        steps, jumps = (
            Randomness(part[:, _UNIFORMS:], ndtr(part[:, :_UNIFORMS]))
            for part in jnp.split(own.reshape(moves, -1), [self.repeats])
        )

        def move(state: State, randomness: Randomness) -> tuple[State, Array]:
            return self.move(randomness, chart, state, tuning)

        def jump(state: State, inputs: tuple[Randomness, Array]) -> tuple[State, None]:
            return kernels.jump(*inputs, chart, state), None

        state, rates = lax.scan(move, state, steps)
        if self.jumps:
            spread = spread.reshape(self.jumps, len(chart.equations), dimension)
            state = lax.scan(jump, state, (jumps, spread))[0]
        return state, rates.mean()


def choose_kernel(power: float, chart: FlatChart, wanted: str) -> tuple[Kernel, str]:
    """The kernel, and why it is not the one ``wanted`` if so.

    The slower a move explores, the more of them make a draw. The acceptance rates are the
    textbooks', lowered for moves that the walls or a failed projection also reject.
    """
    kinked = power in (1, math.inf)
    dimension = len(chart.initial_position)
    jumps = min(2 * len(chart.step), _MOST_JUMPS) if chart.conditional else 0
    curved = len(chart.equations) > 0
    note = ""
    if curved and wanted == "gradient" and not kinked:
        repeats = min(4 + dimension // 4, 24)
        kernel = Kernel("manifold MALA", kernels.manifold_mala, 0.45, repeats, jumps)
    elif curved:
        repeats = min(12 + 3 * dimension, 96)
        kernel = Kernel("manifold random walk", kernels.manifold_walk, 0.15, repeats, jumps)
        if wanted == "gradient":
            note = (
                f"With dependent active columns, norm {power:g} puts kinks in the "
                "space itself, so a random walk ran."
            )
    elif wanted == "random_walk":
        kernel = Kernel("random walk", kernels.random_walk, 0.25, min(4 + dimension, 64), jumps)
    else:
        kernel = Kernel("reflective HMC", kernels.reflective_hmc, 0.7, 2, jumps)
        if kinked:
            note = (
                f"The Jacobian of norm {power:g} jumps, so a Metropolis "
                "step stands in for its gradient."
            )
    return kernel, note


def first_step(dimension: int) -> float:
    """A step that works before any tuning, as the coordinates are in units of the noise."""
    return 0.5 / dimension**0.5


def leapfrogs_for(step: Array | float) -> Array:
    return jnp.clip(jnp.ceil(_TRAJECTORY / step), *_LEAPFROGS).astype(int)


def first_state(chart: FlatChart) -> State:
    """The state at the solution for y."""
    state = open_jit(kernels.state_at)(chart, chart.initial_position)
    if not np.isfinite(state.log_law + state.log_volume):
        raise InputError(
            "The chains cannot start: the law gives y no density, or y is on the very edge of its "
            "active set. Check the law, or change lam slightly."
        )
    return state
