"""What many tails, a second statistic and sensitivities cost, and whether they are right.

python -m bench tails many [--seeds 10] [curves] [groups] [second] [sensitivity]
"""

import argparse
import json
import math
import sys
import warnings

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import eaugjax as ea
from bench.shared.common import Journal, child, show, sized, timed
from bench.shared.workloads import equicorrelated
from bench.tails.cases import cases, chi2_threshold

LAW = ea.Gaussian()
POINTS = sized(20, 4)
_ENTRY_UNIT = 10  # in which one entry of X is moved
QUIET = {"progress": False}


def log10_sum_tail(threshold, step=2e-3):
    """Of ten independent ``(chi_10 / 10 - 0.45)+``, by convolving their tilted law on a grid."""
    grid = np.arange(0, 6, step)
    edges = stats.chi.sf(10 * (grid + step / 2 + 0.45), 10)
    tilt = 45 + 10 * threshold
    one = -np.diff(edges, prepend=1.0) * np.exp(tilt * grid)
    total = one
    for _ in range(9):
        total = np.convolve(total, one)[: len(grid)]
    shares = np.clip((grid - threshold) / step + 0.5, 0, 1)
    return math.log10(np.sum(shares * total * np.exp(-tilt * grid)))


def f_threshold(log10_p):
    return optimize.brentq(lambda x: stats.f.logsf(x, 5, 80) / math.log(10) - log10_p, 0.1, 500)


def first_projection(fit):
    """A standard normal number, on the orthogonal design."""
    return 10 * (fit.beta[0] + 0.45 * fit.subgradient[0])


def curves():
    """By name: a case, its thresholds, and their logs of p."""
    known = cases()
    near, far = np.linspace(-1, -20, POINTS), np.linspace(-3, -52, POINTS)
    sums = np.linspace(0.05, 1, POINTS)
    norms = stats.chi.isf(10**near / 10, 10) / 10 - 0.45
    unions = np.log10(-np.expm1(10 * np.log1p(-(10**near) / 10)))
    half_space = known["union"]._replace(statistic=first_projection)
    return {
        "chi-squared to 1e-20": (known["chi-squared 36"], list(map(chi2_threshold, near)), near),
        "chi-squared to 1e-52": (known["chi-squared 36"], list(map(chi2_threshold, far)), far),
        "F to 1e-20": (known["F 1e-20"], list(map(f_threshold, near)), near),
        "half-space to 1e-20": (half_space, stats.norm.isf(10**near), near),
        "largest of ten norms to 1e-20": (known["union"], norms, unions),
        "sum of norms to 1e-19": (known["orthogonal 1"], sums, list(map(log10_sum_tail, sums))),
    }


def curve(case, thresholds, seed):
    event = case.model, LAW, case.statistic
    tails = ea.tail_probabilities(*event, thresholds, seed=seed, **QUIET)
    alone = ea.tail_probability(*event, thresholds[-1], seed=seed, **QUIET)
    # Those that share draws count the same solves, and show the same weights.
    runs = {(tail.num_solves, tail.log_weights[tail.log_weights != 0].tobytes()) for tail in tails}
    solves = sum(count for count, _ in runs)
    return [[tail.log10_p, tail.relative_error] for tail in tails], solves, alone.num_solves


def show_curves(seeds):
    journal = Journal("many_tails")
    rows = []
    for name, (case, thresholds, truth) in list(curves().items())[: sized(None, 1)]:
        runs = [journal.get(f"{name} {s}", curve, case, thresholds, s) for s in range(seeds)]
        tails, solves, alone = map(np.array, zip(*runs, strict=True))
        ratios = 10 ** (tails[..., 0] - truth)
        covered = abs(ratios - 1) <= 2 * tails[..., 1] * ratios
        rows.append(
            {
                "curve": name,
                "mean solves": f"{solves.mean():,.0f}",
                "over the farthest alone": f"{solves.mean() / alone.mean():.1f}",
                "RMS error": f"{np.sqrt(np.mean((ratios - 1) ** 2)):.1%}",
                "within two errors": f"{covered.mean():.0%}",
            }
        )
    show(rows, at_least={"within two errors": 90})


def time_groups(how):
    """Fifty orthogonal groups of two columns, whose tails lie between 1e-3 and 1e-12."""
    count = sized(50, 2)
    X = 10 * np.linalg.qr(np.random.default_rng(0).standard_normal((100, 100)))[0]
    model = ea.BlockLasso(X, np.arange(100) // 2, 0.2, weights=1.0)
    thresholds = stats.chi.isf(np.geomspace(1e-3, 1e-12, count), 2) / 10 - 0.2
    if how == "together":
        return timed(
            ea.tail_probabilities, model, LAW, lambda f: f.block_norms[:count], thresholds, **QUIET
        )[0]
    return sum(
        timed(ea.tail_probability, model, LAW, lambda f, k=k: f.block_norms[k], level, **QUIET)[0]
        for k, level in enumerate(thresholds)
    )


def time_statistics(_):
    """The sum of the block norms, and then the sum of their squares, both by annealing."""
    case = cases()["orthogonal 0.5"]
    first = timed(ea.tail_probability, case.model, LAW, case.statistic, 0.5, **QUIET)[0]
    second = timed(
        ea.tail_probability, case.model, LAW, lambda f: jnp.sum(f.beta**2), 0.15, **QUIET
    )
    return first, second[0]


def show_sensitivity():
    """Against central differences of long runs, on a correlated design of 30 x 60."""
    X = equicorrelated(np.random.default_rng(0), 30, 60, 5, 0.5)
    row = np.abs(X[:, :5].sum(1)).argmax()
    step = 0.03

    def tail(lam=1.0, weight=1.0, entry=1.0, sigma=1.0, **options):
        moved = X.copy()
        moved[row, 0] += _ENTRY_UNIT * (entry - 1)
        weights = np.append(weight, np.ones(11))
        model = ea.BlockLasso(moved, np.arange(60) // 5, 0.5 * lam, weights=weights)
        return ea.tail_probability(
            model, ea.Gaussian(sigma=sigma), first_norm, 0.4, **options, **QUIET
        )

    tail(sensitivity=True)  # compiles
    plain = min(timed(tail, seed=seed)[0] for seed in range(3))
    full = min(timed(tail, seed=seed, sensitivity=True)[0] for seed in range(3))
    found = tail(sensitivity=True)
    slopes, errors = found.sensitivity, found.sensitivity_error
    own = {
        "lam": (0.5 * slopes.lam, 0.5 * errors.lam),
        "weight": (slopes.weights[0], errors.weights[0]),
        "entry": (slopes.X[row, 0] * _ENTRY_UNIT, errors.X[row, 0] * _ENTRY_UNIT),
        "sigma": (slopes.law.sigma, errors.law.sigma),
    }
    rows = []
    for name, (slope, error) in own.items():
        ends = [
            tail(**{name: 1 + side * step}, seed=1 + side, relative_error=sized(0.015, 0.2))
            for side in (1, -1)
        ]
        difference = math.log(ends[0].p_value / ends[1].p_value) / (2 * step)
        its_error = math.hypot(*(end.relative_error for end in ends)) / (2 * step)
        rows.append(
            {
                "log p in": name,
                "sensitivity": f"{slope:.2f} ± {error:.2f}",
                "difference": f"{difference:.2f} ± {its_error:.2f}",
            }
        )
    show(rows)
    print(f"\nAt p = {found.p_value:.1e}, sensitivities take {full / plain:.1f} times as long.")


def first_norm(fit):
    return fit.block_norms[0]


def main():
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    if sys.argv[1:2] == ["child"]:
        print(json.dumps(globals()[sys.argv[2]](sys.argv[3])))
        return
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("parts", nargs="*", default=["curves", "groups", "second", "sensitivity"])
    arguments = parser.parse_args()
    if "curves" in arguments.parts:
        show_curves(arguments.seeds)
    if "groups" in arguments.parts:
        one, many = (child(__file__, "child", "time_groups", how) for how in ("together", "apart"))
        print(f"\nFifty groups: {one:.0f} s in one call, {many:.0f} s in fifty ({one / many:.2f}).")
    if "second" in arguments.parts:
        first, second = child(__file__, "child", "time_statistics", "")
        print(
            f"\nA first statistic: {first:.1f} s. A second: {second:.1f} s ({second / first:.2f})."
        )
    if "sensitivity" in arguments.parts:
        show_sensitivity()


if __name__ == "__main__":
    main()
