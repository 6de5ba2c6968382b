"""The picture of many responses: which of them have a finding where."""

import pandas as pd

from eaugjax.plot.style import MOST_LABELS, SIGNIFICANCE, Figure, label_text, name_ticks, new_axes

_INCHES_A_ROW = 0.18


def findings_map(found: pd.DataFrame) -> Figure:
    """A row for each of the responses with the strongest findings, and a column for each place."""
    strongest = found.groupby("response")["log10_p"].min().nsmallest(MOST_LABELS).index
    shown = found[found["response"].isin(strongest)]
    if "chromosome" in shown:
        number = pd.to_numeric(shown["chromosome"].str.removeprefix("chr"), errors="coerce")
        shown = shown.assign(number=number).sort_values(["number", "chromosome", "start"])
    columns, places = pd.factorize(shown["group"])
    ax = new_axes(None, (7.5, 2.6 + _INCHES_A_ROW * len(strongest)))
    rows = strongest.get_indexer(shown["response"])
    points = ax.scatter(columns, rows, c=-shown["log10_p"], vmin=0, cmap="Reds", edgecolors="0.3")
    name_ticks(ax, list(places))
    ax.set_yticks(range(len(strongest)), [label_text(name) for name in strongest], fontsize=8)
    ax.set(xlim=(-0.5, len(places) - 0.5), ylim=(len(strongest) - 0.5, -0.5), xlabel="finding")
    ax.set_title(f"The {len(strongest)} response(s) with the strongest findings", fontsize=10)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    ax.figure.colorbar(points, ax=ax, label=SIGNIFICANCE)
    return ax.figure
