"""Two ways to run a step that is a row of pure kernels, some of which serve only some phases."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from eaugjax._base.compiling import quick_options
from eaugjax._base.lanes import choose, when

Value = TypeVar("Value")


class Kernels(Protocol):
    def __call__(self, kernel: Callable[..., Value], *arguments: PyTree) -> Value:
        """Run the kernel in every lane."""

    def during(self, phase: int, kernel: Callable[..., Value], *arguments: PyTree) -> Value:
        """Its result in the lanes that are in this phase, and elsewhere its last argument."""

    def if_any(self, phases: Sequence[int], work: Callable[[], Value], otherwise: Value) -> Value:
        """``work()``, unless no lane is in one of these phases."""


class Inline(NamedTuple):
    """Within one traced function."""

    phase: Array

    def __call__(self, kernel: Callable[..., Value], *arguments: PyTree) -> Value:
        return kernel(*arguments)

    def during(self, phase: int, kernel: Callable[..., Value], *arguments: PyTree) -> Value:
        return self.if_any([phase], lambda: kernel(*arguments), arguments[-1])

    def if_any(self, phases: Sequence[int], work: Callable[[], Value], otherwise: Value) -> Value:
        return when(jnp.isin(self.phase, jnp.array(phases)), work, otherwise)


def _over_lanes(function: Callable, *arguments: PyTree) -> PyTree:
    """Each array has a leading axis of lanes, which has length 1 if all lanes share the array."""
    leaves, structure = jax.tree.flatten(arguments)
    own = [eqx.is_array(leaf) and len(leaf) > 1 for leaf in leaves]
    common = [leaf[0] if eqx.is_array(leaf) else leaf for leaf in leaves]

    def in_one_lane(arrays: list[Array | None]) -> PyTree:
        merged = [
            shared if mine is None else mine for mine, shared in zip(arrays, common, strict=True)
        ]
        return function(*jax.tree.unflatten(structure, merged))

    if not any(own):
        return jax.tree.map(lambda x: x[None], in_one_lane([None] * len(leaves)))
    return jax.vmap(in_one_lane)([x if mine else None for x, mine in zip(leaves, own, strict=True)])


@functools.cache
def _compiled(kernel: Callable, many: bool, masked: bool) -> Callable:
    def where_wanted(wanted: Array, *arguments: PyTree) -> PyTree:
        return choose(wanted if many else True, kernel(*arguments), arguments[-1])

    function = where_wanted if masked else kernel
    function = functools.partial(_over_lanes, function) if many else function

    @functools.partial(jax.jit, static_argnums=0, compiler_options=quick_options())
    def flat(form: tuple, arrays: list[Array]) -> PyTree:
        structure, constants = form
        leaves = [
            array if array is not None else x for array, x in zip(arrays, constants, strict=True)
        ]
        return function(*jax.tree.unflatten(structure, leaves))

    def call(*arguments: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [x if isinstance(x, jax.Array | np.ndarray | np.generic) else None for x in leaves]
        constants = tuple(
            x if array is None else None for x, array in zip(leaves, arrays, strict=True)
        )
        return flat((structure, constants), arrays)

    return call


class Apart(NamedTuple):
    """Each kernel is compiled when it is first needed, and is skipped if no lane needs it.

    With more than one lane, arrays are as ``_over_lanes`` takes them.
    """

    phase: np.ndarray  # of each lane

    def __call__(self, kernel: Callable[..., Value], *arguments: PyTree) -> Value:
        return _compiled(kernel, len(self.phase) > 1, False)(*arguments)

    def during(self, phase: int, kernel: Callable[..., Value], *arguments: PyTree) -> Value:
        if phase not in self.phase:
            return arguments[-1]
        return _compiled(kernel, len(self.phase) > 1, True)(self.phase == phase, *arguments)

    def if_any(self, phases: Sequence[int], work: Callable[[], Value], otherwise: Value) -> Value:
        return work() if any(phase in self.phase for phase in phases) else otherwise
