"""Events that a gradient cannot follow, with exact probabilities.

    python -m bench tails awkward [--events 20] [--seeds 10] [--first 100]

Event k is made from the seed k. The method was developed on the events below 100.
"""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import stats

import eaugjax as ea
from bench.shared.common import Journal, show
from bench.tails.unions import FAR_OFF, options, verdict


class Awkward(NamedTuple):
    kind: str
    model: Any
    law: Any
    statistic: Any
    threshold: float
    p: float


def noise_of(fit):
    """``X'y / sqrt(n)``, whose entries are independent. A column is active if it passes 1."""
    root = len(fit.beta) ** 0.5
    return root * fit.beta + fit.subgradient


class Jump(eqx.Module):
    """One coefficient, plus a leap if a true effect is missed."""

    columns: np.ndarray

    def __call__(self, fit):
        missed, other = self.columns
        return len(fit.beta) ** 0.5 * jnp.abs(fit.beta[other]) + 50 * ~fit.active[missed]


class Slab(eqx.Module):
    """A half-space, or a thin slab that shows only as a jump."""

    columns: np.ndarray
    ends: np.ndarray

    def __call__(self, fit):
        across, along = noise_of(fit)[self.columns]
        return along + 50 * ((across > self.ends[0]) & (across < self.ends[1]))


class Corner(eqx.Module):
    """The least margin of several columns. A column with no sign is left out."""

    signs: np.ndarray
    bounds: np.ndarray

    def __call__(self, fit):
        return jnp.where(self.signs != 0, self.signs * noise_of(fit) - self.bounds, 1e3).min()


class InBall(eqx.Module):
    members: np.ndarray
    square: np.ndarray

    def __call__(self, fit):
        return jnp.sum(self.members * noise_of(fit) ** 2) >= self.square


class IsTrue(eqx.Module):
    margin: Corner

    def __call__(self, fit):
        return self.margin(fit) >= 0


def _jump(rng, X, p):
    columns = rng.choice(len(X), 2, replace=False)
    missed = columns[0]
    share = rng.uniform(0.3, 0.95)
    mean = 1 + stats.norm.isf(share * p)
    slab = stats.norm.sf(mean - 1) - stats.norm.sf(mean + 1)
    law = ea.Gaussian(mean=mean * X[:, missed] / len(X) ** 0.5)
    beyond = (1 - share) * p
    return law, Jump(columns), stats.norm.isf(beyond / 2) - 1, slab + (1 - slab) * beyond


def _slab(rng, X, p):
    share, width = rng.uniform(0.3, 0.95), 10 ** rng.uniform(-1.3, -0.3)
    near = stats.norm.isf(share * p / -np.expm1(-width * stats.norm.isf(p)))
    slab = stats.norm.sf(near) - stats.norm.sf(near + width)
    ends = np.sort(rng.choice([-1, 1]) * np.array([near, near + width]))
    beyond = (1 - share) * p
    statistic = Slab(rng.choice(len(X), 2, replace=False), ends)
    return ea.Gaussian(), statistic, stats.norm.isf(beyond), slab + (1 - slab) * beyond


def _corner(rng, X, p):
    count = rng.integers(2, 5)
    columns = rng.choice(len(X), count, replace=False)
    signs, bounds = np.zeros((2, len(X)))
    signs[columns] = rng.choice([-1, 1], count)
    bounds[columns] = stats.norm.isf(p ** rng.dirichlet(np.full(count, 8.0)))
    return ea.Gaussian(), Corner(signs, bounds), 0.0, p


def _true_or_false(rng, X, p):
    if rng.random() < 0.4:
        return ea.Gaussian(), IsTrue(_corner(rng, X, p)[1]), 1.0, p
    size = rng.integers(1, 7)
    members = rng.permutation(np.arange(len(X)) < size).astype(float)
    return ea.Gaussian(), InBall(members, np.array(stats.chi2.isf(p, size))), 1.0, p


def _rare_part(rng, X, p):
    """The rare part is shifted so far that about half of its draws reach the event."""
    column, share = rng.integers(len(X)), rng.uniform(0.5, 0.99)
    bound = stats.norm.isf((1 - share) * p)
    shifted = ea.Gaussian(mean=bound * X[:, column] / len(X) ** 0.5)
    rare = 2 * share * p
    parts = [((1 - rare) / 2, ea.Gaussian()), ((1 - rare) / 2, ea.Gaussian(sigma=0.5))]
    parts.insert(rng.integers(3), (rare, shifted))
    common = (1 - rare) / 2 * (stats.norm.sf(bound) + stats.norm.sf(2 * bound))
    statistic = Corner(1.0 * (np.arange(len(X)) == column), np.zeros(len(X)))
    return ea.Mixture(parts), statistic, bound, rare / 2 + common


KINDS = {
    "jump": _jump,
    "thin slab": _slab,
    "corner": _corner,
    "true or false": _true_or_false,
    "rare part": _rare_part,
}


def event(seed):
    """The kinds take turns. Probabilities run from 1e-2 to 1e-14, on 8, 24 or 48 rows."""
    rng = np.random.default_rng([seed, 30])
    n = rng.choice([8, 24, 48])
    X = n**0.5 * np.linalg.qr(rng.standard_normal((n, n)))[0]
    kind = list(KINDS)[seed % len(KINDS)]
    model = ea.BlockLasso(X, np.arange(n), n**-0.5)
    return Awkward(kind, model, *KINDS[kind](rng, X, 10 ** -rng.uniform(2, 14)))


def run(number, seed):
    _, *tail, truth = event(number)
    found = ea.tail_probability(*tail, seed=seed, progress=False)
    return found.p_value / truth, found.relative_error, found.reliable, found.num_solves


def main():
    numbers, seeds = options(events=20)
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    journal = Journal("awkward")
    runs = {k: [journal.get(f"{k} {s}", run, k, s) for s in seeds] for k in numbers}
    rows = []
    for kind in [*KINDS, "all"]:
        own = [one for k in numbers if kind in ("all", event(k).kind) for one in runs[k]]
        rows += [{"kind": kind, **verdict(own)}] if own else []
    show(rows[:-1])
    show(rows[-1:], FAR_OFF, at_least={"reliable": 80})
    # A bootstrap needs 100 hits for an error of 10%.
    costs = [np.mean(runs[k], axis=0)[3] * event(k).p / 100 for k in numbers if event(k).p > 1e-4]
    print(f"\nMean solves over a bootstrap's, for each event above 1e-4: {np.round(costs, 2)}")


if __name__ == "__main__":
    main()
