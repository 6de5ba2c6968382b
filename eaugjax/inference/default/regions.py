"""A finding for a signal that the background has taken in.

Where a few regions hold many effects, a background can explain the response with no single effect.
Each column is then tested beside its neighbours' share of that background, and none stands out. So
the strongest column's region is tested as a whole, beside the background of all other columns.
"""

from typing import NamedTuple

import numpy as np

from eaugjax.inference.default.claims import Cluster
from eaugjax.inference.default.fit import ResponseFit
from eaugjax.inference.statistics.tails import log_share_tail

_ALIKE = 0.4  # a correlation with the lead. One effect at a lower one would itself be the lead
_MOST_COLUMNS = 2048  # in a region; a wider one places nothing


class Region(NamedTuple):
    """``log_p`` is that of its leading column. Each column has one region, whatever y is."""

    groups: Cluster
    log_p: float


def strongest_region(fit: ResponseFit) -> Region | None:
    """The groups that correlate with the strongest column, if the mode has a background."""
    mode = fit.mode
    if mode.background == 0:
        return None
    spectrum = mode.space.spectrum
    predictors = fit.predictors
    y = mode.response.y
    lead = spectrum.columns[int(np.abs(spectrum.columns @ y).argmax())]
    is_alike = np.abs(spectrum.columns @ lead)[:-1] > _ALIKE
    groups = np.unique(predictors.groups.codes[is_alike]).tolist()
    if not 0 < predictors.groups.sizes[groups].sum() <= _MOST_COLUMNS:
        return None
    null = mode.metric_beside(predictors.groups.columns_of(groups), mode.background)
    solved = null.solve(lead)
    share = np.array([(solved @ y) ** 2 / (solved @ lead) / null.square])
    log_p = log_share_tail(share, 1, mode.response.degrees)
    if fit.checks is not None:
        by_rows = fit.checks.alone(mode.background)._replace(metric=null)
        log_p = np.maximum(*fit.checks.log_p(by_rows, [lead[None]]))
    return Region(tuple(groups), float(log_p[0]))
