"""How large a finding is: the effect of its leading column, when that stands for the whole set."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, stdtrit

from eaugjax._base.linalg import column_basis
from eaugjax.inference.data.predictors import RANK_CUTOFF
from eaugjax.inference.default.design import BACKGROUNDS
from eaugjax.inference.default.exact import Subspace
from eaugjax.inference.default.exact_checks import null_beside_all, wide_prior
from eaugjax.inference.default.fit import ResponseFit
from eaugjax.inference.default.mode import Metric, Mode

_LEVEL = 0.95  # of the interval
_RULED_OUT = ndtri(0.001) ** 2 / 2  # in log-likelihood: a one-sided test at 0.001
_NOTHING_LEFT = 1e-10
_MOST_HIDDEN = 3  # further effects that an interval allows for, one at a time
_GRID = 64  # points, between which an interval's end is interpolated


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


class _Estimate(NamedTuple):
    effect: float
    error: float

    @classmethod
    def under(cls, metric: Metric, x: np.ndarray) -> "_Estimate":
        """Of the coefficient of ``x``. What it leaves of the finding counts as noise."""
        solved = metric.solve(x)
        information = max(solved @ x, _NOTHING_LEFT)
        effect = solved @ metric.response.y / information
        left = max(metric.square - effect**2 * information, _NOTHING_LEFT)
        return cls(effect, math.sqrt(left / metric.response.degrees / information))


class _Linear(NamedTuple):
    """The set's columns once the other effects are allowed for, in the normal model.

    The set's part of the response lies in the ``span`` of some rows, and has the square
    ``explained``. The ``metric`` is the mode's without the set, and is None for least squares.
    """

    scores: np.ndarray
    information: np.ndarray
    variance: float
    degrees: float
    explained: float
    span: np.ndarray
    metric: Metric | None = None

    @property
    def lead(self) -> int:
        return int(np.argmax(self.scores**2 / self.information))

    @property
    def estimate(self) -> _Estimate:
        """That of the lead."""
        score, information = self.scores[self.lead], self.information[self.lead]
        return _Estimate(score / information, math.sqrt(self.variance / information))


def _beside_all(mode: Mode, columns: np.ndarray, own: Subspace) -> _Linear:
    spectrum = mode.space.spectrum
    y = mode.response.y
    block = spectrum.columns[columns]
    within = block @ own.basis.T
    scores = own.basis @ y
    spare = spectrum.degrees - spectrum.rank
    variance = 1.0 if mode.known_scale else max(y[-1] ** 2 / spare, np.finfo(float).eps ** 2)
    information = np.maximum(np.sum(within**2, 1), _NOTHING_LEFT)
    return _Linear(within @ scores, information, variance, spare, scores @ scores, block)


def _beside_effects(fit: ResponseFit, columns: np.ndarray, own: list[int]) -> _Linear:
    mode = fit.mode
    block = mode.space.spectrum.columns[columns]
    metric = mode.metric_beside(columns, mode.background)
    solved = metric.solve(block)
    scores = solved @ mode.response.y
    information = np.maximum(np.sum(solved * block, axis=1), _NOTHING_LEFT)
    gains = scores**2 / information
    vectors = [fit.effects[slot].vector for slot in own]
    explained = max(gains.max(), np.sum(np.sum(vectors, axis=0) ** 2))
    variance = mode.variance * mode.found.slots.inflation[mode.further]
    span = np.array([block[gains.argmax()], *vectors])
    degrees = mode.space.spectrum.degrees
    return _Linear(scores, information, variance, degrees, explained, span, metric)


def _beyond_selection(z: float, quantile: float, columns: int) -> float:
    """How many further standard errors the interval must reach towards 0, for a selected z-score.

    The lead was reported because it passed about Bonferroni's bound for so many columns. Given
    that, its law is a truncated normal one. The bound itself gives an interval for all columns at
    once, so no more than that is needed (Andrews, Kitagawa and McCloskey 2024).
    """
    usual = -ndtri((1 - _LEVEL) / 2)
    bound = -ndtri((1 - _LEVEL) / 2 / columns)
    reaches = np.linspace(usual, bound, _GRID)
    log_chances = log_ndtr(-reaches) - log_ndtr(max(z - bound, 0) - reaches)
    return float(np.interp(-log_ndtr(-usual), -log_chances, reaches) / usual - 1) * quantile


def _other_estimates(
    fit: ResponseFit, columns: np.ndarray, lead: int, beside: Metric
) -> list[_Estimate]:
    """Effects that the fit has missed may correlate with the lead.

    So it is also estimated at the least and the largest background that the data allow, with the
    largest in place of the weakest effects, and beside a weak further effect next to the finding.
    """
    mode = fit.mode
    candidates, spectrum, _ = mode.space
    likelihoods = mode.found.log_likelihoods
    allowed = np.flatnonzero(likelihoods > likelihoods.max() - _RULED_OUT).tolist()
    metrics = [
        beside if level == mode.background else mode.metric_beside(columns, level)
        for level in sorted({allowed[0], allowed[-1]})
    ]
    weak = [slot for slot in mode.effects if mode.size(slot) == candidates.sizes[0]]
    if weak and allowed[-1] > 0:
        metrics.append(mode.metric_beside(columns, allowed[-1], dropped=weak))
    if own := mode.inside(columns):
        # The more a model holds besides, the larger is an effect that it can miss.
        size = candidates.sizes[0] * max(len(mode.effects) - len(own), 1)
        size *= 1 + BACKGROUNDS[mode.background]
        for further in fit.effects[own[0]].hidden_beside(columns, (1 - _LEVEL) / 2, _MOST_HIDDEN):
            metrics.append(beside.plus(size**0.5 * candidates.vectors(further, spectrum.columns)))
    return [_Estimate.under(metric, spectrum.columns[lead]) for metric in metrics]


def _joined(estimates: list[_Estimate], quantile: float, columns: int) -> tuple[float, float]:
    """The interval that holds those of all the estimates, each of which allows for selection.

    A lead that is far beyond the bound in the mode may be near it in another model, so each has
    its own z-score. The choice was made on the first estimate, whose error is therefore the unit.
    """
    found = estimates[0]
    sign = math.copysign(1, found.effect)
    ends = []
    for effect, error in estimates:
        extra = _beyond_selection(sign * effect / error, quantile, columns) * found.error
        ends += [effect - sign * (quantile * error + extra), effect + sign * quantile * error]
    return min(ends), max(ends)


def _by_rows(fit: ResponseFit, columns: np.ndarray, lead: int, exact: bool) -> _Estimate:
    """Under the law of the rows. That fit has the other effects, and no background."""
    assert fit.rows is not None
    mode = fit.mode
    own = mode.inside(columns)
    base = [slot for slot in mode.effects if slot not in own]
    others = null_beside_all(fit, columns) if exact else fit.features(base)
    x = fit.predictors.columns[lead]
    return _Estimate(*fit.rows.fit(np.vstack([others, wide_prior(fit) * x])).last_effect(x))


def _size_of(fit: ResponseFit, columns: np.ndarray, linear: _Linear) -> Size:
    mode = fit.mode
    predictors = fit.predictors
    spectrum = mode.space.spectrum
    lead = int(columns[linear.lead])
    sigma = fit.trait.settings.sigma
    quantile = stdtrit(linear.degrees if sigma is None else math.inf, (1 + _LEVEL) / 2)
    found = linear.estimate
    exact = linear.metric is None
    estimates = [found]
    if linear.metric is not None:
        estimates += _other_estimates(fit, columns, lead, linear.metric)
    values = np.array([found.effect, *_joined(estimates, quantile, predictors.p)])

    if fit.rows is None:
        values /= spectrum.lengths[lead]
    else:  # each value keeps its distance from the like estimate under normal errors
        plain = mode.metric_beside(columns, background=0)
        like = found if exact else _Estimate.under(plain, spectrum.columns[lead])
        effect, error = _by_rows(fit, columns, lead, exact)
        if spectrum.whitener is not None:  # which the fit of the rows ignores
            error = max(error, abs(effect / like.effect) * like.error)
        values = effect + error * (values - like.effect) / like.error
    unit = 1.0 if fit.errors == "bernoulli" else fit.scale if sigma is None else sigma
    share = float(min(linear.explained / (mode.response.y @ mode.response.y), 1))
    return Size._make([lead, *(unit * values / predictors.length[lead]).tolist(), share])


def sizes_of(fit: ResponseFit, findings: list[np.ndarray], spaces: list[Subspace]) -> list[Size]:
    """The other columns count as in each finding's test: all of them, or those with effects.

    Findings that correlate can each explain much beside the others and little together. Their
    shares are then lowered in proportion.
    """
    mode = fit.mode
    are_exact = [own.share == 1 and len(own.basis) > 0 for own in spaces]
    linears = [
        _beside_all(mode, columns, own)
        if exact
        else _beside_effects(fit, columns, mode.inside(columns))
        for columns, own, exact in zip(findings, spaces, are_exact, strict=True)
    ]
    sizes = [_size_of(fit, *each) for each in zip(findings, linears, strict=True)]
    if not sizes or (are_exact == [True] and fit.errors != "empirical"):
        return sizes
    y = mode.response.y
    if fit.errors == "empirical":  # the search saw a clipped response, of which more is explained
        y = mode.space.spectrum.coordinates(fit.y[None])[0]
    basis = column_basis(np.concatenate([linear.span for linear in linears]).T, RANK_CUTOFF)[0]
    together = np.sum((y @ basis) ** 2) / (y @ y)
    factor = min(together / max(sum(size.share for size in sizes), _NOTHING_LEFT), 1)
    return [size._replace(share=float(factor * size.share)) for size in sizes]
