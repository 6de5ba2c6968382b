"""Mixtures of laws, vectorised over components of the same kind."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Float

from eaugjax._arrays import as_array, traced
from eaugjax._errors import InputError
from eaugjax.sampling.laws import Law, bind


class Mixture(Law):
    """A mixture of any number of laws, given as ``[(probability, law), ...]``."""

    probabilities: Float[Array, " components"]
    components: tuple[Law, ...]

    def __init__(self, components: Iterable[tuple[float, Law]]):
        try:
            shares, laws = zip(*components, strict=True)
        except (TypeError, ValueError):
            raise InputError(
                "Mixture takes a non-empty list of (probability, law) pairs."
            ) from None
        self.beta = self.mean = None
        self.components = laws
        self.probabilities = as_array(shares, "probabilities", (1,))
        total = self.probabilities.sum()
        if not traced(total) and ((self.probabilities < 0).any() or abs(total - 1) > 1e-6):
            raise InputError(
                "A mixture's probabilities must be non-negative and sum to "
                f"1; they sum to {total:g}."
            )

    def _bind(self, X: Any) -> Law:
        laws = [bind(law, X, "Each component of a mixture") for law in self.components]
        kinds: dict[Any, list[int]] = {}
        for index, law in enumerate(laws):
            leaves, structure = jax.tree.flatten(law)
            form = tuple(x.shape if eqx.is_array(x) else (None, x) for x in leaves)
            kinds.setdefault((structure, form), []).append(index)
        xp: Any = jnp if traced(laws) else np

        def stack(*leaves: Any) -> Any:
            return xp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

        stacks = [jax.tree.map(stack, *(laws[i] for i in members)) for members in kinds.values()]
        sizes = [law._normals() for law in (laws[members[0]] for members in kinds.values())]
        shares = self.probabilities[np.concatenate(list(kinds.values()))]
        counts = tuple(map(len, kinds.values()))
        return _Stacked(shares / shares.sum(), tuple(stacks), counts, tuple(sizes))


class _Stacked(Law):
    """A bound mixture. Components of one kind are stacked along a leading axis."""

    shares: Array
    stacks: tuple[Law, ...]
    counts: tuple[int, ...] = eqx.field(static=True)
    sizes: tuple[int | None, ...] = eqx.field(static=True)

    def _pick(self, uniform: Array, make: Callable[[Law, Any], Array]) -> Array:
        index = jnp.sum(uniform >= jnp.cumsum(self.shares)[:-1])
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

    def _draw(self, key: Array) -> Array:
        which, noise = jax.random.split(key)
        uniform = jax.random.uniform(which, dtype=self.shares.dtype)
        return self._pick(uniform, lambda law, _: law._draw(noise))

    def _normals(self) -> int | None:
        return None if None in self.sizes else 1 + max(size or 0 for size in self.sizes)

    def _from_normal(self, z: Array) -> Array:
        return self._pick(ndtr(z[-1]), lambda law, size: law._from_normal(z[:size]))

    def _log_density(self, y: Array, basis: Array | None) -> Array:
        each = eqx.filter_vmap(lambda law: law._log_density(y, basis))
        return logsumexp(jnp.concatenate([each(stack) for stack in self.stacks]), b=self.shares)
