"""Kernels that are quick to compile, for jobs in which compiling is much of the time."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from eaugjax._base.precision import staging, traced

_OPTIONS: dict[str, dict[str, Any]] = {
    # XLA's older code generator takes half the time, and these kernels run about as fast.
    "cpu": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": 1,
    },
    # Timing many variants of each operation takes minutes, and which one wins decides the last
    # bits of a result. Triton would compile each matrix product, which cuBLAS has ready.
    "gpu": {
        "xla_gpu_autotune_level": 0,
        "xla_gpu_enable_triton_gemm": False,
    },
}


@functools.cache
def quick_options() -> dict[str, Any]:
    """XLA refuses an option that its version lacks."""
    options = _OPTIONS.get(jax.default_backend(), {})
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def quick_jit(function: Callable, **options: Any) -> Callable:
    """``jax.jit`` for a kernel that is called from the host, and never from a traced function."""

    @functools.cache
    def jitted() -> Callable:
        return jax.jit(function, compiler_options=quick_options(), **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted()(*arguments)

    return call


def open_jit(function: Callable) -> Callable:
    """``eqx.filter_jit`` for a kernel that may run long, or within the caller's own program.

    A CPU gives it the full optimiser. JAX takes options from the outermost ``jit`` alone.
    """
    plain = eqx.filter_jit(function)

    @functools.cache
    def outermost() -> Callable:
        options: dict[str, Any] = {"compiler_options": quick_options()}
        return eqx.filter_jit(function, **options)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        is_plain = jax.default_backend() == "cpu" or traced(arguments, named) or staging()
        return (plain if is_plain else outermost())(*arguments, **named)

    return call
