"""What a test finds for one response, and the question that it answers."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from eaugjax.inference.default.fit import Summary
from eaugjax.inference.default.sizes import Size
from eaugjax.inference.default.test import DefaultTest
from eaugjax.inference.statistics.protocol import Rows, Sets, Trait


class Findings(NamedTuple):
    """Attributes:
    rows: one for each set that was asked for, and then one for each of the ``clusters``.
    log_marginal: each row's p-value given the covariates and the kinship only.
    tested: whether each row was tested.
    fit: the default test's fit of the response.
    sizes: those of the findings, by row.
    clusters: those of a tree that the data chose, each as the positions of its groups.
    """

    rows: Rows
    log_marginal: np.ndarray
    tested: np.ndarray
    fit: Summary
    sizes: dict[int, Size]
    clusters: tuple[tuple[int, ...], ...] = ()


class Question(Protocol):
    """What is asked of each response: a test of some sets, or a search down a tree."""

    def facts(self) -> dict[str, object]:
        """What a checkpoint fingerprints of it."""

    def sets(self, by_bootstrap: bool) -> Sets:
        """Those that may get a row."""

    def first_sets(self) -> list[np.ndarray]:
        """Those for which the default test is to be made."""

    def ask(self, test: DefaultTest, traits: Sequence[Trait]) -> list[Findings]:
        """Answer it by the default test."""
