"""The law of the augmented estimator as a target for other people's samplers."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eaugjax._base.checks import TableLike
from eaugjax._base.compiling import open_jit
from eaugjax._base.errors import InputError, warn
from eaugjax._base.methods import jittable
from eaugjax._base.precision import AnyArray, in_float64
from eaugjax.laws.law import Law
from eaugjax.sampling.mcmc.chart import Draw, FlatChart, build_chart
from eaugjax.sampling.mcmc.walls import Folded, fold, unfold
from eaugjax.solver.model import BlockLasso


class Target(eqx.Module):
    """A density for any sampler: ``log_density``, ``initial_position`` and ``to_estimate``.

    Coordinates are in units of the noise. The functions work in the precision of their argument.

    Attributes:
        initial_position: a point at which the density is positive.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.augmented_target(model, ea.Gaussian(), np.array([4.0, 0, 0, 0])).initial_position.shape
    (4,)
    """

    initial_position: AnyArray
    _chart: FlatChart
    _walls: bool = eqx.field(static=True)

    def _in_chart(self, chart: FlatChart, position: Array) -> Folded:
        if self._walls:
            return Folded(position, jnp.zeros((), position.dtype), jnp.asarray(False))
        return fold(chart, position)

    @jittable
    def log_density(self, position: Float[Array, " dimension"]) -> Float[Array, ""]:
        """The log-density up to a constant; ``-inf`` where an inactive group would enter."""
        position = jnp.asarray(position)
        chart = self._chart.like(position)
        position, log_jacobian, inside = self._in_chart(chart, position)
        value = chart.log_law(position) + chart.log_volume(position) + log_jacobian
        return jnp.where(inside | (chart.excess(position).max() <= 0), value, -jnp.inf)

    @jittable
    def to_estimate(self, position: Float[Array, "*batch dimension"]) -> Draw:
        """The estimate and subgradient at one position, or at any batch of them."""
        position = jnp.asarray(position)
        chart = self._chart.like(position)
        rows = position.reshape(-1, position.shape[-1])
        rows = jax.vmap(lambda row: self._in_chart(chart, row).position)(rows)
        return chart.estimates(rows.reshape(position.shape))


def augmented_target(
    model: BlockLasso, law: Law, y: TableLike | None = None, *, walls: bool = True
) -> Target:
    """The law of the estimate and its subgradient, as a target for other people's samplers.

    With ``y`` it is conditional on the active groups of ``model.solve(y)``. Without, it is
    unconditional, which needs X of full column rank.

    The conditional density drops to zero where an inactive group would enter, and such walls make
    Hamiltonian samplers diverge. ``walls=False`` gives the same law in coordinates that have none.

    Args:
        model: the block Lasso.
        law: a law with a density. It may be traced, though the model and y may not.
        y: a response with the wanted active groups.
        walls: whether the coordinates may have walls.

    Returns:
        A ``Target``.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> target = ea.augmented_target(model, ea.Gaussian(), np.array([4.0, 0, 0, 0]))
    >>> bool(np.isfinite(target.log_density(target.initial_position)))
    True
    """
    chart = build_chart(model, law, y)
    if len(chart.equations):
        raise InputError(
            f"The {len(chart.chosen)} active columns are linearly dependent, so the space is "
            "curved and has no flat coordinates. Use sample_conditional or conditional_kernel, "
            "which move on the manifold."
        )
    position = chart.initial_position
    if not walls:
        position = in_float64(open_jit(unfold), chart, position)
        if chart.outside.shape[1] == 0 and chart.watched.any():
            warn(
                "The active columns span all of X, which leaves no direction in which to move the "
                "walls away, so they remain. Use conditional_kernel, which bounces off them."
            )
    target = Target(position, chart, walls)
    jax.eval_shape(target.log_density, position)  # a law without a density says so now
    return target
