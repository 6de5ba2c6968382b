"""A model's covariance, kept up to date as effects enter and leave it.

The response is normal with the covariance ``sigma^2 V``, where ``V = W^-1 + F'F``. The weights W
hold the background, and the rows of F are the features of the effects, each times its prior SD. By
Woodbury's identity ``V^-1 = W - W F' A F W``, with ``A = (I + F W F')^-1``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from eaugjax._base.integers import ceil_div
from eaugjax._base.precision import AnyArray, dot
from eaugjax.inference.default.design import Design

FREE = -1  # the owner of a row that holds no feature
_PARTS = 4  # of the rows, of which only those in use are multiplied


class Response(NamedTuple):
    """A known sigma counts as so many further ``degrees`` of freedom, with these ``squares``."""

    y: Float[AnyArray, " coordinates"]
    degrees: Float[AnyArray, ""]
    squares: Float[AnyArray, ""]


class Conditional(NamedTuple):
    """Products in the metric ``V^-1``: of each feature with y, and within each candidate."""

    scores: Float[Array, " features"]
    squares: Float[Array, " columns"]
    blocks: Float[Array, "axes axes pieces"]
    square: Float[Array, ""]  # of y


def whitener(gram: Float[Array, "m m"], count: Array | int) -> tuple[Array, Array]:
    """The inverse of the Cholesky factor, and the log-determinant, by Gaussian elimination.

    Beyond its first ``count`` rows the matrix must be diagonal. LAPACK's batched factorisations can
    deadlock a CPU, and these matrices are small.
    """
    index = jnp.arange(len(gram))

    def eliminate(k: Array, both: Array) -> Array:
        multiples = jnp.where(index > k, both[:, k] / both[k, k], 0)
        return both - multiples[:, None] * both[k][None]

    both = lax.fori_loop(0, count, eliminate, jnp.concatenate([gram, jnp.eye(len(gram))], axis=1))
    pivots = jnp.diagonal(both)
    return both[:, len(gram) :] / jnp.sqrt(pivots)[:, None], jnp.log(pivots).sum()


class Covariance(NamedTuple):
    """Attributes:
    owner: the slot whose effect each row of F belongs to.
    products: ``F W`` times all the design's features.
    inverse: A, with zeros for the free rows.
    """

    background: Int[Array, ""]
    owner: Int[Array, " rows"]
    features: Float[Array, "rows coordinates"]
    products: Float[Array, "rows features"]
    with_y: Float[Array, " rows"]
    inverse: Float[Array, "rows rows"]
    given: Conditional

    @classmethod
    def empty(
        cls, design: Design, response: Response, background: Array, rows: int
    ) -> "Covariance":
        weighted = design.weights[background] * response.y
        (scores,) = design.times(weighted[None])
        square = dot(weighted, response.y) + response.squares
        return cls(
            background=background,
            owner=jnp.full(rows, FREE),
            features=jnp.zeros((rows, len(weighted))),
            products=jnp.zeros((rows, len(scores))),
            with_y=jnp.zeros(rows),
            inverse=jnp.zeros((rows, rows)),
            given=Conditional(
                scores, design.squares[background], design.blocks[background], square
            ),
        )

    def _rows_of(self, owner: Array | int, wanted: Array) -> Array:
        """For each axis that is ``wanted``, a mark on one of the owner's rows."""
        is_own = self.owner == owner
        is_next = jnp.cumsum(is_own)[None] == jnp.arange(1, len(wanted) + 1)[:, None]
        return is_own[None] & is_next & wanted[:, None]

    def changed(self, root: Float[Array, "axes rows"], sign: int) -> "Covariance":
        """Once ``sign * root' root`` is added to A."""
        given = self.given
        columns = len(given.squares)
        taken = dot(root, self.products)
        fitted = dot(root, self.with_y)
        axes = taken[:, columns:].reshape(len(root), *given.blocks.shape[1:])
        return self._replace(
            inverse=self.inverse + sign * dot(root.T, root),
            given=Conditional(
                scores=given.scores - sign * dot(fitted, taken),
                squares=given.squares - sign * jnp.sum(taken[:, :columns] ** 2, axis=0),
                blocks=given.blocks - sign * sum(own[:, None] * own[None] for own in axes),
                square=given.square - sign * dot(fitted, fitted),
            ),
        )

    def only_if(self, condition: Array, change: Callable[[], "Covariance"]) -> "Covariance":
        """For a change that leaves the two large tables alone. A branch would copy them."""
        left_out: dict[str, Any] = {"features": None, "products": None}
        new = lax.cond(
            condition, lambda: change()._replace(**left_out), lambda: self._replace(**left_out)
        )
        return new._replace(features=self.features, products=self.products)

    def without(self, slot: Array) -> "Covariance":
        """The slot may be empty."""
        return self.only_if((self.owner == slot).any(), lambda: self._without(slot))

    def _without(self, slot: Array) -> "Covariance":
        marks = 1.0 * self._rows_of(slot, jnp.ones(len(self.given.blocks), bool))
        own = dot(marks, self.inverse)
        white, _ = whitener(dot(own, marks.T) + jnp.diag(1 - marks.sum(1)), marks.sum().astype(int))
        rest = self.changed(dot(white, own), -1)
        stays = self.owner != slot
        return rest._replace(
            owner=jnp.where(stays, self.owner, FREE),
            inverse=rest.inverse * stays[:, None] * stays[None],
        )

    def has_room_for(self, design: Design, candidate: Array) -> Array:
        return jnp.sum(self.owner == FREE) >= design.mix(candidate)[1].any(1).sum()

    def plus(
        self, design: Design, response: Response, slot: Array, candidate: Array, size: Array
    ) -> "Covariance":
        """A negative candidate adds nothing."""
        columns, loadings = design.mix(candidate)
        loadings *= candidate >= 0
        features = jnp.sqrt(design.sizes[size]) * dot(loadings, design.columns.take(columns))
        weighted = features * design.weights[self.background][None]
        marks = self._rows_of(FREE, loadings.any(1))
        rows = jnp.where(marks.any(1), marks.argmax(1), len(self.owner))
        by_count = [  # one feature is much quicker than all the axes are
            lambda: jnp.zeros((len(weighted), self.products.shape[1])),
            lambda: jnp.pad(design.times(weighted[:1]), [(0, len(weighted) - 1), (0, 0)]),
            lambda: design.times(weighted),
        ]
        products = lax.switch(jnp.minimum(marks.sum(), 2), by_count)
        grown = self._replace(
            owner=self.owner.at[rows].set(slot, mode="drop"),
            features=self.features.at[rows].set(features, mode="drop"),
            products=self.products.at[rows].set(products, mode="drop"),
            with_y=self.with_y.at[rows].set(dot(weighted, response.y), mode="drop"),
        )

        def conditioned() -> Covariance:
            overlap = dot(weighted, grown.features.T)
            solved = dot(overlap, grown.inverse)  # which is still 0 in the new rows
            left = jnp.eye(len(features)) + dot(weighted, features.T) - dot(solved, overlap.T)
            return grown.changed(dot(whitener(left, marks.sum())[0], marks - solved), 1)

        return grown.only_if(marks.any(), conditioned)

    def log_likelihoods(self, design: Design, response: Response, rows: Array) -> Array:
        """Of the marked rows' effects, at each background. Sigma has Jeffreys' prior."""
        count = jnp.max(rows * jnp.arange(1, len(rows) + 1))

        step = ceil_div(len(rows), _PARTS)

        def explained(weights: Array) -> tuple[Array, Array]:
            features = self.features * rows[:, None]

            def add_part(part: Array, gram: Array) -> Array:
                weighted = lax.dynamic_slice_in_dim(features, part * step, step) * weights[None]
                return lax.dynamic_update_slice_in_dim(
                    gram, dot(weighted, features.T), part * step, 0
                )

            parts = (count + step - 1) // step
            gram = lax.fori_loop(0, parts, add_part, jnp.zeros_like(self.inverse))
            white, log_determinant = whitener(gram + jnp.eye(len(rows)), count)
            return jnp.sum(dot(white, dot(features, weights * response.y)) ** 2), log_determinant

        nothing = jnp.zeros(len(design.weights))
        gains, log_determinants = lax.cond(
            count > 0, lambda: lax.map(explained, design.weights), lambda: (nothing, nothing)
        )
        squares = dot(design.weights, response.y**2) + response.squares - gains
        misfit = response.degrees * jnp.log(squares / response.degrees)
        return (jnp.log(design.weights).sum(1) - log_determinants - misfit) / 2
