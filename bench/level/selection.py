"""Coverage and width of post-selection intervals, beside naive least squares and data splitting.

    python -m bench level selection [SETS]

Two groups contribute a signal of SD 0.35 each, so selection is a matter of luck. Every interval is
judged against its own target: the best linear fit to the mean on the rows and groups that it used.
"""

import sys
import warnings

import numpy as np
from scipy import stats

import eaugjax as ea
from bench.shared.common import Journal, show
from bench.shared.designs import SIZE, design, share, simulate


def least_squares(X, y):
    """Estimates and the half-widths of the classical 95% intervals."""
    X, y = X - X.mean(0), y - y.mean()
    inverse, left = np.linalg.pinv(X), len(y) - X.shape[1] - 1
    sigma = np.linalg.norm(y - X @ (inverse @ y)) / left**0.5
    return inverse @ y, stats.t.isf(0.025, left) * sigma * np.linalg.norm(inverse, axis=1)


def judge(X, mean, columns, low, high):
    truth = least_squares(X[:, columns], mean)[0]
    return {"covered": (low <= truth) & (truth <= high), "width": high - low}


def classical(X, y, mean, selected):
    columns = np.flatnonzero(np.isin(np.arange(X.shape[1]) // SIZE, selected))
    estimate, half = least_squares(X[:, columns], y)
    return judge(X, mean, columns, estimate - half, estimate + half)


def run(X, groups, seed):
    y, beta = simulate(X, seed)
    mean = X @ beta * 0.35 / 0.8
    y, found = y - X @ beta + mean, {}
    first = ea.post_selection(X[::2], y[::2], groups).selected
    if first:
        found["splitting"] = classical(X[1::2], y[1::2], mean[1::2], first)
    for name, sigma in [("conditional", None), ("conditional, sigma known", 1.0)]:
        result = ea.post_selection(X, y, groups, sigma=sigma)
        if not result.selected:
            continue
        table, active = result.coefficients(), set(groups[beta != 0])
        found[name] = judge(X, mean, table["column"], *table[["lower", "upper"]].to_numpy().T)
        # A group with zero coefficients is null in the selected model only if that holds the truth.
        null = [active <= set(result.selected) and g not in active for g in result.selected]
        found[name]["null p"] = result.to_frame()["p_value"].to_numpy()[null]
        truth = least_squares(X[:, table["column"]], mean)[0][:SIZE]
        found[name]["region"] = result.region(result.selected[0]).contains(truth)
        if sigma is None:
            found["naive"] = classical(X, y, mean, result.selected)
        noise = ea.post_selection(X, y - mean, groups, sigma=sigma)
        found[name]["null p"] = np.append(found[name]["null p"], noise.to_frame()["p_value"])
    return found


def summary(runs):
    counts = np.array([len(run["covered"]) for run in runs])
    filled = np.arange(counts.max()) < counts[:, None]
    covered, widths = np.zeros_like(filled), np.concatenate([run["width"] for run in runs])
    covered[filled] = np.concatenate([run["covered"] for run in runs])
    row = {
        "data sets": len(runs),
        "coverage": share(covered, filled),
        "median width": f"{np.median(widths):.2f}",
        "90% quantile": f"{np.quantile(widths, 0.9, method='higher'):.2f}",
    }
    if "null p" not in runs[0]:
        return row
    p = np.concatenate([run["null p"] for run in runs])
    return row | {
        "region coverage": share(np.array([run["region"] for run in runs])),
        "null groups": len(p),
        "null p <= 0.05": share(p <= 0.05),
        "null p <= 0.5": share(p <= 0.5),
    }


def main(sets=500):
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    (X, groups), journal = design("block"), Journal("selection")
    X, groups = X[:, :150], groups[:150]
    runs = [journal.get(str(seed), run, X, groups, seed) for seed in range(int(sets))]
    names = ("conditional", "conditional, sigma known", "naive", "splitting")
    by_method = {name: [run[name] for run in runs if name in run] for name in names}
    rows = [{"method": name, **summary(found)} for name, found in by_method.items() if found]
    show(rows, at_least={"region coverage": 0.92})


if __name__ == "__main__":
    main(*sys.argv[1:])
