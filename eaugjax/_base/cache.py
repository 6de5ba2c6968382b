"""Keeping what is computed from an array for as long as that array lives."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")

_KEPT: dict[int, dict[Hashable, Any]] = {}


def kept_with(array: object, name: Hashable, compute: Callable[[], Value]) -> Value:
    """The value must not refer to the array, or neither is ever freed."""
    if id(array) not in _KEPT:
        _KEPT[id(array)] = {}
        weakref.finalize(array, _KEPT.pop, id(array), None)
    values = _KEPT[id(array)]
    if name not in values:
        values[name] = compute()
    return values[name]


def forget(array: object) -> None:
    """Drop all that is kept with the array."""
    _KEPT.get(id(array), {}).clear()
