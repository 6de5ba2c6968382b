"""A clock that runs inside compiled functions. Call ``install`` before eaugjax is imported.

It takes in JAX's own dispatch of each call, and waits for the call's result.
"""

import functools
import threading
import time

import jax

_inside = threading.local()
_spans = []


class _Clocked:
    def __init__(self, jitted):
        self._jitted = jitted

    def __getattr__(self, name):
        return getattr(self._jitted, name)

    def __call__(self, *arguments, **options):
        if getattr(_inside, "call", False):  # it is being traced as part of another
            return self._jitted(*arguments, **options)
        _inside.call = True
        began = time.perf_counter()
        try:
            return jax.block_until_ready(self._jitted(*arguments, **options))
        finally:
            _spans.append(time.perf_counter() - began)
            _inside.call = False


def install():
    jit = jax.jit

    def clocked_jit(function=None, **options):
        if function is None:
            return functools.partial(clocked_jit, **options)
        return _Clocked(jit(function, **options))

    jax.jit = clocked_jit


def seconds():
    return sum(_spans)
