"""Mixtures of laws, vectorised over components of the same kind."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr, logsumexp
from jaxtyping import Array, Float

from eaugjax._base.checks import as_array
from eaugjax._base.errors import InputError
from eaugjax._base.precision import AnyArray, array_module, traced
from eaugjax.laws.law import Law, bind


class Mixture(Law):
    """A mixture of any number of laws, given as ``[(probability, law), ...]``.

    Args:
        components: pairs of a probability and a law.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> law = ea.Mixture([(0.9, ea.Gaussian()), (0.1, ea.Gaussian(sigma=3.0))])
    >>> ea.bootstrap(model, law, 10).beta.shape
    (10, 4)
    """

    probabilities: Float[Array, " components"]
    components: tuple[Law, ...]

    def __init__(self, components: Iterable[tuple[float, Law]]):
        try:
            shares, laws = zip(*components, strict=True)
        except (TypeError, ValueError):
            raise InputError(
                "Mixture takes a non-empty list of (probability, law) pairs."
            ) from None
        self.beta = None
        self.mean = None
        self.components = laws
        self.probabilities = as_array(shares, "probabilities", (1,))
        total = self.probabilities.sum()
        if not traced(total) and ((self.probabilities < 0).any() or abs(total - 1) > 1e-6):
            raise InputError(
                "A mixture's probabilities must be non-negative and sum to "
                f"1; they sum to {total:g}."
            )

    def bind_to_design(self, X: AnyArray) -> Law:
        laws = [bind(law, X, "Each component of a mixture") for law in self.components]
        kinds = stack_by_kind(laws)
        shares = self.probabilities[np.concatenate([members for members, _ in kinds])]
        return _Stacked(
            shares=shares / shares.sum(),
            stacks=tuple(stack for _, stack in kinds),
            counts=tuple(len(members) for members, _ in kinds),
            sizes=tuple(laws[members[0]].count_normals() for members, _ in kinds),
        )


def stack_by_kind(laws: list[Law]) -> list[tuple[np.ndarray, Law]]:
    """For each kind of law, their places in the list, and one law with their arrays stacked."""
    kinds: dict[Any, list[int]] = {}
    for index, law in enumerate(laws):
        leaves, structure = jax.tree.flatten(law)
        form = tuple(x.shape if eqx.is_array(x) else (None, x) for x in leaves)
        kinds.setdefault((structure, form), []).append(index)
    xp = array_module(laws)

    def stack(*leaves: Any) -> Any:
        return xp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    return [
        (np.array(members), jax.tree.map(stack, *(laws[i] for i in members)))
        for members in kinds.values()
    ]


def is_mixture(bound: Law) -> bool:
    return isinstance(bound, _Stacked)


def log_share_of_draw(bound: Law, key: Array) -> Array | float:
    """That of the component from which ``draw_response`` draws, or 0 if there are none."""
    if not isinstance(bound, _Stacked):
        return 0.0
    index, key = bound.index_by_key(key)
    return bound.log_share(index) + bound.pick(index, lambda law, _: log_share_of_draw(law, key))


def log_share_of_normals(bound: Law, z: Array) -> Array | float:
    """The same, for ``response_from_normal``."""
    if not isinstance(bound, _Stacked):
        return 0.0
    index = bound.index_by_normal(z[-1])
    within = bound.pick(index, lambda law, size: log_share_of_normals(law, z[:size]))
    return bound.log_share(index) + within


class _Stacked(Law):
    """A bound mixture. Components of one kind are stacked along a leading axis."""

    shares: Array
    stacks: tuple[Law, ...]
    counts: tuple[int, ...] = eqx.field(static=True)
    sizes: tuple[int | None, ...] = eqx.field(static=True)

    def pick(self, index: Array, make: Callable[[Law, int | None], Array | float]) -> Array:
        """What ``make`` gives for one component, and the count of its normals."""
        y: Any = None
        for stack, count, size in zip(self.stacks, self.counts, self.sizes, strict=True):
            arrays, rest = eqx.partition(stack, eqx.is_array)
            own = jnp.clip(index, 0, count - 1)
            new = make(
                eqx.combine(jax.tree.map(lambda x, i=own: jnp.asarray(x)[i], arrays), rest), size
            )
            y = new if y is None else jnp.where(index >= 0, new, y)
            index -= count
        return y

    def log_share(self, index: Array) -> Array:
        """A share of 0 is never drawn, so that the derivative in it is NaN."""
        return jnp.log(jnp.asarray(self.shares))[index]

    def index_by_key(self, key: Array) -> tuple[Array, Array]:
        """A component, and the key for its noise."""
        which, noise = jax.random.split(key)
        uniform = jax.random.uniform(which, dtype=self.shares.dtype)
        return jnp.sum(uniform >= jnp.cumsum(lax.stop_gradient(self.shares))[:-1]), noise

    def index_by_normal(self, normal: Array) -> Array:
        """The rarest components lie farthest out, so no share is too small."""
        shares = jnp.asarray(lax.stop_gradient(self.shares))
        rarest_first = jnp.argsort(shares)
        edges = jnp.log(jnp.cumsum(shares[rarest_first])[:-1])
        return rarest_first[jnp.sum(log_ndtr(-normal) > edges)]

    def draw_response(self, key: Array) -> Array:
        index, key = self.index_by_key(key)
        return self.pick(index, lambda law, _: law.draw_response(key))

    def count_normals(self) -> int | None:
        """One more than any component takes, for the choice between them."""
        known = [size for size in self.sizes if size is not None]
        return 1 + max(known) if len(known) == len(self.sizes) else None

    def response_from_normal(self, z: Array) -> Array:
        index = self.index_by_normal(z[-1])
        return self.pick(index, lambda law, size: law.response_from_normal(z[:size]))

    def response_log_density(self, y: Array, basis: Array | None) -> Array:
        each = eqx.filter_vmap(lambda law: law.response_log_density(y, basis))
        return logsumexp(jnp.concatenate([each(stack) for stack in self.stacks]), b=self.shares)
