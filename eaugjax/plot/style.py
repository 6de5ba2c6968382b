"""What the pictures share."""

from collections.abc import Sequence
from typing import Any

from eaugjax._base.extras import require
from eaugjax._base.integers import ceil_div
from eaugjax._base.text import printable

Axes = Any  # matplotlib's, which is optional
Figure = Any

BLUE = "#1f6fb2"
PALE_BLUE = "#86b4dc"
RED = "#c8372d"
GREY = "#8a8a8a"
SIGNIFICANCE = r"$-\log_{10}\,p$"
MOST_LABELS = 40  # along an axis
_FEW_LABELS = 12  # where there are too many to show every other one
_LONGEST_LABEL = 28
_LEVEL_TEXT = 60  # characters that fit along an axis without being turned


def new_axes(ax: Axes | None, size: tuple[float, float] = (7.5, 3.8)) -> Axes:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "Plotting")
        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label_text(label: object) -> str:
    """A label that is short, and is not read as mathematics."""
    text = printable(str(label))
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")


def name_ticks(ax: Axes, labels: Sequence) -> None:
    count = len(labels)
    step = max(
        ceil_div(count, MOST_LABELS) if count <= 2 * MOST_LABELS else count // _FEW_LABELS, 1
    )
    texts = [label_text(label) for label in labels[::step]]
    turn = 90 if sum(map(len, texts)) > _LEVEL_TEXT else 0
    ax.set_xticks(range(0, count, step), texts, rotation=turn, fontsize=8)
