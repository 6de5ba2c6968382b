"""Array conversion, argument checks and precision."""

import contextlib
import numbers
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from eaugjax._errors import InputError, listing
from eaugjax._memory import require_memory

Seed = int | Array
AnyArray = Any  # a NumPy array on the host, or a JAX array once it is inside a kernel


def dot(a: Any, b: Any) -> Array:
    """A matrix product that no GPU may round to TF32."""
    return jnp.matmul(a, b, precision="highest")


def einsum(formula: str, *operands: Any) -> Array:
    """``jnp.einsum`` at pinned precision."""
    return jnp.einsum(formula, *operands, precision="highest")


def traced(*trees: Any) -> bool:
    """Whether any leaf is under a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def staging() -> bool:
    """Whether the caller is being compiled, so that even constants cannot be inspected."""
    return traced(jnp.add(np.float32(0), np.float32(0)))


def has_float64() -> bool:
    """Whether JAX keeps float64 at this point of the program."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def precision(dtype: Any) -> contextlib.AbstractContextManager:
    """A context, local to this thread, in which JAX can compute in ``dtype``."""
    if np.dtype(dtype) != np.float64:
        return contextlib.nullcontext()
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in jax 0.8
    return home.enable_x64(True)


def cast(tree: Any, dtype: Any) -> Any:
    """Convert the floating-point arrays of a tree, leaving host arrays on the host."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(
            leaf.dtype, jnp.floating
        ):
            return leaf.astype(dtype)
        return leaf

    return jax.tree.map(convert, tree)


def to_host(tree: Any) -> Any:
    """The same tree with NumPy arrays."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def in_float64(function: Callable, *arguments: Any) -> Any:
    """Call in float64 and return NumPy, unless the caller's own JAX context rules."""
    if has_float64() or traced(arguments) or staging():
        return function(*cast(arguments, np.float64 if has_float64() else np.float32))
    with precision(np.float64):
        return to_host(function(*cast(to_host(arguments), np.float64)))


def as_array(
    value: Any, name: str, ndim: tuple[int, ...] | None = None, finite: bool = True
) -> Any:
    """A checked float64 NumPy copy of any array or table. Traced values pass unchanged."""
    if traced(value):
        array: AnyArray = jnp.asarray(value) * 1.0
    else:
        if scipy.sparse.issparse(value):
            require_memory(8 * np.prod(value.shape, dtype=float), f"{name} as a dense array")
            value = value.toarray()
        try:
            if np.iscomplexobj(value):
                raise TypeError("it is complex")
            array = np.array(
                np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else value,
                dtype=np.float64,
                order="C",
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold real numbers only ({error}).") from None
    if ndim is not None and array.ndim not in ndim:
        wanted = " or ".join(map(str, ndim))
        raise InputError(f"{name} must have {wanted} dimensions, but has shape {array.shape}.")
    if finite and not traced(array) and not np.isfinite(array).all():
        if array.ndim == 0:
            raise InputError(f"{name} must be finite, not {array}.")
        bad = np.argwhere(~np.isfinite(array))
        cells = listing(f"{name}{cell.tolist()}" for cell in bad[:5])
        raise InputError(
            f"{name} has {len(bad)} NaN or infinite value(s), first at {cells}. "
            "Remove or impute them."
        )
    return array


def positive(value: Any, name: str, ndim: tuple[int, ...] = (0,)) -> Any:
    """A checked positive number or array."""
    array = as_array(value, name, ndim)
    if not traced(array) and not (array > 0).all():
        raise InputError(f"{name} must be positive, not {array.min():g}.")
    return array


def probability(value: float, name: str) -> float:
    """A checked number strictly between 0 and 1."""
    if not (isinstance(value, numbers.Real) and 0 < value < 1):
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def whole(value: Any, name: str, least: int = 1, most: int = 2**31 - 2**20) -> int:
    """A checked count. ``1e6`` is accepted; ``2.5`` is not."""
    try:
        count = int(value) if isinstance(value, float) and value.is_integer() else value
        count = operator.index(count)
    except TypeError:
        count = least - 1
    if not least <= count <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return count


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """A checked option."""
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"{name} must be one of {listing(map(repr, choices), 9)}, not {value!r}.")
    return value


def key_data(seed: Seed) -> np.ndarray:
    """The two words of a threefry key, whichever generator JAX is set to use."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    words = np.asarray(seed)
    if words.dtype == np.uint32 and words.shape in ((2,), (4,)):
        return words if words.size == 2 else derive(words[:2], *words[2:].tolist())
    if words.shape or words.dtype.kind not in "iu":
        raise InputError(f"seed must be an integer or one JAX key, not {seed!r}.")
    return np.array(divmod(int(words) % 2**64, 2**32), dtype=np.uint32)


def derive(key: np.ndarray, *labels: int) -> np.ndarray:
    """Key words for a stream that is independent of ``key``'s own and of other labels'."""
    return np.random.SeedSequence(key.tolist(), spawn_key=labels).generate_state(2)


def as_key(words: Any) -> Array:
    """The JAX key for two key words."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
