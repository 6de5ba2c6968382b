"""The tests of groups in formats 1 to 3."""

import math
import re
from typing import Any

import numpy as np

from eaugjax.inference.calls.stored import records_of
from eaugjax.inference.default.claims import smallest_of
from eaugjax.inference.default.findings import Findings
from eaugjax.inference.default.fit import ResponseFit
from eaugjax.inference.default.tables import NOTABLE, FlatTable, cautions, completed
from eaugjax.inference.default.test import DefaultTest
from eaugjax.inference.hierarchy.descent import Descent
from eaugjax.inference.statistics.multiplicity import step_down
from eaugjax.inference.statistics.protocol import Rows
from eaugjax.runtime.checkpoint import Contents, Fields, digest, to_fields

_Stages = dict[str, Fields]

# Of format 2's rule for a tree.
_FEW_GROUPS = 64
_GROUPS_SHARE = 0.75


def _name(columns: np.ndarray) -> str:
    return f"set {digest(columns)}"


def _tests(stages: _Stages, sets: list[np.ndarray]) -> np.ndarray:
    """The statistics, log p-values and errors. A set that was not tested has a p-value of 1."""
    found = [stages.get(_name(columns), {}) for columns in sets]
    names = ("statistic", "log_p", "relative_error")
    return np.array([[own.get(name, 0.0) for own in found] for name in names])


def _flat_table(stages: _Stages, test: DefaultTest, fit: ResponseFit) -> Findings:
    statistic, log_p, error = _tests(stages, [found.columns for found in test.sets])
    (log_marginal,) = test.marginals([fit])
    rows = Rows(statistic, log_p, error, step_down(log_p), [])
    rows = FlatTable(test, are_groups=False).with_notes(fit, rows, log_marginal)
    found = {row: test.sets[row] for row in np.flatnonzero(rows.log_fwer <= NOTABLE).tolist()}
    return completed(test, fit, rows, log_marginal, found)


def _tree_table(stages: _Stages, descent: Descent, fit: ResponseFit) -> Findings:
    """By Meinshausen's rule alone. A cluster with an F test took in its groups that had one."""
    test = descent.test
    tree = descent.tree
    sets = [found.columns for found in descent.sets]
    statistics, log_ps, errors = _tests(stages, sets)
    count = len(test.sets)

    def had_f_test(node: int) -> bool:
        return test.exact.ample and not test.exact.collinear(sets[node])

    everywhere = (
        count <= _FEW_GROUPS
        and fit.errors == "gaussian"
        and all(_name(sets[node]) in stages and had_f_test(node) for node in range(len(sets)))
    )
    tested = np.zeros(len(sets), bool)
    log_fwer = np.zeros(len(sets))
    waiting = list(descent.children[-1])
    while waiting:
        node = waiting.pop()
        members = tree.nodes[node]
        log_p = log_ps[node]
        parts = list(filter(had_f_test, members)) if len(members) > 1 and had_f_test(node) else []
        if parts:
            best = log_ps[parts].min() + math.log(len(parts))
            log_p = min(log_p - math.log(1 - _GROUPS_SHARE), best - math.log(_GROUPS_SHARE))
        own = min(log_p + math.log(count / len(members)), 0)
        parent = tree.parents[node]
        log_fwer[node] = own if parent < 0 else max(own, log_fwer[parent])
        tested[node] = True
        if everywhere or log_fwer[node] <= math.log(descent.alpha):
            waiting += descent.children[node]
    statistic, log_p, error = (np.where(tested, x, 0.0) for x in (statistics, log_ps, errors))
    rows = Rows(statistic, log_p, error, log_fwer, cautions(fit, descent.has_pieces, error))
    smallest = smallest_of(tree.nodes, log_fwer <= math.log(descent.alpha))
    found = {row: descent.sets[row] for row in np.flatnonzero(smallest).tolist()}
    (log_marginal,) = descent.marginal_log_p([fit])
    return completed(test, fit, rows, log_marginal, found)._replace(tested=tested)


def _default_test(old: Contents, analysis: Any, question: Any) -> tuple[_Stages, bool]:
    if old.version == 3:
        return old.stages, False
    if "finished" not in old.stages:
        return {}, True
    study = analysis.study
    test = study.default_test(question.first_sets(), study.shared(analysis.correlation), 1)
    (fit,) = test.fit([analysis.trait])
    if "tree" in question.facts():
        found = _tree_table(old.stages, question.descent_of(test), fit)
    else:
        found = _flat_table(old.stages, test, fit)
    fields = {k: v for record in records_of(found) for k, v in to_fields(record).items()}
    return {"answer": fields}, False


def _debiased_test(old: Contents, analysis: Any) -> tuple[_Stages, bool]:
    """The shared draws and the refined p-values stay as they are."""
    stages = {name: own for name, own in old.stages.items() if re.match("bootstrap|more", name)}
    turns = [name for name in stages if name.startswith("more")]
    for name in turns:
        stages[f"plan {name.split('/')[1]}"] = {"draws": stages[name]["done"]}
    refined = {name.split("/")[0] for name in old.stages if re.match(r"set\d+", name)}
    if refined:
        stages[f"plan {len(turns) + 1}"] = {"draws": np.asarray(0)}
    stages |= {name: old.stages[name] for name in refined & set(old.stages)}
    if old.version == 2 and "finished" in old.stages:
        sets = list(analysis.scores.sets.values())
        was_checked = any(_name(columns) in old.stages for columns in sets)
        stages["checks"] = {"log_p": _tests(old.stages, sets if was_checked else [])[1]}
    return stages, not refined <= set(old.stages)


def stages_of(old: Contents, caller: Any) -> tuple[_Stages, bool]:
    """Today's stages, and whether an estimate is dropped."""
    analysis, question = caller
    if analysis.by_bootstrap:
        return _debiased_test(old, analysis)
    return _default_test(old, analysis, question)
