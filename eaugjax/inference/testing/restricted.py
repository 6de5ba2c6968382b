"""The default test: each set against the best model that does without it.

Where the other columns leave enough of a set, that model is least squares and the test is the F
test. Otherwise it is a sparse model, searched for afresh with the set barred, so that any rival
that can stand in for the set gets the chance to. docs/methods.md has the formulas.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtri_exp

from eaugjax._base.linalg import column_basis
from eaugjax._base.streams import Stream, derive
from eaugjax.inference.fit.logistic import LogisticModel
from eaugjax.inference.fit.null import Null
from eaugjax.inference.fit.response_fit import ResponseFit
from eaugjax.inference.fit.search import LIBERAL, Effects
from eaugjax.inference.predictors import RANK_CUTOFF
from eaugjax.inference.scores.least_squares import LeastSquares
from eaugjax.inference.settings import Settings
from eaugjax.inference.spectrum import suits_least_squares
from eaugjax.inference.testing.case_draws import count_larger
from eaugjax.inference.testing.evidence import Evidence, FTest, f_test, weigh_sets
from eaugjax.runtime.checkpoint import Checkpoint, digest

_LEAST_OWN_SHARE = 0.1  # of a set's variation beyond all other columns, for the F test
_CHALLENGED = 0.05  # p-values below this are checked against rivals, which can only raise them
_MOST_BARRED = 256  # columns; for a larger set, estimating the background again costs too much
# A rival that leaves most of a set's signal in place has only a chance resemblance to it, and the
# best of many such takes more than its due. bench/calibration.py measures the effect of these.
_TWIN_SHARE = 0.06  # rivals that leave less of the signal than this count in full
_MOST_DISCOUNT = 15.0  # of the p-value that rivals give, when they leave far more
_MOST_CLUSTER_DISCOUNT = 8.0  # since a cluster is tested at a higher level
_CHALLENGE_COST = 10.0  # but only so far as it exceeds this many times the unchallenged one
_FADING = 3.0  # and never below this times its cube, so that a set explained away gets no discount
_DENSE_BACKGROUND = 2.0  # with so much, or with so many effects, weak ones are being missed
_DENSE_EFFECTS = 7
_SIGNAL_RIDGE = 0.02  # of the total variance, when estimating the direction of a set's signal
_CASES_EACH = 5  # for each column, which lets a logistic model fit them all with hardly a prior
_FLAT_VARIANCE = 5.0  # times the rows: a prior SD of about 10 in log odds for one SD of a column
_DRAWN_RANGE = (1e-4, 0.3)  # p-values of a binary response that are worth drawing
_NORMAL_ENOUGH = 0.97  # a tail factor above this leaves nothing for draws to correct
_LEAST_HITS = 10  # with fewer, the saddlepoint is the better estimate


class SetTest(NamedTuple):
    """One set's test. ``others`` are the columns with an effect in its null model."""

    statistic: float
    log_p: float
    relative_error: float
    others: np.ndarray


def _normal_score(log_p: float) -> float:
    """The z-score with this two-sided p-value."""
    return abs(float(ndtri_exp(log_p - math.log(2))))


def _signal_left(before: Null, after: Null, columns: np.ndarray) -> float:
    """The share of the information on these columns' fitted effect that ``after`` leaves."""
    directions = before.directions(columns)
    gram = directions @ directions.T
    ridge = _SIGNAL_RIDGE * gram.trace() * np.eye(len(gram))
    effect = np.linalg.solve(gram + ridge, directions @ before.residual)
    left = effect @ after.directions(columns)
    return float(left @ left / (effect @ gram @ effect))


class RestrictedTest:
    """Tests any sets of columns for one response."""

    def __init__(self, fit: ResponseFit, settings: Settings, checkpoint: Checkpoint):
        self._fit = fit
        self._predictors = fit.prepared.predictors
        self._settings = settings
        self._checkpoint = checkpoint
        self.classical = suits_least_squares(fit.spectrum.degrees, fit.spectrum.rank)

    def uses_least_squares(self, columns: np.ndarray) -> bool:
        """Whether the set gets the F test. The design alone decides."""
        if not self.classical:
            return False
        prepared = self._fit.prepared
        name = ("own share", columns.tobytes())
        if name not in prepared.kept:
            testable = prepared.predictors.length[columns].any()
            prepared.kept[name] = prepared.least_squares.own_share(columns) if testable else 1.0
        return cast(float, prepared.kept[name]) >= _LEAST_OWN_SHARE

    def test(
        self, sets: list[np.ndarray], done: Callable[[], object] = lambda: None
    ) -> list[SetTest]:
        """Test each set, given all columns outside it. ``done`` is called after each."""
        exact = [self.uses_least_squares(columns) for columns in sets]
        established = self._fit.established
        # The sets that have no established effect share one null model, and one pass.
        shared = [i for i, s in enumerate(sets) if not exact[i] and not established.touch(s)]
        evidence = weigh_sets(self._established_null, self._predictors, [sets[i] for i in shared])
        first_looks = dict(zip(shared, evidence, strict=True))
        tests = []
        for index, columns in enumerate(sets):
            if exact[index]:
                compute = functools.partial(self._test_by_least_squares, columns)
            else:
                compute = functools.partial(self._test_sparsely, columns, first_looks.get(index))
            tests.append(self._checkpoint.once(f"set {digest(columns)}", SetTest, compute))
            done()
        return tests

    def marginal_log_p(self, sets: list[np.ndarray]) -> np.ndarray:
        """Each set's p-value given the covariates and the kinship only.

        It is the F test, unless the set is too wide for one.
        """
        null = self._fit.model.null(self._fit.no_effects)
        degrees = self._fit.spectrum.degrees
        log_p = np.zeros(len(sets))
        for index, columns in enumerate(sets):
            basis = None
            if len(columns) < degrees or self.classical:
                basis = column_basis(null.directions(columns).T, RANK_CUTOFF)[0].T
            if basis is not None and suits_least_squares(degrees, len(basis)):
                log_p[index] = f_test(null, basis).log_p
            else:
                log_p[index] = weigh_sets(null, self._predictors, [columns])[0].log_p
        return log_p

    @property
    def dense(self) -> bool:
        """Whether the effects are so many that the fit leaks some into their neighbours."""
        background = self._fit.established.background
        return background >= _DENSE_BACKGROUND or self._fit.possible.count >= _DENSE_EFFECTS

    @property
    def sigma(self) -> float:
        """The noise level that the fit leaves, in the units of y."""
        null = self._established_null
        sigma = null.sigma * self._fit.scale
        if (
            not self.classical
            or self._settings.sigma is not None
            or self._fit.errors == "bernoulli"
        ):
            return sigma
        null, squares = self._shared_least_squares
        left = null.residual - (squares.span @ null.residual) @ squares.span
        spare = null.degrees - len(squares.span)
        return float(null.sigma * np.linalg.norm(left) / spare**0.5 * self._fit.scale)

    @functools.cached_property
    def _established_null(self) -> Null:
        return self._fit.model.null(self._fit.established)

    @functools.cached_property
    def _possible_null(self) -> Null:
        return self._fit.model.null(self._fit.possible)

    def _least_squares(self, effects: Effects) -> tuple[Null, LeastSquares]:
        null = self._fit.model.null(effects)
        return null, LeastSquares(null.directions(np.arange(self._predictors.p)))

    @functools.cached_property
    def _beside_least_squares(self) -> Effects:
        """Least squares removes the other effects. They matter only for the law of the rows."""
        fit = self._fit
        if fit.errors == "gaussian":
            return fit.no_effects
        effects = dataclasses.replace(fit.established, background=0.0)
        if not isinstance(fit.model, LogisticModel):
            return effects
        if (
            min(fit.model.cases.sum(), np.sum(1 - fit.model.cases))
            >= _CASES_EACH * fit.spectrum.rank
        ):
            flat = np.full_like(effects.single, _FLAT_VARIANCE * self._predictors.rows)
            return dataclasses.replace(fit.no_effects, single=flat)
        # As effects of single columns, a background lets the tested set be barred from it.
        each = fit.established.background * fit.spectrum.column_share
        return dataclasses.replace(effects, single=effects.single + each)

    @functools.cached_property
    def _shared_least_squares(self) -> tuple[Null, LeastSquares]:
        return self._least_squares(self._beside_least_squares)

    def _test_by_least_squares(self, columns: np.ndarray) -> SetTest:
        if self._beside_least_squares.touch(columns):
            null, squares = self._least_squares(self._beside_least_squares.without(columns))
        else:
            null, squares = self._shared_least_squares
        basis = squares.own_directions(columns)
        found = f_test(null, basis, squares)
        log_p, error = self._by_drawing_cases(null, basis, found, columns)
        return SetTest(found.statistic, log_p, error, self._fit.established.variances()[0])

    def _by_drawing_cases(
        self, null: Null, basis: np.ndarray, found: FTest, columns: np.ndarray
    ) -> tuple[float, float]:
        """The log p-value and its relative error. Few cases make the saddlepoint too cautious."""
        least, most = _DRAWN_RANGE
        worthwhile = least < math.exp(found.log_p) < most and found.tail_factor < _NORMAL_ENOUGH
        if self._fit.errors != "bernoulli" or not worthwhile or not self._settings.refine:
            return found.log_p, 0.0
        key = derive(self._settings.key, Stream.BERNOULLI_DRAWS, int(columns[0]), len(columns))
        wanted = self._settings.relative_error**-2
        hits, draws = count_larger(null, basis, wanted, np.random.default_rng(key))
        if hits < _LEAST_HITS:
            return found.log_p, 0.0
        return math.log((hits + 1) / (draws + 1)), math.sqrt((draws - hits) / draws / hits)

    def _test_sparsely(self, columns: np.ndarray, first_look: Evidence | None) -> SetTest:
        """The test beside the established effects, and if it is notable, beside its rivals."""
        fit = self._fit
        others = fit.established.without(columns)
        null = self._established_null
        if first_look is None:
            null = fit.model.null(others)
            first_look = weigh_sets(null, self._predictors, [columns])[0]
        log_p = first_look.log_p
        if log_p < math.log(_CHALLENGED):
            others, rival_null = self._rivals(columns, others)
            challenged = weigh_sets(rival_null, self._predictors, [columns])[0].log_p
            left = _signal_left(null, rival_null, first_look.strongest)
            one_group = np.ptp(self._predictors.groups.codes[columns]) == 0
            most = _MOST_DISCOUNT if one_group else _MOST_CLUSTER_DISCOUNT
            discount = np.clip((left / _TWIN_SHARE) ** 3, 1, most)
            eased = max(
                challenged - math.log(discount),
                3 * challenged + math.log(_FADING),
                log_p + math.log(_CHALLENGE_COST),
            )
            log_p = max(log_p, min(challenged, eased))
        return SetTest(_normal_score(log_p), log_p, 0.0, others.variances()[0])

    def _rivals(self, columns: np.ndarray, established: Effects) -> tuple[Effects, Null]:
        """The best model without these columns, with every effect that might stand in for them."""
        fit = self._fit
        if not fit.possible.touch(columns):
            return fit.possible, self._possible_null
        small = len(columns) <= _MOST_BARRED
        found = fit.search.run(fit.possible.without(columns), LIBERAL, fit_background=small)
        effects = found.joined(established)
        return effects, fit.model.null(effects)
