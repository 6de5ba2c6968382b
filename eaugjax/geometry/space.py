"""The column space of a design, in which all of the geometry takes place."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from eaugjax._base.cache import kept_with
from eaugjax._base.errors import InputError
from eaugjax._base.linalg import column_basis
from eaugjax._base.precision import AnyArray, dot, dot_on_host, traced
from eaugjax.solver.layout import Layout, Order, arrange
from eaugjax.solver.model import BlockLasso
from eaugjax.solver.norms import BlockNorm, block_norm


class Space(eqx.Module):
    """A design in ``rank`` coordinates, where ``y = X b + n lam u`` and ``W s = X'u``."""

    basis: Float[Array, "n rank"]
    columns: Float[Array, "packed rank"]
    lift: Float[Array, "packed rank"]  # u = (W s) @ lift
    weights: Float[Array, " groups"]
    lam: Float[Array, ""]
    order: Order
    layout: Layout = eqx.field(static=True)
    norm: BlockNorm = eqx.field(static=True)
    slack: float = eqx.field(static=True)  # how far off the sample space a computed point may be

    @property
    def n(self) -> int:
        return self.basis.shape[0]

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def dual_point(self, s: Array) -> Array:
        return dot(self.layout.scale(s, self.weights), self.lift)

    def subgradient(self, u: Array) -> Array:
        return self.layout.scale(dot(self.columns, u), 1 / self.weights)

    def response(self, b: Array, s: Array) -> Array:
        """The coordinates of the response that has this solution."""
        return dot(b, self.columns) + self.n * self.lam * self.dual_point(s)


def design_basis(model: BlockLasso) -> tuple[AnyArray, AnyArray]:
    """``column_basis`` of the model's design, kept for as long as the design lives."""
    X = model.X
    if traced(X):
        raise InputError(
            "The rank of X fixes array shapes, so X cannot be traced here. Close over the model "
            "instead of passing it as an argument of the transformed function."
        )
    return kept_with(X, "basis", lambda: column_basis(np.asarray(X, np.float64)))


def space_of(model: BlockLasso) -> Space:
    if model.scaled:
        raise InputError(
            "The augmented estimator has a density at a fixed lam only. Build the model with "
            "scaled=False and lam * sigma as its lam."
        )
    return space_in(model, *design_basis(model))


def space_in(model: BlockLasso, basis: AnyArray, mix: AnyArray) -> Space:
    """Given an orthonormal ``basis`` of the design's columns, which is ``X @ mix``."""
    if basis.shape[1] == 0:
        raise InputError("X is all zeros, so the estimator has no density.")
    layout, order = arrange(model.partition.members)
    columns = order.pack(dot_on_host(basis.T, model.X)).T
    lift = order.pack(mix.T).T
    weights = model.weights[order.group]
    slack = max(1e-3, 10 * model.tol)
    return Space(
        basis, columns, lift, weights, model.lam, order, layout, block_norm(model.norm), slack
    )
