"""A checked design, which many responses share."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from eaugjax._base.cache import kept_with
from eaugjax._base.checks import TableLike
from eaugjax.inference.data.settings import Settings
from eaugjax.inference.debiased.scores import Scores, prepare
from eaugjax.inference.default.candidates import Candidates
from eaugjax.inference.default.exact import FEW_COLUMNS, ExactTests
from eaugjax.inference.default.test import DefaultTest
from eaugjax.inference.statistics.kinship import Kinship, read_kinship
from eaugjax.inference.statistics.spectrum import Spectrum, Whitener
from eaugjax.runtime.checkpoint import digest
from eaugjax.solver.groups import GroupsLike

_DESIGN_OPTIONS = ("covariates", "kinship", "scores", "theta")
_STEPS_PER_DOUBLING = 4  # of a ratio of variances, on the grid that responses share
_LEAST_RATIO = 2**-7


class Correlation(NamedTuple):
    """How the errors of a response are correlated: the kinship's share of their variance."""

    kinship: float = 0.0


def _on_grid(share: float) -> float:
    ratio = share / (1 - share)
    if ratio < _LEAST_RATIO:
        return 0.0
    ratio = 2 ** (round(_STEPS_PER_DOUBLING * math.log2(ratio)) / _STEPS_PER_DOUBLING)
    return ratio / (1 + ratio)


class Study:
    """The arguments are those of ``group_test``."""

    def __init__(
        self,
        X: TableLike,
        groups: GroupsLike,
        *,
        covariates: TableLike = None,
        kinship: TableLike = None,
        scores: str | Scores = "ridge",
        theta: TableLike = None,
    ):
        self.scores = prepare(X, groups, covariates, scores, theta)
        self.prepared = self.scores.prepared
        self.predictors = self.prepared.predictors
        self.given_kinship = read_kinship(kinship, X, self.predictors.rows)

    @classmethod
    def with_settings(
        cls, X: TableLike, groups: GroupsLike, options: Mapping[str, Any]
    ) -> tuple["Study", Settings]:
        """Part the options of a public call into those of the design and those of the test."""
        settings = Settings(**{k: v for k, v in options.items() if k not in _DESIGN_OPTIONS})
        return cls(X, groups, **{k: options[k] for k in _DESIGN_OPTIONS if k in options}), settings

    @property
    def facts(self) -> dict[str, object]:
        """What a checkpoint fingerprints of it."""
        facts: dict[str, object] = {"scores": self.scores.method, **self.prepared.identity}
        if self.given_kinship is not None:
            facts["kinship"] = self.given_kinship
        return facts

    @functools.cached_property
    def kinship(self) -> Kinship | None:
        given = self.given_kinship
        if given is None:
            return None
        name = ("kinship", digest(given))
        return kept_with(self.prepared, name, lambda: Kinship.of(self.predictors, given))

    def correlation(self, y: np.ndarray) -> Correlation:
        """Estimated beside the clear effects of the response."""
        if self.kinship is None:
            return Correlation()
        adjusted = self.predictors.response(y)[0]
        return Correlation(self.kinship.share_beside_loci(adjusted, self.predictors))

    def shared(self, correlation: Correlation) -> Correlation:
        """Rounded so that responses share a factorisation, unless that costs next to nothing."""
        if self.predictors.p <= FEW_COLUMNS:
            return correlation
        return Correlation(*map(_on_grid, correlation))

    def whitener(self, correlation: Correlation) -> Whitener | None:
        if self.kinship is None or correlation.kinship == 0:
            return None
        return self.kinship.whitener(correlation.kinship)

    def default_test(self, sets: list[np.ndarray], correlation: Correlation) -> DefaultTest:
        predictors = self.predictors
        whitener = self.whitener(correlation)

        def factorise() -> ExactTests:
            return ExactTests(predictors, Spectrum.of(predictors, whitener))

        name = ("candidates", digest(sets))
        candidates = kept_with(self.prepared, name, lambda: Candidates(predictors, sets))
        exact = kept_with(self.prepared, "exact", factorise) if whitener is None else factorise()
        return DefaultTest(candidates, exact, sets)
