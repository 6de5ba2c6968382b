"""The default test's search down a tree, for a batch of responses.

Two rules share the level. The F tests follow Meinshausen's (2008): a cluster C of the J groups is
significant if its p-value is at most ``|C| / J`` of the level and its parent is significant. The
model claims the clusters that hold its effects, and each claim implies those above it.
"""

import collections
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from eaugjax.inference.default.candidates import ColumnSet
from eaugjax.inference.default.claims import Claim, Cluster, smallest_of
from eaugjax.inference.default.findings import Findings
from eaugjax.inference.default.fit import ResponseFit
from eaugjax.inference.default.marginal import Spans
from eaugjax.inference.default.sets import SetTable
from eaugjax.inference.default.tables import cautions, completed
from eaugjax.inference.default.test import Bundle, Chosen, DefaultTest, SetTests, over_share
from eaugjax.inference.hierarchy.trees import Tree, holder
from eaugjax.inference.statistics.protocol import Rows, Trait
from eaugjax.inference.statistics.tails import log_cauchy_combination, log_cauchy_combinations

FEW_GROUPS = 64  # with no more, F tests cost so little that every node gets one
GROUPS_SHARE = 0.75  # of a cluster's level; a tree is searched for effects in few groups
_ROOTS_SHARE = 0.4  # of the model's level, for the test of any effect at all
_WIDEST_EXACT = 128  # columns in a cluster with F tests of its own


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
        self._bundles: dict[int, Bundle] = {}

    @functools.cached_property
    def sets(self) -> list[ColumnSet]:
        """Those of all nodes."""
        clusters = self.tree.nodes[self._count :]
        return self.test.sets + [self.test.candidates.of_groups(node) for node in clusters]

    @functools.cached_property
    def has_pieces(self) -> np.ndarray:
        return np.array([len(found.pieces) > 0 for found in self.sets])

    def _clusters_below(self, node: int) -> list[int]:
        return [child for child in self.children[node] if child >= self._count]

    def _bundle(self, node: int) -> Bundle:
        if node not in self._bundles:
            sets = [self.sets[child] for child in self._clusters_below(node)]
            self._bundles[node] = self.test.bundle(sets, _WIDEST_EXACT)
        return self._bundles[node]

    def _by_model(
        self, fit: ResponseFit, groups: SetTests, chosen: list[Chosen], log_anywhere: float
    ) -> tuple[dict[int, float], dict[Cluster, float]]:
        """The adjusted p-values of nodes, and of the clusters off the tree that the data chose.

        An effect that is spread too thinly to be placed is still claimed at the root.
        """
        test, tree = self.test, self.tree
        if test.model_share == 0:
            return {}, {}
        claims = test.claims(fit, groups)
        claims.append(Claim(len(tree.nodes) - 1, log_anywhere - math.log(_ROOTS_SHARE)))
        for effect, log_undetected in test.undetected(fit).items():
            node = holder(tree, fit.predictors.groups.codes[effect.columns].tolist())
            while log_undetected <= math.log(self.alpha) and (node := tree.parents[node]) >= 0:
                claims.append(test.claim_on(fit, effect, node, tuple(tree.nodes[node])))
        for own in chosen:
            claims.append(
                own.claim._replace(name=self._node_of.get(frozenset(own.groups), own.groups))
            )

        of_nodes: dict[int, float] = {}
        of_clusters: dict[Cluster, float] = {}
        for name, log_p in test.adjust(claims).items():  # the surest come first
            if isinstance(name, tuple):
                of_clusters[name] = log_p
            node = name if isinstance(name, int) else holder(tree, name)  # type: ignore[arg-type]
            while node >= 0 and node not in of_nodes:
                of_nodes[node] = log_p
                node = tree.parents[node]
        return of_nodes, of_clusters

    def _by_f_tests(self, node: int, log_exact: float, of_groups: np.ndarray) -> float:
        """Meinshausen's adjustment. A test of many columns misses an effect in few, so the groups'
        own tests join it.
        """
        members = self.tree.nodes[node]
        if self.test.model_share == 1:
            return 0.0
        if len(members) == 1:
            return min(of_groups[node] + math.log(self._count), 0)
        best = of_groups[list(members)].min() + math.log(len(members) / GROUPS_SHARE)
        own = log_exact - math.log((1 - GROUPS_SHARE) * (1 - self.test.model_share))
        return min(min(own, best) + math.log(self._count / len(members)), 0)

    def _descend(
        self, fit: ResponseFit, groups: SetTests, by_model: dict[int, float]
    ) -> dict[int, list[float]]:
        """The first four fields of ``Rows``, for each node whose parent is significant."""
        of_groups = over_share(groups.log_exact, self.test.asked.own.shares)
        everywhere = self.test.model_share == 0 and self._count <= FEW_GROUPS and fit.rows is None
        reached = {}
        opened = [(-1, -math.inf)]
        while opened:
            parent, above = opened.pop()
            each = [
                (child, groups, child) for child in self.children[parent] if child < self._count
            ]
            if clusters := self._clusters_below(parent):
                (tests,) = self.test.test([fit], self._bundle(parent))
                each += [(child, tests, row) for row, child in enumerate(clusters)]
            for node, tests, row in each:
                by_rule = max(self._by_f_tests(node, tests.log_exact[row], of_groups), above)
                log_fwer = min(by_rule, by_model.get(node, 0))
                reached[node] = [*(values[row] for values in tests[:3]), log_fwer]
                if node >= self._count and (everywhere or log_fwer <= math.log(self.alpha)):
                    opened.append((node, by_rule))
        return reached

    @functools.cached_property
    def _narrow(self) -> tuple[np.ndarray, SetTable, Spans]:
        """Marks the nodes that get a marginal test of their own."""
        is_narrow = np.array([len(found.columns) <= _WIDEST_EXACT for found in self.sets])
        is_narrow[: self._count] = True
        sets = [self.sets[node] for node in np.flatnonzero(is_narrow)]
        spans = Spans(self.test.exact.spectrum, [found.columns for found in sets])
        return is_narrow, SetTable(sets), spans

    def marginal_log_p(self, fits: list[ResponseFit]) -> np.ndarray:
        """(responses, nodes). A wide cluster combines those of its groups."""
        is_narrow, table, spans = self._narrow
        log_p = np.zeros((len(fits), len(is_narrow)))
        log_p[:, is_narrow] = self.test.marginal_log_p(fits, table, spans)
        if wide := [self.tree.nodes[node] for node in np.flatnonzero(~is_narrow)]:
            parts = log_p[:, [group for members in wide for group in members]]
            log_p[:, ~is_narrow] = log_cauchy_combinations(parts, np.array(list(map(len, wide))))
        return log_p

    def _findings(self, fit: ResponseFit, groups: SetTests, log_marginal: np.ndarray) -> Findings:
        test, tree = self.test, self.tree
        log_anywhere = float(log_cauchy_combination(log_marginal[: self._count]))
        proposed = test.chosen(fit, self.alpha) if self._free else []
        by_model, chosen = self._by_model(fit, groups, proposed, log_anywhere)
        reached = self._descend(fit, groups, by_model)
        values = np.zeros((len(tree.nodes), 4))
        values[list(reached)] = list(reached.values())
        is_significant = np.append(values[:, 3], list(chosen.values())) <= math.log(self.alpha)
        smallest = smallest_of(tree.nodes + list(map(frozenset, chosen)), is_significant)
        found = {row: self.sets[row] for row in np.flatnonzero(smallest[: len(values)]).tolist()}

        marks = zip(chosen, smallest[len(values) :], strict=True)
        clusters = tuple(cluster for cluster, is_smallest in marks if is_smallest)
        for cluster in clusters:
            found[len(values)] = test.candidates.of_groups(cluster)
            own = next(own for own in proposed if own.groups == cluster)
            reached[len(values)] = test.row_of(own, chosen[cluster])
            values = np.vstack([values, reached[len(values)]])
            log_alone = log_cauchy_combination(log_marginal[list(cluster)])
            log_marginal = np.append(log_marginal, log_alone)
        has_pieces = np.append(self.has_pieces, np.ones(len(clusters), bool))
        rows = Rows._make([*values.T, cautions(fit, has_pieces, values[:, 2])])
        tested = np.zeros(len(values), bool)
        tested[list(reached)] = True
        findings = completed(test, fit, rows, log_marginal, found)
        return findings._replace(tested=tested, clusters=clusters)

    def _finish(self, fits: list[ResponseFit]) -> Iterator[Findings]:
        groups = self.test.test(fits, self.test.asked)
        return map(self._findings, fits, groups, self.marginal_log_p(fits))

    def run(self, traits: Sequence[Trait]) -> list[Findings]:
        return self.test.answer(traits, self._finish)
