"""The exact density of the augmented estimator."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eaugjax._base.checks import TableLike
from eaugjax._base.errors import InputError
from eaugjax._base.precision import dot, traced
from eaugjax.geometry.jacobian import on_sample_space, unique_at
from eaugjax.geometry.kkt import at_points, check_chart, free_columns, jacobian_in_chart
from eaugjax.geometry.space import Space
from eaugjax.laws.law import Law, bind_to_model
from eaugjax.solver.model import BlockLasso

NOT_UNIQUE = (
    "The solution is not unique here: the paper's Z lacks full column rank, as happens when active "
    "columns or groups duplicate each other, so the augmented estimator has no density. Remove or "
    "merge the duplicates."
)


def _at_point(space: Space, b: Array, s: Array, extra: tuple[Law, Any]) -> tuple[Array, ...]:
    law, free = extra
    jacobian, needed = jacobian_in_chart(space, b, s, free)
    value = law.response_log_density(dot(space.basis, space.response(b, s)), space.basis) + jacobian
    inside = on_sample_space(space, b, s)
    unique = ~inside | (unique_at(space, b, s) & (needed >= 0))
    needed = needed if free is None else jnp.where(inside, needed, len(free))
    return jnp.where(inside, jnp.where(unique, value, jnp.nan), -jnp.inf), unique, needed


def log_density(
    model: BlockLasso,
    law: Law,
    beta: TableLike,
    subgradient: TableLike,
    *,
    free: TableLike | None = None,
) -> Array:
    """The log of the paper's ``f_A`` at one point or a batch; ``-inf`` off the sample space.

    The coordinates are the block norms of the active groups and ``subgradient[free]``. For norm 1
    the first are the absolute values of the non-zero coefficients, and for norm infinity they are
    joined by the coefficients that are not tied at their group's maximum.

    With ``free=None``, ``subgradient[free]`` gives way to the surface measure of the vector u in
    the column space of X for which ``W s = X'u``. That measure is well conditioned, and depends
    on neither the law nor lam.

    It can be differentiated and compiled. Where the solution is not unique or ``free`` is no chart
    it raises ``InputError``, or under a JAX transformation returns NaN.

    Args:
        model: the block Lasso.
        law: a law with a density.
        beta: the estimate, of length p, or a batch of them.
        subgradient: its subgradient, likewise.
        free: the positions of the subgradient's entries that serve as coordinates.

    Returns:
        A number for each point.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> fit = model.solve(np.array([4.0, 0, 0, 0]))
    >>> bool(ea.log_density(model, ea.Gaussian(), fit.beta, fit.subgradient) < 0)
    True
    """
    free = free_columns(model, free)
    value, unique, needed = at_points(
        _at_point, model, beta, subgradient, (bind_to_model(law, model), free)
    )
    if not traced(unique) and not np.all(unique):
        raise InputError(NOT_UNIQUE)
    check_chart(free, value, needed)
    return value[()]
