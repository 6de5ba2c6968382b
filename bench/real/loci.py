"""What the default tree finds in real genotypes, and the demo's strong group beside an oracle.

python -m bench real loci [demo] [finemap] [simgwas] [mice]
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import eaugjax as ea
from bench.shared.common import Journal, show, timed
from bench.shared.workloads import data_file
from eaugjax.cli.demos import demo_data

# The data, the response, the options, and the groups that are known to hold an effect.
RUNS = {
    "finemap y1": ("finemap", "y1", {}, ["w41", "w66", "w78"]),
    "finemap y2": ("finemap", "y2", {}, ["w48", "w62", "w80"]),
    "finemap y1, single SNPs": ("finemap", "y1", {}, ["snp403", "snp653", "snp773"]),
    "finemap y2, single SNPs": ("finemap", "y2", {}, ["snp474", "snp614", "snp795"]),
    "simgwas": ("simgwas", "y", {}, ["w100"]),
    "mice ALP": ("mice", "ALP", {}, ["chr4_w32"]),
    "mice HDL": ("mice", "HDL", {}, ["chr1_w39"]),
    "mice albino": ("mice", "albino", {}, ["chr7_w15"]),
    "mice ALP, kinship": ("mice", "ALP", {"kinship": "estimate"}, ["chr4_w32"]),
    "mice HDL, kinship": ("mice", "HDL", {"kinship": "estimate"}, ["chr1_w39"]),
}
COVARIATES = {"mice": ["sex", "weight"], "simgwas": ["age", "sex"], "finemap": []}


def search(name):
    data, response, options, known = RUNS[name]
    table = pd.read_csv(data_file(f"{data}.csv.gz"))
    if data == "mice":
        table = pd.concat([table, pd.read_csv(data_file("mice_traits.csv"))], axis=1)
    table = table.dropna(subset=[response, *COVARIATES[data]])
    windows = pd.read_csv(data_file(f"{data}_groups.csv"))
    groups = list(windows["column" if "single" in name else "group"])
    options = {"covariates": table[COVARIATES[data]], "progress": False, **options}
    seconds, result = timed(
        ea.hierarchical_test, table[windows["column"]], table[response], groups, **options
    )
    frame = result.to_frame()

    def holding(group, rows):
        rows = rows[[group in result.members[node] for node in rows["group"]]].sort_values("groups")
        return f"{rows['groups'].iloc[0]} ({rows['p_fwer'].iloc[0]:.0e})" if len(rows) else "none"

    return {
        "run": name,
        "known": ", ".join(known),
        "size of its cluster (adjusted p)": ", ".join(
            holding(g, frame[frame["smallest"]]) for g in known
        ),
        "smallest at 1e-8": ", ".join(holding(g, frame[frame["p_fwer"] <= 1e-8]) for g in known),
        "other clusters": sum(not set(known) & set(cluster) for cluster in result.clusters),
        "seconds": round(seconds, 1),
    }


def share_of_oracle(seed):
    X, y, groups = demo_data(seed)
    full, less = (
        np.column_stack([np.ones(100), X[:, k]]) for k in (np.r_[10:15, 80:85], range(80, 85))
    )
    rss, more = (np.linalg.lstsq(x, y)[1][0] for x in (full, less))
    oracle = stats.f.logsf((more - rss) / 5 / (rss / 89), 5, 89) / np.log(10)
    return ea.group_test(X, y, groups).to_frame()["log10_p"][2] / oracle


def main(names):
    if "demo" in names:
        shares = [share_of_oracle(seed) for seed in range(10)]
        print(f"Demo: log p is {np.mean(shares):.2f} of the oracle's ({min(shares):.2f} at least).")
    journal = Journal("loci")
    show([journal.get(name, search, name) for name, run in RUNS.items() if run[0] in names])


if __name__ == "__main__":
    main(sys.argv[1:] or ["demo", *COVARIATES])
