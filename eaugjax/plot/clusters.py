"""The picture of a hierarchical test."""

from collections.abc import Hashable, Mapping

import numpy as np

from eaugjax._base.errors import InputError
from eaugjax._base.extras import require
from eaugjax.inference.hierarchy.hierarchical import HierarchyResult
from eaugjax.plot.labels import NamedPoint, label_points
from eaugjax.plot.significance import p_values
from eaugjax.plot.style import GREY, MOST_LABELS, RED, Axes, Figure, name_ticks, new_axes

_MOST_LEAVES = 60  # a larger tree is cut below the clusters that were not significant


def _children(result: HierarchyResult, opened: set | None) -> dict[Hashable, list]:
    """The parts of each cluster in the groups' order; of the ``opened`` clusters only, if given."""
    place = {name: index for index, name in enumerate(result.parents)}
    children: dict[Hashable, list] = {}
    for name in sorted(result.parents, key=lambda name: place[result.members[name][0]]):
        parent = result.parents[name]
        if parent is None or opened is None or parent in opened:
            children.setdefault(parent, []).append(name)
    return children


def _leaves(children: dict[Hashable, list]) -> list:
    leaves = []
    waiting = list(children[None])
    while waiting:
        name = waiting.pop()
        if name in children:
            waiting += reversed(children[name])
        else:
            leaves.append(name)
    return leaves


def _leaf_label(result: HierarchyResult, name: Hashable) -> Hashable:
    """A cluster whose name lists only some members is shown by their number."""
    return f"{len(result.members[name])} groups" if str(name).endswith(" more") else name


def tree(result: HierarchyResult, *, ax: Axes | None = None) -> Figure:
    """The tree of a hierarchical test. Significant clusters are red, the smallest marked.

    In a tree of over 60 groups, a cluster that is not significant is drawn as one leaf.

    Args:
        result: that of ``hierarchical_test``.
        ax: the matplotlib axes to draw on.

    Returns:
        The matplotlib figure.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> figure = ea.plot.tree(ea.hierarchical_test(X, y, np.arange(12) // 3))
    """
    if not isinstance(result, HierarchyResult):
        raise InputError("plot.tree needs the result of hierarchical_test.")
    ax = new_axes(ax, (7.5, 4.4))
    frame = result.to_frame()
    names = list(result.parents)
    significant = {
        n for n, p in zip(names, frame["p_fwer"], strict=True) if p <= result.settings["alpha"]
    }
    order = np.argsort(frame["p_fwer"].to_numpy())  # pandas 2 misplaces the untested rows
    smallest = [names[row] for row in order if frame["smallest"].iloc[row]]
    (root,) = (name for name, parent in result.parents.items() if parent is None)
    large = np.sum(frame["groups"] == 1) > _MOST_LEAVES
    children = _children(result, significant | {root} if large else None)
    leaves = _leaves(children)
    place = {name: float(index) for index, name in enumerate(leaves)}
    for name in filter(children.__contains__, names):  # each after its parts
        place[name] = float(np.mean([place[child] for child in children[name]]))
        size = len(result.members[name])
        for child in children[name]:
            style = {"color": RED, "lw": 1.6, "zorder": 3}
            if child not in significant:
                style = {"color": GREY, "lw": 0.7}
            heights = [len(result.members[child]), size, size]
            ax.plot([place[child], place[child], place[name]], heights, **style)
    for name in leaves:
        if len(result.members[name]) > 1:
            ax.plot(place[name], len(result.members[name]), "^", color=GREY, ms=4, zorder=4)
    points = [NamedPoint(place[name], len(result.members[name]), name) for name in smallest]
    for point in points:
        ax.plot(point.x, point.y, "o", color=RED, zorder=4)
    name_ticks(ax, [_leaf_label(result, name) for name in leaves])
    caption = "group; a triangle is a cluster that was not opened" if large else "group"
    ax.set(yscale="log", ylabel="groups in the cluster", xlabel=caption)
    ax.yaxis.set_major_locator(require("matplotlib.ticker", "Plotting").LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("")
    label_points(ax, points, MOST_LABELS)
    return ax.figure


def loci_and_tree(result: HierarchyResult, chromosomes: Mapping | None) -> Figure:
    """The command's picture: where the clusters lie, above the tree that found them."""
    if result.to_frame()["tested"].all():
        return tree(result)
    pyplot = require("matplotlib.pyplot", "Plotting")
    figure, (above, below) = pyplot.subplots(2, figsize=(8, 7.6), layout="constrained")
    below.set_title("The search, in the order of its tree and not of the plot above", fontsize=10)
    tree(result, ax=below)  # first, since its long names decide how much room is left
    p_values(result, alpha=result.settings["alpha"], ax=above, chromosomes=chromosomes)
    return figure
