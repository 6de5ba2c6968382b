"""The paper's test that no group matters (section 4.3)."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from eaugjax._base.checks import TableLike, as_array, positive
from eaugjax._base.errors import InputError
from eaugjax.laws.families import Gaussian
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
) -> TailResult:
    """Test that all coefficients are zero, by the sum of the block norms of ``model``'s estimate.

    Like the model, it neither centres nor scales. Give ``sigma``, or use a scaled model, for which
    the sum is divided by the estimate of sigma and the test is exact whatever sigma is. The
    result's ``threshold`` is the observed statistic, and ``options`` go to ``tail_probability``.
    """
    if sigma is None and not model.scaled:
        raise InputError("Give sigma, or build the model with scaled=True to have it estimated.")
    law = Gaussian(sigma=1.0 if sigma is None else positive(sigma, "sigma"))
    problem = model.problem
    statistic = _SumOfNorms(problem.order, problem.layout, problem.norm)
    observed = float(statistic(jax.tree.map(np.asarray, model.solve(as_array(y, "y", (1,))))))
    return tail_probability(model, law, statistic, observed, **options)
