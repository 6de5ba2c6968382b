"""Where and how precisely arrays are computed."""

import contextlib
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import DTypeLike

# A record holds NumPy arrays on the host, and JAX arrays once it is inside a kernel. A type
# checker cannot follow that change, so it is told nothing.
if TYPE_CHECKING:
    AnyArray = Any
else:
    AnyArray = np.ndarray | Array


def dot(a: AnyArray, b: AnyArray) -> Array:
    """A matrix product that no GPU may round to TF32."""
    return jnp.matmul(a, b, precision="highest")


def dot_on_host(a: AnyArray, b: AnyArray) -> AnyArray:
    """A matrix product in NumPy, unless ``a`` is traced."""
    return dot(a, b) if traced(a) else np.matmul(a, b)


def einsum(formula: str, *operands: AnyArray) -> Array:
    """``jnp.einsum`` at pinned precision."""
    return jnp.einsum(formula, *operands, precision="highest")


def traced(*trees: object) -> bool:
    """Whether any leaf is under a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def staging() -> bool:
    """Whether the caller is being compiled, so that even constants cannot be inspected."""
    return traced(jnp.add(np.float32(0), np.float32(0)))


def outside_transformations(unless: object = None) -> contextlib.AbstractContextManager:
    """A context in which constants are computed at once, ``unless`` that tree is traced."""
    return contextlib.nullcontext() if traced(unless) else jax.core.eval_context()


def has_float64() -> bool:
    """Whether JAX keeps float64 at this point of the program."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def precision(dtype: DTypeLike) -> contextlib.AbstractContextManager:
    """A context, local to this thread, in which JAX can compute in ``dtype``."""
    if np.dtype(dtype) != np.float64:
        return contextlib.nullcontext()
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in jax 0.8
    return home.enable_x64(True)


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Convert the floating-point arrays of a tree, leaving host arrays on the host.

    Host arrays are always copied. JAX remembers the precision in which it first saw a NumPy array,
    so one that is shared between calls must never reach it in both.
    """

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(
            leaf.dtype, jnp.floating
        ):
            return leaf.astype(np.dtype(dtype))
        return leaf

    return jax.tree.map(convert, tree)


def to_host(tree: PyTree) -> PyTree:
    """The same tree with NumPy arrays."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def in_float64(function: Callable, *arguments: PyTree) -> PyTree:
    """Call in float64 and return NumPy, unless the caller's own JAX context rules."""
    if has_float64() or traced(arguments) or staging():
        return function(*cast(arguments, np.float64 if has_float64() else np.float32))
    with precision(np.float64):
        return to_host(function(*cast(to_host(arguments), np.float64)))


def array_module(*trees: object) -> ModuleType:
    """NumPy, or ``jax.numpy`` if anything is traced."""
    return jnp if traced(*trees) else np
