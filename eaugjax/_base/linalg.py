"""Factorisations: on the host, and of one matrix safely under ``vmap``.

On a CPU, jaxlib 0.10 spreads a batch of factorisations over the very threads that wait for it, so
two batches at once deadlock a machine with two cores. Here a batch is taken one matrix at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array

from eaugjax._base.precision import AnyArray, dot


def factorise(function: Callable, matrix: Array) -> Any:
    """``function(matrix)``, taken as a constant by autodiff."""
    if jax.default_backend() == "cpu":
        function = jax.custom_batching.sequential_vmap(function)
    return function(lax.stop_gradient(matrix))


def _qr_by_products(matrix: Array) -> tuple[Array, Array]:
    """Q is ``I - V T V'`` for the reflectors V, as in Schreiber and Van Loan (1989)."""
    packed, scales = jnp.linalg.qr(matrix, mode="raw")
    count = len(scales)
    identity = jnp.eye(len(matrix), count, dtype=matrix.dtype)
    reflectors = jnp.tril(packed.T[:, :count], -1) + identity
    mix = jax.scipy.linalg.solve_triangular(
        scales[:, None] * dot(reflectors.T, reflectors),
        scales[:, None] * reflectors[:count].T,
        unit_diagonal=True,
    )
    return identity - dot(reflectors, mix), jnp.triu(packed.T[:count])


def qr(matrix: Array) -> tuple[Array, Array]:
    """A GPU finds the reflectors of a whole batch at once, but would form each Q on its own."""
    if jax.default_backend() == "cpu":
        return factorise(lambda x: tuple(jnp.linalg.qr(x)), matrix)
    return factorise(_qr_by_products, matrix)


def _constant_inverse(matrix: Array) -> Array:
    if matrix.shape == (1, 1):  # a division needs no loop over the batch
        return 1 / lax.stop_gradient(matrix)
    return factorise(lambda x: jnp.linalg.inv(x), matrix)


def _relative_change(matrix: Array) -> tuple[Array, Array]:
    """The inverse B as a constant, and ``E = B (matrix - its value)``, which is zero but moves.

    A series in E then has the derivatives of its function up to the third. A rule that called
    itself would not do, since JAX drops such rules from a loop that it differentiates twice.
    """
    constant = _constant_inverse(matrix)
    return constant, dot(constant, matrix - lax.stop_gradient(matrix))


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    return _constant_inverse(matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def series(matrix: Array) -> Array:
        """``(I - E + E^2 - E^3) B``."""
        constant, change = _relative_change(matrix)
        first = constant - dot(change, constant)
        return first + dot(dot(change, change), first)

    return jax.jvp(series, primals, tangents)


@jax.custom_jvp
def log_det(matrix: Array) -> Array:
    """The log of the absolute determinant."""
    return factorise(lambda x: jnp.linalg.slogdet(x)[1], matrix)


@log_det.defjvp
def _log_det_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def series(matrix: Array) -> Array:
        """The value, plus the trace of ``E - E^2 / 2 + E^3 / 3``."""
        _, change = _relative_change(matrix)
        higher = jnp.sum((dot(change, change) / 3 - change / 2) * change.T)
        return log_det(lax.stop_gradient(matrix)) + jnp.trace(change) + higher

    return jax.jvp(series, primals, tangents)


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A thin SVD, by the slower and surer routine where the fast one does not converge."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def column_basis(matrix: AnyArray, cutoff: float = 1e-10) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the columns, whatever their units, and ``mix``: ``matrix @ mix``."""
    length = np.linalg.norm(matrix, axis=0)
    length = np.where(length > 0, length, 1)
    left, values, right = svd(matrix / length)
    rank = np.sum(values > cutoff * values.max(initial=0))
    return left[:, :rank], right[:rank].T / values[:rank] / length[:, None]
