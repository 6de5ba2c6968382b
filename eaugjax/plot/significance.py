"""Pictures of the tests and estimates of groups."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from eaugjax._base.errors import InputError
from eaugjax.inference.calls.results import GroupTestResult
from eaugjax.inference.hierarchy.hierarchical import HierarchyResult
from eaugjax.inference.selective.selection import SelectionResult
from eaugjax.plot.labels import NamedPoint, label_points
from eaugjax.plot.style import (
    BLUE,
    GREY,
    MOST_LABELS,
    PALE_BLUE,
    RED,
    SIGNIFICANCE,
    Axes,
    Figure,
    label_text,
    name_ticks,
    new_axes,
)

Result = GroupTestResult | SelectionResult

_WINDOW = re.compile(r"chr([^_\W]+)[_:]")  # as in chr4_w32
_MOST_HITS = 12  # that are labelled
_NARROWEST = 0.012  # share of the axis that a chromosome needs for its name
_HEADROOM = 1.15


def _chromosomes_of(labels: list, given: Mapping | None) -> list[str] | None:
    if given is not None:
        lost = [label for label in labels if label not in given]
        if lost:
            raise InputError(f"chromosomes has no entry for the group {lost[0]!r}.")
        return [str(given[label]).removeprefix("chr") for label in labels]
    matches = [_WINDOW.match(str(label)) for label in labels]
    return [match[1] for match in matches if match] if matches and all(matches) else None


def chromosome_number(chromosome: str) -> float:
    """Those with no number, such as X, come last."""
    digits = str(chromosome).removeprefix("chr")
    return int(digits) if digits.isdecimal() else np.inf


def _mark_chromosomes(ax: Axes, chromosomes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each group's place once the chromosomes are brought together, and whether it is shaded."""
    names = pd.Index(sorted(dict.fromkeys(chromosomes), key=chromosome_number))
    codes = names.get_indexer(chromosomes)
    counts = np.bincount(codes)
    middles = np.cumsum(counts) - (counts + 1) / 2
    wide = counts >= _NARROWEST * len(codes)
    ax.set_xticks(middles[wide], [label_text(name) for name in names[wide]], fontsize=8)
    ax.set_xlabel("chromosome")
    return np.argsort(np.argsort(codes, kind="stable")), codes % 2 == 1


def _has_clusters(result: Result) -> bool:
    """Whether only the groups' own p-values would show what was found."""
    if isinstance(result, HierarchyResult):
        return not result.to_frame()["tested"].all()
    if isinstance(result, SelectionResult):
        return False
    return any(len(members) > 1 for members in result.findings()["members"])


def _hits(frame: pd.DataFrame, result: Result, alpha: float) -> dict[object, list[int]]:
    """The rows of each finding, by its name."""
    if isinstance(result, GroupTestResult) and _has_clusters(result):
        row_of = {label: row for row, label in enumerate(frame["group"])}
        findings = result.findings().itertuples()
        return {own.name: [row_of[label] for label in own.members] for own in findings}
    found = np.asarray(frame.get("p_fwer", frame["p_value"])) <= alpha
    return {frame["group"].iloc[row]: [row] for row in np.flatnonzero(found).tolist()}


def p_values(
    result: Result,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
    chromosomes: Mapping | None = None,
) -> Figure:
    """Significance by group, with two Monte Carlo errors and the thresholds at ``alpha``.

    It is a Manhattan plot if the labels start like ``chr4_``, or ``chromosomes`` maps each to its
    own. If a finding is a cluster, or a tree was not tested whole, it shows each group on its own,
    with the members of the findings in red.

    Args:
        result: that of a test.
        alpha: the level of the thresholds.
        ax: the matplotlib axes to draw on.
        chromosomes: a mapping from each group's label to its chromosome.

    Returns:
        The matplotlib figure.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> figure = ea.plot.p_values(ea.group_test(X, y, np.arange(12) // 3))
    """
    ax = new_axes(ax)
    frame = result.to_frame()
    height = -frame["log10_p"].to_numpy()
    error = 2 * np.asarray(frame.get("relative_error", 0 * height)) / np.log(10)
    by_clusters = _has_clusters(result)
    if by_clusters:
        frame = frame[frame["groups"] == 1] if "groups" in frame else frame
        height = -np.log10(frame["p_marginal"].to_numpy())
        error = 0 * height
    labels = list(frame["group"])
    hits = _hits(frame, result, alpha)
    found = np.isin(np.arange(len(frame)), [row for rows in hits.values() for row in rows])

    is_whole_tree = isinstance(result, HierarchyResult) and not by_clusters
    on = None if is_whole_tree else _chromosomes_of(labels, chromosomes)
    if on is None or len(set(on)) == 1:
        place = np.arange(len(frame))
        shaded = np.zeros(len(frame), bool)
        name_ticks(ax, labels)
        ax.set_xlabel("group")
    else:
        place, shaded = _mark_chromosomes(ax, on)
    legend = "in a cluster found" if by_clusters else "family-wise significant"
    for rows, colour, label in (
        (~found & ~shaded, BLUE, None),
        (~found & shaded, PALE_BLUE, None),
        (found, RED, legend if "p_fwer" in frame else None),
    ):
        if rows.any():
            style = {"fmt": "o", "ms": 3.5, "lw": 1, "color": colour, "label": label}
            ax.errorbar(place[rows], height[rows], error[rows], **style)
    bonferroni = -np.log10(alpha / max(len(frame), 1))
    if not by_clusters:
        ax.axhline(-np.log10(alpha), color=GREY, lw=1, ls=":", label=f"p = {alpha:g}")
    ax.axhline(bonferroni, color=GREY, lw=1, ls="--", label="Bonferroni")
    ax.set_ylabel(f"{SIGNIFICANCE} of each group on its own" if by_clusters else SIGNIFICANCE)
    ax.set_ylim(0, _HEADROOM * max(bonferroni, (height + error).max(initial=0)))
    ax.legend(frameon=False, fontsize=8, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    if len(frame) > MOST_LABELS or on is not None:
        peaks = {name: max(rows, key=height.__getitem__) for name, rows in hits.items()}
        points = [NamedPoint(place[row], height[row], name) for name, row in peaks.items()]
        label_points(ax, sorted(points, key=lambda point: -point.y), _MOST_HITS)
    return ax.figure


def qq(result: Result, *, ax: Axes | None = None) -> Figure:
    """The p-values against uniform ones, with a 95% band for independent tests.

    Args:
        result: that of a test.
        ax: the matplotlib axes to draw on.

    Returns:
        The matplotlib figure.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> figure = ea.plot.qq(ea.group_test(X, y, np.arange(12) // 3))
    """
    ax = new_axes(ax, (4.4, 4))
    frame = result.to_frame()
    seen = -np.sort((frame[frame["tested"]] if "tested" in frame else frame)["log10_p"].to_numpy())
    rank = np.arange(1, len(seen) + 1)
    expected, low, high = -np.log10(
        scipy.stats.beta.ppf([[0.5], [0.025], [0.975]], rank, rank[::-1])
    )
    ax.fill_between(expected, low, high, color=GREY, alpha=0.2, lw=0)
    ax.plot(expected, expected, color=GREY, lw=1)
    ax.plot(expected, seen, "o", ms=3.5, color=BLUE)
    ax.set(xlabel=f"expected {SIGNIFICANCE}", ylabel=f"observed {SIGNIFICANCE}")
    return ax.figure


def estimates(
    result: Result | pd.DataFrame, *, level: float = 0.95, ax: Axes | None = None
) -> Figure:
    """Estimates with intervals, from a result or from rows of its ``coefficients()``.

    Args:
        result: that of a test, or a table of coefficients.
        level: that of the intervals.
        ax: the matplotlib axes to draw on.

    Returns:
        The matplotlib figure.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> figure = ea.plot.estimates(ea.group_test(X, y, np.arange(12) // 3))
    """
    ax = new_axes(ax)
    frame = result if isinstance(result, pd.DataFrame) else result.coefficients(level)
    place = np.arange(len(frame))
    low = frame["lower"].to_numpy()
    high = frame["upper"].to_numpy()
    sizes = np.abs(np.concatenate([low, high]))
    # Intervals without end, or nearly so, run off the picture.
    edge = (
        max(
            3 * np.quantile(np.append(sizes[np.isfinite(sizes)], 0), 0.9),
            1.5 * frame["estimate"].abs().fillna(0).max(),
        )
        or 1
    )
    colours = np.where((low > 0) | (high < 0), RED, BLUE)
    ax.vlines(place, np.maximum(low, -2 * edge), np.minimum(high, 2 * edge), colors=colours, lw=1)
    ax.scatter(place, frame["estimate"], c=colours, s=12, zorder=3)
    ax.axhline(0, color=GREY, lw=1)
    name_ticks(ax, list(frame["column"]))
    ax.set(xlabel="column", ylabel="coefficient", ylim=np.clip(ax.get_ylim(), -edge, edge))
    return ax.figure
