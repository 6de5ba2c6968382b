"""How time and memory grow with the draws and the columns, for solves and for densities.

    python -m bench solver scaling [draws] [columns] [density]

Each figure comes from a new process on one core. Times leave compilation out; memory is the
process's peak.
"""

import json
import sys

import numpy as np

from bench.shared.common import child, peak_megabytes, seconds_to_draw, show, sized, timed
from bench.shared.workloads import workload


def draws(count):
    import eaugjax as ea

    X, groups, beta, sigma, lam = workload("small")
    model, law = ea.BlockLasso(X, groups, lam, weights=1.0), ea.Gaussian(beta, sigma)

    def run(count):
        options = {"proposal": law, "num_draws": count, "progress": False}
        return timed(ea.tail_probability, model, law, first, 0.0, **options)[0]

    run(1000)
    return {"seconds": min(run(count) for _ in range(2))}


def first(fit):
    return fit.beta[0]


def columns(p):
    import eaugjax as ea

    X, groups, beta, sigma, lam = workload("medium", p)
    model, law = ea.BlockLasso(X, groups, lam, weights=1.0), ea.Gaussian(beta, sigma)
    seconds_to_draw(model, law, 1)
    return {"seconds": min(seconds_to_draw(model, law, 1024) for _ in range(2))}


def density(p):
    import eaugjax as ea

    X = np.random.default_rng(0).standard_normal((100, p))
    model, law = ea.BlockLasso(X, np.arange(p) // 10, 0.45, weights=1.0), ea.Gaussian()
    fit = ea.bootstrap(model, law, 256)
    point = model, law, fit.beta, fit.subgradient
    assert np.isfinite(ea.log_density(*point)).all()
    solving = min(seconds_to_draw(model, law, 1024) for _ in range(2)) / 4
    seconds = min(timed(ea.log_density, *point)[0] for _ in range(2))
    return {"seconds": seconds, "solves": seconds / solving}


def main(names):
    rows = []
    for name, sizes in [
        ("draws", sized((100_000, 1_000_000), (1000, 2000))),
        ("columns", sized((5000, 50_000), (20, 40))),
        ("density", sized((1000, 10_000), (100, 110))),
    ]:
        if names and name not in names:
            continue
        small, large = (child(__file__, "--child", name, size) for size in sizes)
        row = {"study": name, "sizes": "{:,} to {:,}".format(*sizes)}
        for key, form in [("seconds", ".2f"), ("MB", ",.0f"), ("solves", ".1f")]:
            if key in small:
                row[key] = f"{small[key]:{form}} to {large[key]:{form}}"
        ratios = {f"{key} ratio": f"{large[key] / small[key]:.2f}" for key in ("seconds", "MB")}
        rows.append(row | ratios)
    show(rows, at_most={"seconds ratio": 15, "MB ratio": 10})
    print("\nsolves: the cost of one density, in solves of the same design.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(globals()[sys.argv[2]](int(sys.argv[3])) | {"MB": peak_megabytes()}))
    else:
        main(sys.argv[1:])
