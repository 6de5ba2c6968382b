"""Draws on all the mice genotypes, beside the peers' solves.

python -m bench solver mice
"""

import json
import sys

import numpy as np
import pandas as pd

from bench.shared.common import OUT, child, show
from bench.shared.workloads import data_file
from bench.solver.speed import draws_a_second, peer_rates, rate_of


def fitted():
    """The group Lasso that the Wald test draws from, at its fixed lam."""
    from eaugjax.inference.data.predictors import Predictors
    from eaugjax.inference.data.settings import Settings
    from eaugjax.inference.debiased.design import Design
    from eaugjax.inference.debiased.initial import fit_initially

    table = pd.read_csv(data_file("mice.csv.gz")).dropna(subset="HDL")
    groups = pd.read_csv(data_file("mice_groups.csv"))
    X, covariates = table[groups["column"]], table[["sex", "weight"]]
    design = Design(Predictors.read(X, list(groups["group"]), covariates))
    return design, fit_initially(design, table["HDL"].to_numpy(), Settings(), exact=False)


def ours():
    import eaugjax as ea

    design, fit = fitted()
    law = ea.Gaussian(fit.centre, fit.sigma)
    Y = design.U @ fit.centre + fit.sigma * np.random.default_rng(0).standard_normal((20, design.n))
    saved = {"X": design.U, "groups": design.codes, "penalty": fit.lam * design.weights}
    np.savez(OUT / "mice_design.npz", **saved, Y=Y, start=fit.b)
    return draws_a_second(fit.model, law)[0]


def peers():
    rate = child(__file__, "--child")
    found = peer_rates(
        "mice", **np.load(OUT / "mice_design.npz"), peers=("adelie", "skglm", "celer")
    )
    row = {name: rate_of(peer) for name, peer in found.items()}
    best = max(peer["rate"] for peer in found.values())
    row |= {"eaugjax": f"{rate:.0f}", "over the fastest peer": f"{rate / best:.1f}"}
    show([row], at_least={"over the fastest peer": 17})


if __name__ == "__main__":
    OUT.mkdir(exist_ok=True)
    print(json.dumps(ours())) if sys.argv[1:] == ["--child"] else peers()
