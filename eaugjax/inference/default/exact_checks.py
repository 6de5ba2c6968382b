"""The score test that takes the F test's place, when the rows' law is not plainly normal."""

import math

import numpy as np

from eaugjax._base.streams import Stream, derive
from eaugjax.inference.default.case_draws import count_larger
from eaugjax.inference.default.exact import FEW_COLUMNS, Subspace
from eaugjax.inference.default.fit import ResponseFit
from eaugjax.inference.statistics.logistic import LogisticModel
from eaugjax.inference.statistics.robust import FLAT_PRIOR
from eaugjax.inference.statistics.variances import WeightedModel

_MOST_WEIGHTED = 256  # columns that are all fitted again for each notable set
CASES_EACH = 5  # for each column, which lets a logistic model fit them all with hardly a prior
_WEAK_PRIOR = 1.25  # times the rows: a prior SD of about 10 in log odds for one SD of a column
_DRAWN_RANGE = (1e-4, 0.3)  # p-values of a binary response that are worth drawing
_NORMAL_ENOUGH = 0.97  # a tail factor above this leaves nothing for draws to correct
_LEAST_HITS = 10  # with fewer, the saddlepoint is the better estimate


def wide_prior(fit: ResponseFit) -> float:
    """A prior SD, over the noise's, that holds an effect back only under separation."""
    binary = isinstance(fit.rows, LogisticModel)
    return (_WEAK_PRIOR * len(fit.y)) ** 0.5 if binary else FLAT_PRIOR


def _can_fit_all(fit: ResponseFit) -> bool:
    predictors = fit.predictors
    rank = fit.mode.space.spectrum.rank
    if isinstance(fit.rows, WeightedModel):  # under weights, own directions do not avoid the rest
        return predictors.p <= _MOST_WEIGHTED
    if isinstance(fit.rows, LogisticModel):
        cases = fit.rows.cases.sum()
        if min(cases, predictors.rows - cases) < CASES_EACH * rank:
            return False
    return rank <= FEW_COLUMNS


def null_beside_all(fit: ResponseFit, columns: np.ndarray) -> np.ndarray:
    """The features that stand for all other columns.

    Few columns are all fitted. Of many, only the effects are, and a set's own directions avoid the
    rest.
    """
    assert fit.checks is not None
    own = fit.mode.inside(columns)
    others = [slot for slot in fit.mode.effects if slot not in own]
    if _can_fit_all(fit):
        features = wide_prior(fit) * np.delete(fit.predictors.columns[:-1], columns, axis=0)
    else:
        features = fit.features(others)
    return np.vstack([features, fit.checks.guesses(others)])


def exact_log_p(
    fit: ResponseFit, columns: np.ndarray, space: Subspace, draw: bool
) -> tuple[float, float]:
    """In place of the F test's log p-value, with its relative error.

    Few cases make the saddlepoint too cautious, so the cases are then drawn again if ``draw``.
    """
    assert fit.checks is not None
    null = fit.row_fit(null_beside_all(fit, columns))
    contrasts = fit.mode.space.spectrum.contrasts(space.basis)
    test = null.test(contrasts, fit.checks.row_variance(background=0))
    settings = fit.trait.settings
    least, most = _DRAWN_RANGE
    worthwhile = least < math.exp(test.log_p) < most and test.tail_factor < _NORMAL_ENOUGH
    worthwhile &= not fit.unequal  # since the draws know only of the model's variances
    if not (draw and worthwhile and settings.refine and fit.errors == "bernoulli"):
        return test.log_p, 0.0
    key = derive(settings.key, Stream.BERNOULLI_DRAWS, int(columns[0]), len(columns))
    wanted = settings.relative_error**-2
    hits, draws = count_larger(null, test, wanted, np.random.default_rng(key))
    if hits < _LEAST_HITS:
        return test.log_p, 0.0
    return math.log((hits + 1) / (draws + 1)), math.sqrt((draws - hits) / draws / hits)
