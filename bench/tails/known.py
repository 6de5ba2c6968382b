"""The error of the default tail method, beside the paper's Algorithm 2 and the plain bootstrap.

    python -m bench tails known [--seeds 20] [CASE ...]

Both baselines get the default method's mean number of solves. Algorithm 2 is the paper's IS(0, 5),
as the median of three runs.
"""

import argparse
import math
import warnings

import numpy as np

import eaugjax as ea
from bench.shared.common import Journal, show
from bench.tails.cases import cases


def estimate(case, seed, proposal=None, num_draws=None):
    options = {"proposal": proposal, "num_draws": num_draws or case.budget, "progress": False}
    found = ea.tail_probability(
        case.model, ea.Gaussian(), case.statistic, case.threshold, seed=seed, **options
    )
    return found.log10_p, found.relative_error, found.reliable, found.num_solves, found.method


def judge(runs, log10_p, log10_error):
    """Ratios to the truth, whether two errors cover it, and whether a reliable one is far off."""
    logs, errors, reliable = np.array([run[:3] for run in runs], float).T
    ratios = 10 ** (logs - log10_p)
    misses = np.abs(ratios - 1) / np.hypot(errors * ratios, log10_error * math.log(10))
    return ratios, misses <= 2, (reliable > 0) & ((misses > 4) | (np.abs(np.log2(ratios)) > 1))


def baseline(runs, log10_p):
    log10_ratio, error = sorted(run[:2] for run in runs)[len(runs) // 2]
    return "no hit" if error == math.inf else f"{10 ** (log10_ratio - log10_p):.2g}"


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("names", nargs="*")
    arguments, journal, rows, verdicts = parser.parse_args(), Journal("tails"), [], []
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    for name, case in cases().items():
        if arguments.names and not any(part in name for part in arguments.names):
            continue
        runs = [journal.get(f"{name} {s}", estimate, case, s) for s in range(arguments.seeds)]
        ratios, *verdict = judge(runs, case.log10_p, case.log10_error)
        verdicts.append(verdict)
        solves, wide = [run[3] for run in runs], ea.Gaussian(sigma=5**0.5)
        cost = int(np.mean(solves))
        paper = [journal.get(f"{name} IS {s}", estimate, case, s, wide, cost) for s in range(3)]
        plain = journal.get(f"{name} plain", estimate, case, 0, ea.Gaussian(), cost)
        rows.append(
            {
                "case": name,
                "log10 p": f"{case.log10_p:.1f}",
                "method": ", ".join(sorted({run[4] for run in runs})),
                "RMS error": f"{np.sqrt(np.mean((ratios - 1) ** 2)):.1%}",
                "mean solves": f"{cost:,}",
                "most solves": f"{max(solves):,}",
                "reliable": sum(run[2] for run in runs),
                "covered": verdict[0].sum(),
                "Algorithm 2 / truth": baseline(paper, case.log10_p),
                "bootstrap / truth": baseline([plain], case.log10_p),
            }
        )
    show(rows)
    covered, far_off = np.concatenate(verdicts, axis=1)
    row = {
        "runs": len(covered),
        "within two errors": f"{covered.mean():.1%}",
        "reliable, and off by four errors or a factor of 2": f"{far_off.mean():.1%}",
    }
    show([row], at_most={list(row)[-1]: 1}, at_least={"within two errors": 93})


if __name__ == "__main__":
    main()
