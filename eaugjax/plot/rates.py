"""The picture of a calibration."""

import numpy as np

from eaugjax._base.errors import InputError
from eaugjax.inference.calibration import CalibrationResult
from eaugjax.plot.style import BLUE, GREY, RED, Axes, Figure, name_ticks, new_axes


def calibration(result: CalibrationResult, *, ax: Axes | None = None) -> Figure:
    """Each group's power and size, with one standard error. Groups out of reach are red.

    Args:
        result: that of ``calibrate``.
        ax: the matplotlib axes to draw on.

    Returns:
        The matplotlib figure.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> figure = ea.plot.calibration(ea.calibrate(X, np.arange(12) // 3, num_draws=20))
    """
    if not isinstance(result, CalibrationResult):
        raise InputError("plot.calibration needs the result of calibrate.")
    ax = new_axes(ax)
    frame = result.to_frame()
    place = np.arange(len(frame))
    lost = frame["out_of_reach"].to_numpy()
    for rows, rate, colour, label in (
        (~lost & (frame["draws"] > 0).to_numpy(), "power", BLUE, "power"),
        (lost, "power", RED, "power, clearly below a half"),
        (np.ones_like(lost), "size", GREY, "size"),
    ):
        if rows.any():
            style = {"fmt": "o", "ms": 3.5, "lw": 0.6, "color": colour, "label": label}
            ax.errorbar(place[rows], frame[rate][rows], frame[f"{rate}_error"][rows], **style)
    alpha = result.settings["alpha"]
    ax.axhline(alpha, color=GREY, lw=1, ls=":", label=f"level {alpha:g}")
    name_ticks(ax, list(frame["group"]))
    ax.set(xlabel="group", ylabel="share of the simulated data sets", ylim=(-0.03, 1.03))
    ax.legend(frameon=False, fontsize=8, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    return ax.figure
