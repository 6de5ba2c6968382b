"""Covariates that leave nothing of a binary response to explain."""

import numpy as np
import pandas as pd

from eaugjax._base.errors import listing
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.statistics.logistic import LogisticModel


def separation_warning(
    predictors: Predictors, covariates: pd.DataFrame, y: np.ndarray
) -> str | None:
    """Names the covariates that tell every case from every control, alone or together."""
    cases = y == y.max()

    def separates(values: np.ndarray) -> bool:
        ones, others = values[cases], values[~cases]
        return bool(ones.min() > others.max() or ones.max() < others.min())

    names = [name for name, values in covariates.items() if separates(values.to_numpy())]
    if not names and covariates.shape[1] > 1:
        fit = LogisticModel(predictors, 1.0 * cases, 1.0).fit(predictors.columns[:0])
        names = list(covariates) if separates(fit.fitted) else []
    if not names:
        return None
    return (
        f"The covariate(s) {listing(names)} separate the cases from the controls completely, so "
        "nothing is left for the groups to explain and their p-values mean nothing. Leave out "
        "whatever defines the status."
    )
