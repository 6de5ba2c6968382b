"""What a test finds for one response."""

from typing import NamedTuple

import numpy as np

from eaugjax.inference.default.claims import Cluster
from eaugjax.inference.default.fit import Summary
from eaugjax.inference.default.sizes import Size
from eaugjax.inference.statistics.protocol import Rows


class Findings(NamedTuple):
    """Attributes:
    rows: one for each set that was asked for, and then one for each of the ``clusters``.
    log_marginal: each row's p-value given the covariates and the kinship only.
    tested: whether each row was tested.
    fit: the default test's fit of the response.
    sizes: those of the findings, by row.
    clusters: those that the data chose, each as the positions of its groups.
    log_factors: for each finding, or once if there is none, each column's Bayes factor for an
        effect there, given the other effects.
    """

    rows: Rows
    log_marginal: np.ndarray
    tested: np.ndarray
    fit: Summary
    sizes: dict[int, Size]
    clusters: tuple[Cluster, ...]
    log_factors: np.ndarray
