"""A tail event as a set of standard normal vectors, which is how the adaptive methods see it."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from eaugjax._arrays import AnyArray, derive, dot
from eaugjax._errors import InputError
from eaugjax.geometry.space import design_basis
from eaugjax.sampling.checkpoint import State
from eaugjax.sampling.laws import Gaussian, Law
from eaugjax.sampling.runner import Job, Runner
from eaugjax.sampling.statistic import measure
from eaugjax.solver.implicit import differentiable
from eaugjax.solver.problem import Solution


def reaches(values: np.ndarray, threshold: float) -> np.ndarray:
    """``values >= threshold``, counting a value that misses by rounding alone as a tie."""
    if values.dtype.kind != "f":
        return values >= threshold
    if np.isnan(values).any():
        raise InputError(
            "The statistic returned NaN for some draws. Check it for 0 / "
            "0, as when no group is active."
        )
    return values.astype(float) >= threshold - 2 * float(np.finfo(values.dtype).eps) * abs(
        threshold
    )


class Source(eqx.Module):
    """Makes responses from standard normals, within the columns of ``basis`` if there is one."""

    law: Law
    basis: Array | None

    def __call__(self, z: Array) -> Array:
        return jax.vmap(self.law._from_normal)(z if self.basis is None else dot(z, self.basis.T))


def _respond(source: Source, z: Array) -> tuple[Array, Array]:
    return source(z), z


def _with_solution(shared: tuple, rows: tuple) -> tuple[Array, Array]:
    return measure(shared, rows), rows[0].coefficients


def _with_gradient(shared: tuple, rows: tuple) -> Array:
    (problem, penalty, (statistic, source, steps)), (solution, _, z, live) = shared, rows

    def gradient(solution: Solution, z: Array) -> Array:
        def moved(z: Array) -> Solution:
            return differentiable(problem, source(z), penalty, solution, steps)

        moving, pull_back = jax.vjp(moved, z)
        slope = jax.grad(lambda at: statistic(problem, penalty, at).astype(z.dtype).sum())(moving)
        # A norm's gradient is NaN at an inactive group, which does not move anyway.
        return pull_back(jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), slope))[0]

    # In pieces, so that those which only pad the batch cost nothing.
    size = math.gcd(len(z), max(problem.plan.slots, 64))
    pieces = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), (live, solution, z))
    found = lax.map(lambda p: lax.cond(p[0][0], gradient, lambda _, z: z, *p[1:]), pieces)
    return found.reshape(z.shape)


class Event:
    """``statistic >= threshold``, with the solves that may be spent on it."""

    def __init__(
        self,
        runner: Runner,
        law: Law,
        statistic: Callable,
        threshold: float,
        key: np.ndarray,
        budget: int,
        name: str,
        uses_residual: bool = False,
    ):
        self.runner, self.threshold, self.key, self.name = runner, threshold, key, name
        self.law, self.budget, self._last = law, budget, runner.solves + budget
        self.gaussian = type(law) is Gaussian
        self.dimension = law._normals() or 0  # 0 if the law is not made from normals
        basis: AnyArray = None
        self.statistic = runner.place(statistic)
        # A fit depends on the noise in the columns of X, and if scaled on the length of the rest.
        self.columns: np.ndarray | None = None
        if self.gaussian and runner.model.X.shape[1] < runner.model.X.shape[0]:
            columns = design_basis(runner.model)[0]
            if runner.model.scaled or uses_residual:
                self.columns = columns
            elif columns.shape[1]:
                basis, self.dimension = columns, columns.shape[1]
        self.basis = basis
        self.source = runner.place(Source(law, basis))
        self.start: AnyArray = None

    @property
    def left(self) -> int:
        """Solves that remain in the budget."""
        return self._last - self.runner.solves

    def random(self, *labels: int) -> np.random.Generator:
        return np.random.default_rng(derive(self.key, *labels))

    def once(self, stage: str, compute: Callable[[], State]) -> State:
        return self.runner.once(f"{self.name}/{stage}", compute)

    def values(self, z: np.ndarray) -> np.ndarray:
        values = self.runner.map(Job(_respond, self.source, measure, self.statistic), z, self.start)
        reaches(values, 0.0)
        return values

    def values_and_solutions(
        self, z: np.ndarray, start: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The statistic, and the solutions for use as the next ``start``."""
        return self.runner.map(Job(_respond, self.source, _with_solution, self.statistic), z, start)

    def holds(self, values: np.ndarray) -> np.ndarray:
        return reaches(values, self.threshold)

    def gradients(self, z: np.ndarray, start: np.ndarray | None, steps: int) -> np.ndarray:
        """Gradients from so many conjugate-gradient steps; zeros if JAX cannot differentiate it."""
        after: Any = (self.statistic, self.source, steps)
        try:
            found = self.runner.map(Job(_respond, self.source, _with_gradient, after), z, start)
        except InputError:
            raise
        except (TypeError, ValueError, NotImplementedError):
            return np.zeros_like(z)
        return np.where(np.isfinite(found).all(1, keepdims=True), found, 0).astype(float)
