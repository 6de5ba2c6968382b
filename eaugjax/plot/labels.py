"""Naming points so that no label covers another."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from eaugjax._base.extras import require
from eaugjax.plot.style import RED, Axes, label_text

_FONT_SIZE = 8
# In typographic points.
_BESIDE = 6
_RISES = (0, 6, -6, 12, 18, 24, 30, 36, 42, 48, 54, 60, 66, 72)
_MARKER = 3  # its radius
_CLEARANCE = 1
_POINTS_PER_INCH = 72


class NamedPoint(NamedTuple):
    x: float
    y: float
    name: object


def _annotate(ax: Axes, point: NamedPoint, side: int, rise: int) -> Any:
    """A thin line leads to a label that is not next to its point."""
    leader = {"arrowstyle": "-", "color": RED, "lw": 0.4, "relpos": (int(side < 0), 0.5)}
    return ax.annotate(
        label_text(point.name),
        (point.x, point.y),
        (side * _BESIDE, rise),
        textcoords="offset points",
        ha="left" if side > 0 else "right",
        va="center",
        fontsize=_FONT_SIZE,
        color=RED,
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 0.5},
        arrowprops=leader if abs(rise) > _BESIDE else None,
        in_layout=False,
        zorder=5,
    )


def label_points(ax: Axes, points: Sequence[NamedPoint], most: int) -> None:
    """Name so many points at ``most``, in order, each at the nearest free place if it has one.

    Places are measured on the page, so call this once the rest of the picture is there.
    """
    if not points:
        return
    text_class = require("matplotlib.text", "Plotting").Text
    box_class = require("matplotlib.transforms", "Plotting").Bbox
    figure = ax.figure.canvas.figure  # the whole, if the axes are in a subfigure
    ax.autoscale_view()
    if (layout := figure.get_layout_engine()) is not None:
        layout.execute(figure)
    pixels = figure.dpi / _POINTS_PER_INCH
    centres = ax.transData.transform([(point.x, point.y) for point in points])
    taken = [box_class([centre, centre]).padded(_MARKER * pixels) for centre in centres]
    for point in points[:most]:
        for rise, side in itertools.product(_RISES, (1, -1)):
            label = _annotate(ax, point, side, rise)
            label.get_window_extent()  # which places it, but counts its line too
            box = text_class.get_window_extent(label).padded(_CLEARANCE * pixels)
            is_inside = ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max)
            if is_inside and not box.count_overlaps(taken):
                taken.append(box)
                break
            label.remove()
