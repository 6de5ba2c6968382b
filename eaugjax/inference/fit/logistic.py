"""The logistic model of a binary response, with random effects."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit

from eaugjax._base.errors import warn
from eaugjax.inference.fit.linear import NormalModel
from eaugjax.inference.fit.null import KNOWN_SCALE, Null, Whitening
from eaugjax.inference.fit.row_law import RowLaw
from eaugjax.inference.fit.search import Effects
from eaugjax.inference.predictors import Predictors
from eaugjax.inference.spectrum import Spectrum

_FLAT_PRIOR = 100.0  # a covariate's prior SD in log odds, which matters under separation alone
_WIDER_PRIOR = 2.0  # for an effect, since the linear model understates large log odds
_LEAST_VARIANCE = 0.05  # of a random direction, over the noise's, for it to be fitted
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
        warn("A logistic fit did not converge. Look for a covariate that separates the cases.")
    return b @ features


def working_response(log_odds: np.ndarray, cases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chances ``mu``, and ``sqrt(w) (eta + (y - mu) / w)`` with ``w = mu (1 - mu)``."""
    chances = np.clip(expit(log_odds), _LEAST_CHANCE, 1 - _LEAST_CHANCE)
    root = np.sqrt(chances * (1 - chances))
    return chances, root * log_odds + (cases - chances) / root


class LogisticModel:
    """Effects are found in the linear model of the outcomes, and then fitted as log odds.

    A slope of the chances is about w times that of the log odds, and the linear model's
    ``sigma^2`` is about the mean w. So a variance ``t sigma^2`` there is ``t / sigma^2`` here.

    ``relatives`` holds the kinship's directions, each scaled by its SD over the noise's.
    """

    def __init__(
        self, predictors: Predictors, spectrum: Spectrum, cases: np.ndarray, relatives: np.ndarray
    ):
        self.cases = cases
        self._predictors = predictors
        self._linear = NormalModel(spectrum, predictors.adjust(cases))
        self._relatives = relatives[np.sum(relatives**2, axis=1) > _LEAST_VARIANCE]

    def _sigma(self, effects: Effects) -> float:
        """The linear model's, but no less than one misplaced case gives."""
        return max(self._linear.null(effects).sigma, 1 / self._predictors.rows**0.5)

    def relatives(self, effects: Effects) -> np.ndarray:
        """The kinship's directions, each scaled by its prior SD in log odds."""
        return self._relatives / self._sigma(effects)

    def features(self, effects: Effects) -> np.ndarray:
        """The covariates and the random effects, each scaled by its prior SD in log odds."""
        predictors = self._predictors
        spectrum = self._linear.spectrum
        columns, variances = effects.variances()
        shares = effects.background * spectrum.values[:-1]
        strong = shares > _LEAST_VARIANCE
        # Each eigenvector as a combination of the columns, which takes it back to the user's rows.
        background = spectrum.basis[strong]
        if spectrum.whitener is not None:
            mix = spectrum.columns[:, :-1][:, strong]
            background = (mix / np.sum(mix**2, axis=0)).T @ predictors.columns
        random = np.vstack(
            [
                predictors.columns[columns] * variances[:, None] ** 0.5 * _WIDER_PRIOR,
                background * shares[strong, None] ** 0.5,
            ]
        )
        sigma = self._sigma(effects)
        fixed = _FLAT_PRIOR * predictors.rows**0.5 * predictors.covariates.T
        return np.vstack([fixed, random / sigma, self._relatives / sigma])

    def null(self, effects: Effects) -> Null:
        features = self.features(effects)
        chances, working = working_response(fit_log_odds(features, self.cases), self.cases)
        weights = np.sqrt(chances * (1 - chances))
        whiten = Whitening(features * weights)
        return Null(
            columns=self._predictors.columns,
            weights=weights,
            whiten=whiten,
            residual=whiten(working),
            sigma=1.0,
            degrees=KNOWN_SCALE,
            law=RowLaw.bernoulli(chances),
        )

    def linear_response(self, effects: Effects) -> np.ndarray:
        return self._linear.y
