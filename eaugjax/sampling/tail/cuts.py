"""Cuts of the noise, which part an event. Each says, on the device, which rows of normals count."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eaugjax._base.integers import round_up
from eaugjax._base.precision import AnyArray, dot, einsum

_WIDTH_STEP = 32  # bases are padded to a multiple of it, so that they share compiled code


def padded(basis: np.ndarray, width: int | None = None) -> np.ndarray:
    """The basis with columns of zeros added, up to a width that holds this many."""
    width = basis.shape[1] if width is None else width
    return np.pad(basis, [(0, 0), (0, round_up(max(width, 1), _WIDTH_STEP) - basis.shape[1])])


def stacked(bases: Sequence[np.ndarray]) -> np.ndarray:
    width = max(basis.shape[1] for basis in bases)
    return np.array([padded(basis, width) for basis in bases])


def _squares(z: Array, bases: AnyArray) -> Float[Array, "rows regions"]:
    return jnp.sum(einsum("rd,kdw->rkw", z, bases) ** 2, axis=2)


class Nearest(eqx.Module):
    """Noise that has come farthest on the way to the region ``index``, as a share of its radius.

    A region of a single direction has a side, along which its row of ``sides`` points. The other
    rows are zero.
    """

    bases: Float[AnyArray, "regions dimension width"]
    sides: Float[AnyArray, "regions dimension"]
    radii: Float[AnyArray, " regions"]
    index: AnyArray

    def __call__(self, z: Array) -> Bool[Array, " rows"]:
        has_side = (self.sides != 0).any(1)[None]
        lengths = jnp.where(has_side, dot(z, self.sides.T), jnp.sqrt(_squares(z, self.bases)))
        return jnp.argmax(lengths / self.radii[None], axis=1) == self.index


class MostSurprising(eqx.Module):
    """Noise that is most surprising in the basis of the region ``index``, by Chernoff's bound."""

    bases: Float[AnyArray, "regions dimension width"]
    index: AnyArray

    def __call__(self, z: Array) -> Bool[Array, " rows"]:
        counts = jnp.sum(self.bases**2, axis=(1, 2))[None]
        stretch = jnp.maximum(_squares(z, self.bases) / counts, 1)
        return jnp.argmax(counts * (stretch - 1 - jnp.log(stretch)), axis=1) == self.index


class Short(eqx.Module):
    """Noise whose squared lengths beyond ``columns`` and within ``basis`` are below their bounds.

    Unless it is ``wanted``, all other noise counts instead.
    """

    columns: Float[AnyArray, "dimension columns"]
    basis: Float[AnyArray, "dimension width"]
    most_beyond: AnyArray
    most_within: AnyArray
    wanted: AnyArray

    def __call__(self, z: Array) -> Bool[Array, " rows"]:
        beyond = z - dot(dot(z, self.columns), self.columns.T)
        short = jnp.sum(beyond**2, axis=1) < self.most_beyond
        short &= jnp.sum(dot(z, self.basis) ** 2, axis=1) < self.most_within
        return short == self.wanted


Cut = Nearest | MostSurprising | Short
