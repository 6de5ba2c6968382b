"""Testing a set again under the law of the rows, when that law is not plainly normal.

The search and the F test take the errors as normal. What they find notable is tested again here,
by the score test of the response's own model, fitted without the set.
"""

import math

import numpy as np

from eaugjax._base.streams import Stream, derive
from eaugjax.inference.default.candidates import ColumnSet
from eaugjax.inference.default.case_draws import count_larger
from eaugjax.inference.default.exact import FEW_COLUMNS, Subspace
from eaugjax.inference.default.fit import ResponseFit
from eaugjax.inference.default.scanner import BACKGROUNDS, Model
from eaugjax.inference.statistics.logistic import LogisticModel
from eaugjax.inference.statistics.robust import FLAT_PRIOR
from eaugjax.inference.statistics.row_fit import RowFit, ScoreTest
from eaugjax.inference.statistics.tails import log_share_tail
from eaugjax.inference.statistics.variances import WeightedModel

NOTABLE = math.log(0.1)  # above this, the normal tail serves any law
_MOST_WEIGHTED = 256  # columns that are all fitted again for each notable set
CASES_EACH = 5  # for each column, which lets a logistic model fit them all with hardly a prior
_WEAK_PRIOR = 1.25  # times the rows: a prior SD of about 10 in log odds for one SD of a column
_DRAWN_RANGE = (1e-4, 0.3)  # p-values of a binary response that are worth drawing
_NORMAL_ENOUGH = 0.97  # a tail factor above this leaves nothing for draws to correct
_LEAST_HITS = 10  # with fewer, the saddlepoint is the better estimate
_NOTHING_LEFT = 1e-10


def _score_test(
    fit: ResponseFit, null: RowFit, vectors: np.ndarray, background: int = 0
) -> ScoreTest:
    """Of vectors of coordinates, whose products with the response have a unit covariance."""
    spectrum = fit.search.scanner.spectrum
    correlated = None
    if background or spectrum.whitener is not None:
        correlated = 1 + BACKGROUNDS[background]
        correlated *= 1 if spectrum.whitener is None else spectrum.whitener.variance
    return null.test(spectrum.contrasts(vectors), correlated)


def marginal_log_p(fit: ResponseFit, basis: np.ndarray) -> float:
    return _score_test(fit, fit.row_fit(fit.features(Model(0))), basis).log_p


def wide_prior(fit: ResponseFit) -> float:
    """A prior SD, over the noise's, that holds an effect back only under separation."""
    binary = isinstance(fit.rows, LogisticModel)
    return (_WEAK_PRIOR * len(fit.y)) ** 0.5 if binary else FLAT_PRIOR


def _can_fit_all(fit: ResponseFit) -> bool:
    scanner = fit.search.scanner
    predictors = scanner.candidates.predictors
    if isinstance(fit.rows, WeightedModel):  # under weights, own directions do not avoid the rest
        return predictors.p <= _MOST_WEIGHTED
    if isinstance(fit.rows, LogisticModel):
        cases = fit.rows.cases.sum()
        if min(cases, predictors.rows - cases) < CASES_EACH * scanner.spectrum.rank:
            return False
    return scanner.spectrum.rank <= FEW_COLUMNS


def null_beside_all(fit: ResponseFit, found: ColumnSet) -> np.ndarray:
    """The features that stand for all other columns.

    Few columns are all fitted. Of many, only the effects are, and a set's own directions avoid the
    rest.
    """
    if _can_fit_all(fit):
        columns = fit.search.scanner.candidates.predictors.columns[:-1]
        return wide_prior(fit) * np.delete(columns, found.columns, axis=0)
    own = [effect for effect in fit.model.effects if effect.candidate in found.candidates]
    return fit.features(fit.model.less(*own))


def exact_log_p(
    fit: ResponseFit, found: ColumnSet, space: Subspace, draw: bool
) -> tuple[float, float]:
    """In place of the F test's log p-value, with its relative error.

    Few cases make the saddlepoint too cautious, so the cases are then drawn again if ``draw``.
    """
    null = fit.row_fit(null_beside_all(fit, found))
    test = _score_test(fit, null, space.basis)
    settings = fit.trait.settings
    least, most = _DRAWN_RANGE
    worthwhile = least < math.exp(test.log_p) < most and test.tail_factor < _NORMAL_ENOUGH
    if not (draw and worthwhile and settings.refine and fit.errors == "bernoulli"):
        return test.log_p, 0.0
    key = derive(settings.key, Stream.BERNOULLI_DRAWS, int(found.columns[0]), len(found.columns))
    wanted = settings.relative_error**-2
    hits, draws = count_larger(null, test, wanted, np.random.default_rng(key))
    if hits < _LEAST_HITS:
        return test.log_p, 0.0
    return math.log((hits + 1) / (draws + 1)), math.sqrt((draws - hits) / draws / hits)


def overstatement(fit: ResponseFit, found: ColumnSet, null: Model) -> float:
    """The log of the factor by which normal errors overstate the set's strongest candidate."""
    search = fit.search
    scanner = search.scanner
    scan = search.scan(null)
    strongest = int(scan.best[found.bins[scan.log_best[found.bins].argmax()]])
    features = scanner.candidates.vectors(strongest, scanner.spectrum.columns)
    if strongest >= scanner.candidates.column_count:
        features = features[
            : scanner.candidates.pieces[strongest - scanner.candidates.column_count].tested
        ]
    solved = search.solve(null, features)
    values, vectors = np.linalg.eigh(solved @ features.T)
    kept = values > _NOTHING_LEFT
    if not kept.any():
        return 0.0
    contrasts = (vectors[:, kept] / np.sqrt(values[kept])).T @ solved
    degrees = scanner.degrees(search.target)
    share = np.sum((contrasts @ search.target.y) ** 2, keepdims=True) / (scan.variance * degrees)
    normal = float(log_share_tail(share, len(contrasts), degrees)[0])
    own_law = _score_test(fit, fit.row_fit(fit.features(null)), contrasts, null.background).log_p
    return max(own_law - normal, 0.0)
