"""Pictures of tails and chains."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from eaugjax._base.errors import InputError
from eaugjax._base.extras import require
from eaugjax.plot.style import BLUE, GREY, RED, Axes, Figure, new_axes

if TYPE_CHECKING:  # the command draws no sampler, and starts sooner without them
    from eaugjax.sampling.mcmc.chains import Chains
    from eaugjax.sampling.tail.probability import TailResult


def tail_curve(results: Sequence[TailResult], *, ax: Axes | None = None) -> Figure:
    """Tail probabilities at several thresholds, with two errors. Unreliable ones are hollow.

    Args:
        results: those of ``tail_probabilities``.
        ax: the matplotlib axes to draw on.

    Returns:
        The matplotlib figure.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> tails = ea.tail_probabilities(model, ea.Gaussian(), lambda fit: fit.beta[0], [0.1, 0.5])
    >>> figure = ea.plot.tail_curve(tails)
    """
    ax = new_axes(ax, (5.5, 3.8))
    results = sorted(results, key=lambda r: r.threshold)
    ax.plot([r.threshold for r in results], [r.log10_p for r in results], color=BLUE, lw=1)
    for r in results:
        error = 2 * min(r.relative_error, 1) / np.log(10)
        ax.errorbar(
            r.threshold,
            r.log10_p,
            error,
            fmt="o",
            color=BLUE,
            mfc=BLUE if r.reliable else "white",
        )
    ax.set(xlabel="threshold", ylabel=r"$\log_{10}\,P(\mathrm{statistic} \geq \mathrm{threshold})$")
    return ax.figure


def weights(result: TailResult, *, ax: Axes | None = None) -> Figure:
    """How much of a tail estimate its largest weights carry. Even weights give the diagonal.

    Args:
        result: that of ``tail_probability``.
        ax: the matplotlib axes to draw on.

    Returns:
        The matplotlib figure.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> tail = ea.tail_probability(model, ea.Gaussian(), lambda fit: fit.beta[0], 0.1)
    >>> figure = ea.plot.weights(tail)
    """
    logs = np.sort(result.log_weights)[::-1]
    if not np.isfinite(logs).any():
        raise InputError("No draw reached the tail, so there are no weights to show.")
    ax = new_axes(ax, (4.8, 4))
    carried = np.cumsum(np.append(0, np.exp(logs - logs[0])))
    ax.plot([0, 1], [0, 1], color=GREY, lw=1, ls=":")
    ax.plot(
        np.linspace(0, 1, len(carried)),
        carried / carried[-1],
        color=BLUE if result.reliable else RED,
    )
    unit = "families" if result.method == "annealing" else "draws in the tail"
    ax.set(xlabel=f"share of {len(logs):,} {unit}, heaviest first", ylabel="share of the estimate")
    ax.set_title(f"{result.method}: {result.effective_draws:,.0f} effective draws", fontsize=10)
    return ax.figure


def traces(chains: Chains, *, columns: Sequence[int] | None = None) -> Figure:
    """Each chain's path for some coefficients: by default the three that vary most.

    Args:
        chains: those of ``sample_conditional`` or ``sample_unconditional``.
        columns: the positions of the coefficients to show.

    Returns:
        The matplotlib figure.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> chains = ea.sample_conditional(model, ea.Gaussian(), np.array([4.0, 0, 0, 0]), 4000)
    >>> figure = ea.plot.traces(chains)
    """
    name, draws = (
        ("beta", chains.beta) if chains.beta.any() else ("subgradient", chains.subgradient)
    )
    spread = draws.std((0, 1))
    columns = (
        [int(k) for k in np.argsort(-spread)[:3] if spread[k]] or [0]
        if columns is None
        else columns
    )
    pyplot = require("matplotlib.pyplot", "Plotting")
    figure, axes = pyplot.subplots(
        len(columns),
        figsize=(7.5, 0.8 + 1.4 * len(columns)),
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    for ax, column in zip(axes[:, 0], columns, strict=True):
        new_axes(ax).plot(draws[..., column].T, lw=0.5, alpha=0.7)
        ax.set_ylabel(f"{name}[{column}]")
    axes[0, 0].set_title(
        f"{chains.kernel}: R-hat {chains.r_hat:.3f}, effective size {chains.effective_size:,.0f}",
        fontsize=10,
    )
    axes[-1, 0].set_xlabel("draw")
    return figure
