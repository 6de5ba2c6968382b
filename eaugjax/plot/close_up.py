"""A close-up of one finding: the evidence of each nearby column, and their correlations."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from eaugjax._base.extras import require
from eaugjax._base.text import printable
from eaugjax.inference.data.table import CompactTable
from eaugjax.plot.style import Axes, Figure

_MOST_COLUMNS = 120
_MOST_LABELS = 30
_MOST_POSITIONS = 5


class Locus(NamedTuple):
    """Attributes:
    inside: marks a finding's columns.
    near: marks those that may be shown beside them.
    positions: of all columns on their chromosomes, if they are known.
    """

    title: str
    lead: str
    inside: np.ndarray
    near: np.ndarray
    positions: np.ndarray | None = None


def _shown(locus: Locus, lead: int) -> np.ndarray:
    """The columns of the finding that are nearest its lead, and then its neighbours."""
    inside = locus.inside
    distance = np.abs(np.arange(len(inside)) - lead)
    order = np.lexsort((distance, ~inside))
    count = min(3 * inside.sum() + 10, _MOST_COLUMNS)
    return np.sort(order[(inside | locus.near)[order]][:count])


def _mark_positions(ax: Axes, positions: np.ndarray) -> None:
    ticks = np.unique(np.linspace(0, len(positions) - 1, _MOST_POSITIONS).round().astype(int))
    axis = ax.secondary_xaxis("bottom")
    axis.set_xticks(ticks, [f"{at:,}" if at > 0 else "" for at in positions[ticks]], fontsize=8)
    unit = "base pairs" if positions.dtype.kind == "i" else "centimorgans"
    axis.set_xlabel(f"position in {unit}; the variants are spaced evenly", fontsize=8)
    ax.tick_params(bottom=False)


def close_up(
    X: CompactTable, y: np.ndarray, covariates: pd.DataFrame | None, locus: Locus
) -> Figure:
    """The evidence is that of least squares on each column alone, beside the covariates."""
    title, lead, inside, *_ = locus
    shown = _shown(locus, X.columns.index(lead))
    names = pd.Index(X.columns)[shown]
    base = np.column_stack([np.ones(len(y)), *([] if covariates is None else [covariates])])
    values = np.column_stack([X.block(shown).T, y])
    fit, _, rank, _ = np.linalg.lstsq(base, values, rcond=None)
    values = values - base @ fit
    values /= np.maximum(np.linalg.norm(values, axis=0), np.finfo(float).tiny)
    squares = np.minimum((values.T @ values) ** 2, 1)
    log_p = scipy.stats.beta.logsf(squares[-1, :-1], 0.5, (len(y) - rank - 1) / 2)
    evidence = -np.maximum(log_p, np.log(np.finfo(float).tiny)) / np.log(10)

    pyplot = require("matplotlib.pyplot", "Plotting")
    figure, (top, bottom) = pyplot.subplots(
        2, 1, figsize=(7, 6), sharex=True, height_ratios=(1, 1.4), layout="constrained"
    )
    at = names.get_loc(lead)
    for column in np.flatnonzero(inside[shown]):
        top.axvspan(column - 0.5, column + 0.5, color="0.92", linewidth=0, zorder=0)
    top.scatter(
        range(len(names)),
        evidence,
        c=squares[at, :-1],
        vmin=0,
        vmax=1,
        cmap="Reds",
        edgecolors="0.3",
    )
    top.annotate(
        printable(lead), (at, evidence[at]), (6, 0), textcoords="offset points", parse_math=False
    )
    top.margins(y=0.15)
    top.set_ylabel("$-\\log_{10} p$, alone")
    top.set_title(printable(title), parse_math=False)
    if locus.positions is not None:
        _mark_positions(top, locus.positions[shown])
    image = bottom.imshow(squares[:-1, :-1], vmin=0, vmax=1, cmap="Reds", aspect="auto")
    ticks = range(0, len(names), -(-len(names) // _MOST_LABELS))
    labels = [printable(str(names[tick])) for tick in ticks]
    bottom.set_xticks(ticks, labels, rotation=90, fontsize=7, parse_math=False)
    bottom.set_yticks(ticks, labels, fontsize=7, parse_math=False)
    figure.colorbar(image, ax=[top, bottom], label="squared correlation (above, with the lead)")
    return figure
