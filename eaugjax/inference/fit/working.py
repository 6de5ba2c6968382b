"""Turning any fitted response into a linear problem with independent errors of one variance.

The de-biased group Lasso then gives estimates and regions in the original coefficients.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from eaugjax._base.linalg import column_basis
from eaugjax.inference.fit.logistic import LogisticModel, fit_log_odds, working_response
from eaugjax.inference.fit.null import Whitening
from eaugjax.inference.fit.response_fit import ResponseFit
from eaugjax.inference.predictors import Predictors, Rotation
from eaugjax.inference.scores.prepared import Prepared, Scores
from eaugjax.inference.spectrum import suits_least_squares

_WEAK_PRIOR = 10.0  # the SD of the log odds for one SD of a column; it matters under separation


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


def _logistic_problem(scores: Scores, fit: ResponseFit, model: LogisticModel) -> LinearProblem:
    """One step of iteratively reweighted least squares (van de Geer et al. 2014, section 3)."""
    predictors = fit.prepared.predictors
    features = model.features(fit.established)
    if suits_least_squares(fit.spectrum.degrees, fit.spectrum.rank):
        every_column = _WEAK_PRIOR * predictors.rows**0.5 * predictors.columns
        features = np.vstack([features, every_column])
    chances, working = working_response(fit_log_odds(features, model.cases), model.cases)
    weights = np.sqrt(chances * (1 - chances))
    whiten = Whitening(model.relatives(fit.established) * weights)
    rotate = Rotation.away_from(column_basis(whiten(predictors.covariates.T * weights).T)[0])
    columns = rotate(whiten(predictors.columns * weights).T).T
    return LinearProblem(*_as_new_data(scores, columns, rotate(whiten(working))), sigma=1.0)


def linear_problem(scores: Scores, y: np.ndarray, fit: ResponseFit, robust: bool) -> LinearProblem:
    """If ``robust``, errors that are not normal are clipped as the default test clips them."""
    if isinstance(fit.model, LogisticModel):
        return _logistic_problem(scores, fit, fit.model)
    if robust and fit.errors == "empirical":
        y = fit.scale * fit.model.linear_response(fit.established)
    whitener = fit.spectrum.whitener
    if whitener is None:
        return LinearProblem(scores, y, None)
    columns = fit.prepared.predictors.columns @ whitener.T
    return LinearProblem(*_as_new_data(scores, columns, whitener @ y), sigma=None)
