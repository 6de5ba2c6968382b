"""The table of a tree whose tests a checkpoint of format 2 holds, by the rule that made them.

That rule was Meinshausen's alone. A cluster with an F test was joined by its groups that had one.
"""

import math

import numpy as np

from eaugjax.inference.calls.findings import Findings, StoredTests
from eaugjax.inference.hierarchy.descent import FEW_GROUPS, GROUPS_SHARE, Descent
from eaugjax.inference.hierarchy.narrowing import smallest_of
from eaugjax.inference.statistics.protocol import Rows, Trait


def replay_descent(descent: Descent, trait: Trait, stored: StoredTests) -> Findings:
    test = descent.test
    tree = descent.tree
    (fit,) = test.fit([trait])
    sets = [found.columns for found in descent.sets]
    tests = stored.tests(sets, fit)
    count = len(test.sets)

    def had_f_test(node: int) -> bool:
        return test.exact.ample and not test.exact.collinear(sets[node])

    everywhere = (
        count <= FEW_GROUPS
        and fit.errors == "gaussian"
        and all(stored.holds(sets[node]) and had_f_test(node) for node in range(len(sets)))
    )
    tested = np.zeros(len(sets), bool)
    log_fwer = np.zeros(len(sets))
    waiting = list(descent.children[-1])
    while waiting:
        node = waiting.pop()
        members = tree.nodes[node]
        log_p = tests.log_p[node]
        parts = list(filter(had_f_test, members)) if len(members) > 1 and had_f_test(node) else []
        if parts:
            best = tests.log_p[parts].min() + math.log(len(parts))
            log_p = min(log_p - math.log(1 - GROUPS_SHARE), best - math.log(GROUPS_SHARE))
        own = min(log_p + math.log(count / len(members)), 0)
        parent = tree.parents[node]
        log_fwer[node] = own if parent < 0 else max(own, log_fwer[parent])
        tested[node] = True
        if everywhere or log_fwer[node] <= math.log(descent.alpha):
            waiting += descent.children[node]
    statistic, log_p, error = (np.where(tested, values, 0.0) for values in tests[:3])
    rows = Rows(statistic, log_p, error, log_fwer, test.cautions(fit, descent.sets, error))
    sizes = test.sizes(fit, descent.sets, smallest_of(tree, log_fwer <= math.log(descent.alpha)))
    return Findings(rows, descent.marginal_log_p([fit])[0], tested, test.summary(fit), sizes)
