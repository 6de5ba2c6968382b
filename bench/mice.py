"""The mice genotypes from the command line, and their draws beside the peers' solves.

python bench/mice.py [chr1] [flat] [tree] [peers]
"""

import json
import sys

import numpy as np
import pandas as pd
from common import OUT, child, peak_megabytes, show, timed
from speed import draws_a_second, peer_rates
from workloads import data_file

LOCUS = "chr1_w39"


def command(name):
    from eaugjax.cli import main

    groups, out = pd.read_csv(data_file("mice_groups.csv")), OUT / f"mice_{name}.csv"
    if name == "chr1":
        groups = groups[groups["group"].str.startswith("chr1_")]
    groups.to_csv(listed := OUT / f"mice_{name}_groups.csv", index=False)
    words = ["test", data_file("mice.csv.gz"), "--response", "HDL", "--covariates", "sex,weight"]
    words += [
        "--groups",
        listed,
        "--ungrouped",
        "drop",
        "--out",
        out,
        "--plot",
        out.with_suffix(".png"),
    ]
    seconds, status = timed(main, [*map(str, words), *["--tree"] * (name != "flat")])
    assert status == 0
    frame = pd.read_csv(out, index_col="group")
    found = frame[frame["smallest"] if name != "flat" else frame["p_fwer"] <= 0.05]
    return {
        "run": name,
        "seconds": round(seconds),
        "peak MB": round(peak_megabytes()),
        "largest error": f"{frame['relative_error'].max():.2f}",
        f"p of {LOCUS}": f"{frame['p_value'][LOCUS]:.2g}",
        "found": "; ".join(f"{group} ({p:.1g})" for group, p in found["p_fwer"].items()),
    }


def fitted():
    """The group Lasso that ``eaugjax test`` draws from, at its fixed lam."""
    from eaugjax.inference.design import Design
    from eaugjax.inference.tuning import tune

    table = pd.read_csv(data_file("mice.csv.gz")).dropna(subset="HDL")
    groups = pd.read_csv(data_file("mice_groups.csv"))
    design = Design(table[groups["column"]], list(groups["group"]), table[["sex", "weight"]])
    y, scale = design.response(table["HDL"].to_numpy())
    return design, tune(design, y, scale, None, None, np.zeros(2, np.uint32), False)


def ours():
    import eaugjax as ea

    design, fit = fitted()
    law = ea.Gaussian(fit.centre, fit.sigma)
    Y = design.U @ fit.centre + fit.sigma * np.random.default_rng(0).standard_normal((20, design.n))
    saved = {"X": design.U, "groups": design.codes, "penalty": fit.lam * design.weights}
    np.savez(OUT / "mice_design.npz", **saved, Y=Y, start=fit.b)
    return draws_a_second(fit.model, law)[0]


def peers():
    rate = child(__file__, "--child", "ours")
    found = peer_rates("mice", **np.load(OUT / "mice_design.npz"))
    row = {name: f"{peer['rate']:.1f} (KKT {peer['kkt']:.0e})" for name, peer in found.items()}
    best = max(peer["rate"] for peer in found.values())
    show([row | {"eaugjax": f"{rate:.0f}", "over the fastest peer": f"{rate / best:.1f}"}])


if __name__ == "__main__":
    OUT.mkdir(exist_ok=True)
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(ours() if sys.argv[2] == "ours" else command(sys.argv[2])))
    else:
        for name in sys.argv[1:] or ("chr1", "flat", "tree", "peers"):
            peers() if name == "peers" else show([child(__file__, "--child", name, cores=2)])
