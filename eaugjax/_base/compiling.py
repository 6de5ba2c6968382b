"""Kernels that are quick to compile, for jobs in which compiling is much of the time."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# On a CPU, XLA's older code generator takes half the time, and these kernels run about as fast.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}


@functools.cache
def quick_options() -> dict[str, Any]:
    """XLA refuses an option that its version lacks."""
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK


def quick_jit(function: Callable, **options: Any) -> Callable:
    """``jax.jit`` for a kernel that is called from the host, and never from a traced function."""

    @functools.cache
    def jitted() -> Callable:
        return jax.jit(function, compiler_options=quick_options(), **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted()(*arguments)

    return call
