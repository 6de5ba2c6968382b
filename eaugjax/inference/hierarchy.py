"""The hierarchical test: the smallest clusters of groups that the data can vouch for."""

import math
from typing import Any

import numpy as np
import pandas as pd

from eaugjax._arrays import probability
from eaugjax._display import printable
from eaugjax.inference.design import one_response
from eaugjax.inference.hypotheses import Scores, prepare
from eaugjax.inference.pvalues import Outcome, run_tests
from eaugjax.inference.results import GroupTestResult
from eaugjax.inference.settings import Settings
from eaugjax.inference.trees import build_tree

_MOST_GROUPS = 16  # in a cluster that is tested as a whole


def _best(*rows: dict | None) -> dict:
    return min(filter(None, rows), key=lambda row: (row["p_fwer"], row["log10_p"]))


def _standing_in(part: dict) -> dict:
    """The row of a cluster that was not tested, with the statistic and error of its best part."""
    p = part["p_fwer"]
    note = f"too large to test whole; shows the adjusted p-value of its best part, {part['group']}"
    return part | {"p_value": p, "log10_p": math.log10(p), "p_fdr": p, "note": note}


class HierarchyResult(GroupTestResult):
    """The tests of all groups and clusters, adjusted together.

    ``members`` maps each row's name to the labels of its groups, and ``parents`` to its parent's.
    """

    def __init__(self, outcome: Outcome, tree: tuple, alpha: float, kind: str):
        super().__init__(outcome)
        nodes, names, self._parents = tree
        labels = outcome.scores.design.groups.labels
        self.members = {
            name: tuple(labels[g] for g in sorted(node))
            for name, node in zip(names, nodes, strict=True)
        }
        self.parents = {
            name: names[up] if up >= 0 else None
            for name, up in zip(names, self._parents, strict=True)
        }
        self.settings = {"tree": kind, "alpha": alpha, **self.settings}
        self._sizes = [int(outcome.scores.design.groups.sizes[list(node)].sum()) for node in nodes]

    def to_frame(self) -> pd.DataFrame:
        """One row for each group and cluster, with ``groups`` and ``smallest`` added.

        A cluster that holds a significant part is significant, so ``p_fwer`` is the least of its
        own and its parts'. ``smallest`` marks significant rows that have no significant part.
        """
        tested = dict(zip(self.scores.sets, super().to_frame().to_dict("records"), strict=True))
        below: list[dict | None] = [None] * len(self.members)  # each row's best tested part
        rows, alpha = [], self.settings["alpha"]
        for index, (name, members) in enumerate(self.members.items()):
            part = below[index]
            best = _best(part, tested.get(name))
            row = tested.get(name) or _standing_in(best)
            inherited = 2.0 if part is None else part["p_fwer"]
            rows.append(
                row
                | {"group": name, "size": self._sizes[index], "groups": len(members)}
                | {"smallest": row["p_fwer"] <= alpha < inherited, "p_fwer": best["p_fwer"]}
            )
            if (up := self._parents[index]) >= 0:
                below[up] = _best(below[up], best)
        frame = pd.DataFrame(rows)
        return frame[[*frame.columns.drop("note"), "note"]]

    @property
    def clusters(self) -> list[tuple]:
        """The smallest significant clusters, each as the labels of its groups."""
        return [
            groups
            for groups, mark in zip(self.members.values(), self.to_frame()["smallest"], strict=True)
            if mark
        ]

    def _title(self) -> str:
        found = "".join(f"\n  {printable(', '.join(map(str, groups)))}" for groups in self.clusters)
        level = self.settings["alpha"]
        return (
            f"{super()._title()}\nSmallest significant clusters at family-wise "
            f"level {level:g}:{found or ' none'}"
        )


def hierarchical_test(
    X: Any,
    y: Any,
    groups: Any,
    *,
    tree: Any = "cluster",
    alpha: float = 0.05,
    covariates: Any = None,
    scores: str | Scores = "ridge",
    theta: Any = None,
    **options: Any,
) -> HierarchyResult:
    """Test every node of a tree of groups, with family-wise control over them all.

    Where neighbouring groups are nearly interchangeable, none may be significant alone while a
    small cluster of them is.

    Args:
        tree: "cluster" to merge groups by their correlation; "adjacent" to merge only neighbours
            in the order of the groups; nested lists of group labels; or a mapping from a
            cluster's name to its labels or to further mappings.
        alpha: the family-wise level at which ``clusters`` are reported.

    The other arguments are those of ``group_test``, apart from ``sets``.
    """
    settings, alpha = Settings(**options), probability(alpha, "alpha")
    response = one_response(y, X)
    prepared = prepare(X, groups, covariates, scores, theta)
    design = prepared.design
    design.response(response)
    nodes, names, parents = build_tree(design, tree)
    members, sets = design.groups.members, {}
    for name, node in zip(names, nodes, strict=True):
        if len(node) <= _MOST_GROUPS or (design.classical and len(members) <= 4 * _MOST_GROUPS):
            sets[name] = np.sort(np.concatenate([members[group] for group in node]))
    outcome = run_tests(prepared.for_sets(sets), response, settings)
    return HierarchyResult(
        outcome, (nodes, names, parents), alpha, tree if isinstance(tree, str) else "given"
    )
