"""Turning any fitted response into a linear problem with independent errors of one variance.

The de-biased group Lasso then gives estimates and regions in the original coefficients.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from eaugjax._base.linalg import column_basis
from eaugjax.inference.calls.study import Correlation, Study
from eaugjax.inference.data.predictors import Predictors, Rotation
from eaugjax.inference.debiased.scores import Scores
from eaugjax.inference.default.exact_checks import CASES_EACH
from eaugjax.inference.default.fit import Summary
from eaugjax.inference.statistics.logistic import LogisticModel
from eaugjax.inference.statistics.protocol import Prepared
from eaugjax.inference.statistics.robust import EmpiricalModel

_WEAK_PRIOR = 10.0  # the SD of the log odds for one SD of a column; it matters under separation
_LEAST_VARIANCE = 0.05  # of a kinship's direction, over the noise's, for it to be fitted


class LinearProblem(NamedTuple):
    scores: Scores
    y: np.ndarray
    sigma: float | None  # if the family fixes it


def _as_new_data(scores: Scores, columns: np.ndarray, y: np.ndarray) -> tuple[Scores, np.ndarray]:
    """Give independent rows one more, so that fitting an intercept takes none of them away."""
    old = scores.prepared.predictors
    constant = np.full((len(y) + 1, 1), (len(y) + 1) ** -0.5)
    embed = Rotation.away_from(constant).undo
    in_units = embed(columns[:-1].T).T * old.length[:, None]
    predictors = Predictors.standardise(in_units, constant, old.groups, old.names)
    prepared = Prepared(predictors, scores.prepared.identity)
    return dataclasses.replace(scores, prepared=prepared), embed(y)


def _whiten(rows: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Multiply by ``(I + F'F)^(-1/2)``, for features F with independent unit effects."""
    values, vectors = np.linalg.eigh(features @ features.T)
    axes = vectors.T @ features
    root = np.sqrt(1 + np.maximum(values, 0))
    # (1 - 1 / root) / value, in a form that is safe at a value of 0.
    return rows - (rows @ axes.T / (root * (root + 1))) @ axes


def _features(predictors: Predictors, fit: Summary) -> np.ndarray:
    return predictors.columns[fit.columns] * np.sqrt(fit.variances)[:, None]


def logistic_problem(
    study: Study, scores: Scores, y: np.ndarray, fit: Summary, correlation: Correlation
) -> LinearProblem:
    """One step of iteratively reweighted least squares (van de Geer et al. 2014, section 3)."""
    predictors = study.predictors
    model = LogisticModel(predictors, 1.0 * (y == y.max()), fit.sigma)
    relatives = predictors.columns[:0]
    if correlation.kinship > 0:
        relatives = study.kinship().directions(correlation.kinship)
        relatives = relatives[np.sum(relatives**2, axis=1) > _LEAST_VARIANCE]
    random = relatives
    rarer = min(np.sum(y == y.max()), np.sum(y != y.max()))
    if scores.design.classical and rarer >= CASES_EACH * predictors.p:  # or it nears separation
        every_column = _WEAK_PRIOR * predictors.rows**0.5 * model.sigma * predictors.columns[:]
        random = np.vstack([relatives, every_column])
    rows = model.fit(_features(predictors, fit), random)
    root = np.sqrt(rows.weights)

    def weigh(vectors: np.ndarray) -> np.ndarray:
        return _whiten(vectors * root, relatives * root / model.sigma)

    rotate = Rotation.away_from(column_basis(weigh(predictors.covariates.T).T)[0])
    columns = rotate(weigh(predictors.columns[:]).T).T
    working = rotate(weigh(rows.fitted + rows.residuals / rows.weights))
    return LinearProblem(*_as_new_data(scores, columns, working), sigma=1.0)


def clipped(predictors: Predictors, y: np.ndarray, fit: Summary) -> np.ndarray:
    """The response with its residuals clipped, as the default test clips them."""
    model = EmpiricalModel(predictors, y)
    return model.scale * model.clipped_response(_features(predictors, fit))


def linear_problem(
    study: Study, scores: Scores, y: np.ndarray, correlation: Correlation
) -> LinearProblem:
    whitener = study.whitener(correlation)
    if whitener is None:
        return LinearProblem(scores, y, None)
    columns = whitener.apply(study.predictors.columns[:])
    return LinearProblem(*_as_new_data(scores, columns, whitener.apply(y[None])[0]), sigma=None)
