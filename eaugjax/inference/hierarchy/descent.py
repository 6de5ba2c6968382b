"""The search down the tree, by Meinshausen's (2008) rule.

A cluster C of the J groups is significant if its p-value is at most ``alpha |C| / J`` and its
parent is significant. A false finding needs one at a largest true null cluster. Those are disjoint,
so their levels add up to at most alpha.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eaugjax.inference.hierarchy.trees import Tree
from eaugjax.inference.testing.analysis import Analysis, Rows
from eaugjax.inference.testing.restricted import RestrictedTest, SetTest
from eaugjax.inference.testing.tails import log_cauchy_combination
from eaugjax.runtime.progress import progress_bar

_FEW_GROUPS = 64  # with no more, F tests cost so little that every node gets one
_WIDEST_MARGINAL = 128  # columns in a cluster with a marginal F test of its own
_GROUPS_SHARE = 0.75  # of a cluster's level; a tree is searched for effects in few groups
_UNTESTED = SetTest(statistic=0.0, log_p=0.0, relative_error=0.0, others=np.zeros(0, int))


def _marginal_log_p(analysis: Analysis, tree: Tree, sets: list[np.ndarray]) -> np.ndarray:
    sizes = np.array([len(node) for node in tree.nodes])
    own = (sizes == 1) | np.array([len(columns) <= _WIDEST_MARGINAL for columns in sets])
    log_p = np.zeros(len(sets))
    log_p[own] = analysis.restricted.marginal_log_p([sets[i] for i in np.flatnonzero(own)])
    for index in np.flatnonzero(~own):
        parts = log_p[list(tree.nodes[index])]
        log_p[index] = log_cauchy_combination(parts, (parts < 0).astype(float))
    return log_p


class NodeTests:
    """Each node's test, made once, and the p-value by which the descent judges it."""

    def __init__(self, restricted: RestrictedTest, tree: Tree, sets: list[np.ndarray]):
        self._restricted = restricted
        self._tree = tree
        self._sets = sets
        self.made: dict[int, SetTest] = {}

    def _parts(self, node: int) -> list[int]:
        """The groups whose own F tests join a cluster's. The design alone decides."""
        groups = sorted(self._tree.nodes[node])
        exact = self._restricted.uses_least_squares
        if len(groups) == 1 or not exact(self._sets[node]):
            return []
        return [group for group in groups if exact(self._sets[group])]

    def log_p(self, nodes: list[int], done: Callable[[], object] = lambda: None) -> list[float]:
        """An F test of many columns misses an effect in few, so a cluster's is joined by Bonferroni
        with its groups' own, which get most of the level."""
        parts = [self._parts(node) for node in nodes]
        new = sorted({*nodes, *itertools.chain(*parts)} - set(self.made))
        tests = self._restricted.test([self._sets[node] for node in new], done)
        self.made.update(zip(new, tests, strict=True))
        found = []
        for node, groups in zip(nodes, parts, strict=True):
            log_p = self.made[node].log_p
            if groups:
                best = min(self.made[group].log_p for group in groups) + math.log(len(groups))
                log_p = min(log_p - math.log(1 - _GROUPS_SHARE), best - math.log(_GROUPS_SHARE))
            found.append(log_p)
        return found


class Descent(NamedTuple):
    """For every node. Those that were not tested have a p-value of 1."""

    tests: list[SetTest]
    tested: np.ndarray
    log_fwer: np.ndarray


def descend(analysis: Analysis, tree: Tree, sets: list[np.ndarray], alpha: float) -> Descent:
    """Test the children of each significant node. ``sets`` holds each node's columns."""
    restricted = analysis.restricted
    groups = len(tree.nodes[-1])
    everywhere = (
        groups <= _FEW_GROUPS
        and analysis.fit.errors == "gaussian"
        and all(map(restricted.uses_least_squares, sets))
    )
    children: dict[int, list[int]] = {}
    for child, parent in enumerate(tree.parents):
        children.setdefault(parent, []).append(child)

    nodes = NodeTests(restricted, tree, sets)
    tested = np.zeros(len(sets), bool)
    log_fwer = np.zeros(len(sets))
    level = children[-1]
    with progress_bar(analysis.settings.progress, " clusters", 1, "descending the tree") as bar:
        while level:
            below = []
            for node, log_p in zip(level, nodes.log_p(level, bar.update), strict=True):
                tested[node] = True
                parent = tree.parents[node]
                own = min(log_p + math.log(groups / len(tree.nodes[node])), 0)
                log_fwer[node] = own if parent < 0 else max(own, log_fwer[parent])
                if everywhere or log_fwer[node] <= math.log(alpha):
                    below += children.get(node, [])
            level = below
            bar.total += len(level)
    tests = [nodes.made[node] if tested[node] else _UNTESTED for node in range(len(sets))]
    return Descent(tests, tested, log_fwer)


def test_tree(analysis: Analysis, tree: Tree, alpha: float) -> tuple[Rows, np.ndarray]:
    """The rows of all nodes, and which of them were tested."""
    sets = list(analysis.scores.sets.values())
    tests, tested, log_fwer = descend(analysis, tree, sets, alpha)
    rows = Rows(
        statistic=np.array([test.statistic for test in tests]),
        log_p=np.array([test.log_p for test in tests]),
        relative_error=np.array([test.relative_error for test in tests]),
        log_fwer=log_fwer,
        log_marginal=_marginal_log_p(analysis, tree, sets),
        notes=analysis.notes_of(sets, tests),
    )
    analysis.finish(rows)
    return rows, tested
