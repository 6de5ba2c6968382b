"""The time of tail probabilities, beside an earlier commit in the same run.

    python -m bench tails speed [--against 4845df8] [known] [unions] [first] [null] [wald]

Each job runs in a new process on one core, and uses public names alone, so that any commit can run
it. All times but those of "first" are warm.
"""

import argparse
import json
import math
import tempfile

import numpy as np

import eaugjax as ea
from bench.shared import compiled_time
from bench.shared.commits import checked_out, launch
from bench.shared.common import ROOT, Journal, show, sized, timed
from bench.tails import cases as tail_cases
from bench.tails import unions

QUIET = {"progress": False}
SIZES = sized([(30, 100), (200, 2000)], [(30, 100)])
FIRST_CALLS = sized(
    ["chi-squared 36", "F 1e-8", "no gradient", "union", "orthogonal 1", "independent"], ["F 1e-8"]
)
LEAST_GAINS = {"known": 2 / 3, "unions": 2 / 3, "first": 2, "null": 3, "wald": 4}
CHILD = """
import json
from bench.shared import compiled_time
{clock}
from bench.tails import speed as tail_speed
print(json.dumps(tail_speed.{call}))
"""


def seconds_for(case, seed):
    event = case.model, ea.Gaussian(), case.statistic, case.threshold
    return timed(ea.tail_probability, *event, num_draws=case.budget, seed=seed, **QUIET)[0]


def warm_seconds(case):
    """The median of three seeds, after a call that compiles."""
    seconds_for(case, 0)
    return np.median([seconds_for(case, seed) for seed in (1, 2, 3)])


def time_known():
    return [warm_seconds(case) for case in list(tail_cases.cases().values())[: sized(None, 1)]]


def time_unions():
    events = (unions.event(number) for number in range(100, sized(140, 101)))
    return [warm_seconds(tail_cases.Case(model, event, 1.0, 0.0)) for model, event, _ in events]


def time_first(name):
    return seconds_for(tail_cases.cases()[name], 0)


def responses(n, p, count):
    """Groups of ten. In every tenth response, one group has a signal 7 to 13 sigmas long."""
    rng = np.random.default_rng(1)
    X = rng.standard_normal((n, p))
    groups = np.arange(p) // 10
    Y = rng.standard_normal((n, count))
    for k in range(0, count, 10):
        signal = X[:, groups == rng.integers(p // 10)] @ rng.standard_normal(10)
        Y[:, k] += rng.uniform(7, 13) * signal / np.linalg.norm(signal)
    return X, Y, groups


def watched(job):
    """A job returns the relative errors of its p-values."""
    before = compiled_time.seconds()
    seconds, errors = timed(job)
    share = (compiled_time.seconds() - before) / seconds
    return {"seconds": seconds, "share": share, "missed": int(np.sum(np.array(errors) > 0.1001))}


def time_null(n, p):
    X, Y, groups = responses(n, p, sized(1000, 3))
    lam = 0.8 * (10**0.5 + math.log(p / 10) ** 0.5 / 2) / n**0.5
    model = ea.BlockLasso(X, groups, lam, weights=1.0)

    def job():
        tails = ea.complete_null_test(model, Y.T, sigma=1.0, **QUIET)
        return [tail.relative_error for tail in tails]

    job()
    return watched(job)


def time_wald(n, p):
    X, Y, groups = responses(n, p, sized(100, 2))

    def job(Y):
        results = ea.group_tests(X, Y, groups, statistic="wald", **QUIET)
        return [result.to_frame()["relative_error"] for result in results.values()]

    job(Y if n < 100 else Y[:, :11])  # only to compile
    return watched(lambda: job(Y))


class Pair:
    """Runs one of the functions above under the earlier commit, and under this tree."""

    def __init__(self, commit, folder):
        self.sources = {commit: checked_out(commit, folder), "now": ROOT}
        self.journal = Journal("tail_speed")

    def run(self, function, *arguments):
        call = f"{function.__name__}(*{arguments!r})"
        clock = "compiled_time.install()" if function in (time_null, time_wald) else ""

        def under(source):
            program = CHILD.format(clock=clock, call=call)
            return json.loads(launch(source, "-W", "ignore", "-c", program)[0].splitlines()[-1])

        return [
            self.journal.get(f"{name} {call}", under, source)
            for name, source in self.sources.items()
        ]


def geometric_mean(values):
    return np.exp(np.mean(np.log(values)))


def row_of(job, then, now):
    then, now = geometric_mean(then), geometric_mean(now)
    return {
        "job": job,
        "seconds then": f"{then:.3g}",
        "seconds now": f"{now:.3g}",
        "times as fast": f"{then / now:.1f}",
    }


def rows_of(part, pair):
    if part == "known":
        return [row_of("a known tail", *pair.run(time_known))]
    if part == "unions":
        return [row_of("a union", *pair.run(time_unions))]
    if part == "first":
        return [row_of(f"first call, {name}", *pair.run(time_first, name)) for name in FIRST_CALLS]
    rows = []
    for n, p in SIZES:
        then, now = pair.run({"null": time_null, "wald": time_wald}[part], n, p)
        row = row_of(f"{part}, {n} x {p:,}", then["seconds"], now["seconds"])
        row["in compiled code"] = f"{now['share']:.0%}"
        row["errors above 10%: then, now"] = f"{then['missed']}, {now['missed']}"
        rows.append(row)
    return rows


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--against", default="4845df8")
    parser.add_argument("parts", nargs="*", default=["known", "unions", "first", "null", "wald"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        pair = Pair(arguments.against, folder)
        for part in arguments.parts:
            limits = {"times as fast": LEAST_GAINS[part], "in compiled code": 90}
            show(rows_of(part, pair), at_least=limits)


if __name__ == "__main__":
    main()
