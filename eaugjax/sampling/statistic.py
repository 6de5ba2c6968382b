"""A user's function of one fit, as the kernels see it."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from eaugjax._base.errors import InputError
from eaugjax._base.precision import AnyArray, cast, precision, traced
from eaugjax.runtime.checkpoint import FunctionValues
from eaugjax.runtime.jobs import Context, Solved
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso
from eaugjax.solver.problem import Problem, Solution

_PROBE_SCALES = (0.01, -1, 100)  # of the example's beta


class OfFit(eqx.Module):
    """Applies a function of one ``Fit`` to a batch of solutions."""

    function: Callable[[Fit], PyTree]

    def __call__(self, problem: Problem, penalty: Array, solution: Solution) -> PyTree:
        return jax.vmap(self.function)(problem.fit(solution, penalty))


def measure(context: Context, solved: Solved) -> PyTree:
    """The part of a job that applies a statistic such as ``OfFit``."""
    return context.after(context.problem, context.penalty, solved.solution)


def example_fit(model: BlockLasso) -> Fit:
    """A fit of the model's shapes, with no meaning."""
    steps = np.arange(1.0, model.X.shape[1] + 1)
    leaves: dict[str, AnyArray] = {
        "beta": np.sin(steps),
        "subgradient": np.cos(steps),
        "active": np.arange(len(model.labels)) % 3 == 0,
        "converged": np.asarray(True),
        "kkt_residual": np.asarray(0.0),
        "sigma": np.asarray(0.7) if model.scaled else None,
        "y": np.cos(np.arange(len(model.X)) ** 2.0),
        "penalty": np.ones(len(model.labels)) if traced(model) else model.lam * model.weights,
    }
    return cast(Fit(**leaves, blocks=model.problem.blocks), model.dtype)


def output_of(function: Callable, model: BlockLasso, name: str) -> PyTree:
    """The shapes that ``function`` returns for one fit."""
    if not callable(function):
        raise InputError(f"{name} must be a function of one fit, not {type(function).__name__}.")
    try:
        with precision(model.dtype):
            return jax.eval_shape(lambda fit: function(fit), example_fit(model))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} must be a JAX function: use jax.numpy, with jnp.where in place of a Python "
            f"`if` or a boolean index, and no `float` on the fit's values ({type(error).__name__})."
        ) from error
    except (TypeError, AttributeError) as error:
        error.add_note(
            f"{name} is given one ea.Fit, with fields such as beta, subgradient and y. Its sigma "
            "is None unless the model has scaled=True."
        )
        raise


def reads(function: Callable, model: BlockLasso, field: str) -> bool:
    """Whether the function may use this field of a fit."""
    fit = example_fit(model)

    def of_field(value: Array) -> PyTree:
        return function(dataclasses.replace(jax.tree.map(jnp.asarray, fit), **{field: value}))

    with precision(model.dtype):
        jaxpr = jax.make_jaxpr(of_field)(getattr(fit, field)).jaxpr
    return any(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


def fingerprint(function: Callable, model: BlockLasso) -> FunctionValues:
    """Tell one function from another, for a checkpoint, by its values."""
    with precision(model.dtype):
        fit = jax.tree.map(jnp.asarray, example_fit(model))
        points = [dataclasses.replace(fit, beta=scale * fit.beta) for scale in _PROBE_SCALES]
        other = {"subgradient": -fit.beta / 2, "active": ~fit.active}
        points.append(dataclasses.replace(fit, beta=fit.subgradient, **other))
        leaves = jax.tree.leaves([function(point) for point in points])
    return FunctionValues(
        np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float).tolist()
    )


def require_scalar(statistic: Callable, model: BlockLasso) -> None:
    shape = output_of(statistic, model, "statistic")
    if not isinstance(shape, jax.ShapeDtypeStruct) or shape.shape:
        raise InputError(
            f"statistic must return one number for one fit, not {shape}. "
            "For a vector, call tail_probabilities."
        )
