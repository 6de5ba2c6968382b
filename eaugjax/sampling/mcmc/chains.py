"""``sample_conditional`` and ``sample_unconditional``, and what they return."""

import dataclasses
from typing import Any

import numpy as np

from eaugjax._base.checks import TableLike, one_of, whole
from eaugjax._base.compiling import open_jit
from eaugjax._base.errors import warn
from eaugjax._base.extras import require
from eaugjax._base.integers import ceil_div
from eaugjax._base.memory import require_memory
from eaugjax._base.precision import precision, to_host
from eaugjax._base.streams import Seed, key_data
from eaugjax.laws.law import Law
from eaugjax.sampling.mcmc.chart import FlatChart, build_chart
from eaugjax.sampling.mcmc.choice import choose_kernel
from eaugjax.sampling.mcmc.diagnostics import mixing
from eaugjax.sampling.mcmc.driver import run_chains
from eaugjax.solver.model import BlockLasso

_MOST_R_HAT = 1.02
_LEAST_SIZE = 100
_LEAST_LENGTH = 4  # of a chain, for its halves to have a variance
_BYTES_PER_ENTRY = 48  # the draws, the positions and their ranks
_PINNED = 1e-6  # of the largest spread of a coordinate


@dataclasses.dataclass(frozen=True)
class Chains:
    """Draws of the estimate and its subgradient, each of shape (chains, draws per chain, p).

    Attributes:
        r_hat: the largest rank-normalised split R-hat over the chain's coordinates.
        effective_size: the smallest bulk effective sample size over them, all chains together.
        acceptance: each chain's mean acceptance probability.
        mixed: whether R-hat is at most 1.02 and the effective size at least 100.
        kernel: the kernel that ran. ``message`` says why, if it is not the one asked for.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.sample_conditional(model, ea.Gaussian(), np.array([4.0, 0, 0, 0]), 4000).mixed
    True
    """

    beta: np.ndarray = dataclasses.field(repr=False)
    subgradient: np.ndarray = dataclasses.field(repr=False)
    r_hat: float
    effective_size: float
    acceptance: np.ndarray
    mixed: bool
    kernel: str
    message: str

    def __str__(self) -> str:
        chains, length, _ = self.beta.shape
        return (
            f"{chains} chains of {length:,} draws by {self.kernel}: R-hat "
            f"{self.r_hat:.3f}, effective "
            f"size {self.effective_size:,.0f}, acceptance "
            f"{self.acceptance.mean():.2f}. {self.message}"
        ).rstrip()

    def to_arviz(self) -> Any:
        """The draws as the posterior group of ArviZ's container."""
        arviz = require("arviz", "Exporting chains")
        posterior = {"beta": self.beta, "subgradient": self.subgradient}
        dims = {name: ["column"] for name in posterior}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior, dims=dims)
        return arviz.from_dict({"posterior": posterior}, dims=dims)


def _sample(
    model: BlockLasso,
    law: Law,
    y: TableLike,
    num_draws: int,
    seed: Seed,
    num_chains: int,
    warmup: int,
    kernel: str,
    progress: bool,
) -> Chains:
    chains = whole(num_chains, "num_chains")
    key = key_data(seed)
    length = max(ceil_div(whole(num_draws, "num_draws"), chains), _LEAST_LENGTH)
    warmup = whole(warmup, "warmup")
    one_of(kernel, "kernel", ("gradient", "random_walk"))
    require_memory(
        _BYTES_PER_ENTRY * chains * length * model.X.shape[1],
        f"Keeping {num_draws:,} draws",
        "Make fewer.",
    )
    with precision(np.float64):
        chart = build_chart(model, law, y)
        chosen, message = choose_kernel(model.norm, chart, kernel)
        positions, acceptance = run_chains(chosen, chart, chains, warmup, length, key, progress)
        beta, s = to_host(open_jit(FlatChart.estimates)(chart, positions))
    # On a curved space a coordinate can be pinned, and its rounding errors need not mix.
    moving = positions.std((0, 1)) > _PINNED * positions.std((0, 1)).max()
    r_hat, size = (
        mixing(positions[..., moving]) if moving.any() else (np.array(np.inf), np.array(0.0))
    )
    mixed = bool(r_hat.max() <= _MOST_R_HAT and size.min() >= _LEAST_SIZE)
    if not mixed:
        trouble = (
            f"The chains have not mixed (R-hat {r_hat.max():.3f}, "
            f"effective size {size.min():.0f}). "
            "Raise num_draws and warmup."
        )
        warn(trouble)
        message = f"{trouble} {message}".rstrip()
    return Chains(
        beta=beta,
        subgradient=s,
        r_hat=float(r_hat.max()),
        effective_size=float(size.min()),
        acceptance=acceptance,
        mixed=mixed,
        kernel=chosen.name,
        message=message,
    )


def sample_conditional(
    model: BlockLasso,
    law: Law,
    y: TableLike,
    num_draws: int,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    warmup: int = 500,
    kernel: str = "gradient",
    progress: bool = True,
) -> Chains:
    """Draw from ``law``, given that the active groups are those of ``model.solve(y)``.

    Args:
        model: a block Lasso at a fixed lam.
        law: a law with a density.
        y: a response with the wanted active groups. The chains start from its solution.
        num_draws: draws to keep from all chains together, rounded up to a whole number each.
        seed: an integer or a JAX key.
        num_chains: chains, which run as one batch, in float64.
        warmup: draws of each chain that tune the kernel and are discarded.
        kernel: "gradient", or "random_walk" as a baseline.
        progress: show a progress bar on long work.

    Returns:
        ``Chains``, with their diagnostics.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.sample_conditional(model, ea.Gaussian(), np.array([4.0, 0, 0, 0]), 4000).beta.shape
    (4, 1000, 4)
    """
    y = np.nan if y is None else y
    return _sample(model, law, y, num_draws, seed, num_chains, warmup, kernel, progress)


def sample_unconditional(
    model: BlockLasso,
    law: Law,
    num_draws: int,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    warmup: int = 500,
    kernel: str = "gradient",
    progress: bool = True,
) -> Chains:
    """Draw from ``law`` across active sets with no solve at all. X needs full column rank.

    Args:
        model: a block Lasso at a fixed lam.
        law: a law with a density.
        num_draws: draws to keep from all chains together.

    The other arguments are those of ``sample_conditional``.

    Returns:
        ``Chains``, with their diagnostics.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.sample_unconditional(model, ea.Gaussian(), 4000).beta.shape
    (4, 1000, 4)
    """
    return _sample(model, law, None, num_draws, seed, num_chains, warmup, kernel, progress)
