"""The pictures of many responses: where their findings lie, and each one's locus."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eaugjax.io.plink import Place
from eaugjax.plot.labels import NamedPoint, label_points
from eaugjax.plot.significance import chromosome_number
from eaugjax.plot.style import BLUE, GREY, RED, SIGNIFICANCE, Axes, Figure, label_text, new_axes

_MOST_NAMED = 10  # responses in the overview
_COLOURS = (RED, BLUE, "#2e9147", "#e08b14", "#7d4ba6")  # of a response's findings, in turn
_GAP = 0.02  # between two chromosomes, as a share of their whole length


class Genome(NamedTuple):
    """An axis along which the columns lie. Several chromosomes have their ``middles``."""

    of_columns: pd.Series
    label: str
    middles: dict[str, float]

    @classmethod
    def of(cls, names: Sequence[Hashable], places: dict[str, Place] | None) -> "Genome":
        if places is None:
            return cls(pd.Series(np.arange(1.0, len(names) + 1), names), "column", {})
        table = pd.DataFrame([place[:2] for place in places.values()], names, ["chromosome", "at"])
        table["chromosome"] = table["chromosome"].str.removeprefix("chr")
        in_base_pairs = table["at"].dtype.kind == "i"
        at = table["at"].clip(lower=0) / (1e6 if in_base_pairs else 1)
        ends = at.groupby(table["chromosome"]).agg(["min", "max"])
        if len(ends) == 1:
            unit = "Mb" if in_base_pairs else "cM"
            return cls(at, f"position on chromosome {label_text(ends.index[0])} ({unit})", {})
        ends = ends.loc[sorted(ends.index, key=chromosome_number)]
        lengths = ends["max"] - ends["min"]
        starts = (lengths + _GAP * lengths.sum()).cumsum() - lengths
        shifts = table["chromosome"].map(starts - ends["min"])
        return cls(at + shifts, "chromosome", (starts + lengths / 2).to_dict())

    def mark(self, ax: Axes, shown: np.ndarray) -> None:
        """Label the axis, on which these points lie."""
        ax.set_xlabel(self.label)
        within = {k: at for k, at in self.middles.items() if shown.min() <= at <= shown.max()}
        if self.middles:
            ax.set_xticks(list(within.values()), list(map(label_text, within)), fontsize=8)


class Locus(NamedTuple):
    """One response's groups: where they lie, ``-log10 p`` of each alone, and each finding's."""

    title: str
    at: np.ndarray
    height: np.ndarray
    findings: dict[str, np.ndarray]


def overview(summary: pd.DataFrame, found: pd.DataFrame, genome: Genome, level: float) -> Figure:
    """Each response at the lead of each of its findings, or else at its likeliest column."""
    ax = new_axes(None, (9, 3.8))
    leads = pd.concat([summary[["response", "lead"]], found[["response", "lead"]]])
    points = leads.drop_duplicates().dropna().merge(summary.drop(columns="lead"), on="response")
    at = genome.of_columns[points["lead"]].to_numpy()
    height = -points["log10_p"].to_numpy()
    is_significant = (points["p_fdr"] <= level).to_numpy()
    label = f"significant at a false discovery rate of {level:g}"
    ax.scatter(at[~is_significant], height[~is_significant], s=10, color=GREY)
    ax.scatter(at[is_significant], height[is_significant], s=14, color=RED, label=label)
    genome.mark(ax, genome.of_columns.to_numpy())
    ax.set_ylabel(f"{SIGNIFICANCE} of the response")
    ax.set_ylim(0, 1.15 * height.max(initial=1))
    ax.legend(frameon=False, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1))
    first = np.flatnonzero(is_significant & ~points["response"].duplicated())
    named = [NamedPoint(at[row], height[row], points["response"][row]) for row in first]
    label_points(ax, sorted(named, key=lambda point: -point.y), _MOST_NAMED)
    return ax.figure


def locus_plot(locus: Locus, genome: Genome) -> Figure:
    """A report has hundreds of these, so their margins are fixed and not fitted."""
    ax = new_axes(None, (6.4, 2.6))
    ax.figure.set_layout_engine(None)
    ax.figure.subplots_adjust(left=0.1, right=0.98, bottom=0.19, top=0.89)
    ax.plot(locus.at, locus.height, ".", ms=3, color="0.7")
    for number, (name, rows) in enumerate(locus.findings.items()):
        colour = _COLOURS[number % len(_COLOURS)]
        ax.plot(locus.at[rows], locus.height[rows], "o", ms=4, color=colour, label=label_text(name))
    if 0 < len(locus.findings) <= len(_COLOURS):
        is_peak_left = locus.at[locus.height.argmax()] < (locus.at.min() + locus.at.max()) / 2
        ax.legend(frameon=False, fontsize=8, loc="upper right" if is_peak_left else "upper left")
    genome.mark(ax, locus.at)
    ax.set_ylabel(f"{SIGNIFICANCE}, alone")
    ax.set_title(locus.title, fontsize=10, loc="left", parse_math=False)
    return ax.figure
