"""Where a function can jump: the comparisons, roundings and choices in its program.

Each such *decision* has a *state*, which is a whole number, and a *margin*, which is continuous
where the state changes and rises when it does. For ``x > c`` the margin is ``x - c``, and the state
is its sign. The margin's derivatives tell how the place of the jump moves.

A function with a derivative rule of its own, such as ``relu``, is taken to be continuous.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eaugjax._base.programs import evaluate, expansion, literal

_COMPARISONS = {"gt", "ge", "lt", "le", "eq", "ne", "lt_to", "le_to", "eq_to"}
_ROUNDINGS = {"sign", "floor", "ceil", "round"}
_PICKS = {"argmax", "argmin"}
_RANKINGS = {"sort", "top_k", "approx_top_k"}
_OTHERS = {"convert_element_type", "rem", "atan2"}
_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"}
_CONTINUOUS = ("custom_jvp", "custom_vjp", "custom_linear_solve", "scatter", "reduce")


class Hidden(Exception):
    """The program makes decisions that cannot be listed, as a ``while_loop`` may."""


class Decisions(NamedTuple):
    """One that comes earlier in ``order``, from 0 to 1, does not depend on a later one."""

    states: Float[Array, "*batch count"]
    margins: Float[Array, "*batch count"]
    order: Float[Array, "*batch count"]

    @classmethod
    def at_once(cls, states: Array, margins: Array) -> "Decisions":
        states, margins = map(jnp.ravel, jnp.broadcast_arrays(states, margins))
        return cls(
            lax.stop_gradient(states).astype(margins.dtype), margins, jnp.zeros_like(margins)
        )


def in_turn(made: Sequence[Decisions]) -> Decisions:
    """All of these, one after another."""
    made = [own._replace(order=(k + own.order) / len(made)) for k, own in enumerate(made)]
    nothing = Decisions.at_once(*np.zeros((2, 0), np.float32))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), nothing, *made)


def _is_real(value: object) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)  # type: ignore[arg-type]


def _ranks(values: Array, axis: int) -> Array:
    return jnp.argsort(jnp.argsort(lax.stop_gradient(values), axis), axis)


def _decision_of(equation: core.JaxprEqn, values: list, results: list) -> tuple | None:
    """The states and margins of an operation, if it has any."""
    name, options = equation.primitive.name, equation.params
    if not values or not _is_real(values[0]):
        return None
    first, result = values[0], results[0]
    if name in _COMPARISONS:
        return 1 * (first > values[1]) - (first < values[1]), first - values[1]
    if name in _ROUNDINGS:
        return result, first
    if name == "convert_element_type" and result.dtype == bool:
        return jnp.sign(first), first
    if name == "convert_element_type" and jnp.issubdtype(result.dtype, jnp.integer):
        return result, first
    if name == "rem":
        return jnp.trunc(first / values[1]), first / values[1]
    if name == "atan2":
        return jnp.sign(first), first
    if name in _PICKS:  # the entry that wins rises past the one that loses
        (axis,) = options["axes"]
        wins = jax.nn.one_hot(result, first.shape[axis], axis=axis)
        return wins, first if name == "argmax" else -first
    if name in _RANKINGS and len(results) > 1:
        axis = options.get("dimension", options.get("reduction_dimension", options.get("axis", -1)))
        keys = jnp.stack([x for x in values[: options.get("num_keys", 1)] if _is_real(x)])
        return _ranks(keys, axis + (axis >= 0)), keys
    return None


def _inner_programs(equation: core.JaxprEqn) -> Iterator[core.Jaxpr]:
    if not equation.primitive.name.startswith(_CONTINUOUS):
        for option in jax.tree.leaves([*equation.params.values(), expansion(equation)]):
            if isinstance(option, core.Jaxpr | core.ClosedJaxpr):
                yield option.jaxpr if isinstance(option, core.ClosedJaxpr) else option


def _may_decide(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _COMPARISONS | _ROUNDINGS | _PICKS | _RANKINGS | _OTHERS:
        stays_real = name == "convert_element_type" and _is_real(equation.outvars[0].aval)
        return _is_real(equation.invars[0].aval) and not stays_real
    inner = (own for jaxpr in _inner_programs(equation) for own in jaxpr.eqns)
    return "callback" in name or any(map(_may_decide, inner))


def _count_unstacked(outer: Sequence, inner: Sequence) -> int:
    """Of a scan's variables, those that its body sees whole. They come first."""
    return sum(one.aval.ndim == other.aval.ndim for one, other in zip(outer, inner, strict=True))


def _in_a_scan(equation: core.JaxprEqn, values: list) -> Decisions:
    options = equation.params
    (body,) = _inner_programs(equation)
    whole = _count_unstacked(equation.invars, body.invars)
    fixed = whole - _count_unstacked(equation.outvars, body.outvars)
    constants, first, inputs = values[:fixed], values[fixed:whole], values[whole:]

    def step(carry: list, own: list) -> tuple[list, Decisions]:
        results, made = _run(options["jaxpr"], [*constants, *carry, *own])
        return results[: len(carry)], in_turn(made)

    length = options["length"]
    made = lax.scan(step, first, inputs, length, options["reverse"])[1]
    turns = np.arange(length)[:: -1 if options["reverse"] else 1, None]
    return jax.tree.map(jnp.ravel, made._replace(order=(turns + made.order) / length))


def _apply(equation: core.JaxprEqn, values: list) -> tuple[list, list[Decisions]]:
    name, options = equation.primitive.name, equation.params
    if not _may_decide(equation):
        return evaluate(equation, values), []
    if name in _CALLS:
        return _run(options.get("jaxpr") or options["call_jaxpr"], values)
    if (program := expansion(equation)) is not None:
        return _run(program, values)
    results = evaluate(equation, values)
    if name == "cond":
        return results, [own for side in options["branches"] for own in _run(side, values[1:])[1]]
    if name == "scan":
        return results, [_in_a_scan(equation, values)]
    if "callback" in name or any(_inner_programs(equation)):
        raise Hidden(name)
    found = _decision_of(equation, values, results)
    return results, [] if found is None else [Decisions.at_once(*found)]


def _run(
    program: core.ClosedJaxpr | core.Jaxpr, arguments: Sequence
) -> tuple[list, list[Decisions]]:
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    known |= zip(jaxpr.invars, arguments, strict=True)

    def read(atom: core.Var | core.Literal) -> Array:
        return literal(atom) if isinstance(atom, core.Literal) else known[atom]

    made: list[Decisions] = []
    for equation in jaxpr.eqns:
        results, own = _apply(equation, list(map(read, equation.invars)))
        known |= zip(equation.outvars, results, strict=True)
        made += own
    return list(map(read, jaxpr.outvars)), made


def decisions_of(function: Callable, *arguments: object) -> Decisions:
    """Those that the function makes at these arguments."""
    return in_turn(_run(jax.make_jaxpr(function)(*arguments), jax.tree.leaves(arguments))[1])
