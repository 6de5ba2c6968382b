"""How large a finding is: the effect of its leading column, when that stands for the whole set."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from eaugjax.inference.default.candidates import ColumnSet
from eaugjax.inference.default.exact import Subspace
from eaugjax.inference.default.fit import Fit
from eaugjax.inference.default.row_checks import null_beside_all, wide_prior
from eaugjax.inference.default.scanner import Model

_LEVEL = 0.95  # of the interval
_NOTHING_LEFT = 1e-10


class Size(NamedTuple):
    """Attributes:
    column: the leading column's position in X.
    effect: for one unit of it, in the units of y or in log odds, between ``lower`` and ``upper``.
    share: of the variance of y beyond the covariates, that the whole set explains.
    """

    column: int
    effect: float
    lower: float
    upper: float
    share: float


class _Linear(NamedTuple):
    """The set's columns once the other effects are allowed for, in the normal model."""

    scores: np.ndarray
    information: np.ndarray
    variance: float
    degrees: float
    explained: float


def _beside_all(fit: Fit, found: ColumnSet, own: Subspace) -> _Linear:
    spectrum = fit.search.scanner.spectrum
    y = fit.search.target.y
    columns = spectrum.columns[found.columns] @ own.basis.T
    scores = own.basis @ y
    spare = spectrum.degrees - spectrum.rank
    return _Linear(
        columns @ scores, np.sum(columns**2, 1), y[-1] ** 2 / spare, spare, scores @ scores
    )


def _beside_effects(fit: Fit, found: ColumnSet, base: Model, own: Model) -> _Linear:
    search = fit.search
    spectrum = search.scanner.spectrum
    columns = spectrum.columns[found.columns]
    solved = search.solve(base, columns)
    scores = solved @ search.target.y
    information = np.sum(solved * columns, axis=1)
    explained = np.max(scores**2 / np.maximum(information, _NOTHING_LEFT))
    if own.effects:
        effect = search.fitted_effect(base, own)
        explained = max(explained, effect @ effect)
    return _Linear(
        scores, information, search.scan(fit.model).variance, spectrum.degrees, explained
    )


def size_of(fit: Fit, found: ColumnSet, own: Subspace) -> Size:
    """The other columns count as in the set's test: all of them, or those with effects."""
    target = fit.search.target
    predictors = fit.search.scanner.candidates.predictors
    effects = tuple(e for e in fit.model.effects if e.candidate in found.candidates)
    base = fit.model.less(*effects)
    exact = own.share == 1 and len(own.basis) > 0
    linear = (
        _beside_all(fit, found, own)
        if exact
        else _beside_effects(fit, found, base, Model(0, effects))
    )
    information = np.maximum(linear.information, _NOTHING_LEFT)
    lead = int(np.argmax(linear.scores**2 / information))
    column = int(found.columns[lead])
    sigma = fit.trait.settings.sigma
    unit = fit.scale if sigma is None else sigma
    length = fit.search.scanner.spectrum.lengths[column]
    effect = linear.scores[lead] / information[lead] / length
    error = math.sqrt((linear.variance if sigma is None else 1) / information[lead]) / length
    quantile = stats.t.isf((1 - _LEVEL) / 2, linear.degrees if sigma is None else math.inf)
    if fit.rows is not None:
        others = null_beside_all(fit, found) if exact else fit.features(base)
        deviation = wide_prior(fit)
        rows = fit.rows.fit(np.vstack([others, deviation * predictors.columns[column]]))
        normal_z = abs(effect) / error
        effect, error = rows.last_effect(predictors.columns[column])
        if fit.search.scanner.spectrum.whitener is not None:  # which the fit of the rows ignores
            error = max(error, abs(effect) / normal_z)
        unit = 1.0 if fit.errors == "bernoulli" else unit
    unit /= predictors.length[column]
    share = float(min(linear.explained / (target.y @ target.y), 1))
    ends = (float(unit * (effect + side * quantile * error)) for side in (0, -1, 1))
    return Size._make([column, *ends, share])
