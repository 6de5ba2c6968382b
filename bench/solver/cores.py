"""Draws a second on two cores over one, beside the most that the machine allows.

python -m bench solver cores [WORKLOAD ...]

A shared machine drifts by more than the effect, so compiled processes take turns.
"""

import os
import subprocess
import sys
from contextlib import ExitStack

import numpy as np

from bench.shared.common import seconds_to_draw, show, sized, with_the_studies
from bench.shared.workloads import workload

ROUNDS = sized(25, 1)
# Of a turn. A call's first batch runs alone, which a much shorter turn would magnify.
SECONDS = sized(4, 0.01)


def serve(name):
    """For each line read, draw for one turn and print the rate."""
    import eaugjax as ea

    X, groups, beta, sigma, lam = workload(name)
    model, law = ea.BlockLasso(X, groups, lam, weights=1.0), ea.Gaussian(beta, sigma)
    batch, rate = model.problem.plan.batch, 0
    for _ in sys.stdin:
        count = batch * max(round(SECONDS * rate / batch), 4)
        rate = count / seconds_to_draw(model, law, count)
        print(rate, flush=True)


def start(name, cores):
    return subprocess.Popen(
        [sys.executable, __file__, "--serve", name],
        env=with_the_studies(),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )


def turn(*processes):
    for process in processes:
        print(file=process.stdin, flush=True)
    return sum(float(process.stdout.readline()) for process in processes)


def compare(name):
    a, b = sorted(os.sched_getaffinity(0))[:2]
    with ExitStack() as stack:
        first, second, both = (stack.enter_context(start(name, c)) for c in ([a], [b], [a, b]))
        rounds = [(turn(first), turn(both), turn(first, second)) for _ in range(3 + ROUNDS)]
    one, two, apart = np.array(rounds[3:]).T  # three rounds compile and find the length of a turn

    def gain(rates):
        return "{:.2f} ({:.2f} to {:.2f})".format(*np.percentile(rates / one, [50, 25, 75]))

    return {"workload": name, "two cores": gain(two), "two separate processes": gain(apart)}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        serve(sys.argv[2])
    else:
        show([compare(name) for name in sys.argv[1:] or ("small", "medium", "wide")])
