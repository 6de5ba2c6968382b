"""The main job: which groups matter, given all the others."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eaugjax._arrays import Seed, as_array
from eaugjax._errors import InputError
from eaugjax.inference.design import one_response, rows_like
from eaugjax.inference.hypotheses import Scores, prepare
from eaugjax.inference.pvalues import run_tests
from eaugjax.inference.results import GroupTestResult
from eaugjax.inference.settings import Settings
from eaugjax.solver.groups import column_names, column_sets


def group_test(
    X: Any,
    y: Any,
    groups: Any,
    *,
    covariates: Any = None,
    sigma: float | None = None,
    lam: Any = None,
    num_draws: int | None = None,
    seed: Seed = 0,
    sets: Mapping | None = None,
    scores: str | Scores = "ridge",
    theta: Any = None,
    errors: str = "gaussian",
    statistic: str = "wald",
    refine: bool = True,
    relative_error: float = 0.1,
    max_solves: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> GroupTestResult:
    """Test each group's coefficients for zero, given all others, by the de-biased group Lasso.

    An intercept is fitted, and the answer does not depend on the units of any column or of y.

    Args:
        X: the predictors: a NumPy, JAX or SciPy sparse array, or a pandas or polars table.
        y: the response.
        groups: one label per column, or a mapping from label to columns.
        covariates: columns to adjust for, neither penalised nor tested.
        sigma: the noise level, if known. Otherwise it is estimated, and again in every draw.
        lam: a number, "scaled" (the default), "cv", "cv1se" or ``ActiveGroups(k)``.
        num_draws: the size of the bootstrap that all groups share. By default 2,000 to 10,000,
            rising with the number of groups.
        seed: an integer or a JAX key.
        sets: test these sets of columns, which may overlap, in place of the groups.
        scores: "ridge", "nodewise", or the ``scores`` of an earlier result on the same design.
        theta: your own p by p relaxed inverse of ``X'X / n``, for X with the intercept and the
            covariates projected out.
        errors: the bootstrap's errors: "gaussian", "t", "laplace", "kernel", or "wild" for
            unequal variances.
        statistic: "wald", or "fitted" for the paper's ``|X_j b_j|``. Both are divided by sigma.
        refine: estimate again each p-value that the shared bootstrap leaves with a relative
            error above ``relative_error``.
        relative_error: the Monte Carlo error to reach.
        max_solves: the budget for refining one group. By default 4,000 to 1,000,000, falling
            with the size of X.
        checkpoint: a file in which to save the work, and from which to resume it.
        progress: show a progress bar on long work.
    """
    settings = Settings(
        sigma,
        lam,
        num_draws,
        seed,
        errors,
        statistic,
        refine,
        relative_error,
        max_solves,
        checkpoint,
        progress,
    )
    response = one_response(y, X)
    prepared = prepare(X, groups, covariates, scores, theta)
    design = prepared.design
    design.response(response)  # refuse a useless response before the long work
    if sets is None:
        tested = dict(zip(design.groups.labels, design.groups.members, strict=True))
    elif isinstance(sets, Mapping) and sets:
        tested = column_sets(sets, design.p, design.names, "sets")
    else:
        raise InputError("sets must be a non-empty mapping from a name to columns.")
    return GroupTestResult(run_tests(prepared.for_sets(tested), response, settings))


def group_tests(X: Any, Y: Any, groups: Any, **options: Any) -> dict[Any, GroupTestResult]:
    """``group_test`` for each column of ``Y``, sharing the scores and the compiled kernels.

    Returns the results by column name or position. Each is adjusted for its own groups only. A
    ``checkpoint`` is the stem of one file for each response.
    """
    responses = rows_like(
        as_array(Y, "Y", (2,)) if column_names(Y) is None else Y, X, "Y", np.shape(X)[0]
    )
    names = column_names(Y) or list(range(responses.shape[1]))
    if len(set(names)) < len(names):
        raise InputError("Y has several columns of the same name. Rename them.")
    results, stem = {}, options.pop("checkpoint", None)
    for index, (name, y) in enumerate(zip(names, responses.T, strict=True)):
        checkpoint = None if stem is None else Path(f"{os.fspath(stem)}.{index}")
        results[name] = group_test(X, y, groups, **options, checkpoint=checkpoint)
        options |= {"scores": results[name].scores, "theta": None}
    return results
