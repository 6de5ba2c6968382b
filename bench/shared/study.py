"""The default flat test and tree on one design, for a batch of responses, and their errors."""

import numpy as np

import eaugjax as ea

PLACED = 5  # groups in a cluster, for the effect that it holds to count as placed


def _findings(result, active):
    """For each finding: its number of groups, and the effects that it holds."""
    return [[len(own), int(active[own].sum())] for own in result.findings()["members"]]


def run_batch(X, Y, groups, active, tree=True, **options):
    """One record for each column of Y. ``active`` is (responses, groups), labelled from 0."""
    options = {"progress": False, **options}
    flat = ea.group_tests(X, Y, groups, **options)
    runs = []
    for result, truth in zip(flat.values(), active, strict=True):
        table = result.to_frame().sort_values("group")
        runs.append(
            {
                "p": table["p_value"].to_numpy(),
                "active": truth,
                "flat": _findings(result, truth),
                "errors": result.settings["errors"],
                "share": result.kinship_share,
            }
        )
    if tree:
        trees = ea.hierarchical_tests(X, Y, groups, scores=flat[0].scores, **options)
        for run, result in zip(runs, trees.values(), strict=True):
            sizes = result.findings()[["members", "lead", "effect_lower", "effect_upper"]]
            run["sizes"] = sizes.to_numpy().tolist()
            run["tree"] = _findings(result, run["active"])
    return runs


def simulated(X, groups, draws, **options):
    """``run_batch`` for pairs of a response and its coefficients."""
    Y = np.column_stack([y for y, _ in draws])
    active = np.array([np.bincount(groups, beta != 0) > 0 for _, beta in draws])
    return run_batch(X, Y, groups, active, **options)


def judge_intervals(X, groups, beta, run):
    """For each cluster found: whether its interval covers its effect, and whether it excludes 0.

    That effect is the leading column's coefficient in the noiseless response, beside the active
    columns outside the cluster.
    """
    verdicts = []
    for members, lead, lower, upper in run["sizes"]:
        others = X[:, (beta != 0) & ~np.isin(groups, members)]
        truth = np.linalg.lstsq(np.column_stack([X[:, lead], others]), X @ beta)[0][0]
        verdicts.append([bool(lower <= truth <= upper), bool(lower > 0 or upper < 0)])
    return verdicts


def any_false(runs, test):
    """Whether each data set has a finding that holds no effect."""
    return np.array([any(effects == 0 for _, effects in run[test]) for run in runs])


def placed(runs, most=PLACED):
    """The number of effects that lie in a cluster of at most so many groups."""
    return sum(effects for run in runs for size, effects in run["tree"] if size <= most)
