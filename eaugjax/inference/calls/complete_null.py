"""The paper's test that no group matters (section 4.3)."""

from typing import Any

import numpy as np
from jaxtyping import Array

from eaugjax._base.checks import TableLike, positive
from eaugjax._base.errors import InputError
from eaugjax._base.precision import to_host
from eaugjax.laws.families import Gaussian
from eaugjax.runtime.runner import require_host
from eaugjax.sampling.tail.call import Call, Question
from eaugjax.sampling.tail.probability import answer_many
from eaugjax.sampling.tail.result import TailResult
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso, require_model


def _sum_of_norms(fit: Fit) -> Array:
    total = fit.block_norms.sum(-1)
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
    require_model(model)
    require_host(y, sigma)
    if sigma is None and not model.scaled:
        raise InputError("Give sigma, or build the model with scaled=True to have it estimated.")
    law = Gaussian(sigma=1.0 if sigma is None else positive(sigma, "sigma"))
    call = Call(model, law, **options)
    fits = to_host(model.solve(y))
    observed = np.asarray(_sum_of_norms(fits), float)
    if observed.ndim == 0:
        return call.answer([Question(_sum_of_norms, float(observed), call.checkpoint)])[0]
    # A large sum can be made in very many ways, so a search for a few regions would be in vain.
    return answer_many(call, _sum_of_norms, observed, anneals=len(model.labels) > 1)
