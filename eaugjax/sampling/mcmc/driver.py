"""Running a batch of chains, with a warm-up that tunes the step and the metric."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array

from eaugjax._arrays import AnyArray, as_key, derive
from eaugjax._errors import InputError
from eaugjax.sampling.mcmc import kernels
from eaugjax.sampling.mcmc.kernels import Luck, State, Tuning
from eaugjax.sampling.mcmc.target import Target
from eaugjax.sampling.progress import progress_bar

_SEGMENT = 50  # draws between returns to Python
_TRAJECTORY, _MOST_LEAPFROGS = 4.0, 128
_ADAM = optax.adam(1.0, b1=0.6, b2=0.95)


class Kernel(NamedTuple):
    name: str
    move: Callable
    acceptance: float  # the rate that warm-up aims for
    repeats: int  # moves in one draw
    jumps: int


@eqx.filter_jit
def _segment(
    kernel: Kernel,
    target: Target,
    key: AnyArray,
    states: State,
    log_step: AnyArray,
    root: AnyArray,
    memory: tuple,
    pace: AnyArray,
) -> tuple:
    """Advance all chains. With ``pace`` above 0, Adam moves the log step towards the aimed rate."""

    chains, dimension = states.position.shape
    moves, curved = kernel.repeats + kernel.jumps, len(target._equations)

    def draw(z: Array, state: State, tuning: Tuning) -> tuple[State, Array]:
        own, spread = jnp.split(z, [moves * (dimension + 4)])
        own, spread = own.reshape(moves, -1), spread.reshape(kernel.jumps, curved, dimension)
        steps, jumps = (Luck(x[:, 4:], ndtr(x[:, :4])) for x in jnp.split(own, [kernel.repeats]))
        state, rates = lax.scan(lambda s, luck: kernel.move(luck, target, s, tuning), state, steps)
        if kernel.jumps:
            state = lax.scan(
                lambda s, x: (kernels.jump(x[0], x[1], target, s), None), state, (jumps, spread)
            )[0]
        return state, rates.mean()

    def advance(carry: tuple, key: Array) -> tuple:
        states, log_step, memory = carry
        count = jnp.clip(jnp.ceil(_TRAJECTORY / jnp.exp(log_step)), 3, _MOST_LEAPFROGS).astype(int)
        tuning = Tuning(jnp.exp(log_step), root, count)
        z = jax.random.normal(
            key, (chains, moves * (dimension + 4) + kernel.jumps * curved * dimension)
        )
        states, rates = jax.vmap(draw, (0, 0, None))(z, states, tuning)
        change, memory = _ADAM.update(kernel.acceptance - rates.mean(), memory)
        return (states, jnp.clip(log_step + pace * change, -12, 1.5), memory), (
            states.position,
            rates,
        )

    return lax.scan(advance, (states, log_step, memory), jax.random.split(as_key(key), _SEGMENT))


def _metric(positions: np.ndarray) -> np.ndarray:
    """A Cholesky factor of the covariance, shrunk by as much as two halves of the chains differ."""
    dimension = positions.shape[-1]
    halves = [
        np.atleast_2d(np.cov(half.reshape(-1, dimension).T))
        for half in np.array_split(positions, 2, axis=int(positions.shape[1] > 1))
    ]
    covariance = (halves[0] + halves[1]) / 2
    spread = np.sqrt(np.diag(covariance) + 1e-3 * np.diag(covariance).mean() + 1e-12)
    off = (1 - np.eye(dimension)) / np.outer(spread, spread)
    noise = np.sum(((halves[0] - halves[1]) / 2 * off) ** 2) / (
        np.sum((covariance * off) ** 2) + 1e-300
    )
    return spread[:, None] * np.linalg.cholesky(
        np.eye(dimension) + max(0.98 - noise, 0) * covariance * off
    )


def run_chains(
    kernel: Kernel,
    target: Target,
    chains: int,
    warmup: int,
    length: int,
    key: np.ndarray,
    progress: bool,
) -> tuple[AnyArray, AnyArray]:
    """Positions (chains, length, dimension) and each chain's acceptance rate. Needs float64."""
    first = eqx.filter_jit(kernels.state_at)(target, target.initial_position)
    if not np.isfinite(first.log_law + first.log_volume):
        raise InputError(
            "The chains cannot start: the law gives y no density, or y is on the very edge of its "
            "active set. Check the law, or change lam slightly."
        )
    states = jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], chains, axis=0), first)
    dimension = len(target.initial_position)
    log_step, root = np.log(0.5 / dimension**0.5), np.eye(dimension)
    memory, tuned = _ADAM.init(log_step), -(-warmup // _SEGMENT)
    # The metric is learnt at the end of each window, and the last stretch settles the step.
    windows, positions, rates = {round(share * tuned) for share in (0.2, 0.4, 0.8)}, [], []
    total = tuned + -(-length // _SEGMENT)
    with progress_bar(progress, " draws", total * _SEGMENT * chains) as bar:
        for turn in range(1, total + 1):
            pace = np.asarray(0.0 if turn > tuned else 0.02 if turn == tuned > 1 else 0.1)
            (states, log_step, memory), (found, rate) = _segment(
                kernel, target, derive(key, turn), states, np.asarray(log_step), root, memory, pace
            )
            positions.append(np.asarray(found))
            rates.append(np.asarray(rate))
            if turn in windows and turn < tuned:
                window = np.concatenate(positions)
                root, positions = _metric(window[len(window) // 4 :]), []
            if turn == tuned:
                positions, rates = [], []
            bar.update(_SEGMENT * chains)
    return np.concatenate(positions)[:length].swapaxes(0, 1), np.concatenate(rates).mean(0)
