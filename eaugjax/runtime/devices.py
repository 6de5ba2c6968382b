"""Spreading rows of work over the devices of one machine or of several."""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from eaugjax._base.compiling import quick_options
from eaugjax._base.errors import InputError
from eaugjax._base.memory import host_memory, require_memory
from eaugjax._base.precision import to_host

_ROWS = PartitionSpec("draws")
_WHOLE = PartitionSpec()
_MOST_CPU_THREADS = 16  # more would only queue for Python's lock
_ROUNDING = 1e-5
_ACCELERATOR_THREADS = 2  # the second hides the host's share of the work


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    count = os.cpu_count()
    return 1 if count is None else count


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def workers() -> list[jax.Device]:
    """This process's devices, each as often as threads should feed it."""
    devices = jax.local_devices()
    if len(devices) > 1 or is_accelerator(devices[0]):
        return devices
    return devices * min(_cores(), _MOST_CPU_THREADS)


def memory_of(device: jax.Device) -> float:
    """In bytes. A CPU has the machine's."""
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def require_agreement(fingerprint: str, what: str) -> None:
    """Raise unless every process has the same hexadecimal fingerprint."""
    if jax.process_count() > 1:
        every = multihost_utils.process_allgather(
            np.frombuffer(bytes.fromhex(fingerprint), np.uint8)
        )
        if (every != every[:1]).any():
            raise InputError(f"The processes disagree about {what}. All must see the same one.")


def require_same_design(X: np.ndarray) -> None:
    """It may have been computed, so its last digits may differ between machines."""
    if jax.process_count() > 1:
        own = np.cos(np.arange(len(X))) @ np.asarray(X, float)
        for other in map(np.frombuffer, exchange(own.tobytes())):
            if len(other) != len(own) or np.abs(other - own).max() > _ROUNDING * np.abs(own).max():
                raise InputError(
                    "The processes disagree about the design. All must see the same one."
                )


def exchange(message: bytes) -> list[bytes]:
    """Each process's message, in their order."""
    lengths = multihost_utils.process_allgather(np.int32(len(message)))
    room = 1 << int(lengths.max()).bit_length()  # few sizes, so few compilations
    every = multihost_utils.process_allgather(np.frombuffer(message.ljust(room), np.uint8))
    return [own[:length].tobytes() for own, length in zip(every, lengths, strict=True)]


@functools.cache
def kernel(function: Callable, mesh: Mesh | None) -> Callable:
    """Compile ``function(shared, rows)``. Each device loops on its own share of the rows."""
    options: dict[str, Any] = {"compiler_options": quick_options()}
    if mesh is None:
        return eqx.filter_jit(function, **options)

    def sharded(shared: PyTree, rows: PyTree) -> PyTree:
        arrays, rest = eqx.partition(shared, eqx.is_array)
        return jax.shard_map(
            lambda arrays, rows: function(eqx.combine(arrays, rest), rows),
            mesh=mesh,
            in_specs=(_WHOLE, _ROWS),
            out_specs=_ROWS,
            check_vma=False,
        )(arrays, rows)

    return eqx.filter_jit(sharded, **options)


class Devices:
    """All the devices that JAX knows of. A lone CPU device is fed by one thread for each core."""

    def __init__(self) -> None:
        devices = jax.devices()
        self.count = len(devices)
        self.mesh = Mesh(np.array(devices), ("draws",)) if self.count > 1 else None
        most = _ACCELERATOR_THREADS if is_accelerator(devices[0]) else _MOST_CPU_THREADS
        self.threads = min(_cores(), most) if self.mesh is None else 1

    def require_room(self, size: float, what: str) -> None:
        require_memory(size * self.threads, what, limit=memory_of(jax.local_devices()[0]))

    def _put(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        def put(leaf: PyTree) -> PyTree:
            if not eqx.is_array(leaf):
                return leaf
            if self.mesh is None:
                return jax.device_put(leaf)
            array = np.asarray(leaf)
            return jax.make_array_from_callback(
                array.shape, NamedSharding(self.mesh, spec), array.__getitem__
            )

        return jax.tree.map(put, tree)

    def replicate(self, tree: PyTree) -> PyTree:
        return self._put(tree, _WHOLE)

    def split(self, tree: PyTree) -> PyTree:
        return self._put(tree, _ROWS)

    def for_one_batch(self, whole: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        """``replicate`` and ``split``. A lone device's kernels take host arrays more quickly."""
        return (whole, rows) if self.mesh is None else (self.replicate(whole), self.split(rows))

    def gather(self, tree: PyTree) -> PyTree:
        if jax.process_count() > 1:
            return multihost_utils.process_allgather(tree, tiled=True)
        return to_host(tree)

    def call(self, function: Callable, shared: PyTree, rows: PyTree) -> PyTree:
        return kernel(function, self.mesh)(shared, rows)
