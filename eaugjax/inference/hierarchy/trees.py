"""Trees over the groups, with a name for every node."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from eaugjax._base.errors import InputError
from eaugjax.inference.data.names import cluster_name
from eaugjax.inference.hierarchy.clustering import Merge, merge_all, merge_neighbours

TreeLike: TypeAlias = str | Sequence | Mapping  # a rule's name, or nested clusters of labels
Clusters = dict[frozenset[int], Hashable | None]  # from members to the user's name, if any


class Tree(NamedTuple):
    """The groups come first, and each node comes before its parent. The root's parent is -1."""

    nodes: list[frozenset[int]]
    names: list[Hashable]
    parents: list[int]


@dataclasses.dataclass
class _Open:
    """A cluster whose parts are still being read."""

    source: object
    name: Hashable | None
    parts: Iterator[tuple[Hashable | None, object]]
    members: set[int] = dataclasses.field(default_factory=set)


def _is_label(node: object, position: dict) -> bool:
    try:
        return node in position
    except TypeError:
        return False


def _parts_of(node: object, position: dict) -> Iterator[tuple[Hashable | None, object]] | None:
    """The named parts of a cluster, or None for a group's label."""
    if isinstance(node, Mapping):
        return iter(node.items())
    if isinstance(node, list | set | np.ndarray | range):
        return ((None, part) for part in node)
    if _is_label(node, position):
        return None
    if isinstance(node, tuple):
        return ((None, part) for part in node)
    raise InputError(f"The tree names {node!r}, which is not a group.")


def _given(tree: TreeLike, labels: tuple) -> Clusters:
    """Read nested clusters of any depth, with a stack of our own."""
    position = {label: index for index, label in enumerate(labels)}
    found: Clusters = {}
    stack = [_Open(None, None, iter([(None, tree)]))]
    being_read: set[int] = set()
    while stack:
        cluster = stack[-1]
        part = next(cluster.parts, None)
        if part is None:
            stack.pop()
            being_read.discard(id(cluster.source))
            if not cluster.members:
                called = "" if cluster.name is None else f", {cluster.name!r}"
                raise InputError(f"The tree has an empty cluster{called}.")
            members = frozenset(cluster.members)
            found[members] = found.get(members) if cluster.name is None else cluster.name
            if stack:
                stack[-1].members |= members
            continue
        name, node = part
        parts = _parts_of(node, position)
        if parts is None:
            cluster.members.add(position[node])
        elif id(node) in being_read:
            raise InputError("A cluster of the tree contains itself. Remove the loop.")
        else:
            being_read.add(id(node))
            stack.append(_Open(node, name, parts))
    return found


def holder(tree: Tree, groups: Iterable[int]) -> int:
    """The smallest node that holds all these groups."""
    members = frozenset(groups)
    node = min(members)
    while not members <= tree.nodes[node]:
        node = tree.parents[node]
    return node


def with_clusters(tree: Tree, clusters: Sequence[tuple[int, ...]]) -> Tree:
    """Add nodes after the root. Each is a leaf below the smallest node that holds it."""
    if not clusters:
        return tree
    names = list(tree.names)
    labels = tuple(names[: len(tree.nodes[-1])])
    for cluster in clusters:
        name = cluster_name(cluster, labels)
        names.append(f"{name} (cluster {len(names)})" if name in names else name)
    parents = tree.parents + [holder(tree, cluster) for cluster in clusters]
    return Tree(tree.nodes + [frozenset(cluster) for cluster in clusters], names, parents)


def build_tree(
    labels: tuple, tree: TreeLike, cluster: Callable[[Merge], list[frozenset[int]]]
) -> Tree:
    """``cluster`` is called only if the tree is to come from the design."""
    if not isinstance(tree, str):
        clusters = _given(tree, labels)
    elif tree in ("cluster", "adjacent"):
        merge = merge_all if tree == "cluster" else merge_neighbours
        clusters = dict.fromkeys(cluster(merge))
    else:
        raise InputError(
            f"tree must be 'cluster', 'adjacent', nested lists or a mapping, not {tree!r}."
        )
    clusters.setdefault(frozenset(range(len(labels))))
    inner = sorted(
        (node for node in clusters if len(node) > 1), key=lambda node: (len(node), min(node))
    )
    nodes = [frozenset([group]) for group in range(len(labels))] + inner
    names = list(labels)
    parents = [-1] * len(nodes)
    top = list(range(len(labels)))  # the largest node so far that holds each group
    for index, node in enumerate(inner, len(labels)):
        names.append(cluster_name(node, labels) if clusters[node] is None else clusters[node])
        for child in {top[group] for group in node}:
            if not nodes[child] <= node:
                raise InputError(
                    f"The clusters {names[child]!r} and {names[index]!r} overlap, "
                    "but neither holds the other."
                )
            parents[child] = index
        for group in node:
            top[group] = index
    seen: set[Hashable] = set()
    for index, label in enumerate(names):
        names[index] = f"{label} (cluster {index})" if label in seen else label
        seen.add(label)
    return Tree(nodes, names, parents)
