"""The families of noise that come with the package."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import log_ndtr, logsumexp, ndtr
from jaxtyping import Array, Float

from eaugjax._base.checks import TableLike, as_array, one_of, positive
from eaugjax._base.errors import InputError
from eaugjax._base.precision import AnyArray, dot, traced
from eaugjax.laws.law import Law, NoDensity, labels_of

_LARGEST_EXPONENT = 60  # keeps a t error finite in float32; it is passed with chance exp(-30 df)
_NORMAL_QUARTILE_RANGE = 1.34


def _vector(value: TableLike, name: str) -> AnyArray:
    return None if value is None else as_array(value, name, (0, 1))


class _Scaled(Law):
    """Independent errors of standard deviation ``sigma``."""

    sigma: Float[Array, ""]

    def __init__(
        self,
        beta: TableLike | None = None,
        sigma: TableLike = 1.0,
        *,
        mean: TableLike | None = None,
    ):
        self.beta = _vector(beta, "beta")
        self.mean = _vector(mean, "mean")
        self.given_labels = labels_of(beta=beta, mean=mean)
        self.sigma = positive(sigma, "sigma")


class Gaussian(_Scaled):
    """Normal errors of standard deviation ``sigma``, around ``X beta`` or a given ``mean``.

    Args:
        beta: the true coefficients, or one number for all.
        sigma: the errors' standard deviation.
        mean: the mean of the response, in place of ``X beta``.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.bootstrap(model, ea.Gaussian(beta=1.0, sigma=2.0), 10).beta.shape
    (10, 4)
    """

    def __init__(
        self,
        beta: TableLike | None = None,
        sigma: TableLike = 1.0,
        *,
        mean: TableLike | None = None,
    ):
        super().__init__(beta, sigma, mean=mean)

    def noise_from_normal(self, z: Array) -> Array:
        return self.sigma * z[0]

    def noise_log_density(self, noise: Array) -> Array:
        return stats.norm.logpdf(noise, scale=self.sigma).sum()

    def projected_noise_log_density(self, noise: Array, basis: Array) -> Array:
        return self.noise_log_density(dot(noise, basis))


class Laplace(_Scaled):
    """Laplace errors of standard deviation ``sigma``.

    Args:
        beta: the true coefficients, or one number for all.
        sigma: the errors' standard deviation.
        mean: the mean of the response, in place of ``X beta``.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.bootstrap(model, ea.Laplace(beta=1.0), 10).beta.shape
    (10, 4)
    """

    def __init__(
        self,
        beta: TableLike | None = None,
        sigma: TableLike = 1.0,
        *,
        mean: TableLike | None = None,
    ):
        super().__init__(beta, sigma, mean=mean)

    def noise_from_normal(self, z: Array) -> Array:
        size = -log_ndtr(-jnp.abs(z[0])) - math.log(2)
        return self.sigma / math.sqrt(2) * jnp.sign(z[0]) * size

    def noise_log_density(self, noise: Array) -> Array:
        return stats.laplace.logpdf(noise, scale=self.sigma / math.sqrt(2)).sum()


class StudentT(_Scaled):
    """Student's t errors with ``df`` above 2, scaled to standard deviation ``sigma``.

    Args:
        beta: the true coefficients, or one number for all.
        sigma: the errors' standard deviation.
        df: the degrees of freedom.
        mean: the mean of the response, in place of ``X beta``.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.bootstrap(model, ea.StudentT(df=4.0), 10).beta.shape
    (10, 4)
    """

    df: Float[Array, ""]
    normals_per_row: ClassVar[int] = 2

    def __init__(
        self,
        beta: TableLike | None = None,
        sigma: TableLike = 1.0,
        df: TableLike = 5.0,
        *,
        mean: TableLike | None = None,
    ):
        super().__init__(beta, sigma, mean=mean)
        self.df = positive(df, "df")
        if not traced(self.df) and self.df <= 2:
            raise InputError(f"df must be above 2 for sigma to exist, not {self.df:g}.")

    def noise_from_normal(self, z: Array) -> Array:
        # Bailey's (1994) polar method: stretch a normal pair's radius to that of a bivariate t.
        square = z[0] ** 2 + z[1] ** 2 + 1e-20
        stretch = jnp.expm1(jnp.minimum(square / self.df, _LARGEST_EXPONENT)) / square
        return self.sigma * z[0] * jnp.sqrt((self.df - 2) * stretch)

    def noise_log_density(self, noise: Array) -> Array:
        return stats.t.logpdf(noise, self.df, scale=self.sigma * jnp.sqrt(1 - 2 / self.df)).sum()


class KernelDensity(Law):
    """Independent errors from a Gaussian kernel estimate of the density of ``residuals``.

    The residuals are centred and shrunk so that the errors keep their variance. The default
    ``bandwidth`` is Silverman's.

    Args:
        beta: the true coefficients, or one number for all.
        residuals: a sample of the errors.
        bandwidth: the kernel's standard deviation.
        mean: the mean of the response, in place of ``X beta``.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.bootstrap(model, ea.KernelDensity(0.0, [-1.0, 0.2, 0.3, 0.5]), 10).beta.shape
    (10, 4)
    """

    points: Float[Array, " m"]
    bandwidth: AnyArray
    normals_per_row: ClassVar[int] = 2

    def __init__(
        self,
        beta: TableLike,
        residuals: TableLike,
        *,
        bandwidth: TableLike | None = None,
        mean: TableLike | None = None,
    ):
        self.beta = _vector(beta, "beta")
        self.mean = _vector(mean, "mean")
        self.given_labels = labels_of(beta=beta, mean=mean)
        points = np.sort(as_array(residuals, "residuals", (1,)))
        if len(points) < 2 or points[0] == points[-1]:
            raise InputError("residuals must hold at least two different values.")
        spread = points.std()
        if bandwidth is None:
            # Silverman (1986), equation 3.31.
            robust = np.ptp(np.quantile(points, [0.25, 0.75])) / _NORMAL_QUARTILE_RANGE
            scale = min(spread, robust) if robust > 0 else spread
            bandwidth = 0.9 * scale * len(points) ** -0.2
        shrink = spread / np.hypot(spread, positive(bandwidth, "bandwidth"))
        self.points = shrink * (points - points.mean())
        self.bandwidth = np.asarray(shrink * bandwidth)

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

    Args:
        beta: the true coefficients, or one number for all.
        residuals: one for each row.
        multiplier: the law of the multipliers.
        mean: the mean of the response, in place of ``X beta``.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.bootstrap(model, ea.Wild(0.0, [-1.0, 0.2, 0.3, 0.5]), 10).beta.shape
    (10, 4)
    """

    residuals: Float[Array, " n"]
    multiplier: str = eqx.field(static=True)

    def __init__(
        self,
        beta: TableLike,
        residuals: TableLike,
        *,
        multiplier: str = "gaussian",
        mean: TableLike | None = None,
    ):
        self.beta = _vector(beta, "beta")
        self.mean = _vector(mean, "mean")
        self.given_labels = labels_of(beta=beta, mean=mean, residuals=residuals)
        self.residuals = as_array(residuals, "residuals", (1,))
        self.multiplier = one_of(multiplier, "multiplier", ("gaussian", "rademacher", "mammen"))
        if not traced(self.residuals) and not self.residuals.all() and multiplier == "gaussian":
            self.multiplier = "gaussian with a zero residual"

    def bind_to_design(self, X: AnyArray) -> Law:
        if len(self.residuals) != len(X):
            raise InputError(
                f"residuals has length {len(self.residuals)}, but X has {len(X)} rows."
            )
        return super().bind_to_design(X)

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

    def projected_noise_log_density(self, noise: Array, basis: Array) -> Array:
        self._require_density()
        root = self.residuals[:, None] * basis
        zero = jnp.zeros(basis.shape[1], noise.dtype)
        covariance = dot(root.T, root)
        return jnp.asarray(stats.multivariate_normal.logpdf(dot(noise, basis), zero, covariance))
