"""The protocol of a law of the response: a mean plus noise."""

import copy
import dataclasses
import inspect
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eaugjax._base.checks import as_array
from eaugjax._base.errors import InputError
from eaugjax._base.labels import Axes, Labels, require_same_labels, row_labels
from eaugjax._base.methods import jittable
from eaugjax._base.precision import AnyArray, dot, traced
from eaugjax.solver.model import BlockLasso


class NoDensity(InputError):
    """A law cannot give the density that was asked for."""


class Law(eqx.Module):
    """``y = X beta + noise``, or ``y = mean + noise``. Subclass it to define the noise.

    Define ``sample_noise``, which is enough for the bootstrap, or better ``noise_from_normal``,
    which also lets ``tail_probability`` reach far tails. Define ``noise_log_density`` for
    importance sampling, ``log_density`` and MCMC, and ``projected_noise_log_density`` if X may
    have a rank below n. All are JAX functions of one draw.

    The samplers call ``bind_to_design`` once, and then only the bound law's ``draw_response``,
    ``count_normals``, ``response_from_normal`` and ``response_log_density``. These follow from the
    noise. Override them only for a law that is not a mean plus noise, as ``Mixture`` does.

    Args:
        beta: the true coefficients, 0 by default.
        mean: the mean of y, in their place.

    >>> class Uniform(ea.Law):
    ...     def noise_from_normal(self, z):
    ...         return 2 * jax.scipy.special.ndtr(z[0]) - 1
    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> bool(ea.bootstrap(model, Uniform(), 100).active.any())
    False
    """

    beta: Float[Array, " p"] | None = eqx.field(default=None, kw_only=True)
    mean: Float[Array, " n"] | None = eqx.field(default=None, kw_only=True)

    # By name, the labels of those parameters that were given as pandas Series.
    given_labels: tuple[tuple[str, Labels], ...] = eqx.field(
        default=(), kw_only=True, static=True, repr=False
    )

    normals_per_row: ClassVar[int] = 1

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name in ("noise_from_normal", "sample_noise", "noise_log_density"):
            if inspect.isfunction(vars(cls).get(name)):
                setattr(cls, name, jittable(vars(cls)[name]))

    def noise_from_normal(self, z: Float[Array, "normals_per_row n"]) -> Float[Array, " n"]:
        """The noise as a function of independent standard normals."""
        raise InputError(f"{type(self).__name__} must define sample_noise or noise_from_normal.")

    @jittable
    def sample_noise(self, key: Array, n: int) -> Float[Array, " n"]:
        """One draw of the noise."""
        dtype = jnp.float32 if self.mean is None else self.mean.dtype
        return self.noise_from_normal(jax.random.normal(key, (self.normals_per_row, n), dtype))

    def noise_log_density(self, noise: Float[Array, " n"]) -> Float[Array, ""]:
        """The joint log-density of the noise."""
        raise NoDensity(f"{type(self).__name__} has no density: it lacks noise_log_density.")

    def projected_noise_log_density(
        self, noise: Float[Array, " n"], basis: Float[Array, "n rank"]
    ) -> Float[Array, ""]:
        """The log-density of ``noise @ basis``, for an orthonormal basis."""
        raise NoDensity(
            f"X has rank {basis.shape[1]}, below its {basis.shape[0]} rows, so the density needs "
            f"the law of the noise's projection, and {type(self).__name__} has no closed form for "
            "it. Use a Gaussian law, or the bootstrap."
        )

    def bind_to_design(self, X: AnyArray) -> "Law":
        """A copy that holds its mean, so that kernels need not hold X."""
        n, p = X.shape
        if self.beta is not None and self.mean is not None:
            raise InputError("Give a law either beta or mean, not both.")
        name, size = ("beta", p) if self.mean is None else ("mean", n)
        given = getattr(self, name)
        value = as_array(0.0 if given is None else given, name, (0, 1))
        if value.shape not in ((), (size,)):
            hint = " Give the mean of y as mean=." * (name == "beta" and len(value) == n)
            raise InputError(
                f"The law's {name} has length {len(value)}, but X has shape {X.shape}.{hint}"
            )
        value = value * np.ones(size)
        if name == "beta":
            value = (
                dot(as_array(X, "X", finite=False), value)
                if traced(X, value)
                else np.asarray(X) @ value
            )
        bound = copy.copy(self)
        object.__setattr__(bound, "beta", None)
        object.__setattr__(bound, "given_labels", ())
        object.__setattr__(bound, "mean", value)
        return bound

    def draw_response(self, key: Array) -> Float[Array, " n"]:
        """One response of a bound law."""
        mean = bound_mean(self)
        noise = self.sample_noise(key, len(mean))
        if noise.shape != mean.shape:
            raise InputError(f"The law's noise has shape {noise.shape}, not {mean.shape}.")
        return mean + noise

    def count_normals(self) -> int | None:
        """How many standard normals make one response, or None if it is not made from them."""
        if type(self).noise_from_normal is Law.noise_from_normal:
            return None
        return self.normals_per_row * len(bound_mean(self))

    def response_from_normal(self, z: Float[Array, " normals"]) -> Float[Array, " n"]:
        """The response that ``count_normals()`` standard normals make."""
        return bound_mean(self) + self.noise_from_normal(z.reshape(self.normals_per_row, -1))

    def response_log_density(
        self, y: Float[Array, " n"], basis: Float[Array, "n rank"] | None
    ) -> Float[Array, ""]:
        """The log-density of y, or of its coordinates in a basis of lower rank."""
        noise = y - bound_mean(self)
        if basis is None or basis.shape[0] == basis.shape[1]:
            return self.noise_log_density(noise)
        return self.projected_noise_log_density(noise, basis)


def bound_mean(law: Law) -> Float[Array, " n"]:
    if law.mean is None:
        raise InputError("The law has no mean yet. Call its bind_to_design(X) first.")
    return law.mean


def bind(law: Law, X: AnyArray, name: str = "law") -> Law:
    """Check that the argument called ``name`` is a law, and bind it to the design."""
    if not isinstance(law, Law):
        raise InputError(f"{name} must be a law such as ea.Gaussian, not {type(law).__name__}.")
    return law.bind_to_design(X)


def labels_of(**parameters: object) -> tuple[tuple[str, Labels], ...]:
    labelled = {name: row_labels(value) for name, value in parameters.items()}
    return tuple((name, labels) for name, labels in labelled.items() if labels is not None)


def check_labels(law: object, axes: Axes) -> None:
    """A law's beta must be labelled as the columns of X are, and its other vectors as the rows."""
    if isinstance(law, Law):
        for name, labels in (*law.given_labels, *labels_of(beta=law.beta, mean=law.mean)):
            axis = "columns" if name == "beta" else "rows"
            require_same_labels(labels, getattr(axes, axis), name, axis)
        for part in getattr(law, "components", ()):
            check_labels(part, axes)


def bind_to_model(law: Law, model: BlockLasso, name: str = "law") -> Law:
    check_labels(law, model.axes)
    return bind(law, model.X, name)


def describe_law(law: Law | None) -> list[object]:
    """What a checkpoint records of a law: each class, option and number that the user gave.

    Numbers are rounded to float32, since a constructor's arithmetic may vary with the processor.
    """
    described: list[object] = []

    def visit(value: object) -> None:
        if isinstance(value, eqx.Module):
            described.append(type(value).__qualname__)
            for field in dataclasses.fields(value):
                if field.name != "given_labels":
                    described.append(field.name)
                    visit(getattr(value, field.name))
        elif isinstance(value, tuple | list):
            for item in value:
                visit(item)
        elif eqx.is_inexact_array_like(value):
            described.append(np.asarray(value, np.float32))
        else:
            described.append("None" if value is None else value)

    visit(law)
    return described
