"""How large a finding is: the effect of its leading column, when that stands for the whole set."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from eaugjax.inference.default.candidates import ColumnSet
from eaugjax.inference.default.exact import Subspace
from eaugjax.inference.default.fit import ResponseFit
from eaugjax.inference.default.row_checks import null_beside_all, wide_prior
from eaugjax.inference.default.scanner import Model

_LEVEL = 0.95  # of the interval
_RULED_OUT = ndtri(0.01) ** 2 / 2  # in log-likelihood: a one-sided test at 0.01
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


def _beside_all(fit: ResponseFit, found: ColumnSet, own: Subspace) -> _Linear:
    spectrum = fit.search.scanner.spectrum
    y = fit.search.target.y
    columns = spectrum.columns[found.columns] @ own.basis.T
    scores = own.basis @ y
    spare = spectrum.degrees - spectrum.rank
    variance = 1.0 if fit.search.target.known_scale else y[-1] ** 2 / spare
    return _Linear(columns @ scores, np.sum(columns**2, 1), variance, spare, scores @ scores)


def _beside_effects(fit: ResponseFit, found: ColumnSet, base: Model, own: Model) -> _Linear:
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


def _reach(fit: ResponseFit, base: Model, column: int, quantile: float) -> tuple[float, float]:
    """How far the interval reaches below and above the effect, in its standard errors.

    Effects that the fit has missed may correlate with the column, and a background stands for them.
    So this joins the intervals at all backgrounds that the data allow.
    """
    search = fit.search
    levels = np.arange(len(search.scanner.weights))
    likelihoods = search.log_likelihoods(search.scanner.features(fit.model), levels)
    allowed = set(np.flatnonzero(likelihoods > likelihoods.max() - _RULED_OUT).tolist())
    x = search.scanner.spectrum.columns[column]
    y = search.target.y

    def estimate(level: int) -> tuple[float, float]:
        solved = search.solve(base._replace(background=level), x[None])[0]
        information = max(solved @ x, _NOTHING_LEFT)
        variance = search.scan(fit.model).variance
        if not search.target.known_scale:
            left = search.solve(fit.model._replace(background=level), y[None])[0] @ y
            variance = max(left, _NOTHING_LEFT) / search.scanner.spectrum.degrees
        return solved @ y / information, math.sqrt(variance / information)

    ends = [-quantile, quantile]
    if others := allowed - {base.background}:
        effect, error = estimate(base.background)
        for other, its_error in map(estimate, others):
            ends += [(other + side * quantile * its_error - effect) / error for side in (-1, 1)]
    return min(ends), max(ends)


def size_of(fit: ResponseFit, found: ColumnSet, own: Subspace) -> Size:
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
    error = math.sqrt(linear.variance / information[lead]) / length
    quantile = stdtrit(linear.degrees if sigma is None else math.inf, (1 + _LEVEL) / 2)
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
    reach = (-quantile, quantile) if exact else _reach(fit, base, column, quantile)
    ends = (float(unit * (effect + errors * error)) for errors in (0, *reach))
    return Size._make([column, *ends, share])
