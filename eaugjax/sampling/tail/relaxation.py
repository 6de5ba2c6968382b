"""A gradient for a statistic that is true or false, or that counts or rounds.

Such a statistic's own gradient is 0. But the comparison inside it has a *margin*, such as ``x - c``
for ``x > c``, whose gradient points across the event's edge. Here the statistic is run with each
margin's gradient passed on through the comparison, and rounding is taken for the identity. The
result only guides the search for a proposal, so it cannot bias an estimate.
"""

from collections.abc import Callable

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from eaugjax._base.programs import evaluate, literal

_ROUNDING = {"floor", "ceil", "round"}
_CALLS = {"jit", "pjit"}
_RESHAPING = {"slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "concatenate", "rev"}
_INDEXING = {"gather", "dynamic_slice"}
_COUNTING = {"add", "sub", "mul", "neg", "max", "min", "reduce_sum", "reduce_max", "reduce_min"}
_MARGINS: dict[str, Callable[..., Array]] = {
    "gt": lambda a, b: a - b,
    "ge": lambda a, b: a - b,
    "lt": lambda a, b: b - a,
    "le": lambda a, b: b - a,
    "ne": lambda a, b: jnp.abs(a - b),
    "eq": lambda a, b: -jnp.abs(a - b),
    "not": jnp.negative,
    "and": jnp.minimum,
    "or": jnp.maximum,
    "reduce_and": lambda a, axes, **_: a.min(axes, initial=jnp.inf),
    "reduce_or": lambda a, axes, **_: a.max(axes, initial=-jnp.inf),
}

# A value, and the real number that moves in its place: a boolean's margin, or a count as a float.
_Pair = tuple[Array, Array]


def _moving_like(value: Array, other: Array) -> Array:
    return lax.stop_gradient(value) + (other - lax.stop_gradient(other)).astype(value.dtype)


def _constant(value: Array) -> _Pair:
    value = jnp.asarray(value)
    if value.dtype == bool:
        return value, jnp.where(value, 1e9, -1e9)
    return value, value * 1.0 if jnp.issubdtype(value.dtype, jnp.integer) else value


def _as_number(pair: _Pair) -> Array:
    """The nearer a boolean is to changing, the more it moves."""
    value, shadow = pair
    if value.dtype != bool:
        return shadow
    size = lax.stop_gradient(jnp.abs(shadow))
    return _moving_like(value.astype(shadow.dtype), shadow / jnp.where(size > 0, size, 1))


def _apply(equation: core.JaxprEqn, pairs: list[_Pair]) -> list[_Pair]:
    name, options = equation.primitive.name, equation.params
    if name in _CALLS:
        return _run(options["jaxpr"], pairs)
    values, shadows = ([pair[k] for pair in pairs] for k in range(2))
    found = evaluate(equation, values)
    value, *others = found
    is_real = jnp.issubdtype(value.dtype, jnp.floating)
    if others or (is_real and name not in {*_ROUNDING, "convert_element_type", "select_n"}):
        return list(map(_constant, found))
    if name in _ROUNDING:
        shadow = shadows[0]
    elif name == "convert_element_type":
        shadow = _as_number(pairs[0])
    elif name == "select_n" and len(pairs) == 3 and values[0].dtype == bool:
        leap = jnp.nan_to_num(lax.stop_gradient(shadows[2] - shadows[1]), posinf=0, neginf=0)
        shadow = jnp.where(values[0], shadows[2], shadows[1]) + leap * _as_number(pairs[0])
    elif name in _MARGINS and value.dtype == bool:
        return [(value, _MARGINS[name](*shadows, **options))]
    elif name in _INDEXING:
        return [(value, equation.primitive.bind(shadows[0], *values[1:], **options))]
    elif name in _RESHAPING | _COUNTING:
        wide = jnp.result_type(*shadows)
        return [(value, equation.primitive.bind(*(x.astype(wide) for x in shadows), **options))]
    else:
        return [_constant(value)]
    if value.dtype == bool:
        return [(value, shadow)]
    shadow = _moving_like(value if is_real else value * 1.0, shadow)
    return [(shadow if is_real else value, shadow)]


def _run(program: core.ClosedJaxpr, arguments: list[_Pair]) -> list[_Pair]:
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.constvars, map(_constant, program.consts), strict=True))
    known |= zip(jaxpr.invars, arguments, strict=True)

    def read(atom: core.Var | core.Literal) -> _Pair:
        if isinstance(atom, core.Literal):
            return _constant(literal(atom))
        return known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)))
        known |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))


def relaxed(function: Callable[[PyTree], Array], argument: PyTree) -> Array:
    """``function(argument)`` as real numbers, whose gradient sees through comparisons."""
    pairs = list(map(_constant, jax.tree.leaves(argument)))
    return _as_number(_run(jax.make_jaxpr(function)(argument), pairs)[0])
