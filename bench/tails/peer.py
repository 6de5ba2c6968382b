"""The time to an error of 10%, beside OpenTURNS' subset sampling around jaxopt's solver.

    taskset -c 0 python -m bench tails peer

On designs of this size jaxopt is the fastest peer solver. The peer's time is that of one run,
scaled to 10% by its own estimate of its error. That estimate ignores the dependence between its
levels, and so favours it. Compiling is outside both clocks.
"""

import warnings

import jax
import numpy as np
import openturns as ot

import eaugjax as ea
from bench.shared.common import Journal, show, timed
from bench.shared.workloads import kkt_residual
from bench.solver import peer
from bench.tails.cases import cases
from bench.tails.speed import warm_seconds

CASES = "orthogonal 0.5", "independent", "correlated", "chi-squared 36", "two regions", "union"
DRAWS_A_LEVEL = 5000


def statistic_of_responses(case):
    """By jaxopt, at the loosest tolerance that gets 95% of plain draws to our KKT residual."""
    X, groups = np.asarray(case.model.X), np.asarray(case.model.partition.codes)
    penalty = np.asarray(case.model.lam * case.model.weights)
    solve, tolerances, _ = peer.jaxopt(X, groups, penalty)
    start = np.zeros(X.shape[1])
    plain = np.random.default_rng(0).standard_normal((256, len(X)))

    def is_accurate(tol):
        residuals = kkt_residual(X, groups, penalty, plain, solve(plain, float(tol), start))
        return np.quantile(residuals, 0.95) <= 1e-4

    tol = float(next(filter(is_accurate, tolerances), tolerances[-1]))

    @jax.jit
    def measured(Y):
        B = solve(Y, tol, start)
        S = (Y - B @ X.T) @ X / (len(X) * penalty[groups])
        return jax.vmap(lambda b, s: case.statistic(ea.Fit(b, s, None, None, None)))(B, S)

    def of_responses(sample):
        Y = np.asarray(sample, np.float32)
        padded = np.pad(Y, [(0, -len(Y) % peer.JAXOPT_BATCH), (0, 0)])
        batches = np.split(padded, len(padded) // peer.JAXOPT_BATCH)
        return np.concatenate(list(map(measured, batches)))[: len(Y), None].astype(float)

    of_responses(plain)  # compiles
    return of_responses


def by_subset_sampling(case):
    n = len(case.model.X)
    function = ot.PythonFunction(n, 1, func_sample=statistic_of_responses(case))
    statistic = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(n)))
    sampler = ot.SubsetSampling(ot.ThresholdEvent(statistic, ot.Greater(), case.threshold))
    sampler.setBlockSize(DRAWS_A_LEVEL)
    sampler.setMaximumOuterSampling(1)
    ot.RandomGenerator.SetSeed(0)
    seconds = timed(sampler.run)[0]
    result = sampler.getResult()
    return seconds, result.getProbabilityEstimate(), result.getCoefficientOfVariation()


def compare(name):
    case = cases()[name]
    seconds, p, error = by_subset_sampling(case)
    theirs, ours = seconds * (error / 0.1) ** 2, warm_seconds(case)
    row = {"case": name, "ours": f"{ours:.2f}", "peer / truth": "no estimate"}
    if p > 0:
        row["peer / truth"] = f"{p / 10**case.log10_p:.2g}"
        row["its error"] = f"{error:.0%}"
        row["its seconds to 10%"] = f"{theirs:.1f}"
        row["times as fast"] = f"{theirs / ours:.0f}"
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    journal = Journal("tail_peer")
    show([journal.get(name, compare, name) for name in CASES], at_least={"times as fast": 1})
