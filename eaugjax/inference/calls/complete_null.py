"""The paper's test that no group matters (section 4.3)."""

from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from eaugjax._base.checks import TableLike, as_array, positive
from eaugjax._base.errors import InputError
from eaugjax.laws.families import Gaussian
from eaugjax.sampling.tail.many import tail_probabilities
from eaugjax.sampling.tail.probability import TailResult, tail_probability
from eaugjax.solver.fit import Fit
from eaugjax.solver.layout import Layout, Order
from eaugjax.solver.model import BlockLasso
from eaugjax.solver.norms import BlockNorm


class _SumOfNorms(eqx.Module):
    order: Order
    layout: Layout = eqx.field(static=True)
    norm: BlockNorm = eqx.field(static=True)

    def __call__(self, fit: Fit) -> Array:
        total = self.layout.reduce(self.norm.value, self.order.pack(fit.beta)).sum()
        return total if fit.sigma is None else total / fit.sigma


def complete_null_test(
    model: BlockLasso, y: TableLike, *, sigma: float | None = None, **options: Any
) -> TailResult | list[TailResult]:
    """Test that all coefficients are zero, by the sum of the block norms of ``model``'s estimate.

    Like the model, it neither centres nor scales. Give ``sigma``, or use a scaled model, for which
    the sum is divided by the estimate of sigma and the test is exact whatever sigma is.

    Args:
        model: the block Lasso whose estimate is the statistic.
        y: a response of shape (n,), or a batch of shape (batch, n).
        sigma: the noise level.
        options: those of ``tail_probability``.

    Returns:
        The tail beyond the observed statistic, which is its ``threshold``; for a batch, a list.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.complete_null_test(model, [4, 0, 0, 0], sigma=1).p_value < 0.05
    True
    """
    if sigma is None and not model.scaled:
        raise InputError("Give sigma, or build the model with scaled=True to have it estimated.")
    law = Gaussian(sigma=1.0 if sigma is None else positive(sigma, "sigma"))
    problem = model.problem
    statistic = _SumOfNorms(problem.order, problem.layout, problem.norm)
    fits = jax.tree.map(np.asarray, model.solve(as_array(y, "y", (1, 2))))
    if fits.beta.ndim == 1:
        return tail_probability(model, law, statistic, float(statistic(fits)), **options)
    observed = [float(statistic(jax.tree.map(itemgetter(k), fits))) for k in range(len(fits.beta))]
    return tail_probabilities(model, law, statistic, observed, **options)
