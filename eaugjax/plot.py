"""Pictures of results. Each function returns a matplotlib figure, or draws on the given ``ax``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from eaugjax._errors import InputError
from eaugjax._extras import require

__all__ = ["estimates", "p_values", "qq", "tail_curve", "traces", "tree", "weights"]

_BLUE, _RED, _GREY = "#1f6fb2", "#c8372d", "#8a8a8a"
_MOST_LABELS = 40
_SIGNIFICANCE = r"$-\log_{10}\,p$"


def _axes(ax: Any, size: tuple[float, float] = (7.5, 3.8)) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "Plotting").subplots(figsize=size, layout="constrained")[
            1
        ]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(label: Any) -> str:
    """A label that is short, and is not read as mathematics."""
    text = str(label)
    return (text if len(text) <= 28 else text[:27] + "…").replace("$", r"\$")


def _name_ticks(ax: Any, labels: Sequence) -> None:
    step = -(-len(labels) // _MOST_LABELS) if len(labels) <= 2 * _MOST_LABELS else len(labels) // 12
    turn = 90 if sum(len(_text(label)) for label in labels[:: max(step, 1)]) > 60 else 0
    ax.set_xticks(
        range(0, len(labels), max(step, 1)),
        [_text(x) for x in labels[:: max(step, 1)]],
        rotation=turn,
        fontsize=8,
    )


def p_values(result: Any, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Significance by group, with two Monte Carlo errors and the thresholds at ``alpha``."""
    ax, frame = _axes(ax), result.to_frame()
    height, place = -frame["log10_p"].to_numpy(), np.arange(len(frame))
    error = 2 * np.asarray(frame.get("relative_error", 0 * height)) / np.log(10)
    found = np.asarray(frame.get("p_fwer", frame["p_value"])) <= alpha
    for rows, colour, label in (
        (~found, _BLUE, None),
        (found, _RED, "family-wise significant" if "p_fwer" in frame else None),
    ):
        if rows.any():
            ax.errorbar(
                place[rows],
                height[rows],
                error[rows],
                fmt="o",
                ms=3.5,
                lw=1,
                color=colour,
                label=label,
            )
    ax.axhline(-np.log10(alpha), color=_GREY, lw=1, ls=":", label=f"p = {alpha:g}")
    ax.axhline(
        -np.log10(alpha / max(len(frame), 1)), color=_GREY, lw=1, ls="--", label="Bonferroni"
    )
    for row in [k for k in np.argsort(-height)[:5] if found[k] and len(frame) > _MOST_LABELS]:
        ax.annotate(
            _text(frame["group"].iloc[row]),
            (row, height[row]),
            (5, 0),
            textcoords="offset points",
            fontsize=8,
            va="center",
        )
    _name_ticks(ax, list(frame["group"]))
    ax.set(xlabel="group", ylabel=_SIGNIFICANCE, ylim=(0, None))
    ax.legend(frameon=False, fontsize=8, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return ax.figure


def qq(result: Any, *, ax: Any = None) -> Any:
    """The p-values against uniform ones, with a 95% band for independent tests."""
    ax, seen = _axes(ax, (4.4, 4)), -np.sort(result.to_frame()["log10_p"].to_numpy())
    rank = np.arange(1, len(seen) + 1)
    expected, low, high = -np.log10(stats.beta.ppf([[0.5], [0.025], [0.975]], rank, rank[::-1]))
    ax.fill_between(expected, low, high, color=_GREY, alpha=0.2, lw=0)
    ax.plot(expected, expected, color=_GREY, lw=1)
    ax.plot(expected, seen, "o", ms=3.5, color=_BLUE)
    ax.set(xlabel=f"expected {_SIGNIFICANCE}", ylabel=f"observed {_SIGNIFICANCE}")
    return ax.figure


def tree(result: Any, *, ax: Any = None) -> Any:
    """The tree of a hierarchical test. Significant clusters are red, the smallest marked."""
    if not hasattr(result, "parents"):
        raise InputError("plot.tree needs the result of hierarchical_test.")
    ax, frame = _axes(ax), result.to_frame()
    names, children = list(result.parents), dict[Any, list]()
    for name, parent in result.parents.items():
        children.setdefault(parent, []).append(name)
    first = {name: min(map(names.index, result.members[name])) for name in names}
    leaves, waiting = [], list(children[None])
    while waiting:
        name = waiting.pop()
        waiting += sorted(children.get(name, []), key=lambda child: -first[child])
        leaves += [name] * (name not in children)
    place = {name: float(k) for k, name in enumerate(leaves)}
    significant = dict(zip(names, frame["p_fwer"] <= result.settings["alpha"], strict=True))
    for name, size, smallest in zip(names, frame["groups"], frame["smallest"], strict=True):
        if name in children:
            place[name] = float(np.mean([place[child] for child in children[name]]))
        for child in children.get(name, []):
            style = (
                {"color": _RED, "lw": 1.6, "zorder": 3}
                if significant[child]
                else {"color": _GREY, "lw": 0.7}
            )
            ax.plot(
                [place[child], place[child], place[name]],
                [len(result.members[child]), size, size],
                **style,
            )
        if smallest:
            ax.plot(place[name], size, "o", color=_RED, zorder=4)
            ax.annotate(
                _text(name),
                (place[name], size),
                (6, 3),
                textcoords="offset points",
                fontsize=8,
                color=_RED,
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1},
                zorder=3.5,
            )
    _name_ticks(ax, leaves)
    ax.set(yscale="log", ylabel="groups in the cluster", xlabel="group")
    ax.yaxis.set_major_formatter("{x:g}")
    return ax.figure


def estimates(result: Any, *, level: float = 0.95, ax: Any = None) -> Any:
    """Estimates with intervals, from a result or from rows of its ``coefficients()``."""
    ax, frame = (
        _axes(ax),
        result if isinstance(result, pd.DataFrame) else result.coefficients(level),
    )
    place, low, high = np.arange(len(frame)), frame["lower"].to_numpy(), frame["upper"].to_numpy()
    sizes = np.abs(np.concatenate([low, high]))
    # Intervals without end, or nearly so, run off the picture.
    edge = (
        max(
            3 * np.quantile(np.append(sizes[np.isfinite(sizes)], 0), 0.9),
            1.5 * frame["estimate"].abs().fillna(0).max(),
        )
        or 1
    )
    colours = np.where((low > 0) | (high < 0), _RED, _BLUE)
    ax.vlines(place, np.maximum(low, -2 * edge), np.minimum(high, 2 * edge), colors=colours, lw=1)
    ax.scatter(place, frame["estimate"], c=colours, s=12, zorder=3)
    ax.axhline(0, color=_GREY, lw=1)
    _name_ticks(ax, list(frame["column"]))
    ax.set(xlabel="column", ylabel="coefficient", ylim=np.clip(ax.get_ylim(), -edge, edge))
    return ax.figure


def tail_curve(results: Sequence, *, ax: Any = None) -> Any:
    """Tail probabilities at several thresholds, with two errors. Unreliable ones are hollow."""
    ax, results = _axes(ax, (5.5, 3.8)), sorted(results, key=lambda r: r.threshold)
    ax.plot([r.threshold for r in results], [r.log10_p for r in results], color=_BLUE, lw=1)
    for r in results:
        error = 2 * min(r.relative_error, 1) / np.log(10)
        ax.errorbar(
            r.threshold,
            r.log10_p,
            error,
            fmt="o",
            color=_BLUE,
            mfc=_BLUE if r.reliable else "white",
        )
    ax.set(xlabel="threshold", ylabel=r"$\log_{10}\,P(\mathrm{statistic} \geq \mathrm{threshold})$")
    return ax.figure


def weights(result: Any, *, ax: Any = None) -> Any:
    """How much of a tail estimate its largest weights carry. Even weights give the diagonal."""
    logs = np.sort(result.log_weights)[::-1]
    if not np.isfinite(logs).any():
        raise InputError("No draw reached the tail, so there are no weights to show.")
    ax, carried = _axes(ax, (4.8, 4)), np.cumsum(np.append(0, np.exp(logs - logs[0])))
    ax.plot([0, 1], [0, 1], color=_GREY, lw=1, ls=":")
    ax.plot(
        np.linspace(0, 1, len(carried)),
        carried / carried[-1],
        color=_BLUE if result.reliable else _RED,
    )
    unit = "runs" if result.method == "annealing" else "draws in the tail"
    ax.set(xlabel=f"share of {len(logs):,} {unit}, heaviest first", ylabel="share of the estimate")
    ax.set_title(f"{result.method}: {result.effective_draws:,.0f} effective draws", fontsize=10)
    return ax.figure


def traces(chains: Any, *, columns: Sequence[int] | None = None) -> Any:
    """Each chain's path for some coefficients: by default the three that vary most."""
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
        _axes(ax).plot(draws[..., column].T, lw=0.5, alpha=0.7)
        ax.set_ylabel(f"{name}[{column}]")
    axes[0, 0].set_title(
        f"{chains.kernel}: R-hat {chains.r_hat:.3f}, effective size {chains.effective_size:,.0f}",
        fontsize=10,
    )
    axes[-1, 0].set_xlabel("draw")
    return figure
