"""The main job: which groups matter, given all the others."""

import dataclasses
import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from eaugjax._base.checks import TableLike
from eaugjax._base.errors import InputError
from eaugjax._base.streams import Seed
from eaugjax.inference.calls.analysis import Analysis
from eaugjax.inference.calls.batch import answer_all, answer_one, read_responses
from eaugjax.inference.calls.question import Answering
from eaugjax.inference.calls.results import GroupTestResult, Results
from eaugjax.inference.calls.study import Study
from eaugjax.inference.calls.within import parts_of
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.data.response import read_response
from eaugjax.inference.data.settings import Lam, Settings
from eaugjax.inference.debiased.scores import Scores
from eaugjax.inference.default.tables import FlatTable
from eaugjax.inference.default.test import DefaultTest
from eaugjax.inference.statistics.protocol import Sets
from eaugjax.solver.groups import GroupsLike, column_sets


def tested_sets(predictors: Predictors, sets: Mapping | None) -> Sets:
    """The columns of each of the user's sets, or else of each group."""
    if sets is None:
        return dict(zip(predictors.groups.labels, predictors.groups.members, strict=True))
    if isinstance(sets, Mapping) and sets:
        return column_sets(sets, predictors.p, predictors.names, "sets")
    raise InputError("sets must be a non-empty mapping from a name to columns.")


@dataclasses.dataclass(frozen=True)
class _Flat:
    """The question of which of these sets matter."""

    tested: Sets
    are_groups: bool

    @classmethod
    def of(cls, study: Study, sets: Mapping | None) -> "_Flat":
        return cls(tested_sets(study.predictors, sets), are_groups=sets is None)

    def facts(self) -> dict[str, object]:
        return {"sets": self.first_sets()}

    def sets(self, by_bootstrap: bool) -> Sets:
        return self.tested

    def first_sets(self) -> list[np.ndarray]:
        return list(self.tested.values())

    def answering(self, test: DefaultTest) -> Answering:
        return FlatTable(test, self.are_groups).run


def group_test(
    X: TableLike,
    y: TableLike,
    groups: GroupsLike,
    *,
    covariates: TableLike | None = None,
    sigma: float | None = None,
    lam: Lam = None,
    num_draws: int | None = None,
    seed: Seed = 0,
    sets: Mapping | None = None,
    scores: str | Scores = "ridge",
    theta: TableLike | None = None,
    errors: str = "auto",
    statistic: str = "auto",
    refine: bool = True,
    relative_error: float = 0.1,
    max_solves: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    family: str = "auto",
    kinship: TableLike | None = None,
    subjects: TableLike | None = None,
    case: Hashable = None,
) -> GroupTestResult:
    """Test each group's coefficients for zero, given all others.

    An intercept is fitted, and the answer does not depend on the units of any column or of y.

    By default each group is tested against the models that do without it, in closed form.
    Giving ``lam``, ``theta``, nodewise ``scores`` or a bootstrap's law of ``errors`` selects the
    de-biased group Lasso instead, as ``statistic="wald"`` does.

    Args:
        X: the predictors: a NumPy, JAX or SciPy sparse array, or a pandas or polars table.
        y: the response: numbers, or two values of any kind.
        groups: one label per column, or a mapping from label to columns.
        covariates: columns to adjust for, neither penalised nor tested.
        sigma: the noise level, if known.
        lam: a number, "scaled" (the default), "cv", "cv1se" or ``ActiveGroups(k)``.
        num_draws: the size of the bootstrap that all groups share. By default 2,000 to 10,000,
            rising with the number of groups.
        seed: an integer or a JAX key.
        sets: test these sets of columns, which may overlap, in place of the groups.
        scores: "ridge", "nodewise", or the ``scores`` of an earlier result on the same design.
        theta: your own p by p relaxed inverse of ``X'X / n``, for X with the intercept and the
            covariates projected out.
        errors: "auto" takes normal errors where they are harmless, and otherwise the residuals'
            own law; it also allows for unequal variances. Or "gaussian", or a bootstrap from
            "t", "laplace", "kernel" or "wild".
        statistic: "auto" or "restricted" for the default test; "wald" for the de-biased group
            Lasso, or "fitted" for it with the paper's ``|X_j b_j|``.
        refine: estimate again each p-value that the shared bootstrap leaves with a relative
            error above ``relative_error``.
        relative_error: the Monte Carlo error to reach.
        max_solves: the budget for refining one group. By default 4,000 to 1,000,000, falling
            with the size of X.
        checkpoint: a file in which to save the work, and from which to resume it.
        progress: show a progress bar on long work.
        family: "gaussian", "binomial", or "auto": binomial if y has two values, unless an option
            of the linear model is given. The larger or later value is the case.
        kinship: the rows' relatedness as an n by n matrix, or "estimate" to compute it from X.
        subjects: one label for each row. Rows with the same label have correlated errors.
        case: the value of a binary response that counts as a case.

    Returns:
        A ``GroupTestResult``, which prints its findings. ``to_frame()`` has a row for each group.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> table = ea.group_test(X, y, np.arange(12) // 3).to_frame()
    >>> table.query("p_fwer < 0.05")["group"].tolist()
    [0]
    """
    settings = Settings(
        sigma=sigma,
        lam=lam,
        num_draws=num_draws,
        seed=seed,
        errors=errors,
        statistic=statistic,
        family=family,
        refine=refine,
        relative_error=relative_error,
        max_solves=max_solves,
        checkpoint=checkpoint,
        progress=progress,
    )
    response = read_response(y, X, case)
    study = Study(
        X,
        groups,
        covariates=covariates,
        kinship=kinship,
        scores=scores,
        theta=theta,
        subjects=subjects,
    )
    analysis = Analysis(study, response, settings)
    answer_one(study, analysis, _Flat.of(study, sets))
    return GroupTestResult(analysis, analysis.findings)


def group_tests(
    X: TableLike, Y: TableLike, groups: GroupsLike, *, within: Mapping | None = None, **options: Any
) -> Results[GroupTestResult]:
    """``group_test`` for each column of ``Y``, in batches that share the design.

    Args:
        Y: the responses, one in each column of an array or table.
        within: a mapping from each response to the columns of X that it is tested on, by name or
            position. The other columns play no part for it.
        options: those of ``group_test``.

    Returns:
        A dictionary of the results by column name or position, whose ``to_frame()`` has all their
        rows. Each is adjusted for its own groups only, and is what that response gets alone.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> Y = X[:, [0, 11]] + np.random.default_rng(1).standard_normal((40, 2))
    >>> table = ea.group_tests(X, Y, np.arange(12) // 3).to_frame()
    >>> table.query("p_fwer < 0.05")[["response", "group"]].values.tolist()
    [[0, 0], [1, 3]]
    """
    responses = read_responses(Y, X, options.pop("case", None))
    sets = options.pop("sets", None)
    if sets is not None and within is not None:
        raise InputError("Give sets or within, not both.")
    results: dict[Hashable, GroupTestResult] = {}
    answered = answer_all(
        parts_of(X, responses, groups, within, options),
        lambda part: _Flat.of(part.study, sets),
        len(responses),
        options.get("progress", True),
    )
    for (study, analyses), _ in answered:
        results |= {
            name: GroupTestResult(analysis, analysis.findings)
            for name, analysis in analyses.items()
        }
        if within is not None:
            study.release()
    return Results({name: results[name] for name in responses})
