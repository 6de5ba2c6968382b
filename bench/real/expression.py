"""Real studies: GEUVADIS beside susieR and a permutation test, and Arabidopsis.

python -m bench real expression [study] [permuted] [raw] [simulated] [coloc] [arabidopsis]

The parts "study" and "coloc" need Rscript with susieR.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import eaugjax as ea
from bench.real.data import arabidopsis, geuvadis, geuvadis_permutations, permutation_p
from bench.shared import susie
from bench.shared.common import Journal, show, sized
from bench.shared.workloads import data_file

GENES = sized(slice(None), slice(100, 102))
NONE_LOST = {"of those, with no finding": 0}
SURE = 0.002  # a permutation p-value from which a response must have a finding
COLOC_PRIORS = 1e-4, 1e-4, 5e-6  # coloc.bf_bf's, for one trait, the other, and both


def command(table):
    """The plain command's summary and findings, with its CPU seconds and peak MB."""
    with tempfile.TemporaryDirectory() as folder:
        summary, findings = Path(folder, "summary.csv"), Path(folder, "findings.csv")
        words = [sys.executable, "-m", "eaugjax", "test", data_file("geuvadis/chr22.bed")]
        words += ["--phenotypes", data_file(f"geuvadis/{table}.bed.gz"), "--cis", "1Mb", "--quiet"]
        words += ["--covariate-file", data_file("geuvadis/covariates.txt")]
        words += ["--summary", summary, "--findings", findings]
        words += sized([], ["--responses", ",".join(geuvadis(table, GENES).Y)])
        fresh = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
        process = subprocess.Popen(
            words, stdout=subprocess.DEVNULL, env=fresh | {"XDG_CACHE_HOME": folder}
        )
        usage = os.wait4(process.pid, 0)[2]
        tables = [pd.read_csv(path).to_dict("list") for path in (summary, findings)]
    return *tables, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def sure_without_finding(journal, table):
    summary = pd.DataFrame(journal.get(f"command {table}", command, table)[0])
    p = np.array(journal.get(f"permutations {table}", geuvadis_permutations, table, GENES))
    summary = summary.set_index("response").loc[geuvadis(table, GENES).Y.columns]
    ours, theirs = (np.sum(q <= 0.05) for q in (summary["p_fdr"], stats.false_discovery_control(p)))
    return {
        "table": table,
        "genes at FDR 0.05": ours,
        "by permutation": theirs,
        "ours over those": f"{ours / max(theirs, 1):.2f}",
        f"permutation p <= {SURE}": np.sum(p <= SURE),
        "of those, with no finding": np.sum((p <= SURE) & (summary["num_findings"] == 0)),
    }


def study(journal):
    data = geuvadis("normal", GENES)
    _, findings, seconds, megabytes = journal.get("command normal", command, "normal")
    show([sure_without_finding(journal, "normal")], NONE_LOST, {"ours over those": 0.9})
    if not susie.installed():
        return
    X, Y = data.adjusted(data.X), data.adjusted(data.Y)
    fits = journal.get("susieR", lambda: susie.credible_sets(X, Y, ranges=data.ranges))
    theirs = {
        gene: [set(data.X.columns[own]) for own in fit["sets"]]
        for gene, fit in zip(data.Y, fits, strict=True)
    }
    ratios = []
    for gene, members in zip(findings["response"], findings["members"], strict=True):
        ours = set(members.split(","))
        same = max(theirs[gene], key=lambda own: len(own & ours), default=set())
        ratios += [len(ours) / len(same)] if same & ours else []
    their_seconds = sum(fit["seconds"] for fit in fits)
    row = {
        "signals": len(findings["response"]),
        "susieR's": sum(map(len, theirs.values())),
        "shared": len(ratios),
        "median size over susieR's": f"{np.median(ratios):.2f}",
        "CPU seconds": f"{seconds:.0f}",
        "susieR's seconds": f"{their_seconds:.0f}",
        "peak MB": f"{megabytes:,.0f}",
    }
    most = {"median size over susieR's": 1.5, "CPU seconds": their_seconds / 5, "peak MB": 2000}
    show([row], most, at_least={"signals": 0.9 * row["susieR's"]})


def raw(journal):
    show([sure_without_finding(journal, "expression")], NONE_LOST)


def cis_tests(data, Y):
    options = {"within": data.within, "covariates": data.covariates, "progress": False}
    return ea.group_tests(data.X, Y, list(data.X), **options)


def with_samples_permuted(table):
    """The responses and their covariates move together, and the genotypes stay."""
    data = geuvadis(table, GENES)
    order = np.random.default_rng(0).permutation(len(data.X))
    Y, covariates = (own.iloc[order].set_axis(data.X.index) for own in (data.Y, data.covariates))
    summary = cis_tests(data._replace(covariates=covariates), Y).summary()
    return {
        "permuted": table,
        "genes at FDR 0.05": int(np.sum(summary["p_fdr"] <= 0.05)),
        "with a finding": f"{np.mean(summary['num_findings'] > 0):.3f}",
    }


def permuted(journal):
    tables = sized(("normal", "expression"), ("normal",))
    rows = [journal.get(f"permuted {own}", with_samples_permuted, own) for own in tables]
    show(rows, at_most={"genes at FDR 0.05": 1, "with a finding": 0.07})


def loci(count):
    """Genotypes of some genes' windows, at unit length, and a generator for each."""
    data = geuvadis()
    for gene in np.linspace(10, len(data.ranges) - 1, count).astype(int):
        X = data.X.iloc[:, slice(*data.ranges[gene])].to_numpy(float)
        X = X - X.mean(0)
        yield X / np.linalg.norm(X, axis=0), np.random.default_rng([gene, 31])


def respond(X, causes, rng):
    """Each cause has a squared z-score between 25 and 200."""
    sizes = rng.choice([-1, 1], len(causes)) * np.sqrt(25 * 8 ** rng.random(len(causes)))
    return X[:, causes] @ sizes + rng.standard_normal(len(X))


def simulated_runs():
    holds, posteriors = [], []
    for X, rng in loci(sized(20, 1)):
        causes = [rng.choice(X.shape[1], 1 + k % 3) for k in range(sized(30, 3))]
        Y = np.column_stack([respond(X, own, rng) for own in causes])
        results = ea.group_tests(X, Y, range(X.shape[1]), progress=False)
        for own, result in zip(causes, results.values(), strict=True):
            holds += [bool(set(members) & set(own)) for members in result.findings()["members"]]
            table = result.posteriors()
            chances = 1 - (1 - table["posterior"]).groupby(table["column"]).prod()
            posteriors += [(chance, k in own) for k, chance in chances[chances > 0.01].items()]
    return holds, posteriors


def simulated(journal):
    holds, posteriors = journal.get("simulated", simulated_runs)
    row = {"findings": f"{len(holds):,}", "that hold a cause": f"{np.mean(holds):.1%}"}
    show([row], at_least={"that hold a cause": 93})
    table = pd.DataFrame(posteriors, columns=["posterior", "is_cause"])
    bins = table.groupby(pd.cut(table["posterior"], np.linspace(0, 1, 6)), observed=True)
    show(
        [
            {
                "posterior": f"{max(edges.left, 0.01):g} to {edges.right:g}",
                "SNPs": len(own),
                "mean": f"{own['posterior'].mean():.3f}",
                "causes": f"{own['is_cause'].mean():.3f} ± {own['is_cause'].sem():.3f}",
            }
            for edges, own in bins
        ]
    )


def is_shared(first, second):
    """By coloc's formula: whether any pair of signals likelier has one cause than two."""
    one, other, both = np.log(COLOC_PRIORS)

    def favours_one(a, b):
        together = special.logsumexp(a + b)
        apart = special.logsumexp(a) + special.logsumexp(b)
        apart += np.log1p(-min(np.exp(together - apart), 1 - 1e-12))
        return both + together > one + other + apart

    return any(favours_one(a, b) for a in first for b in second)


def our_factors(result):
    table = result.posteriors().dropna(subset="finding")
    return [
        np.log(10) * own.to_numpy() for _, own in table.groupby("finding")["log10_bayes_factor"]
    ]


def coloc_runs():
    """Each trait has one cause. A distinct one is linked to the first, with r^2 from 0.2 to 0.8."""
    rows = []
    for X, rng in loci(sized(10, 1)):
        X = X[:, :1000]
        pairs = []
        while len(pairs) < sized(20, 2):
            first = rng.integers(X.shape[1])
            linked = np.flatnonzero(np.abs((X[:, first] @ X) ** 2 - 0.5) < 0.3)
            if len(linked):
                pairs.append((first, rng.choice(linked) if len(pairs) % 2 else first))
        Y = np.column_stack([respond(X, [cause], rng) for pair in pairs for cause in pair])
        ours = list(map(our_factors, ea.group_tests(X, Y, range(1000), progress=False).values()))
        theirs = [fit["log_factors"] for fit in susie.credible_sets(X, Y, with_factors=True)]
        for k, (first, second) in enumerate(pairs):
            verdicts = [is_shared(*own[2 * k : 2 * k + 2]) for own in (ours, theirs)]
            rows.append([bool(first == second), *map(bool, verdicts)])
    return rows


def coloc(journal):
    if susie.installed():
        table = pd.DataFrame(journal.get("coloc", coloc_runs), columns=["same", "ours", "susieR"])
        shares = table.groupby("same").mean().round(2).reset_index()
        print(f"\nHow often {len(table)} pairs of traits are said to share a cause:")
        show(shares.to_dict("records"))


def on_arabidopsis(_):
    X, Y, chromosomes = arabidopsis()
    p = np.array([permutation_p(X.to_numpy(), Y[name].to_numpy(), 2000, 0) for name in Y])
    rng = np.random.default_rng(0)
    shuffled = np.hstack([rng.permutation(Y.to_numpy()) for _ in range(sized(20, 1))])
    rows = []
    for name, test in {"flat": ea.group_tests, "tree": ea.hierarchical_tests}.items():
        results = test(X, Y, list(X), progress=False)
        found = results.summary()["num_findings"] > 0
        strongest = results.findings().groupby("response")["members"].first()
        by_chance = test(X, shuffled, list(X), progress=False).summary()["num_findings"] > 0
        rows.append(
            {
                "test": name,
                "traits with a finding": found.sum(),
                "strongest on one chromosome": sum(
                    chromosomes[k].nunique() == 1 for k in strongest
                ),
                f"permutation p <= {SURE}": np.sum(p <= SURE),
                "of those, with no finding": np.sum((p <= SURE) & ~found),
                "permuted, with a finding": f"{by_chance.mean():.3f}",
            }
        )
    most = NONE_LOST | {"permuted, with a finding": 0.07}
    show(rows, most, at_least={"traits with a finding": 22})


if __name__ == "__main__":
    parts = {own.__name__: own for own in (study, permuted, raw, simulated, coloc)}
    parts["arabidopsis"] = on_arabidopsis
    for part in sys.argv[1:] or parts:
        parts[part](Journal("expression"))
