"""Methods of modules that ``jax.jit`` takes as they are."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx

Method = TypeVar("Method", bound=Callable)


class _Bound(eqx.Module):
    """A pytree like Equinox's own bound methods, but hashed by its owner's identity.

    ``jax.jit`` hashes the function that it is given, and the owner's arrays have no hash.
    """

    owner: Any
    function: Callable = eqx.field(static=True)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(self.owner, *arguments, **options)

    def __hash__(self) -> int:
        return hash((id(self.owner), self.function))

    def __eq__(self, other: object) -> bool:  # type: ignore[override]
        same_kind = isinstance(other, _Bound) and other.function is self.function
        return same_kind and cast(_Bound, other).owner is self.owner

    @property
    def __wrapped__(self) -> Callable:
        """What ``inspect.signature`` and ``help`` look at."""
        return self.function.__get__(self.owner)


class _Descriptor:
    def __init__(self, function: Callable):
        functools.update_wrapper(cast(Callable, self), function)
        self._function = function

    def __get__(self, owner: object, kind: type | None = None) -> Callable:
        return self._function if owner is None else _Bound(owner, self._function)


def jittable(method: Method) -> Method:
    """Let ``jax.jit(module.method)`` work, with the module closed over."""
    return cast(Method, _Descriptor(method))
