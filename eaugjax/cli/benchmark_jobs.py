"""The jobs that ``eaugjax benchmark`` times and checks.

Run as a program, this prints each job's answers for its first few items, as JSON.
"""

import functools
import json
from collections.abc import Callable, Iterable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eaugjax._base.precision import AnyArray, dot
from eaugjax.inference.calls.flat import group_tests
from eaugjax.laws.families import Gaussian
from eaugjax.sampling.tail.probability import tail_probabilities
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso

SMALL = (30, 100)
MEDIUM = (200, 2000)
GROUP = 10  # columns
CHECKED = 2  # items of each job
_ROUNDING = 0.002  # of a log p-value, which float32 and the solver's tolerance explain

Answers = tuple[list[float], list[float]]  # numbers in the order of the items, and their errors


def model_of(n: int, p: int) -> BlockLasso:
    X = np.random.default_rng(0).standard_normal((n, p))
    lam = (GROUP**0.5 + np.log(p / GROUP) ** 0.5 / 2) / n**0.5  # a few groups of noise enter
    return BlockLasso(X, np.arange(p) // GROUP, lam, weights=1.0)


def _responses(X: np.ndarray, count: int) -> np.ndarray:
    """One in ten has an effect in the first group."""
    Y = np.random.default_rng(1).standard_normal((count, len(X)))
    signal = X[:, :GROUP].sum(1)
    Y[::10] += 10 * signal / np.linalg.norm(signal)
    return Y


def coefficients(shape: tuple[int, int]) -> Answers:
    """Their error is the solver's tolerance."""
    model = model_of(*shape)
    beta = np.ravel(model.solve(_responses(np.asarray(model.X), 64)).beta)
    return beta.tolist(), [float(model.problem.tolerance)] * len(beta)


def _logs(pairs: Iterable[tuple[float, float]]) -> Answers:
    log10_p, errors = np.array(list(pairs)).T
    return (np.log(10) * log10_p).tolist(), np.hypot(errors, _ROUNDING).tolist()


class _Scores(eqx.Module):
    """The length of ``X'y / n`` in each of some groups, which the KKT map gives."""

    gram: np.ndarray
    lam: AnyArray
    groups: np.ndarray

    def __call__(self, fit: Fit) -> Array:
        scores = dot(self.gram, fit.beta) + self.lam * fit.subgradient
        return jnp.linalg.norm(scores.reshape(-1, GROUP), axis=1)[self.groups]


def _tails(count: int) -> Answers:
    """Between about 1e-5 and 1e-20."""
    model = model_of(*SMALL)
    X = np.asarray(model.X)
    items = np.arange(count)
    statistic = _Scores(X.T @ X / len(X), model.lam, items % len(model.labels))
    thresholds = 1.5 + 0.2 * (items % 7)
    tails = tail_probabilities(model, Gaussian(), statistic, thresholds, progress=False)
    return _logs((tail.log10_p, tail.relative_error) for tail in tails)


def _tests(statistic: str, shape: tuple[int, int], count: int) -> Answers:
    X = np.asarray(model_of(*shape).X)
    groups = np.arange(shape[1]) // GROUP
    results = group_tests(X, _responses(X, count).T, groups, statistic=statistic, progress=False)
    return _logs(results.to_frame()[["log10_p", "relative_error"]].fillna(0).to_numpy())


class Job(NamedTuple):
    run: Callable[[int], Answers]  # for so many items
    shape: tuple[int, int]
    items: str
    rate: int  # about the items that a small machine does in a second


JOBS = {
    "tail probabilities": Job(_tails, SMALL, "tails", 2),
    "the paper's test": Job(functools.partial(_tests, "wald", SMALL), SMALL, "responses", 3),
    "the default test": Job(functools.partial(_tests, "auto", MEDIUM), MEDIUM, "responses", 50),
}

if __name__ == "__main__":
    solved = {str(shape): coefficients(shape) for shape in (SMALL, MEDIUM)}
    print(json.dumps(solved | {name: job.run(CHECKED) for name, job in JOBS.items()}))
