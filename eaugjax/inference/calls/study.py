"""A checked design, which many responses share."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from eaugjax._base.cache import forget, kept_with
from eaugjax._base.checks import TableLike
from eaugjax.inference.calls.repeats import distinct_rows, repeats_in
from eaugjax.inference.data.predictors import covariate_table
from eaugjax.inference.data.settings import Settings
from eaugjax.inference.debiased.scores import Scores, prepare
from eaugjax.inference.default.candidates import Candidates
from eaugjax.inference.default.exact import FEW_COLUMNS, ExactTests
from eaugjax.inference.default.padding import Workload
from eaugjax.inference.default.test import DefaultTest
from eaugjax.inference.statistics.kinship import Kinship, read_kinship
from eaugjax.inference.statistics.spectrum import Spectrum, Whitener, can_factorise
from eaugjax.inference.statistics.subjects import Subjects, read_subjects
from eaugjax.runtime.checkpoint import digest
from eaugjax.solver.groups import GroupsLike

_DESIGN_OPTIONS = ("covariates", "kinship", "scores", "theta", "subjects")
# Beside a kinship, each share of the subjects that is tried costs a factorisation.
_STEPS_PER_DOUBLING = 2  # of the odds of those shares
_LEAST_RATIO = 2**-7


class Correlation(NamedTuple):
    """The shares of the errors' variance that the kinship and the subjects have.

    Each is a share of itself plus the independent part.
    """

    kinship: float = 0.0
    subjects: float = 0.0


def _on_grid(share: float, shift: int) -> float:
    """The share that lies so many steps away from the nearest one on the grid."""
    ratio = share / (1 - share)
    if ratio < _LEAST_RATIO:
        return 0.0
    ratio = 2 ** ((round(_STEPS_PER_DOUBLING * math.log2(ratio)) + shift) / _STEPS_PER_DOUBLING)
    return ratio / (1 + ratio)


class Study:
    """The arguments are those of ``group_test``. ``find_repeats`` stands for ``repeats_in`` if X
    has only some of the study's columns.
    """

    def __init__(
        self,
        X: TableLike,
        groups: GroupsLike,
        *,
        covariates: TableLike | None = None,
        kinship: TableLike | None = None,
        scores: str | Scores = "ridge",
        theta: TableLike | None = None,
        subjects: TableLike | None = None,
        find_repeats: Callable[[], np.ndarray | None] | None = None,
    ):
        self.scores = prepare(X, groups, covariates, scores, theta)
        self.prepared = self.scores.prepared
        self._one_of_many = find_repeats is not None
        self.predictors = self.prepared.predictors
        self.given_kinship = read_kinship(kinship, X, self.predictors.rows)
        self._kinship_name: str | None = None
        self.covariates = covariate_table(covariates, X, self.predictors.rows)
        self._subject_codes = read_subjects(subjects, X, self.predictors.rows)
        self.subjects_are_declared = self._subject_codes is not None
        if subjects is None and (kinship is None or isinstance(kinship, str)):
            table = self.prepared.identity.table
            parts = self.predictors.groups
            self._subject_codes = find_repeats() if find_repeats else repeats_in(X, table, parts)
        self.subjects = None
        if self._subject_codes is not None:
            self.subjects = Subjects(self.predictors, self._subject_codes)

    @classmethod
    def with_settings(
        cls, X: TableLike, groups: GroupsLike, options: Mapping[str, Any], **more: Any
    ) -> tuple["Study", Settings]:
        """Part the options of a public call into those of the design and those of the test."""
        settings = Settings(**{k: v for k, v in options.items() if k not in _DESIGN_OPTIONS})
        design = {k: options[k] for k in _DESIGN_OPTIONS if k in options}
        return cls(X, groups, **design, **more), settings

    @property
    def facts(self) -> dict[str, object]:
        """What a checkpoint fingerprints of it."""
        facts: dict[str, object] = {
            "scores": self.scores.method,
            **self.prepared.identity.fingerprints,
        }
        if self.given_kinship is not None:
            facts["kinship"] = self.given_kinship
        if self.subjects_are_declared:
            facts["subjects"] = self._subject_codes
        return facts

    @property
    def background_is_kinship(self) -> bool:
        """A kinship that is estimated from X is the default test's own background, if it has one.

        That test fits it together with the effects, so it cannot take their signal.
        """
        return isinstance(self.given_kinship, str) and can_factorise(self.predictors)

    def kinship(self, subjects_share: float = 0.0) -> Kinship:
        """The kinship, once the subjects have been whitened at this share."""
        given = self.given_kinship
        assert given is not None
        other = self.whitener(Correlation(subjects=subjects_share))
        if self._kinship_name is None:
            self._kinship_name = digest((given, self._subject_codes))
        name = ("kinship", self._kinship_name, subjects_share)
        return kept_with(self.prepared, name, lambda: Kinship.of(self.predictors, given, other))

    def correlation(self, y: np.ndarray, with_kinship: bool, with_subjects: bool) -> Correlation:
        """Estimated beside the clear effects of the response."""
        with_kinship = with_kinship and self.given_kinship is not None
        subjects = self.subjects if with_subjects else None
        if subjects is None and not with_kinship:
            return Correlation()
        y = self.predictors.response(y)[0]
        if subjects is None:
            return Correlation(kinship=self.kinship().effect.beside_loci(y).share)
        if not with_kinship:
            return Correlation(subjects=subjects.effect.beside_loci(y).share)

        @functools.cache
        def log_likelihood(share: float) -> float:
            inner = self.kinship(share).effect.estimate(y).log_likelihood
            return inner - subjects.whitener(share).log_determinant / 2

        # Alone, the subjects also take the kinship's part, so their share is lowered from there.
        share = _on_grid(subjects.effect.estimate(y).share, shift=1)
        while share > 0:
            lower = _on_grid(share, shift=-1)
            if log_likelihood(lower) < log_likelihood(share):
                break
            share = lower
        return Correlation(self.kinship(share).effect.beside_loci(y).share, share)

    def shared(self, correlation: Correlation) -> Correlation:
        """Rounded so that responses share a factorisation, unless that costs next to nothing."""
        if self.predictors.p <= FEW_COLUMNS:
            return correlation
        kinship, subjects = correlation
        if kinship > 0:  # the subjects' share is then on a grid already
            return Correlation(self.kinship(subjects).effect.rounded(kinship), subjects)
        if subjects > 0 and self.subjects is not None:
            return Correlation(subjects=self.subjects.effect.rounded(subjects))
        return correlation

    def whitener(self, correlation: Correlation) -> Whitener | None:
        if correlation.kinship > 0:
            return self.kinship(correlation.subjects).whitener(correlation.kinship)
        if self.subjects is not None and correlation.subjects > 0:
            return self.subjects.whitener(correlation.subjects)
        return None

    def release(self) -> None:
        """Free the columns and factorisations, which are made again if a result needs them."""
        forget(self.prepared)
        self.predictors.shrink(self.prepared.identity.table)

    @functools.cached_property
    def _distinct_rows(self) -> float:
        """Of X, if it has subjects."""
        return math.inf if self.subjects is None else distinct_rows(self.prepared.identity.table)

    def default_test(
        self, sets: list[np.ndarray], correlation: Correlation, responses: int
    ) -> DefaultTest:
        """For so many ``responses`` in all."""
        predictors = self.predictors
        workload = Workload.of(responses, predictors.rows * predictors.p, self._one_of_many)
        whitener = self.whitener(correlation)

        def factorise() -> ExactTests:
            return ExactTests(predictors, Spectrum.of(predictors, whitener))

        name = ("candidates", digest(sets), workload, self._distinct_rows)
        make = functools.partial(Candidates, predictors, sets, workload, self._distinct_rows)
        candidates = kept_with(self.prepared, name, make)
        exact = kept_with(self.prepared, "exact", factorise) if whitener is None else factorise()
        as_kinship = self.background_is_kinship and correlation.kinship == 0
        return DefaultTest(candidates, exact, sets, as_kinship)
