"""The main job: which groups matter, given all the others."""

import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eaugjax._base.checks import TableLike
from eaugjax._base.errors import InputError
from eaugjax._base.streams import Seed
from eaugjax.inference.response import read_response
from eaugjax.inference.scores.prepared import Scores
from eaugjax.inference.settings import Lam, Settings
from eaugjax.inference.testing.analysis import Analysis
from eaugjax.inference.testing.results import GroupTestResult
from eaugjax.solver.groups import GroupsLike, column_names, column_sets


def group_test(
    X: TableLike,
    y: TableLike,
    groups: GroupsLike,
    *,
    covariates: TableLike = None,
    sigma: float | None = None,
    lam: Lam = None,
    num_draws: int | None = None,
    seed: Seed = 0,
    sets: Mapping | None = None,
    scores: str | Scores = "ridge",
    theta: TableLike = None,
    errors: str = "auto",
    statistic: str = "auto",
    refine: bool = True,
    relative_error: float = 0.1,
    max_solves: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    family: str = "auto",
    kinship: TableLike = None,
) -> GroupTestResult:
    """Test each group's coefficients for zero, given all others.

    An intercept is fitted, and the answer does not depend on the units of any column or of y.

    By default each group is tested against the best model that does without it, in closed form.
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
            own law. Or "gaussian", or a bootstrap from "t", "laplace", "kernel", or "wild" for
            unequal variances.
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
    analysis = Analysis(
        X,
        y,
        groups,
        covariates=covariates,
        kinship=kinship,
        scores=scores,
        theta=theta,
        settings=settings,
    )
    predictors = analysis.predictors
    if sets is None:
        tested = dict(zip(predictors.groups.labels, predictors.groups.members, strict=True))
    elif isinstance(sets, Mapping) and sets:
        tested = column_sets(sets, predictors.p, predictors.names, "sets")
    else:
        raise InputError("sets must be a non-empty mapping from a name to columns.")
    with analysis.begin(analysis.scores.for_sets(tested), {"sets": list(tested.values())}):
        return GroupTestResult(analysis, analysis.test_sets())


def _columns_of(Y: TableLike) -> dict[Hashable, TableLike]:
    """The responses by name. Those of a table keep their own types."""
    names = column_names(Y)
    if names is None:
        matrix = Y.toarray() if hasattr(Y, "toarray") else np.asanyarray(Y)
        if matrix.ndim != 2:
            raise InputError(f"Y must have 2 dimensions, but has shape {matrix.shape}.")
        return dict(enumerate(matrix.T))
    if len(set(names)) < len(names):
        raise InputError("Y has several columns of the same name. Rename them.")
    return {name: Y[name] for name in names}


def group_tests(
    X: TableLike, Y: TableLike, groups: GroupsLike, **options: Any
) -> dict[Hashable, GroupTestResult]:
    """``group_test`` for each column of ``Y``, sharing all that depends on the design alone.

    Returns the results by column name or position. Each is adjusted for its own groups only. A
    ``checkpoint`` is the stem of one file for each response.
    """
    responses = _columns_of(Y)
    for name, y in responses.items():  # so that the last one does not fail after hours
        try:
            read_response(y, X)
        except InputError as error:
            raise InputError(f"Column {name!r} of Y: {error}") from None
    stem = options.pop("checkpoint", None)
    results = {}
    for index, (name, y) in enumerate(responses.items()):
        checkpoint = None if stem is None else Path(f"{os.fspath(stem)}.{index}")
        results[name] = group_test(X, y, groups, **options, checkpoint=checkpoint)
        options |= {"scores": results[name].scores, "theta": None}
    return results
