"""The question that a test answers for each response."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from eaugjax.inference.default.findings import Findings
from eaugjax.inference.default.test import DefaultTest
from eaugjax.inference.statistics.protocol import Sets, Trait

Answering = Callable[[Sequence[Trait]], list[Findings]]


class Question(Protocol):
    """What is asked of each response: a test of some sets, or a search down a tree."""

    def facts(self) -> dict[str, object]:
        """What a checkpoint fingerprints of it."""

    def sets(self, by_bootstrap: bool) -> Sets:
        """Those that may get a row."""

    def first_sets(self) -> list[np.ndarray]:
        """Those for which the default test is to be made."""

    def answering(self, test: DefaultTest) -> Answering:
        """The call that answers it by the default test."""
