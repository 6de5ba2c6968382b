"""Trees over the groups: the user's, by clustering, or by merging neighbours."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from eaugjax._errors import InputError
from eaugjax._memory import require_memory
from eaugjax.inference.design import Design

Clusters = dict[frozenset[int], Any]  # from members to the user's name, or None


def _similarity(design: Design) -> np.ndarray:
    """The mean squared canonical correlation of each pair of groups, above that of chance."""
    count = len(design.groups.labels)
    require_memory(32 * count**2, f"Clustering {count:,} groups", "Pass a tree of your own.")
    owner = np.array([block.group for block in design.blocks])[design.codes]
    present, starts, ranks = np.unique(owner, return_index=True, return_counts=True)
    U, energy = (
        (design.U / design.n**0.5).astype(np.float32),
        np.zeros((len(present), len(present))),
    )
    for some in np.array_split(np.arange(len(present)), -(-U.shape[1] // 1024)):
        if len(some):
            rows = U[:, starts[some[0]] : starts[some[-1]] + ranks[some[-1]]].T @ U
            energy[some] = np.add.reduceat(
                np.add.reduceat(rows**2, starts, axis=1), starts[some] - starts[some[0]]
            )
    sizes, found = np.outer(ranks, ranks), np.zeros((count, count))
    found[np.ix_(present, present)] = np.clip((energy - sizes / design.n) / np.sqrt(sizes), 0, 1)
    return (found + found.T) / 2


def _merges(similarity: np.ndarray, adjacent: bool) -> Clusters:
    """Average linkage among neighbours, or Ward's among all, which keeps the tree shallow."""
    nodes = [frozenset([group]) for group in range(len(similarity))]
    if len(nodes) > 1 and not adjacent:
        for left, right, *_ in linkage(squareform(np.sqrt(1 - similarity), checks=False), "ward"):
            nodes.append(nodes[int(left)] | nodes[int(right)])
        return dict.fromkeys(nodes)
    edges, links = list(range(len(nodes) + 1)), list(np.diag(similarity, 1))
    while links:
        k = int(np.argmax(links))
        del edges[k + 1], links[k]
        nodes.append(frozenset(range(edges[k], edges[k + 1])))
        for j in {k - 1, k} & set(range(len(links))):
            links[j] = similarity[edges[j] : edges[j + 1], edges[j + 1] : edges[j + 2]].mean()
    return dict.fromkeys(nodes)


def _given(tree: Any, labels: tuple) -> Clusters:
    position, found = {label: index for index, label in enumerate(labels)}, Clusters()

    def members(node: Any, name: Any = None) -> frozenset[int]:
        if isinstance(node, Mapping):
            parts = [members(child, key) for key, child in node.items()]
        elif isinstance(node, list | set | np.ndarray | range) or (
            isinstance(node, tuple) and not _is_label(node, position)
        ):
            parts = [members(child) for child in node]
        elif _is_label(node, position):
            parts = [frozenset([position[node]])]
        else:
            raise InputError(f"The tree names {node!r}, which is not a group.")
        if not parts:
            raise InputError(
                f"The tree has an empty cluster{'' if name is None else f', {name!r}'}."
            )
        inside = frozenset[int]().union(*parts)
        found[inside] = found.get(inside) if name is None else name
        return inside

    members(tree)
    return found


def _is_label(node: Any, position: dict) -> bool:
    try:
        return node in position
    except TypeError:
        return False


def build_tree(design: Design, tree: Any) -> tuple[list[frozenset[int]], list[Any], list[int]]:
    """Members, names and parents of all nodes: the groups first, and each before its parent."""
    labels = design.groups.labels
    if isinstance(tree, str):
        if tree not in ("cluster", "adjacent"):
            raise InputError(
                f"tree must be 'cluster', 'adjacent', nested lists or a mapping, not {tree!r}."
            )
        clusters = _merges(_similarity(design), tree == "adjacent")
    else:
        clusters = _given(tree, labels)
    clusters.setdefault(frozenset(range(len(labels))))
    inner = sorted(
        (node for node in clusters if len(node) > 1), key=lambda node: (len(node), min(node))
    )
    nodes, names = [frozenset([group]) for group in range(len(labels))] + inner, list(labels)
    parents, top = [-1] * len(nodes), list(range(len(labels)))
    for index, node in enumerate(inner, len(labels)):
        first, last = min(node), max(node)
        name = f"{labels[first]} to {labels[last]}" if last - first + 1 == len(node) else None
        name = name or " + ".join(
            str(labels[g]) for g in sorted(node)[:3]
        ) + f" + {len(node) - 3} more" * (len(node) > 3)
        names.append(name if clusters[node] is None else clusters[node])
        for child in {top[group] for group in node}:
            if not nodes[child] <= node:
                raise InputError(
                    f"The clusters {names[child]!r} and {names[index]!r} overlap, "
                    "but neither holds the other."
                )
            parents[child] = index
        for group in node:
            top[group] = index
    seen: set = set()
    for index, label in enumerate(names):
        names[index] = f"{label} (cluster {index})" if label in seen else label
        seen.add(label)
    return nodes, names, parents
