"""The de-biased test on a tree: all small nodes in one bootstrap, adjusted together."""

import numpy as np

from eaugjax.inference.debiased.design import Design
from eaugjax.inference.default.findings import Findings
from eaugjax.inference.hierarchy.trees import Tree
from eaugjax.inference.statistics import notes
from eaugjax.inference.statistics.multiplicity import false_discovery
from eaugjax.inference.statistics.notes import Note
from eaugjax.inference.statistics.protocol import Rows

_MOST_GROUPS = 16  # in a cluster that scores can serve
_MOST_CLASSICAL = 64  # groups in all, for least squares to test every cluster


def testable(design: Design, tree: Tree) -> np.ndarray:
    every = design.classical and len(design.groups.labels) <= _MOST_CLASSICAL
    return np.array([every or len(node) <= _MOST_GROUPS for node in tree.nodes])


def fill_in(tree: Tree, tested: np.ndarray, findings: Findings) -> tuple[Findings, np.ndarray]:
    """Rows for all nodes from those of the tested ones, and their logs of ``p_fdr``.

    A cluster that holds a significant part is significant, so its ``p_fwer`` is the least of its
    own and its parts'. A cluster that was not tested shows its best part.
    """
    rows = findings.rows
    node_of = np.flatnonzero(tested)
    ranks = list(zip(rows.log_fwer, rows.log_p, strict=True))
    own = np.cumsum(tested) - 1
    candidates: list[list[int]] = [[] for _ in tree.nodes]  # rows that may be the node's best
    best = np.zeros(len(tested), int)
    for node, parent in enumerate(tree.parents):
        if tested[node]:
            candidates[node].append(own[node])
        best[node] = min(candidates[node], key=ranks.__getitem__)
        if parent >= 0:
            candidates[parent].append(best[node])
    source = np.where(tested, own, best)
    log_fwer = rows.log_fwer[best]
    filled = Rows(
        statistic=rows.statistic[source],
        log_p=np.where(tested, rows.log_p[source], log_fwer),
        relative_error=rows.relative_error[source],
        log_fwer=log_fwer,
        notes=[
            rows.notes[row] if own_test else (Note(notes.TOO_LARGE, str(tree.names[node_of[row]])),)
            for row, own_test in zip(source, tested, strict=True)
        ],
    )
    sizes = {int(node_of[row]): size for row, size in findings.sizes.items()}
    whole = findings._replace(
        rows=filled, log_marginal=findings.log_marginal[source], tested=tested, sizes=sizes
    )
    return whole, np.where(tested, false_discovery(rows.log_p)[source], log_fwer)
