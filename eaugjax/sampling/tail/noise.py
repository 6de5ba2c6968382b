"""Responses as functions of standard normal vectors, among which the engine works."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import exprel, ndtri_exp

from eaugjax._base.precision import AnyArray, array_module, dot, dot_on_host
from eaugjax.laws.families import Gaussian
from eaugjax.laws.law import Law
from eaugjax.laws.mixture import is_mixture


@functools.cache
def _chi_quantiles(degrees: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal quantiles, and the logs of a chi variable's at the same probabilities.

    SciPy's own underflow, so the density is integrated here, in logs and from both ends.
    """
    logs = np.log(degrees) / 2 + np.sinh(np.linspace(-8, 6, 8192)) / 40
    log_density = degrees * logs - np.exp(2 * logs) / 2
    higher = np.maximum(log_density[1:], log_density[:-1])
    cells = higher + np.log(np.diff(logs) * exprel(-np.abs(np.diff(log_density))))
    cells -= np.logaddexp.reduce(cells)
    below = np.logaddexp.accumulate(cells)[:-1]
    above = np.logaddexp.accumulate(cells[::-1])[::-1][1:]
    return np.sign(above - below) * ndtri_exp(np.minimum(below, above)), logs[1:-1]


class Noise(eqx.Module):
    """Makes a response from a *point*, which is a vector of standard normals.

    Under a Gaussian law, a fit sees the noise beyond the columns of X only through its length. A
    point then holds coordinates in a ``basis`` of the columns, and its last entry sets that length.
    Under a mixture the last entry picks the component. Under other laws it is idle. The entries
    before the last are called the *inner* ones.
    """

    law: Law  # bound to the design
    basis: Float[AnyArray, "n rank"] | None = None
    beyond: Float[AnyArray, " n"] | None = None  # a unit vector outside the basis

    @classmethod
    def of(cls, law: Law, columns: AnyArray) -> "Noise":
        """``columns`` is an orthonormal basis that holds those of X, or None."""
        if columns is None or type(law) is not Gaussian or not 0 < columns.shape[1] < len(columns):
            return cls(law)
        xp = array_module(columns)
        row = xp.argmin(xp.sum(columns**2, axis=1))
        beyond = (np.arange(len(columns)) == row) - dot_on_host(columns, columns[row])
        return cls(law, columns, beyond / xp.linalg.norm(beyond))

    @property
    def dimension(self) -> int:
        """Of a point. It is 0 if the law is not made from normals."""
        count = self.law.count_normals() if self.basis is None else self.basis.shape[1]
        return 0 if count is None else count + (not is_mixture(self.law))

    def _normals(self, point: Array) -> Array:
        """Those that the law takes."""
        if self.basis is None or self.beyond is None:
            return point if is_mixture(self.law) else point[:-1]
        n, rank = self.basis.shape
        table = (x.astype(point.dtype) for x in _chi_quantiles(n - rank))
        return dot(self.basis, point[:-1]) + jnp.exp(jnp.interp(point[-1], *table)) * self.beyond

    def responses(self, points: Array) -> Array:
        found = jax.vmap(lambda point: self.law.response_from_normal(self._normals(point)))(points)
        return found.astype(points.dtype)

    def whole_normals(self, points: Array, key: Array) -> Array:
        """Those that the law takes. The noise beyond the basis is given a random direction."""
        z = jax.vmap(self._normals)(points)
        if self.basis is None or self.beyond is None:
            return z
        fresh = jax.random.normal(key, z.shape, z.dtype)
        fresh -= dot(dot(fresh, self.basis), self.basis.T)
        fresh /= jnp.linalg.norm(fresh, axis=1, keepdims=True)
        return z + dot(z, self.beyond)[:, None] * (fresh - self.beyond[None])

    def towards(self, shifts: Float[AnyArray, "rows n"]) -> Float[AnyArray, "rows inner"]:
        """Directions among the inner entries that move the response about so."""
        if self.basis is not None:
            return dot_on_host(shifts, self.basis)
        inner = max(self.dimension - 1, 0)
        padding = [(0, 0), (0, max(inner - shifts.shape[1], 0))]
        return array_module(shifts).pad(shifts, padding)[:, :inner]
