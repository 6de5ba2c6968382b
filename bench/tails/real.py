"""Refined p-values on a correlated real design with p > n, where no exact answer is known.

    python -m bench tails real [SEEDS_NEAR_1E-4] [SEEDS_NEAR_1E-15]

The design is 71 x 100, from the riboflavin data. The event is that of the Wald test, with
sigma estimated again in every draw. Near 1e-4 the check is a long bootstrap. Near 1e-15 it is
a long run of annealing from the law itself, which is told nothing of the scores.
"""

import math
import sys

import numpy as np

import eaugjax as ea
from bench.shared.common import Journal, show, sized
from bench.shared.designs import design, simulate
from bench.tails.known import judge
from eaugjax._base.precision import cast
from eaugjax._base.streams import key_data
from eaugjax.inference.data.settings import Settings
from eaugjax.inference.debiased.bootstrap import estimate, null_draws
from eaugjax.inference.debiased.scores import prepare
from eaugjax.runtime.checkpoint import Checkpoint
from eaugjax.runtime.driver import Slot
from eaugjax.runtime.progress import progress_bar
from eaugjax.runtime.runner import Runner
from eaugjax.sampling.tail.batch import Tail, estimate_all
from eaugjax.sampling.tail.pure import at_levels, event_of
from eaugjax.sampling.tail.state import Goal, Shape

X, GROUPS = (part[..., :100] for part in design("riboflavin"))
NOISE, GROUP = simulate(X, 0, active=0)[0], 10
STRENGTHS = {"near 1e-4": 0.78, "near 1e-15": 2.9}


def question(strength):
    signal = X[:, GROUPS == GROUP] @ [1.0, -1, 1, -1, 1]
    return NOISE + strength * signal / signal.std(), {GROUP: np.flatnonzero(GROUPS == GROUP)}


def test(strength, **options):
    y, sets = question(strength)
    options |= {"statistic": "wald", "errors": "gaussian", "max_solves": sized(None, 3000)}
    return ea.group_test(X, y, GROUPS, sets=sets, progress=False, **options)


def numbers(strength, options):
    result = test(strength, **options)
    row = result.to_frame().iloc[0]
    return row["log10_p"], row["relative_error"], not row["note"], result.num_solves


def anneal(strength):
    y, sets = question(strength)
    scores = prepare(X, GROUPS, None, "ridge", None).for_sets(sets)
    settings = Settings(statistic="wald", errors="gaussian")
    estimates = estimate(scores, y, settings)
    with Runner(estimates.fit.model, progress=False) as runner:
        null = null_draws(runner, estimates, settings)
    event = event_of(estimates.fit.model, null.law, reads_y=False)._replace(
        statistic=null.pivots.only(0)
    )
    goal = Goal(key_data(0), np.int32(sized(2_000_000, 2000)), np.float32(0.04))
    tail = Tail(at_levels(cast(event, np.float32), null.observed[:1]), goal)
    with progress_bar(False, " solves") as bar:
        (found,) = estimate_all([tail], [Slot(Checkpoint(), "")], Shape(anneals=True), bar)
    return found.log_p[0] / math.log(10), found.relative_error[0], True, found.num_solves


def main(near=20, far=20):
    journal, rows = Journal("real_tails"), []
    checks = ("bootstrap", near), ("annealing", far)
    for (name, strength), (check, seeds) in zip(STRENGTHS.items(), checks, strict=True):
        runs = [
            journal.get(f"{name} {s}", numbers, strength, {"seed": s}) for s in range(int(seeds))
        ]
        long = {"refine": False, "num_draws": sized(1_000_000, 1000), "seed": 1000}
        how = (numbers, strength, long) if check == "bootstrap" else (anneal, strength)
        log10_p, error, _, solves = journal.get(f"{name} check", *how)
        ratios, covered, far_off = judge(runs, log10_p, error / math.log(10))
        rows.append(
            {
                "check": f"{check}, {solves:,} solves",
                "its p": f"{10**log10_p:.2e} ± {error:.0%}",
                "refined / check": f"{ratios.mean():.2f}",
                "spread between seeds": f"{ratios.std(ddof=1) / ratios.mean():.1%}"
                if runs[1:]
                else "",
                "mean reported error": f"{np.mean([run[1] for run in runs]):.1%}",
                "mean solves": f"{np.mean([run[3] for run in runs]):,.0f}",
                "covered": f"{covered.sum()} of {len(runs)}",
                "far off": far_off.sum(),
            }
        )
    show(rows, at_most={"far off": 0})


if __name__ == "__main__":
    main(*sys.argv[1:])
