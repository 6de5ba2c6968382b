"""Narrowing the loci: the smallest clusters whose risks add up to no more than the level.

A cluster's risk is the posterior chance that its effect lies elsewhere, plus the p-value for there
being no such effect at all. The posterior holds however the data chose the cluster.
"""

import math

import numpy as np

from eaugjax.inference.default.fit import ResponseFit
from eaugjax.inference.default.search import log_further
from eaugjax.inference.hierarchy.trees import Tree
from eaugjax.inference.statistics.tails import log_p_of_factor

Cluster = frozenset[int]

_MOST_GROUPS = 64  # in a cluster that the data choose; a wider one places nothing
_SPARE_HALVINGS = 2  # of a locus's share of the level, in case its rivals prove stronger


def credible_clusters(fit: ResponseFit, level: float) -> list[Cluster]:
    """For each effect, the fewest groups that hold it at each of a few shares of the level."""
    candidates = fit.search.scanner.candidates
    count = len(candidates.predictors.groups.labels)
    group_of_bin = candidates.group[candidates.bins.member]
    slots = fit.modes[0].slots.values()
    halvings = math.ceil(math.log2(max(len(slots), 1))) + _SPARE_HALVINGS
    found: dict[Cluster, None] = {}
    for slot in slots:
        chances = np.bincount(group_of_bin, np.exp(slot.log_chances), count + 1)[:count]
        order = np.argsort(-chances, kind="stable")[:_MOST_GROUPS]
        log_factor = -slot.log_absent - log_further(len(slots) - 1)
        undetected = math.exp(min(slot.log_absent, float(log_p_of_factor(np.array(log_factor)))))
        outside = -math.expm1(slot.log_absent) - np.cumsum(chances[order]) + undetected
        for halving in range(halvings + 1):
            enough = np.flatnonzero(outside <= level / 2**halving)
            if len(enough):
                # Copies are equally likely, and their order must not decide between them.
                least = chances[order[enough[0]]] * (1 - 1e-3)
                found[frozenset(np.flatnonzero(chances >= least).tolist())] = None
    return list(found)


def claim(log_risk: dict[Cluster, float]) -> dict[Cluster, float]:
    """Claim the clusters from the surest on, and give each the log of the chance of any error.

    A claim implies those of the clusters that hold it, which then cost nothing. A cluster that
    overlaps a smaller claim would only restate it, and is passed over.
    """
    paid: list[Cluster] = []
    claimed = {}
    worst = -math.inf
    for cluster in sorted(log_risk, key=lambda cluster: (log_risk[cluster], len(cluster))):
        if any(len(other) <= len(cluster) and other & cluster for other in paid):
            continue
        paid = [other for other in paid if not cluster < other] + [cluster]
        worst = max(worst, float(np.logaddexp.reduce([log_risk[other] for other in paid])))
        claimed[cluster] = worst
    return claimed


def smallest_of(tree: Tree, significant: np.ndarray) -> np.ndarray:
    """Mark the significant nodes that share no group with a smaller significant one."""
    smallest = np.zeros(len(significant), bool)
    taken: set[int] = set()
    for node in sorted(np.flatnonzero(significant), key=lambda node: len(tree.nodes[node])):
        if taken.isdisjoint(tree.nodes[node]):
            smallest[node] = True
            taken |= tree.nodes[node]
    return smallest
