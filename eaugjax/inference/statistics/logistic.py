"""The logistic model of a binary response, with random effects."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit

from eaugjax._base.errors import InputError
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.statistics.row_fit import RowFit
from eaugjax.inference.statistics.row_law import RowLaw

_FLAT_PRIOR = 100.0  # a covariate's prior SD in log odds, which matters under separation alone
_WIDER_PRIOR = 2.0  # for an effect, since the linear model understates large log odds
_LEAST_CHANCE = 1e-9  # of either outcome, so that a separated row keeps a weight
_NEWTON_STEPS = 100
_NEWTON_GAIN = 1e-7  # in log-likelihood
_HALVINGS = 30


def fit_log_odds(features: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """The most probable ``b @ features`` under independent standard normal priors on b.

    Newton's method with step halving. The priors keep the answer finite under separation.
    """

    def loss(b: np.ndarray) -> float:
        log_odds = b @ features
        return float(np.logaddexp(0, log_odds).sum() - cases @ log_odds + b @ b / 2)

    b = np.zeros(len(features))
    for _ in range(_NEWTON_STEPS):
        chances = expit(b @ features)
        gradient = features @ (cases - chances) - b
        weighted = features * np.sqrt(chances * (1 - chances))
        hessian = weighted @ weighted.T + np.eye(len(b))
        step = cho_solve(cho_factor(hessian, check_finite=False), gradient, check_finite=False)
        if gradient @ step < _NEWTON_GAIN:
            break
        current = loss(b)
        for _ in range(_HALVINGS):
            if loss(b + step) <= current:
                break
            step /= 2
        b += step
    else:
        raise InputError(
            "A logistic fit did not converge. Look for a covariate that separates the cases."
        )
    return b @ features


class LogisticModel:
    """Effects are found in the linear model of the outcomes, and then fitted as log odds.

    A slope of the chances is about w times that of the log odds, and the linear model's ``sigma^2``
    is about the mean of ``w = mu (1 - mu)``. So a variance ``t sigma^2`` there is ``t / sigma^2``
    here.
    """

    def __init__(
        self, predictors: Predictors, cases: np.ndarray, linear_sigma: float, unequal: bool = False
    ):
        self.cases = cases
        self._unequal = unequal
        self._predictors = predictors
        self.sigma = max(linear_sigma, predictors.rows**-0.5)  # as one misplaced case would give

    def fit(self, features: np.ndarray, random: np.ndarray | None = None) -> RowFit:
        """``random`` are further features, whose prior SDs need no widening."""
        predictors = self._predictors
        parts = [
            _FLAT_PRIOR * predictors.rows**0.5 * predictors.covariates.T,
            _WIDER_PRIOR * features / self.sigma,
        ]
        features = np.vstack(parts if random is None else [*parts, random / self.sigma])
        log_odds = fit_log_odds(features, self.cases)
        chances = np.clip(expit(log_odds), _LEAST_CHANCE, 1 - _LEAST_CHANCE)
        weights = chances * (1 - chances)
        law = RowLaw.bernoulli(chances)
        residuals = self.cases - chances
        return RowFit(features, log_odds, residuals, weights, law, True, self._unequal)
