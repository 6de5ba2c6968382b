"""Clusters of groups from the design: by their correlation, or by merging neighbours."""

import math
from collections.abc import Callable

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from eaugjax._base.integers import ceil_div
from eaugjax._base.memory import require_memory
from eaugjax._base.options import option
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.data.table import runs
from eaugjax.inference.debiased.design import Design

_AT_ONCE = 1024  # columns whose correlations with all others are held
_ALL_AT_ONCE = 2048  # up to so many need no blocks, and a symmetric product takes half the work
_BYTES_PER_PAIR = 32
_MOST_WORK = 5e11  # rows times the square of the columns; some seconds on one core
_MOST_GROUPS = 4096  # whose pairs take half a GB
_STRETCH = 1024  # columns
_MOST_ROWS = 2500  # which give a correlation to within 0.02
_TINY = 1e-20

Merge = Callable[[np.ndarray], list[frozenset[int]]]


def _by_pairs_of_groups(
    columns: np.ndarray, owner: np.ndarray, count: int, combine: np.ufunc
) -> np.ndarray:
    """Combine the squared correlations of unit rows, which are sorted by ``owner``."""
    require_memory(
        _BYTES_PER_PAIR * count**2,
        f"Clustering {count:,} groups",
        f"Give your own {option('tree')}.",
    )
    present, starts = np.unique(owner, return_index=True)
    ends = np.append(starts[1:], len(owner))
    columns = columns.astype(np.float32, copy=False)
    found = np.zeros((count, count))
    blocks = 1 if len(owner) <= _ALL_AT_ONCE else ceil_div(len(owner), _AT_ONCE)
    for some in np.array_split(np.arange(len(present)), blocks):
        if len(some):
            first = starts[some[0]]
            later = present[some[0] :]
            squares = columns[first : ends[some[-1]]] @ columns[first:].T
            np.square(squares, out=squares)
            rows = np.split(squares, starts[some[1:]] - first)  # quicker than ``reduceat`` is
            by_group = np.array([combine.reduce(own) for own in rows])
            block = combine.reduceat(by_group, starts[some[0] :] - first, axis=1)
            found[np.ix_(later, present[some])] = block.T
            found[np.ix_(present[some], later)] = block
    return (found + found.T) / 2


def shared_variation(design: Design) -> np.ndarray:
    """The mean squared canonical correlation of each pair of groups, above that of chance."""
    count = len(design.groups.labels)
    owner = np.array([block.group for block in design.blocks])[design.codes]
    energy = _by_pairs_of_groups(design.U.T / design.n**0.5, owner, count, np.add)
    ranks = np.bincount(owner, minlength=count)
    sizes = np.outer(ranks, ranks)
    return np.clip((energy - sizes / design.n) / np.sqrt(np.maximum(sizes, 1)), 0, 1)


def _closest_columns(predictors: Predictors, groups: range, rows: slice) -> np.ndarray:
    """The largest absolute correlation in these rows between the columns of each pair of groups.

    Groups that hold near copies of one column can stand in for each other, whatever else they hold.
    """
    order = np.concatenate(predictors.groups.members[groups.start : groups.stop])
    shape = (len(order), len(range(predictors.rows)[rows]))
    require_memory(
        4 * math.prod(shape), "Clustering these columns", f"Give your own {option('tree')}."
    )
    columns = np.empty(shape, np.float32)
    for some in runs(len(order), predictors.rows):
        columns[some] = predictors.columns[order[some]][:, rows]
    if shape[1] < predictors.rows:
        columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), _TINY)
    owner = predictors.groups.codes[order] - groups.start
    return np.sqrt(np.minimum(_by_pairs_of_groups(columns, owner, len(groups), np.maximum), 1))


def _weakest_cut(similarity: np.ndarray) -> int:
    """The number of groups before the cut in the second half that parts the least alike."""
    cuts = range((len(similarity) + 1) // 2, len(similarity) - len(similarity) // 8)
    return min(reversed(cuts), key=lambda cut: similarity[:cut, cut:].max(), default=1)


def _in_pairs(nodes: list[frozenset[int]]) -> list[frozenset[int]]:
    """The clusters of a balanced tree over these, in their order."""
    if len(nodes) < 2:
        return []
    half = len(nodes) // 2
    return [*_in_pairs(nodes[:half]), *_in_pairs(nodes[half:]), frozenset().union(*nodes)]


def clusters_of(
    predictors: Predictors, merge: Merge, all_pairs: bool, any_groups: bool
) -> list[frozenset[int]]:
    """Merge the groups by their closest columns.

    Unless ``all_pairs`` is true, a large design is taken to list like groups near each other, as a
    genome does. It is cut into stretches, which are merged apart. Of it, or of any design that is
    streamed, only some rows are compared. With ``any_groups``, only the work makes a design large.
    """
    count = len(predictors.groups.labels)
    rows = slice(None, None, ceil_div(predictors.rows, _MOST_ROWS))
    is_quick = predictors.p**2 * predictors.rows <= _MOST_WORK
    if all_pairs or (is_quick and (any_groups or count <= _MOST_GROUPS)):
        every_row = all_pairs or isinstance(predictors.columns, np.ndarray)
        return merge(_closest_columns(predictors, range(count), slice(None) if every_row else rows))
    ends = np.cumsum(predictors.groups.sizes)
    clusters = []
    stretches = []
    first = 0
    while first < count:
        last = int(np.searchsorted(ends, ends[first] + _STRETCH))
        last = min(max(last, first + 2), count)
        similarity = _closest_columns(predictors, range(first, last), rows)
        size = last - first if last == count else _weakest_cut(similarity)
        clusters += [frozenset(first + k for k in own) for own in merge(similarity[:size, :size])]
        stretches.append(frozenset(range(first, first + size)))
        first += size
    return clusters + _in_pairs(stretches)


def merge_all(similarity: np.ndarray) -> list[frozenset[int]]:
    """Ward's linkage, which keeps the tree shallow."""
    nodes = [frozenset([group]) for group in range(len(similarity))]
    if len(nodes) > 1:
        for left, right, *_ in linkage(squareform(np.sqrt(1 - similarity), checks=False), "ward"):
            nodes.append(nodes[int(left)] | nodes[int(right)])
    return nodes


def merge_neighbours(similarity: np.ndarray) -> list[frozenset[int]]:
    """Average linkage among runs of groups that are next to each other."""
    nodes = [frozenset([group]) for group in range(len(similarity))]
    edges = list(range(len(nodes) + 1))
    links = list(np.diag(similarity, 1))
    while links:
        k = int(np.argmax(links))
        del edges[k + 1], links[k]
        nodes.append(frozenset(range(edges[k], edges[k + 1])))
        for j in {k - 1, k} & set(range(len(links))):
            links[j] = similarity[edges[j] : edges[j + 1], edges[j + 1] : edges[j + 2]].mean()
    return nodes
