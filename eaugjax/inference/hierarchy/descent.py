"""The default test's search down a tree, for a batch of responses.

Two rules share the level. One is Meinshausen's (2008): a cluster C of the J groups is significant
if its p-value is at most ``|C| / J`` of the level and its parent is significant. The other is that
of narrowing.py, which goes by the posterior.
"""

import collections
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eaugjax.inference.calls.findings import Findings
from eaugjax.inference.default.candidates import ColumnSet
from eaugjax.inference.default.exact import LEAST_SHARE
from eaugjax.inference.default.fit import ResponseFit
from eaugjax.inference.default.ghosts import ghost_note
from eaugjax.inference.default.test import Bundle, DefaultTest, SetTests, shared_level
from eaugjax.inference.hierarchy.narrowing import Cluster, claim, credible_clusters, smallest_of
from eaugjax.inference.hierarchy.trees import Tree, holder, with_clusters
from eaugjax.inference.statistics.protocol import Rows, Trait
from eaugjax.inference.statistics.tails import log_cauchy_combination

FEW_GROUPS = 64  # with no more, F tests cost so little that every node gets one
GROUPS_SHARE = 0.75  # of a cluster's level; a tree is searched for effects in few groups
_WIDEST_EXACT = 128  # columns in a cluster with F tests of its own


class _Tested(NamedTuple):
    """One cluster's test. ``SetTests`` describes the fields."""

    statistic: float
    log_p: float
    relative_error: float
    log_strict: float
    log_risk: float


def _each(tests: SetTests, rows: list[int] | slice = slice(None)) -> list[_Tested]:
    return list(map(_Tested._make, np.column_stack(tests[:5])[rows].tolist()))


class _Path:
    """The state of one response's descent.

    Attributes:
        groups: the test of each group.
        nodes: those of the nodes that were reached.
        chosen: those of the clusters that the data chose.
        log_fwer: each node's adjusted p-value by Meinshausen's rule.
    """

    def __init__(self, fit: ResponseFit, groups: SetTests):
        self.fit = fit
        self.groups = groups
        self.nodes: dict[int, _Tested] = {}
        self.chosen: dict[Cluster, _Tested] = {}
        self.log_fwer: dict[int, float] = {}
        self.above_chosen: set[int] = set()


class Descent:
    """``test`` was made for the groups. If ``free``, the data may choose clusters off the tree."""

    def __init__(self, test: DefaultTest, tree: Tree, alpha: float, free: bool):
        self.test = test
        self.tree = tree
        self.alpha = alpha
        self._free = free
        self._count = len(test.sets)
        self.children = collections.defaultdict(list)
        for child, parent in enumerate(tree.parents):
            self.children[parent].append(child)
        self._node_of = {members: node for node, members in enumerate(tree.nodes)}
        # Meinshausen's rule has as much of the level as the F tests of all the groups have.
        self._share = max(float(test.asked.own.shares.min()), LEAST_SHARE)
        self._bundles: dict[int, Bundle] = {}

    @functools.cached_property
    def sets(self) -> list[ColumnSet]:
        """Those of all nodes."""
        clusters = self.tree.nodes[self._count :]
        return self.test.sets + [self.test.candidates.of_groups(node) for node in clusters]

    def _clusters_below(self, node: int) -> list[int]:
        return [child for child in self.children[node] if child >= self._count]

    def _bundle(self, node: int) -> Bundle:
        if node not in self._bundles:
            sets = [self.sets[child] for child in self._clusters_below(node)]
            self._bundles[node] = self.test.bundle(sets, _WIDEST_EXACT)
        return self._bundles[node]

    def _choose_clusters(self, paths: list[_Path]) -> None:
        level = (1 - self._share) * self.alpha
        asked = []
        for path in paths:
            clusters = credible_clusters(path.fit, level)
            clusters = [cluster for cluster in clusters if cluster not in self._node_of]
            if clusters:
                sets = [self.test.candidates.of_groups(cluster) for cluster in clusters]
                asked.append((path, clusters, self.test.bundle(sets, widest_exact=0)))
        results = self.test.test([(path.fit, bundle) for path, _, bundle in asked], with_odds=True)
        for (path, clusters, _), tests in zip(asked, results, strict=True):
            for cluster, tested in zip(clusters, _each(tests), strict=True):
                if tested.log_risk <= math.log(level):
                    path.chosen[cluster] = tested
                    node = holder(self.tree, cluster)
                    while node >= 0:
                        path.above_chosen.add(node)
                        node = self.tree.parents[node]

    def _reach(self, path: _Path, node: int, tested: _Tested) -> bool:
        """Record a node's test, and say whether its children are to be tested."""
        members = list(self.tree.nodes[node])
        log_p = tested.log_strict
        if len(members) > 1:
            # A test of many columns misses an effect in few, so the groups' own tests join it.
            best = path.groups.log_strict[members].min() + math.log(len(members))
            log_p = min(log_p - math.log(1 - GROUPS_SHARE), best - math.log(GROUPS_SHARE))
        own = min(log_p + math.log(self._count / len(members)), 0)
        path.log_fwer[node] = max(own, path.log_fwer.get(self.tree.parents[node], -math.inf))
        path.nodes[node] = tested
        everywhere = self._share == 1 and self._count <= FEW_GROUPS and path.fit.rows is None
        return (
            everywhere
            or node in path.above_chosen
            or math.exp(path.log_fwer[node]) <= self._share * self.alpha
            or math.exp(tested.log_risk) <= (1 - self._share) * self.alpha
        )

    def _descend(self, paths: list[_Path]) -> None:
        """Each turn tests the children of all nodes that the last turn opened."""
        opened = [(path, -1) for path in paths]
        while opened:
            for path, node in opened:
                groups = [child for child in self.children[node] if child < self._count]
                for group, tested in zip(groups, _each(path.groups, groups), strict=True):
                    self._reach(path, group, tested)
            asked = [(path, node) for path, node in opened if self._clusters_below(node)]
            requests = [(path.fit, self._bundle(node)) for path, node in asked]
            results = self.test.test(requests, with_odds=self._share < 1)
            opened = [
                (path, child)
                for (path, node), tests in zip(asked, results, strict=True)
                for child, tested in zip(self._clusters_below(node), _each(tests), strict=True)
                if self._reach(path, child, tested)
            ]

    def _adjust(self, path: _Path) -> tuple[np.ndarray, list[Cluster]]:
        """The adjusted p-values of all nodes, and then of the chosen clusters that are reported."""
        tree = self.tree
        log_risk = {tree.nodes[node]: tested.log_risk for node, tested in path.nodes.items()}
        log_risk |= {cluster: tested.log_risk for cluster, tested in path.chosen.items()}
        claimed = claim(log_risk)
        clusters = [cluster for cluster in path.chosen if cluster in claimed]
        grown = with_clusters(tree, [tuple(cluster) for cluster in clusters])
        by_rule = np.zeros(len(grown.nodes))
        by_rule[list(path.log_fwer)] = list(path.log_fwer.values())
        by_posterior = np.zeros(len(grown.nodes))
        row_of = collections.ChainMap(
            {cluster: row for row, cluster in enumerate(clusters, len(tree.nodes))}, self._node_of
        )
        for cluster, log_error in claimed.items():
            row = row_of[cluster]
            while row >= 0:
                by_posterior[row] = min(by_posterior[row], log_error)
                row = grown.parents[row]
        log_fwer = shared_level(by_rule, by_posterior, np.array(self._share))
        kept = smallest_of(grown, log_fwer <= math.log(self.alpha))
        kept[: len(tree.nodes)] = True
        return log_fwer[kept], [cluster for cluster in clusters if kept[row_of[cluster]]]

    def marginal_log_p(self, fits: list[ResponseFit]) -> np.ndarray:
        """(responses, nodes). A wide cluster combines those of its groups."""
        own = np.array([len(found.columns) <= _WIDEST_EXACT for found in self.sets])
        own[: self._count] = True
        log_p = np.zeros((len(fits), len(own)))
        log_p[:, own] = self.test.marginal_log_p(fits, [self.sets[k] for k in np.flatnonzero(own)])
        for node in np.flatnonzero(~own):
            log_p[:, node] = _combined(log_p[:, list(self.tree.nodes[node])])
        return log_p

    def _findings(self, path: _Path, log_marginal: np.ndarray) -> Findings:
        log_fwer, chosen = self._adjust(path)
        clusters = tuple(tuple(sorted(cluster)) for cluster in chosen)
        grown = with_clusters(self.tree, clusters)
        tests = path.nodes | dict(enumerate(map(path.chosen.get, chosen), len(self.tree.nodes)))
        values = np.zeros((len(grown.nodes), len(_Tested._fields)))
        values[list(tests)] = list(tests.values())
        statistic, log_p, error = values.T[:3]
        sets = self.sets + [self.test.candidates.of_groups(cluster) for cluster in clusters]
        notes = self.test.cautions(path.fit, sets, error)
        smallest = smallest_of(grown, log_fwer <= math.log(self.alpha))
        if self._share < 1:
            for row in np.flatnonzero(smallest):
                notes[row] += ghost_note(path.fit, sets[row])
        combined = [_combined(log_marginal[list(cluster)]) for cluster in clusters]
        return Findings(
            rows=Rows(statistic, log_p, error, log_fwer, notes),
            log_marginal=np.append(log_marginal, combined),
            tested=np.isin(np.arange(len(sets)), list(tests)),
            fit=self.test.summary(path.fit),
            sizes=self.test.sizes(path.fit, sets, smallest),
            clusters=clusters,
        )

    def run(self, traits: Sequence[Trait]) -> list[Findings]:
        fits = self.test.fit(traits)
        groups = self.test.test([(fit, self.test.asked) for fit in fits], self._share < 1)
        paths = [_Path(fit, tests) for fit, tests in zip(fits, groups, strict=True)]
        if self._free and self._share < 1:
            self._choose_clusters(paths)
        self._descend(paths)
        return list(map(self._findings, paths, self.marginal_log_p(fits)))


def _combined(log_p: np.ndarray) -> np.ndarray:
    return log_cauchy_combination(log_p, 1.0 * (log_p < 0))
