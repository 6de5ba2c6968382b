"""Unions of half-spaces, balls and two-sided sets, whose probabilities are exact.

    python -m bench tails unions [--events 40] [--seeds 10] [--first 100]

Event k is made from the seed k. The method was developed on the events below 100.
"""

import argparse
import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import stats

import eaugjax as ea
from bench.shared.common import Journal, show

ROWS = 48
MOST_PARTS = 5
FAR_OFF = {"reliable and off by over four errors": 1}  # per cent, at most
LAM = 1 / ROWS**0.5


class Union(eqx.Module):
    """The largest of the parts' lengths over their bounds. Each part has coordinates of its own.

    A ball has the same bound ``above`` and ``below``, and a half-space an infinite one below.
    """

    members: np.ndarray
    above: np.ndarray
    below: np.ndarray

    def __call__(self, fit):
        noise = ROWS**0.5 * (fit.beta + LAM * fit.subgradient)
        lengths = jnp.sqrt(self.members @ noise**2 + 1e-12)
        return jnp.max(lengths / jnp.where(self.members @ noise > 0, self.above, self.below))


def event(seed):
    """A model on a rotated design, a statistic whose threshold is 1, and the probability."""
    rng = np.random.default_rng([seed, 22])
    X = ROWS**0.5 * np.linalg.qr(rng.standard_normal((ROWS, ROWS)))[0]
    count = rng.integers(2, MOST_PARTS + 1)
    chances = 10 ** -rng.uniform(6, 30) * rng.dirichlet(np.full(count, 2.0))
    members = np.zeros((MOST_PARTS, ROWS))
    above, below = np.full((2, MOST_PARTS), 1e9)
    first = 0
    for part, chance in enumerate(chances):
        kind = rng.choice(["half-space", "ball", "two-sided"])
        size = min(rng.integers(2, 21), ROWS - first - 2 * MOST_PARTS) if kind == "ball" else 1
        size = max(size, 1)
        members[part, first : first + size] = 1
        first += size
        if kind == "ball":
            above[part] = below[part] = stats.chi2.isf(chance, size) ** 0.5
        elif kind == "two-sided":
            upper = rng.uniform(0.1, 0.9)
            above[part], below[part] = stats.norm.isf(chance * np.array([upper, 1 - upper]))
        else:
            above[part] = stats.norm.isf(chance)
    model = ea.BlockLasso(X, np.arange(ROWS) // 4, LAM, weights=1.0)
    return model, Union(members, above, below), -np.expm1(np.log1p(-chances).sum())


def run(number, seed):
    model, statistic, truth = event(number)
    found = ea.tail_probability(model, ea.Gaussian(), statistic, 1.0, seed=seed, progress=False)
    return found.p_value / truth, found.relative_error, found.reliable, found.num_solves


def options(events):
    """The events' numbers and the seeds, from the command line."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--events", type=int, default=events)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=100)
    arguments = parser.parse_args()
    return range(arguments.first, arguments.first + arguments.events), range(arguments.seeds)


def verdict(runs):
    ratios, errors, reliable, solves = np.array(runs, float).T
    misses = np.abs(ratios - 1) / (errors * ratios)
    return {
        "runs": len(runs),
        "within two errors": f"{np.mean(misses <= 2):.1%}",
        "reliable": f"{reliable.mean():.1%}",
        "reliable and off by over four errors": f"{np.mean((misses > 4) * reliable):.1%}",
        "RMS error": f"{np.sqrt(np.mean((ratios - 1) ** 2)):.1%}",
        "median solves": f"{np.median(solves):,.0f}",
    }


def main():
    numbers, seeds = options(events=40)
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    journal = Journal("unions")
    row = verdict([journal.get(f"{k} {s}", run, k, s) for k in numbers for s in seeds])
    show([row], FAR_OFF, at_least={"within two errors": 93, "reliable": 90})


if __name__ == "__main__":
    main()
