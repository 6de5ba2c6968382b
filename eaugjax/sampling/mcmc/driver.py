"""Running a batch of chains, with a warm-up that tunes the step and the metric."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array

from eaugjax._base.compiling import open_jit
from eaugjax._base.integers import ceil_div
from eaugjax._base.precision import AnyArray
from eaugjax._base.streams import as_key, derive
from eaugjax.runtime.progress import progress_bar
from eaugjax.sampling.mcmc.chart import FlatChart
from eaugjax.sampling.mcmc.choice import Kernel, first_state, first_step, leapfrogs_for
from eaugjax.sampling.mcmc.kernels import State, Tuning

_SEGMENT = 50  # draws between returns to Python
_LOG_STEP_RANGE = (-12, 1.5)
_WINDOWS = (0.2, 0.4, 0.8)  # shares of the warm-up, after which the metric is learnt
_TUNING_RATE = 0.1  # of the log step, and in the last segment of the warm-up:
_SETTLING_RATE = 0.02
_MOST_CORRELATION = 0.98  # share of the estimated correlations that is kept, at best
_RIDGE = 1e-3  # of the mean variance, for a coordinate that has not moved
_ADAM = optax.adam(1.0, b1=0.6, b2=0.95)


@open_jit
def _segment(
    kernel: Kernel,
    chart: FlatChart,
    key: AnyArray,
    states: State,
    log_step: AnyArray,
    root: AnyArray,
    memory: tuple,
    rate_of_tuning: AnyArray,
) -> tuple:
    """Advance all chains. Adam moves the log step towards the aimed acceptance rate."""

    chains = len(states.position)

    def advance(carry: tuple, key: Array) -> tuple:
        states, log_step, memory = carry
        tuning = Tuning(jnp.exp(log_step), root, leapfrogs_for(jnp.exp(log_step)))
        z = jax.random.normal(key, (chains, kernel.count_normals(chart)))
        states, rates = jax.vmap(lambda z, state: kernel.draw(z, chart, state, tuning))(z, states)
        change, memory = _ADAM.update(kernel.acceptance - rates.mean(), memory)
        return (states, jnp.clip(log_step + rate_of_tuning * change, *_LOG_STEP_RANGE), memory), (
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
    spread = np.sqrt(np.diag(covariance) + _RIDGE * np.diag(covariance).mean() + 1e-12)
    off = (1 - np.eye(dimension)) / np.outer(spread, spread)
    noise = np.sum(((halves[0] - halves[1]) / 2 * off) ** 2) / (
        np.sum((covariance * off) ** 2) + 1e-300
    )
    return spread[:, None] * np.linalg.cholesky(
        np.eye(dimension) + max(_MOST_CORRELATION - noise, 0) * covariance * off
    )


def run_chains(
    kernel: Kernel,
    chart: FlatChart,
    chains: int,
    warmup: int,
    length: int,
    key: np.ndarray,
    progress: bool,
) -> tuple[AnyArray, AnyArray]:
    """Positions (chains, length, dimension) and each chain's acceptance rate. Needs float64."""
    first = first_state(chart)
    states = jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], chains, axis=0), first)
    dimension = len(chart.initial_position)
    log_step = np.log(first_step(dimension))
    root = np.eye(dimension)
    memory = _ADAM.init(log_step)
    tuned = ceil_div(warmup, _SEGMENT)
    # The metric is learnt at the end of each window, and the last stretch settles the step.
    windows = {round(share * tuned) for share in _WINDOWS}
    positions: list[np.ndarray] = []
    rates: list[np.ndarray] = []
    total = tuned + ceil_div(length, _SEGMENT)
    with progress_bar(progress, " draws", total * _SEGMENT * chains) as bar:
        for turn in range(1, total + 1):
            rate_of_tuning = np.asarray(
                0.0 if turn > tuned else _SETTLING_RATE if turn == tuned > 1 else _TUNING_RATE
            )
            (states, log_step, memory), (found, rate) = _segment(
                kernel,
                chart,
                derive(key, turn),
                states,
                np.asarray(log_step),
                root,
                memory,
                rate_of_tuning,
            )
            positions.append(np.asarray(found))
            rates.append(np.asarray(rate))
            if turn in windows and turn < tuned:
                window = np.concatenate(positions)
                root = _metric(window[len(window) // 4 :])
                positions = []
            if turn == tuned:
                positions = []
                rates = []
            bar.update(_SEGMENT * chains)
    return np.concatenate(positions)[:length].swapaxes(0, 1), np.concatenate(rates).mean(0)
