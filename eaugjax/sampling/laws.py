"""Laws of the response: a mean plus noise."""

import copy
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import log_ndtr, logsumexp, ndtr
from jaxtyping import Array, Float

from eaugjax._arrays import AnyArray, as_array, dot, one_of, positive, traced
from eaugjax._errors import InputError


class NoDensity(InputError):
    """A law cannot give the density that was asked for."""


class Law(eqx.Module):
    """``y = X beta + noise``, or ``y = mean + noise``. Subclass it to define the noise.

    Define ``sample_noise``, which is enough for the bootstrap, or better ``noise_from_normal``,
    which also lets ``tail_probability`` reach far tails. Define ``noise_log_density`` for
    importance sampling, ``log_density`` and MCMC. All three are JAX functions of one draw.
    """

    beta: Float[Array, " p"] | None = eqx.field(default=None, kw_only=True)
    mean: Float[Array, " n"] | None = eqx.field(default=None, kw_only=True)

    normals_per_row: ClassVar[int] = 1

    def noise_from_normal(self, z: Float[Array, "normals_per_row n"]) -> Float[Array, " n"]:
        """The noise as a function of independent standard normals."""
        raise InputError(f"{type(self).__name__} must define sample_noise or noise_from_normal.")

    def sample_noise(self, key: Array, n: int) -> Float[Array, " n"]:
        """One draw of the noise."""
        dtype = jnp.float32 if self.mean is None else self.mean.dtype
        return self.noise_from_normal(jax.random.normal(key, (self.normals_per_row, n), dtype))

    def noise_log_density(self, noise: Float[Array, " n"]) -> Float[Array, ""]:
        """The joint log-density of the noise."""
        raise NoDensity(f"{type(self).__name__} has no density: it lacks noise_log_density.")

    def _projected_log_density(self, noise: Array, basis: Array) -> Array:
        raise NoDensity(
            f"X has rank {basis.shape[1]}, below its {basis.shape[0]} rows, so the density needs "
            f"the law of the noise's projection, and {type(self).__name__} has no closed form for "
            "it. Use a Gaussian law, or the bootstrap."
        )

    def _bind(self, X: Any) -> "Law":
        """A copy that holds its mean, so that kernels need not hold X."""
        n, p = X.shape
        if self.beta is not None and self.mean is not None:
            raise InputError("Give a law either beta or mean, not both.")
        name, size = ("beta", p) if self.mean is None else ("mean", n)
        given = getattr(self, name)
        value = as_array(0.0 if given is None else given, name, (0, 1))
        if value.shape not in ((), (size,)):
            raise InputError(
                f"The law's {name} has length {len(value)}, but X has shape {X.shape}."
            )
        value = value * np.ones(size)
        if name == "beta":
            value = dot(X, value) if traced(value) else np.asarray(X) @ value
        bound = copy.copy(self)
        object.__setattr__(bound, "beta", None)
        object.__setattr__(bound, "mean", value)
        return bound

    def _normals(self) -> int | None:
        """How many standard normals make one response, if that is how it is made."""
        own = type(self).noise_from_normal is not Law.noise_from_normal
        return self.normals_per_row * len(self._centre) if own else None

    @property
    def _centre(self) -> Array:
        assert self.mean is not None
        return self.mean

    def _from_normal(self, z: Array) -> Array:
        return self._centre + self.noise_from_normal(z.reshape(self.normals_per_row, -1))

    def _draw(self, key: Array) -> Array:
        noise = self.sample_noise(key, len(self._centre))
        if noise.shape != self._centre.shape:
            raise InputError(f"The law's noise has shape {noise.shape}, not {self._centre.shape}.")
        return self._centre + noise

    def _log_density(self, y: Array, basis: Array | None) -> Array:
        """The log-density of y, or of its coordinates in a basis of lower rank."""
        if basis is None or basis.shape[0] == basis.shape[1]:
            return self.noise_log_density(y - self._centre)
        return self._projected_log_density(y - self._centre, basis)


def bind(law: Law, X: Any, name: str = "law") -> Law:
    if not isinstance(law, Law):
        raise InputError(f"{name} must be a law such as ea.Gaussian, not {type(law).__name__}.")
    return law._bind(X)


def _vector(value: Any, name: str) -> Any:
    return None if value is None else as_array(value, name, (0, 1))


class _Scaled(Law):
    """Independent errors of standard deviation ``sigma``."""

    sigma: Float[Array, ""]

    def __init__(self, beta: Any = None, sigma: Any = 1.0, *, mean: Any = None):
        self.beta, self.mean = _vector(beta, "beta"), _vector(mean, "mean")
        self.sigma = positive(sigma, "sigma")


class Gaussian(_Scaled):
    """Normal errors of standard deviation ``sigma``, around ``X beta`` or a given ``mean``."""

    def __init__(self, beta: Any = None, sigma: Any = 1.0, *, mean: Any = None):
        super().__init__(beta, sigma, mean=mean)

    def noise_from_normal(self, z: Array) -> Array:
        return self.sigma * z[0]

    def noise_log_density(self, noise: Array) -> Array:
        return stats.norm.logpdf(noise, scale=self.sigma).sum()

    def _projected_log_density(self, noise: Array, basis: Array) -> Array:
        return self.noise_log_density(dot(noise, basis))


class Laplace(_Scaled):
    """Laplace errors of standard deviation ``sigma``."""

    def __init__(self, beta: Any = None, sigma: Any = 1.0, *, mean: Any = None):
        super().__init__(beta, sigma, mean=mean)

    def noise_from_normal(self, z: Array) -> Array:
        size = -log_ndtr(-jnp.abs(z[0])) - math.log(2)
        return self.sigma / math.sqrt(2) * jnp.sign(z[0]) * size

    def noise_log_density(self, noise: Array) -> Array:
        return stats.laplace.logpdf(noise, scale=self.sigma / math.sqrt(2)).sum()


class StudentT(_Scaled):
    """Student's t errors with ``df`` above 2, scaled to standard deviation ``sigma``."""

    df: Float[Array, ""]
    normals_per_row: ClassVar[int] = 2

    def __init__(self, beta: Any = None, sigma: Any = 1.0, df: Any = 5.0, *, mean: Any = None):
        super().__init__(beta, sigma, mean=mean)
        self.df = positive(df, "df")
        if not traced(self.df) and self.df <= 2:
            raise InputError(f"df must be above 2 for sigma to exist, not {self.df:g}.")

    def noise_from_normal(self, z: Array) -> Array:
        # The polar method: stretch the radius of a normal pair to that of a bivariate t.
        square = z[0] ** 2 + z[1] ** 2 + 1e-20
        stretch = jnp.expm1(jnp.minimum(square / self.df, 60)) / square
        return self.sigma * z[0] * jnp.sqrt((self.df - 2) * stretch)

    def noise_log_density(self, noise: Array) -> Array:
        return stats.t.logpdf(noise, self.df, scale=self.sigma * jnp.sqrt(1 - 2 / self.df)).sum()


class KernelDensity(Law):
    """Independent errors from a Gaussian kernel estimate of the density of ``residuals``.

    The residuals are centred and shrunk so that the errors keep their variance. The default
    ``bandwidth`` is Silverman's.
    """

    points: Float[Array, " m"]
    bandwidth: AnyArray
    normals_per_row: ClassVar[int] = 2

    def __init__(self, beta: Any, residuals: Any, *, bandwidth: Any = None, mean: Any = None):
        self.beta, self.mean = _vector(beta, "beta"), _vector(mean, "mean")
        points = np.sort(as_array(residuals, "residuals", (1,)))
        if len(points) < 2 or points[0] == points[-1]:
            raise InputError("residuals must hold at least two different values.")
        spread = points.std()
        if bandwidth is None:
            quartiles = np.ptp(np.quantile(points, [0.25, 0.75])) / 1.34
            bandwidth = 0.9 * min(spread, quartiles or spread) * len(points) ** -0.2
        shrink = spread / np.hypot(spread, positive(bandwidth, "bandwidth"))
        self.points, self.bandwidth = (
            shrink * (points - points.mean()),
            np.asarray(shrink * bandwidth),
        )

    def noise_from_normal(self, z: Array) -> Array:
        count = len(self.points)
        index = jnp.minimum((ndtr(z[0]) * count).astype(jnp.int32), count - 1)
        return jnp.asarray(self.points)[index] + self.bandwidth * z[1]

    def noise_log_density(self, noise: Array) -> Array:
        kernels = stats.norm.logpdf(noise[:, None], self.points[None], self.bandwidth)
        return (logsumexp(kernels, axis=1) - math.log(len(self.points))).sum()


class Wild(Law):
    """The wild bootstrap: each residual times a ``multiplier`` of mean 0 and variance 1.

    The multiplier is "gaussian", "rademacher" or "mammen". Only the first has a density.
    """

    residuals: Float[Array, " n"]
    multiplier: str = eqx.field(static=True)

    def __init__(
        self, beta: Any, residuals: Any, *, multiplier: str = "gaussian", mean: Any = None
    ):
        self.beta, self.mean = _vector(beta, "beta"), _vector(mean, "mean")
        self.residuals = as_array(residuals, "residuals", (1,))
        self.multiplier = one_of(multiplier, "multiplier", ("gaussian", "rademacher", "mammen"))
        if not traced(self.residuals) and not self.residuals.all() and multiplier == "gaussian":
            self.multiplier = "gaussian with a zero residual"

    def _bind(self, X: Any) -> Law:
        if len(self.residuals) != len(X):
            raise InputError(
                f"residuals has length {len(self.residuals)}, but X has {len(X)} rows."
            )
        return super()._bind(X)

    def noise_from_normal(self, z: Array) -> Array:
        if self.multiplier == "rademacher":
            return jnp.where(z[0] > 0, self.residuals, -self.residuals)
        if self.multiplier == "mammen":
            root = math.sqrt(5)
            low = ndtr(z[0]) < (root + 1) / (2 * root)
            return self.residuals * jnp.where(low, 1 - root, 1 + root).astype(z.dtype) / 2
        return self.residuals * z[0]

    def _require_density(self) -> None:
        if self.multiplier != "gaussian":
            raise NoDensity(
                f"The wild bootstrap ({self.multiplier}) has no density. It needs Gaussian "
                "multipliers and non-zero residuals."
            )

    def noise_log_density(self, noise: Array) -> Array:
        self._require_density()
        return stats.norm.logpdf(noise, scale=jnp.abs(self.residuals)).sum()

    def _projected_log_density(self, noise: Array, basis: Array) -> Array:
        self._require_density()
        root = self.residuals[:, None] * basis
        zero = jnp.zeros(basis.shape[1], noise.dtype)
        covariance = dot(root.T, root)
        return jnp.asarray(stats.multivariate_normal.logpdf(dot(noise, basis), zero, covariance))
