"""Traced programs: running one equation by equation, and asking whether it has a derivative."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jaxtyping import Array

# How JAX says that an operation has no reverse derivative. Any other error is a fault.
_NO_DERIVATIVE = (
    "do not support JVP",
    "does not support JVP",
    "cannot be differentiated",
    "Reverse-mode differentiation does not work",
    "Differentiation rule for",
    "Transpose rule (for reverse-mode differentiation)",
)


def why_no_derivative(differentiate: Callable[[], object]) -> str | None:
    """JAX's reason, if the call fails for want of a derivative."""
    try:
        differentiate()
    except (ValueError, NotImplementedError) as error:
        if not any(words in str(error) for words in _NO_DERIVATIVE):
            raise
        return str(error).splitlines()[0]
    return None


def literal(atom: core.Literal) -> Array:
    return jnp.asarray(atom.val, jax.dtypes.result_type(atom.aval))


def expansion(equation: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The program behind an operation that JAX builds from others, as it may ``searchsorted``."""
    if equation.primitive.name != "call_hi_primitive":
        return None
    primitive: Any = equation.primitive
    expand = functools.partial(primitive.to_lojax, **equation.params)
    return jax.make_jaxpr(expand)(*(atom.aval for atom in equation.invars))


def evaluate(equation: core.JaxprEqn, values: Sequence[Array]) -> list[Array]:
    """As a program of its own, which takes its literals as arguments too."""
    inputs: list = [core.Var(atom.aval) for atom in equation.invars]
    outputs = [core.Var(atom.aval) for atom in equation.outvars]
    only = equation.replace(invars=inputs, outvars=outputs)
    info = jax.api_util.debug_info("equation", len, (inputs,), {})
    info = info._replace(arg_names=("",) * len(inputs), result_paths=("",) * len(outputs))
    jaxpr = core.Jaxpr([], inputs, outputs, [only], equation.effects, info)
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(*values)
