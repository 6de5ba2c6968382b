"""What a test is given, and what it answers."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.data.settings import Settings
from eaugjax.inference.data.table import CompactTable
from eaugjax.inference.statistics.notes import Notes
from eaugjax.runtime.checkpoint import Checkpoint

Sets = dict[Hashable, np.ndarray]  # positions of columns, by the name of their set
Fitted_co = TypeVar("Fitted_co", covariant=True)


class Identity(NamedTuple):
    """The inputs of a design. Only a checkpoint or a second call needs the fingerprint of X."""

    table: CompactTable
    others: dict[str, str]

    @property
    def fingerprints(self) -> dict[str, str]:
        return {"X": self.table.digest, **self.others}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Prepared:
    """One design. Its factorisations are ``kept_with`` it."""

    predictors: Predictors
    identity: Identity


class Trait(NamedTuple):
    """A response in the user's rows and units. Its ``settings`` name its family."""

    y: np.ndarray
    settings: Settings
    checkpoint: Checkpoint


class Rows(NamedTuple):
    """The tests of some sets. Probabilities are logs."""

    statistic: np.ndarray
    log_p: np.ndarray
    relative_error: np.ndarray
    log_fwer: np.ndarray
    notes: list[Notes]


@dataclasses.dataclass(frozen=True)
class Answer(Generic[Fitted_co]):
    """The rows of one response, and what the test fitted to it on the way."""

    rows: Rows
    fitted: Fitted_co


class Test(Protocol[Fitted_co]):
    """A test of fixed sets of columns in one design."""

    def answer(self, traits: Sequence[Trait]) -> Sequence[Answer[Fitted_co]]:
        """Test each set given all other columns, and adjust each response's sets together."""
