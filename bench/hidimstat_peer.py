"""hidimstat's de-sparsified Lasso on the calibration data, with Bonferroni within each group.

    .venv-peers/bin/python bench/hidimstat_peer.py [SETS] [DESIGN ...]

hidimstat 0.4 leaves every nodewise penalty at 1 by default, which on standardised columns fits
nothing and so removes no bias. It is run at 0.01 of the largest useful penalty, its documented
choice, and at 0.1.
"""

import sys
import warnings

import numpy as np
from common import Journal, show
from designs import SIZE, design, simulate, summary
from hidimstat import DesparsifiedLasso
from sklearn.linear_model import LassoCV

MODULE = sys.modules[DesparsifiedLasso.__module__]
NODEWISE, FRACTIONS = MODULE._joblib_compute_residuals, (0.01, 0.1)


def run(X, seed, remembered):
    y, beta = simulate(X, seed)
    first = LassoCV(eps=0.01, alphas=30, fit_intercept=False).fit(X, y - y.mean())
    found = []
    for fraction in FRACTIONS:

        def once(fraction=fraction, **arguments):  # the regressions depend on X alone
            key = fraction, arguments["id_column"]
            if key not in remembered:
                remembered[key] = NODEWISE(**arguments)
            return remembered[key]

        MODULE._joblib_compute_residuals = once
        # Only None makes this version set the penalties from alpha_max_fraction.
        test = DesparsifiedLasso(
            first, preconfigure_model_x_path=None, alpha_max_fraction=fraction, random_state=0
        )
        test.fit_importance(X, y)
        p = np.minimum(SIZE * np.nan_to_num(test.pvalues_, nan=1).reshape(-1, SIZE).min(1), 1)
        found.append({"p": p, "fwer": p * len(p), "active": beta.reshape(-1, SIZE).any(1)})
    return found


def main(sets=400, *names):
    warnings.simplefilter("ignore")
    journal, rows = Journal("hidimstat"), []
    for name in names or ("block", "AR", "riboflavin", "mice"):
        X, remembered = design(name)[0], {}
        runs = [journal.get(f"{name} {s}", run, X, s, remembered) for s in range(int(sets))]
        for index, fraction in enumerate(FRACTIONS):
            rows.append({"design": name, "penalty": fraction, **summary([r[index] for r in runs])})
    show(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
