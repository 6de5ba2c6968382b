"""The hierarchical test: the smallest clusters of groups that the data can vouch for."""

import math
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from eaugjax._base.checks import TableLike, probability
from eaugjax._base.display import format_p, from_log
from eaugjax._base.errors import listing
from eaugjax.inference.hierarchy import all_at_once
from eaugjax.inference.hierarchy.clustering import closest_columns, shared_variation
from eaugjax.inference.hierarchy.descent import test_tree
from eaugjax.inference.hierarchy.trees import Tree, TreeLike, build_tree
from eaugjax.inference.scores.prepared import Scores
from eaugjax.inference.settings import Settings
from eaugjax.inference.testing.analysis import Analysis, Rows
from eaugjax.inference.testing.multiplicity import false_discovery
from eaugjax.inference.testing.results import GroupTestResult, table_of
from eaugjax.solver.groups import GroupsLike

_MOST_NAMED = 8  # members of a cluster, in the printed summary
_FAR_STRONGER = math.log(1e-3)  # a parent whose adjusted p-value is this much less is named too


class _Nodes(NamedTuple):
    """What the table says of every node."""

    rows: Rows
    log_fdr: np.ndarray
    tested: np.ndarray


class HierarchyResult(GroupTestResult):
    """The tests of the groups and their clusters, with family-wise control over them all.

    ``members`` maps each row's name to the labels of its groups, and ``parents`` to its parent's.
    """

    def __init__(self, analysis: Analysis, tree: Tree, nodes: _Nodes, alpha: float, kind: str):
        super().__init__(analysis, nodes.rows)
        groups = analysis.predictors.groups
        self._tree = tree
        self._nodes = nodes
        self.members = {
            name: tuple(groups.labels[group] for group in sorted(node))
            for name, node in zip(tree.names, tree.nodes, strict=True)
        }
        self.parents = {
            name: tree.names[parent] if parent >= 0 else None
            for name, parent in zip(tree.names, tree.parents, strict=True)
        }
        self.settings = {"tree": kind, "alpha": alpha, **self.settings}
        sizes = groups.sizes
        self._sizes = [int(sizes[list(node)].sum()) for node in tree.nodes]
        significant = from_log(nodes.rows.log_fwer) <= alpha
        has_significant_part = np.isin(
            np.arange(len(tree.nodes)), np.array(tree.parents)[significant]
        )
        self._smallest = significant & ~has_significant_part

    def to_frame(self) -> pd.DataFrame:
        """One row for each group and cluster, with ``groups``, ``smallest`` and ``tested`` added.

        ``smallest`` marks the significant rows that have no significant part.
        """
        frame = table_of(self._tree.names, self._sizes, self._nodes.rows, self._nodes.log_fdr)
        before_note = frame.columns.get_loc("note")
        frame.insert(before_note, "smallest", self._smallest)
        frame.insert(before_note, "groups", [len(node) for node in self._tree.nodes])
        return frame.assign(tested=self._nodes.tested)

    @property
    def clusters(self) -> list[tuple]:
        """The smallest significant clusters, each as the labels of its groups."""
        return [self.members[self._tree.names[node]] for node in np.flatnonzero(self._smallest)]

    def _ranked(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The clusters found, the clusters that hold them from the smallest up, then the rest."""
        significant = frame["p_fwer"] <= self.settings["alpha"]
        size = frame["groups"].where(significant, np.inf).mask(frame["smallest"], 0)
        shown = frame.iloc[np.lexsort((frame["log10_p"], size))]
        return shown[shown["tested"]].drop(columns="tested")

    def _findings(self) -> list[str]:
        level = f"significant at family-wise level {self.settings['alpha']:g}"
        log_fwer = self._nodes.rows.log_fwer
        found = sorted(np.flatnonzero(self._smallest), key=lambda node: log_fwer[node])
        if not found:
            return [f"Found no cluster {level}."]
        lines = [f"Found {len(found)} smallest cluster(s) {level}. Each holds an effect:"]
        for node in found:
            name = self._tree.names[node]
            labels = self.members[name]
            if len(labels) > _MOST_NAMED:
                members = f"{name}, {len(labels):,} groups"
            else:
                members = listing(labels, _MOST_NAMED)
            line = f"  {members} (adjusted p {format_p(log_fwer[node] / math.log(10))})"
            parent = self._tree.parents[node]
            below_root = parent >= 0 and self._tree.parents[parent] >= 0
            if below_root and log_fwer[parent] < log_fwer[node] + _FAR_STRONGER:
                strength = format_p(log_fwer[parent] / math.log(10))
                line += f", within {self._tree.names[parent]} ({strength})"
            lines.append(line)
        return lines


def _similarity(analysis: Analysis) -> np.ndarray:
    """Of each pair of groups, in the sense that suits the test. It is kept for reuse."""
    prepared = analysis.scores.prepared
    name = ("similarity", analysis.by_bootstrap)
    if name not in prepared.kept:
        if analysis.by_bootstrap:
            prepared.kept[name] = shared_variation(prepared.design)
        else:
            prepared.kept[name] = closest_columns(prepared.predictors)
    return cast(np.ndarray, prepared.kept[name])


def hierarchical_test(
    X: TableLike,
    y: TableLike,
    groups: GroupsLike,
    *,
    tree: TreeLike = "cluster",
    alpha: float = 0.05,
    covariates: TableLike = None,
    scores: str | Scores = "ridge",
    theta: TableLike = None,
    kinship: TableLike = None,
    **options: Any,
) -> HierarchyResult:
    """Test a tree of groups from the root down, with family-wise control over all its nodes.

    Where neighbouring groups are nearly interchangeable, none may be significant alone while a
    small cluster of them is.

    Args:
        tree: "cluster" to merge groups by their correlation; "adjacent" to merge only neighbours
            in the order of the groups; nested lists of group labels; or a mapping from a
            cluster's name to its labels or to further mappings.
        alpha: the family-wise level at which ``clusters`` are reported.

    The other arguments are those of ``group_test``, apart from ``sets``.
    """
    settings = Settings(**options)
    alpha = probability(alpha, "alpha")
    analysis = Analysis(
        X,
        y,
        groups,
        covariates=covariates,
        kinship=kinship,
        scores=scores,
        theta=theta,
        settings=settings,
    )
    partition = analysis.predictors.groups
    built = build_tree(partition.labels, tree, lambda: _similarity(analysis))
    tested = np.ones(len(built.nodes), bool)
    if analysis.by_bootstrap:
        tested = all_at_once.testable(analysis.scores.design, built)
    sets = {
        built.names[node]: np.sort(
            np.concatenate([partition.members[g] for g in built.nodes[node]])
        )
        for node in np.flatnonzero(tested)
    }
    kind = tree if isinstance(tree, str) else "given"
    question = {"tree": tree if isinstance(tree, str) else built.parents, "alpha": alpha}
    with analysis.begin(analysis.scores.for_sets(sets), question):
        if analysis.by_bootstrap:
            rows, log_fdr = all_at_once.fill_in(built, tested, analysis.test_sets())
        else:
            rows, tested = test_tree(analysis, built, alpha)
            log_fdr = false_discovery(rows.log_p)
        return HierarchyResult(analysis, built, _Nodes(rows, log_fdr, tested), alpha, kind)
