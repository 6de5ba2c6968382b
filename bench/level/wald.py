"""Size and power of the de-biased Wald test, and the coverage of its regions.

    python -m bench level wald [SETS] [DESIGN ...]

The data sets are the calibration study's with two active groups. P-values are left unrefined.
"""

import sys
import warnings

import numpy as np

import eaugjax as ea
from bench.shared.common import Journal, show
from bench.shared.designs import at_the_level, design, share, simulate, summary


def run(X, groups, scores, seed):
    y, beta = simulate(X, seed)
    options = {"statistic": "wald", "errors": "gaussian", "refine": False, "progress": False}
    result = ea.group_test(X, y, groups, scores=scores, seed=seed, **options)
    frame = result.to_frame()
    truth = beta.reshape(len(frame), -1)
    return {
        "p": frame["p_value"].to_numpy(),
        "flat": [[1, int(truth[group].any())] for group in frame.query("p_fwer <= 0.05")["group"]],
        "active": truth.any(1),
        "covered": [result.region(group).contains(b) for group, b in enumerate(truth)],
    }


def main(sets=400, *names):
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    journal = Journal("wald")
    rows = []
    for name in names or ("block", "AR", "riboflavin", "mice"):
        X, groups = design(name)
        scores = ea.group_test(X, simulate(X, 0)[0], groups).scores
        runs = [journal.get(f"{name} {s}", run, X, groups, scores, s) for s in range(int(sets))]
        covered, active = (np.array([run[key] for run in runs]) for key in ("covered", "active"))
        coverage = {
            "null coverage": share(covered, ~active),
            "active coverage": share(covered, active),
        }
        rows.append({"design": name, **summary(runs), **coverage})
    show(rows, at_the_level(int(sets)), at_least={"active coverage": 0.9})


if __name__ == "__main__":
    main(*sys.argv[1:])
