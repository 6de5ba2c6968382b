"""A user's function of one fit, as the kernels see it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eaugjax._arrays import cast, precision
from eaugjax._errors import InputError
from eaugjax.solver.model import BlockLasso
from eaugjax.solver.problem import Fit, Problem, Solution


class OfFit(eqx.Module):
    """Applies a function of one ``Fit`` to a batch of solutions."""

    function: Callable[[Fit], Any]

    def __call__(self, problem: Problem, penalty: Array, solution: Solution) -> Any:
        return jax.vmap(self.function)(problem.fit(solution, penalty))


def measure(shared: tuple, rows: tuple) -> Any:
    """The part of a job that applies a statistic such as ``OfFit``."""
    problem, penalty, statistic = shared
    return statistic(problem, penalty, rows[0])


def _example(model: BlockLasso) -> Fit:
    p, groups = model.X.shape[1], len(model.labels)
    beta, s = np.sin(np.arange(1.0, p + 1)), np.cos(np.arange(1.0, p + 1))
    sigma = np.asarray(0.7) if model.scaled else None
    fit: Any = (beta, s, np.arange(groups) % 3 == 0, np.asarray(True), np.asarray(0.0), sigma)
    return cast(Fit(*fit), model.dtype)


def output_of(function: Callable, model: BlockLasso, name: str) -> Any:
    """The shapes that ``function`` returns for one fit."""
    if not callable(function):
        raise InputError(f"{name} must be a function of one fit, not {type(function).__name__}.")
    try:
        with precision(model.dtype):
            return jax.eval_shape(lambda fit: function(fit), _example(model))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} must be a JAX function: use jax.numpy, and no Python `if` or `float` on the "
            f"fit's values ({type(error).__name__})."
        ) from error


def fingerprint(function: Callable, model: BlockLasso) -> list[str]:
    """Tell one function from another, for a checkpoint, by its values at fixed points."""
    with precision(model.dtype):
        fit = jax.tree.map(jnp.asarray, _example(model))
        points = [eqx.tree_at(lambda f: f.beta, fit, scale * fit.beta) for scale in (0.01, -1, 100)]
        values = np.concatenate([np.ravel(x) for x in jax.tree.leaves(list(map(function, points)))])
    return [f"{value:.3e}" for value in values.astype(float)]
