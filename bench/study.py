"""The default flat test and tree on one design, for many responses."""

import numpy as np

import eaugjax as ea
from eaugjax.inference.hierarchy.clustering import closest_columns
from eaugjax.inference.hierarchy.descent import NodeTests, descend
from eaugjax.inference.hierarchy.trees import build_tree
from eaugjax.inference.scores.prepared import prepare
from eaugjax.inference.settings import Settings
from eaugjax.inference.testing.analysis import Analysis
from eaugjax.inference.testing.multiplicity import step_down

ALPHA = 0.05


class Study:
    """The two tests share one fit, and skip notes and marginal p-values.

    Seed 0 checks that the public calls give the same.
    """

    def __init__(self, X, groups):
        self.X = X
        self.groups = groups
        self.scores = prepare(X, groups, None, "ridge", None)
        predictors = self.scores.prepared.predictors
        self.members = predictors.groups.members
        labels = predictors.groups.labels
        self.tree = build_tree(labels, "cluster", lambda: closest_columns(predictors))
        self.nodes = [
            np.sort(np.concatenate([self.members[group] for group in node]))
            for node in self.tree.nodes
        ]

    def run(self, y, beta, seed, tree=True, kinship=None, **options):
        shared = {"covariates": None, "kinship": kinship, "scores": self.scores, "theta": None}
        options = {"seed": seed, "progress": False, **options}
        analysis = Analysis(self.X, y, self.groups, **shared, settings=Settings(**options))
        log_p = np.array([test.log_p for test in analysis.restricted.test(self.members)])
        active = np.array([beta[columns].any() for columns in self.members])
        found = {"p": np.exp(log_p), "fwer": np.exp(step_down(log_p)), "active": active}
        found["errors"] = analysis.fit.errors
        found["dense"] = analysis.restricted.dense
        if kinship is not None:
            found["share"] = analysis.fit.relatedness.share
        if not tree:
            return found
        found["false cluster"] = self._false_cluster(analysis, active)
        if seed == 0:
            flat = ea.group_test(self.X, y, self.groups, **shared, **options).to_frame()
            copies = flat["note"].str.contains("cannot be told apart").to_numpy()
            np.testing.assert_allclose(flat["log10_p"][~copies] * np.log(10), log_p[~copies])
            clusters = ea.hierarchical_test(self.X, y, self.groups, **shared, **options).clusters
            assert found["false cluster"] == any(not active[list(c)].any() for c in clusters)
        return found

    def _false_cluster(self, analysis, active):
        """Whether the tree would report a cluster with no active group.

        That needs a largest such cluster to pass its own level, so only then is the tree descended.
        """
        tree = self.tree
        null = np.array([not active[list(node)].any() for node in tree.nodes] + [False])
        largest = [node for node, up in enumerate(tree.parents) if null[node] and not null[up]]
        log_p = NodeTests(analysis.restricted, tree, self.nodes).log_p(largest)
        levels = ALPHA * np.array([len(tree.nodes[node]) for node in largest]) / len(active)
        if not (np.exp(log_p) <= levels).any():
            return False
        log_fwer = descend(analysis, tree, self.nodes, ALPHA).log_fwer
        return bool((log_fwer[largest] <= np.log(ALPHA)).any())
