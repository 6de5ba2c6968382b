"""Checks of arguments, which name the cause and the remedy."""

import math
import numbers
import operator
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from eaugjax._base.errors import InputError, listing
from eaugjax._base.memory import require_memory
from eaugjax._base.precision import AnyArray, traced

SPARSE = (scipy.sparse.sparray, scipy.sparse.spmatrix)


class SupportsArray(Protocol):
    """An array or table of NumPy, JAX, pandas or polars."""

    def __array__(self) -> np.ndarray: ...


TableLike: TypeAlias = (
    SupportsArray | scipy.sparse.sparray | scipy.sparse.spmatrix | Sequence | complex
)


def as_array(
    value: TableLike, name: str, ndim: tuple[int, ...] | None = None, finite: bool = True
) -> AnyArray:
    """A checked float64 NumPy copy of any array or table. Traced values pass unchanged."""
    if traced(value):
        array: AnyArray = jnp.asarray(value) * 1.0
    else:
        if isinstance(value, SPARSE):
            require_memory(8 * math.prod(value.shape), f"{name} as a dense array")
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


def positive(value: TableLike, name: str, ndim: tuple[int, ...] = (0,)) -> AnyArray:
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


def static_count(value: Any, name: str, least: int = 1) -> int:
    """A checked count that fixes array shapes."""
    if traced(value):
        raise InputError(f"{name} fixes array shapes. Make it a static argument of jit.")
    return whole(value, name, least)


def one_of(value: object, name: str, choices: tuple[str, ...]) -> str:
    """A checked option."""
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"{name} must be one of {listing(map(repr, choices), 9)}, not {value!r}.")
    return value
