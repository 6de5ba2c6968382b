"""Clusters of groups from the design: by their correlation, or by merging neighbours."""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from eaugjax._base.integers import ceil_div
from eaugjax._base.memory import require_memory
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.debiased.design import Design

_AT_ONCE = 1024  # columns whose correlations with all others are held
_BYTES_PER_PAIR = 32


def _by_pairs_of_groups(
    columns: np.ndarray, owner: np.ndarray, count: int, combine: np.ufunc
) -> np.ndarray:
    """Combine the squared correlations of unit rows, which are sorted by ``owner``."""
    require_memory(
        _BYTES_PER_PAIR * count**2, f"Clustering {count:,} groups", "Pass a tree of your own."
    )
    present, starts = np.unique(owner, return_index=True)
    ends = np.append(starts[1:], len(owner))
    columns = columns.astype(np.float32)
    found = np.zeros((count, count))
    for some in np.array_split(np.arange(len(present)), ceil_div(len(owner), _AT_ONCE)):
        if len(some):
            first = starts[some[0]]
            later = present[some[0] :]
            squares = (columns[first : ends[some[-1]]] @ columns[first:].T) ** 2
            by_group = combine.reduceat(squares, starts[some[0] :] - first, axis=1)
            block = combine.reduceat(by_group, starts[some] - first)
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


def closest_columns(predictors: Predictors) -> np.ndarray:
    """The largest absolute correlation between the columns of each pair of groups.

    Groups that hold near copies of one column can stand in for each other, whatever else they hold.
    """
    groups = predictors.groups
    order = np.concatenate(groups.members)
    squares = _by_pairs_of_groups(
        predictors.columns[order], groups.codes[order], len(groups.labels), np.maximum
    )
    return np.sqrt(np.minimum(squares, 1))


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
