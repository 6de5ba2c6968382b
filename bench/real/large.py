"""Whole genomes, thousands of responses and cis runs, each as a whole command on one core.

python -m bench real large [--against 5c307a7] [--genes 2000] [genomes] [growth] [cis] [plan]
"""

import argparse
import functools
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed, to_bed

from bench.real.whole_job import genome
from bench.shared import susie
from bench.shared.commits import checked_out, launch
from bench.shared.common import OUT, ROOT, Journal, show, sized, timed
from bench.shared.people import chromosome

CIS_PEOPLE = 500
CIS_SNPS = (200, 2000)
SUSIE_GENES = 200  # every so many of them are timed, and the total follows
# Runs the command, and prints the seconds that it spent in each stage.
STAGES = """
import collections, json, sys, time
began = time.perf_counter()
from eaugjax.cli import commands, main
from eaugjax.inference.calls.study import Study
from eaugjax.inference.default.marginal import Spans
from eaugjax.inference.default.searcher import Searcher
from eaugjax.inference.hierarchy import hierarchical
spent = collections.Counter(imports=time.perf_counter() - began)
def clock(owner, name, stage):
    inner = getattr(owner, name)
    def timed(*arguments, **options):
        began = time.perf_counter()
        result = inner(*arguments, **options)
        spent[stage] += time.perf_counter() - began
        return result
    setattr(owner, name, timed)
clock(commands, "load", "reading")
clock(hierarchical, "build_tree", "tree")
clock(Study, "__init__", "preparing")
clock(Study, "default_test", "preparing")
clock(Searcher, "_call", "search")
clock(Spans, "__init__", "marginal tests")
main(sys.argv[1:])
print(json.dumps(spent))
"""
# Runs it with an accelerator's plan on this CPU, and prints what the largest batch needs.
PLAN = """
import json, sys, jax
from eaugjax._base.precision import precision
from eaugjax.cli import main
from eaugjax.inference.default import searcher
searcher.is_accelerator = lambda device: True
searcher.memory_of = lambda device: 15e9
seen = {}
run = searcher.Searcher._search
def needs(program, design, job, lanes):
    batch = jax.tree.map(lambda x: x[None].repeat(lanes, 0) if lanes > 1 else x, job)
    with precision("float64"):
        plan = program.lower(design, *batch).compile().memory_analysis()
    size = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    return f"{size / 1e9:.1f} GB for {lanes} response(s)"
def planned(self, room, jobs):
    if jobs:
        axes = self.space.candidates.axes
        lanes = self.lanes(searcher.Room(1, axes), 10_000)
        glances = jax.vmap(searcher.glance, (None, 0)) if lanes > 1 else searcher.glance
        seen["glance"] = needs(jax.jit(glances), self.design, jobs[0][:1], lanes)
        lanes = self.lanes(room, 10_000)
        program = searcher.program(min(room.rows, room.slots * axes), lanes)
        seen[f"{room.slots} slots"] = needs(program, self.design, jobs[0], lanes)
    return run(self, room, jobs)
searcher.Searcher._search = planned
main(sys.argv[1:])
print(json.dumps(seen))
"""


def run(words, source=ROOT, program=("-m", "eaugjax")):
    """The lines printed, the seconds and the peak MB."""
    output, seconds, peak = launch(source, *program, "test", *words, "--quiet")
    return output.decode().splitlines(), seconds, peak


def effects_found(table, snps):
    """Of the ten in ``genome``, those in a cluster of at most five windows; and false clusters."""
    found = table[table["smallest"]]
    windows = (1000 * np.arange(snps // 20, snps, snps // 10) + 1) // 20_000 + 1
    ends = found["group"].str.extractall(r"_w(\d+)")[0].astype(int).groupby(level=0)
    holds = (ends.min().to_numpy()[:, None] <= windows) & (
        windows <= ends.max().to_numpy()[:, None]
    )
    return int(holds[found["groups"] <= 5].any(0).sum()), int(np.sum(~holds.any(1)))


def on_genome(people, snps, source=ROOT, program=("-m", "eaugjax")):
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "table.csv"
        lines, seconds, peak = run([*genome(people, snps), "--out", table], source, program)
        return lines[-1], seconds, peak, effects_found(pd.read_csv(table), snps)


def plink_seconds(people, snps):
    if shutil.which("plink2") is None:
        return ""
    bed, _, phenotypes = genome(people, snps)[:3]
    with tempfile.TemporaryDirectory() as folder:
        table = pd.read_csv(phenotypes)
        table.to_csv(Path(folder) / "y.txt", sep="\t", index=False)
        words = ["plink2", "--bfile", bed.with_suffix(""), "--pheno", "y.txt", "--threads", "1"]
        words += ["--glm", "allow-no-covars"]
        return f"{timed(subprocess.run, words, cwd=folder, check=True, capture_output=True)[0]:.1f}"


def beside_the_release(people, snps, commit):
    stages, seconds, peak, found = on_genome(people, snps, program=("-c", STAGES))
    with tempfile.TemporaryDirectory() as folder:
        _, then, then_peak, then_found = on_genome(people, snps, checked_out(commit, folder))
    stages = json.loads(stages)
    stages["the rest"] = seconds - sum(stages.values())
    return {
        "genome": f"{people:,} x {snps:,}",
        "seconds": f"{seconds:.1f}",
        "peak MB": f"{peak:,.0f}",
        "placed, false": found,
        **{stage: f"{spent:.1f}" for stage, spent in stages.items()},
        "plink2's scan": plink_seconds(people, snps),
        "times as fast as then": f"{then / seconds:.1f}",
        "memory over then": f"{peak / then_peak:.2f}",
        "placed, false then": then_found,
    }


def of_size(people, snps):
    _, seconds, peak, found = on_genome(people, snps)
    return f"{people:,} x {snps:,}, tree, placed and false {found}", seconds, peak


def of_single_snps(snps):
    words = genome(500, snps)
    at = words.index("--window")
    _, seconds, peak = run(words[:at] + words[at + 2 :])
    return f"500 x {snps:,}, tree of single SNPs", seconds, peak


def of_responses(count):
    """On 500 x 1,000, flat. One in ten has an effect."""
    bed = genome(500, 1000)[0]
    path = OUT / f"responses-{count}.txt"
    if not path.exists():
        rng = np.random.default_rng(count)
        with open_bed(bed) as file:
            X, ids = file.read(), file.iid
        Y = rng.standard_normal((len(X), count))
        causes = X[:, rng.integers(X.shape[1], size=count)][:, ::10]
        Y[:, ::10] += 0.4 * causes / causes.std(0)
        table = pd.DataFrame(Y, ids).add_prefix("y").rename_axis("IID")
        table.to_csv(path, float_format="%.4f")
    words = [bed, "--phenotypes", path, "--responses", "all", "--window", "20kb"]
    return f"{count:,} responses on 500 x 1,000, flat", *run([*words, "--out", "all.csv"])[1:]


@functools.cache
def cis_data(genes):
    """Genes of many lengths on a simulated chromosome. Three in ten have an effect with z = 7."""
    X, positions = chromosome(CIS_PEOPLE, 20_000_000, seed=2)
    rng = np.random.default_rng(0)
    sizes = rng.integers(*CIS_SNPS, genes, endpoint=True)
    firsts = rng.integers(0, X.shape[1] - sizes)
    Y = rng.standard_normal((genes, CIS_PEOPLE))
    for gene in np.flatnonzero(np.arange(genes) % 10 < 3):
        cause = X[:, firsts[gene] + rng.integers(sizes[gene])]
        Y[gene] += 7 * cause / cause.std() / CIS_PEOPLE**0.5
    Y = Y.round(4)
    ids = [f"p{k}" for k in range(CIS_PEOPLE)]
    stem = OUT / f"cis-{genes}"
    facts = {"iid": ids, "chromosome": ["1"] * X.shape[1], "bp_position": positions}
    to_bed(stem.with_suffix(".bed"), X, facts)
    places = {"#chr": 1, "start": positions[firsts] - 1, "end": positions[firsts + sizes - 1]}
    head = pd.DataFrame(places).assign(id=[f"gene{k}" for k in range(genes)])
    pd.concat([head, pd.DataFrame(Y, columns=ids)], axis=1).to_csv(
        stem.with_suffix(".txt"), sep="\t", index=False
    )
    regions = [slice(first, first + size) for first, size in zip(firsts, sizes, strict=True)]
    words = [stem.with_suffix(".bed"), "--phenotypes", stem.with_suffix(".txt"), "--cis", "0"]
    return X, Y, regions, [*words, "--window", "20kb", "--tree"]


def cis(genes):
    X, Y, regions, words = cis_data(genes)
    with tempfile.TemporaryDirectory() as folder:
        whole, alone = Path(folder) / "all.csv", Path(folder) / "alone.csv"
        _, seconds, peak = run([*words, "--out", whole])
        table = pd.read_csv(whole).set_index("response")
        gap = 0.0
        for gene in ("gene0", f"gene{genes // 2 + 1}", f"gene{genes - 1}"):
            run([*words, "--response", gene, "--out", alone])
            own = pd.read_csv(alone)["log10_p"].to_numpy()
            gap = max(gap, np.abs(own - table.loc[[gene], "log10_p"].to_numpy()).max())
    row = {"genes": f"{genes:,}", "seconds": f"{seconds:.0f}", "peak MB": f"{peak:,.0f}"}
    row["largest gap in log10 p to a gene alone"] = f"{gap:.0e}"
    if susie.installed():
        timed_genes = range(min(SUSIE_GENES, genes))
        each = [susie.credible_sets(X[:, regions[k]], Y[k, :, None])[0] for k in timed_genes]
        total = genes * np.mean([found["seconds"] for found in each])
        row |= {"susieR (s)": f"{total:.0f}", "times as fast": f"{total / seconds:.1f}"}
    return row


def plan(people, snps):
    seen = json.loads(on_genome(people, snps, program=("-c", PLAN))[0])
    return {"genome": f"{people:,} x {snps:,}", **seen}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--against", default="5c307a7")
    parser.add_argument("--genes", type=int, default=2000)
    parser.add_argument("parts", nargs="*", default=["genomes", "growth", "single", "cis", "plan"])
    arguments = parser.parse_args()
    journal = Journal("large")
    largest = sized((10_000, 200_000), (100, 400))
    if "genomes" in arguments.parts:
        shapes = sized([(5000, 20_000), (20_000, 1874)], [(100, 400)])
        show(
            [journal.get(f"beside {s}", beside_the_release, *s, arguments.against) for s in shapes]
        )
    if "growth" in arguments.parts:
        shapes = [*sized([(1000, 20_000), (10_000, 20_000)], []), largest]
        jobs = [journal.get(f"size {shape}", of_size, *shape) for shape in shapes]
        jobs += [journal.get(f"responses {k}", of_responses, k) for k in sized([1000, 10_000], [3])]
        show([{"job": job, "seconds": f"{s:.0f}", "peak MB": f"{mb:,.0f}"} for job, s, mb in jobs])
    if "single" in arguments.parts:
        job, seconds, peak = journal.get("single", of_single_snps, sized(100_000, 400))
        row = {"job": job, "seconds": f"{seconds:.0f}", "peak MB": f"{peak:,.0f}"}
        show([row], at_most={"peak MB": 3000})
    if "cis" in arguments.parts:
        few, many = (
            journal.get(f"cis {k}", cis, k) for k in (arguments.genes // 10, arguments.genes)
        )
        growth = float(many["seconds"]) / float(few["seconds"])
        show([few, many | {"times as long": f"{growth:.1f}"}], at_most={"times as long": 11})
    if "plan" in arguments.parts:
        show([journal.get("plan", plan, *largest)])


if __name__ == "__main__":
    main()
