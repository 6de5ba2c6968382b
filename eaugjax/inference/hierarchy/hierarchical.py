"""The hierarchical test: the smallest clusters of groups that the data can vouch for."""

import functools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eaugjax._base.cache import kept_with
from eaugjax._base.checks import TableLike, probability
from eaugjax._base.display import format_p
from eaugjax._base.errors import InputError
from eaugjax.inference.calls.analysis import Analysis
from eaugjax.inference.calls.batch import answer_all, answer_one, read_responses
from eaugjax.inference.calls.question import Answering
from eaugjax.inference.calls.results import Columns, GroupTestResult, Results, columns_of
from eaugjax.inference.calls.study import Study
from eaugjax.inference.calls.within import parts_of
from eaugjax.inference.data.response import read_response
from eaugjax.inference.debiased.scores import Scores
from eaugjax.inference.default.claims import smallest_of
from eaugjax.inference.default.findings import Findings
from eaugjax.inference.default.test import DefaultTest
from eaugjax.inference.hierarchy import all_at_once
from eaugjax.inference.hierarchy.clustering import Merge, clusters_of, shared_variation
from eaugjax.inference.hierarchy.descent import Descent
from eaugjax.inference.hierarchy.trees import Tree, TreeLike, build_tree, with_clusters
from eaugjax.inference.statistics.protocol import Sets
from eaugjax.solver.groups import GroupsLike

_OF_A_TEST = ("statistic", "p_value", "log10_p", "relative_error", "p_fwer", "p_fdr")
_FAR_STRONGER = math.log(1e-3)  # a parent whose adjusted p-value is this much less is named too


class _Hierarchy:
    """The question of which clusters of groups hold an effect."""

    def __init__(self, study: Study, analyses: Iterable[Analysis], given: TreeLike, alpha: float):
        self._study = study
        pinned = {name for analysis in analyses for name in analysis.stored.pinned}
        self._pairs = "tree_of_all_pairs" in pinned, "tree_of_any_groups" in pinned
        self._given = given
        self.kind = given if isinstance(given, str) else "given"
        self.alpha = probability(alpha, "alpha")
        self._trees: dict[bool, Tree] = {}

    def tree(self, by_bootstrap: bool) -> Tree:
        """Each test has its own sense of which groups are alike."""
        study = self._study

        def cluster(merge: Merge) -> list[frozenset[int]]:
            if by_bootstrap:
                return merge(shared_variation(study.scores.design))
            return clusters_of(study.predictors, merge, *self._pairs)

        def kept(merge: Merge) -> list[frozenset[int]]:
            name = ("clusters", by_bootstrap, self.kind, self._pairs)
            return kept_with(study.prepared, name, lambda: cluster(merge))

        if by_bootstrap not in self._trees:
            labels = study.predictors.groups.labels
            self._trees[by_bootstrap] = build_tree(labels, self._given, kept)
        return self._trees[by_bootstrap]

    def facts(self) -> dict[str, object]:
        tree = self._given if isinstance(self._given, str) else self.tree(False).parents
        return {"tree": tree, "alpha": self.alpha}

    def sets(self, by_bootstrap: bool) -> Sets:
        tree = self.tree(by_bootstrap)
        nodes: Sequence[int] = range(len(tree.nodes))
        if by_bootstrap:
            nodes = np.flatnonzero(all_at_once.testable(self._study.scores.design, tree)).tolist()
        groups = self._study.predictors.groups
        return {tree.names[node]: groups.columns_of(tree.nodes[node]) for node in nodes}

    def first_sets(self) -> list[np.ndarray]:
        return self._study.predictors.groups.members

    def descent_of(self, test: DefaultTest) -> Descent:
        return Descent(test, self.tree(False), self.alpha, free=self.kind == "cluster")

    def answering(self, test: DefaultTest) -> Answering:
        return self.descent_of(test).run

    def result(self, analysis: Analysis) -> "HierarchyResult":
        tree = self.tree(analysis.by_bootstrap)
        return HierarchyResult(analysis, tree, analysis.findings, self.alpha, self.kind)


class HierarchyResult(GroupTestResult):
    """The tests of the groups and their clusters, with family-wise control over them all.

    Attributes:
        clusters: the smallest significant clusters, each as the labels of its groups.
        members: the labels of each row's groups, by the row's name.
        parents: the name of each row's parent, likewise.

    The other attributes are those of ``GroupTestResult``.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> ea.hierarchical_test(X, y, np.arange(12) // 3).members["0 to 3"]
    (0, 1, 2, 3)
    """

    def __init__(self, analysis: Analysis, tree: Tree, nodes: Findings, alpha: float, kind: str):
        tree = with_clusters(tree, nodes.clusters)
        if nodes.clusters:
            groups = analysis.predictors.groups
            added = zip(tree.names[-len(nodes.clusters) :], nodes.clusters, strict=True)
            sets = {name: groups.columns_of(cluster) for name, cluster in added}
            analysis.scores = analysis.scores.for_sets(analysis.scores.sets | sets)
        super().__init__(analysis, nodes)
        self._tree = tree
        if analysis.by_bootstrap:
            tested = all_at_once.testable(analysis.scores.design, tree)
            self._findings, self._log_fdr = all_at_once.fill_in(tree, tested, nodes)
        else:
            self._log_fdr = self._log_fdr_of(len(tree.nodes))
        self.settings = {"tree": kind, "alpha": alpha, **self.settings}
        significant = self._findings.rows.log_fwer <= math.log(alpha)
        self._smallest = smallest_of(tree.nodes, significant)

    def _labels(self, node: int) -> tuple:
        labels = self._analysis.predictors.groups.labels
        return tuple(labels[group] for group in sorted(self._tree.nodes[node]))

    @functools.cached_property
    def members(self) -> dict[Hashable, tuple]:
        return {name: self._labels(node) for node, name in enumerate(self._tree.names)}

    @functools.cached_property
    def parents(self) -> dict[Hashable, Hashable | None]:
        tree = self._tree
        return {
            name: tree.names[parent] if parent >= 0 else None
            for name, parent in zip(tree.names, tree.parents, strict=True)
        }

    @property
    def clusters(self) -> list[tuple]:
        return [self._labels(node) for node in np.flatnonzero(self._smallest).tolist()]

    def to_frame(self) -> pd.DataFrame:
        """One row for each group and cluster, with ``groups``, ``smallest`` and ``tested`` added.

        ``smallest`` marks the rows of ``clusters``.
        """
        return super().to_frame()

    def _columns(self) -> Columns:
        tree = self._tree
        of_groups = self._analysis.predictors.groups.sizes.tolist()
        sizes = [sum(map(of_groups.__getitem__, node)) for node in tree.nodes]
        columns = columns_of(tree.names, sizes, self._findings, self._log_fdr)
        if not self._analysis.by_bootstrap:  # which shows an untested cluster's best part
            tested = self._findings.tested
            columns |= {name: np.where(tested, columns[name], np.nan) for name in _OF_A_TEST}
        rows = range(len(tree.nodes))
        last = {name: columns.pop(name) for name in ("note", "p_marginal")}
        columns["groups"] = np.array([len(node) for node in tree.nodes])
        columns["smallest"] = self._smallest
        return columns | last | {"tested": self._findings.tested} | self._size_columns(rows)

    def _named(self, row: int) -> tuple[Hashable, list]:
        return self._tree.names[row], list(self._labels(row))

    def _is_finding(self, row: int) -> bool:
        return bool(self._smallest[row])

    def _log_marginals(self) -> np.ndarray:
        return self._findings.log_marginal[: len(self._analysis.predictors.groups.labels)]

    def _ranked(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The clusters found, the clusters that hold them from the smallest up, then the rest."""
        significant = frame["p_fwer"] <= self.settings["alpha"]
        size = np.select([frame["smallest"], significant], [0, frame["groups"]], np.inf)
        shown = frame.iloc[np.lexsort((frame["log10_p"], size))]
        return shown[shown["tested"]].drop(columns="tested")

    def _found(self) -> list[str]:
        level = f"significant at family-wise level {self.settings['alpha']:g}"
        log_fwer = self._findings.rows.log_fwer
        found = sorted(np.flatnonzero(self._smallest).tolist(), key=lambda node: log_fwer[node])
        if not found:
            return [f"Found no cluster {level}."]
        lines = [f"Found {len(found)} smallest cluster(s) {level}. Each holds an effect:"]
        for node in found:
            line = self._cluster_line(node)
            parent = self._tree.parents[node]
            below_root = parent >= 0 and self._tree.parents[parent] >= 0
            if below_root and log_fwer[parent] < log_fwer[node] + _FAR_STRONGER:
                strength = format_p(log_fwer[parent] / math.log(10))
                line += f", within {self._tree.names[parent]} ({strength})"
            lines.append(line)
        return lines


def hierarchical_test(
    X: TableLike,
    y: TableLike,
    groups: GroupsLike,
    *,
    tree: TreeLike = "cluster",
    alpha: float = 0.05,
    covariates: TableLike | None = None,
    scores: str | Scores = "ridge",
    theta: TableLike | None = None,
    kinship: TableLike | None = None,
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

    Returns:
        A ``HierarchyResult``, whose ``clusters`` are the findings.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> ea.hierarchical_test(X, y, np.arange(12) // 3).clusters
    [(0,)]
    """
    response = read_response(y, X, options.pop("case", None))
    design = {"covariates": covariates, "scores": scores, "theta": theta, "kinship": kinship}
    study, settings = Study.with_settings(X, groups, options | design)
    analysis = Analysis(study, response, settings)
    question = _Hierarchy(study, [analysis], tree, alpha)
    answer_one(study, analysis, question)
    return question.result(analysis)


def hierarchical_tests(
    X: TableLike, Y: TableLike, groups: GroupsLike, *, within: Mapping | None = None, **options: Any
) -> Results[HierarchyResult]:
    """``hierarchical_test`` for each column of ``Y``, in batches that share the design and tree.

    Args:
        Y: the responses, one in each column of an array or table.
        within: as for ``group_tests``. Each response then has a tree of its own columns.
        options: those of ``hierarchical_test``.

    Returns:
        A dictionary of the results by column name or position, as ``group_tests`` does.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> Y = X[:, [0, 11]] + np.random.default_rng(1).standard_normal((40, 2))
    >>> [result.clusters for result in ea.hierarchical_tests(X, Y, np.arange(12) // 3).values()]
    [[(0,)], [(3,)]]
    """
    responses = read_responses(Y, X, options.pop("case", None))
    tree = options.pop("tree", "cluster")
    alpha = options.pop("alpha", 0.05)
    if within is not None and not isinstance(tree, str):
        raise InputError(
            "With within, each response has its own groups, so tree is 'cluster' or 'adjacent'."
        )
    results: dict[Hashable, HierarchyResult] = {}
    answered = answer_all(
        parts_of(X, responses, groups, within, options),
        lambda part: _Hierarchy(part.study, part.analyses.values(), tree, alpha),
        len(responses),
        options.get("progress", True),
    )
    for (study, analyses), question in answered:
        results |= {name: question.result(own) for name, own in analyses.items()}
        if within is not None:
            study.release()
    return Results({name: results[name] for name in responses})
