"""A solution as users meet it."""

import dataclasses
import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from eaugjax._base.errors import InputError
from eaugjax._base.precision import AnyArray, in_float64
from eaugjax.solver.groups import members_of
from eaugjax.solver.layout import Layout, Order, arrange
from eaugjax.solver.norms import block_norm


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The group of each column, as int32 bytes so that it is hashable, and the groups' norm."""

    packed_codes: bytes = dataclasses.field(repr=False)
    power: float

    @functools.cached_property
    def members(self) -> list[np.ndarray]:
        return members_of(np.frombuffer(self.packed_codes, dtype=np.int32))

    @functools.cached_property
    def _arranged(self) -> tuple[Layout, Order]:
        return arrange(self.members)

    def norms(self, beta: Float[Array, "*batch p"]) -> Float[Array, "*batch groups"]:
        layout, order = self._arranged
        packed = order.pack(jnp.asarray(beta))
        # Or XLA would spend seconds on folding the gradient of a plain sum into a constant.
        place = lax.optimization_barrier(jnp.asarray(order.place))
        return layout.reduce(block_norm(self.power).value, packed)[..., place]


class Fit(eqx.Module):
    """A block Lasso solution with its subgradient. Batches add a leading axis to every field.

    Attributes:
        beta: the estimate, in the user's column order.
        subgradient: ``X_j'(y - X beta) / (n lam w_j)``, with ``lam * sigma`` for a scaled model.
        active: for each group, in the order of the model's ``labels``, whether it is non-zero.
        converged: whether ``kkt_residual`` is within the model's tolerance.
        kkt_residual: the largest distance from a group's subgradient to its subdifferential.
        sigma: the root mean square residual of a scaled model, otherwise None.
        y: the response that it solves.
        penalty: each group's ``lam * w``, at which it was solved.
        block_norms: the paper's gamma: each group's norm, in the order of the model's ``labels``.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> model.solve(np.array([4.0, 0, 0, 0])).block_norms.round(2).tolist()
    [1.5, 0.0, 0.0, 0.0]
    """

    beta: Float[Array, "*batch p"]
    subgradient: Float[Array, "*batch p"]
    active: Bool[Array, "*batch groups"]
    converged: Bool[Array, "*batch"]
    kkt_residual: Float[Array, "*batch"]
    sigma: Float[Array, "*batch"] | None = None
    blocks: Blocks | None = eqx.field(default=None, static=True, repr=False)
    y: AnyArray = None
    penalty: AnyArray = None

    @property
    def block_norms(self) -> Float[Array, "*batch groups"]:
        """Unlike those of ``jnp.linalg.norm``, its derivatives are finite at inactive groups."""
        if self.beta is None:
            return None
        if self.blocks is None:
            raise InputError("This Fit was not made by a model, so it knows no groups.")
        if isinstance(self.beta, np.ndarray):
            return in_float64(self.blocks.norms, self.beta).astype(self.beta.dtype)
        return self.blocks.norms(self.beta)
