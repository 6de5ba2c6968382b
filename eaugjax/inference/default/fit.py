"""Fitting responses: the search for each one's effects, and the choice of the law of its errors."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.default.design import BACKGROUNDS
from eaugjax.inference.default.effects import Effect
from eaugjax.inference.default.exact import FEW_COLUMNS
from eaugjax.inference.default.mode import Mode
from eaugjax.inference.default.row_checks import RowChecks
from eaugjax.inference.default.searcher import Searcher
from eaugjax.inference.statistics.logistic import LogisticModel
from eaugjax.inference.statistics.protocol import Trait
from eaugjax.inference.statistics.robust import EmpiricalModel
from eaugjax.inference.statistics.row_fit import RowFit, RowModel
from eaugjax.inference.statistics.shape import ErrorShape, Residuals
from eaugjax.inference.statistics.spectrum import suits_least_squares
from eaugjax.inference.statistics.variances import WeightedModel, spreads_of

_COLLAPSED = 1e-5  # sigma, as a share of the response's spread
_NEARLY_EXACT = 0.1  # a noise variance, as a share of the response's, which an exact fit is below
_DENSE_BACKGROUND = 2.0  # with so much, or with so many effects, weak ones are being missed
_WIDENING = 100  # of a prior SD
_KEPT_ROW_FITS = 4
_DENSE_EFFECTS = 7
_CLEAR_BACKGROUND = 1.35  # in log-likelihood: a one-sided test at 0.05


class Summary(NamedTuple):
    """What is kept of a fit.

    Attributes:
        errors: "gaussian", "unequal", "empirical" or "bernoulli".
        sigma: the noise level of the linear model, in the units of y.
        columns: those with an effect, whose prior ``variances`` are over the noise's.
        f_tests_alone: whether the F tests of all the sets got their whole level.
        unequal: whether the variances of the errors differ.
        background: the variance of all columns' small effects, over that of the noise.
    """

    errors: str
    sigma: float
    skewness: float
    kurtosis: float
    columns: np.ndarray
    variances: np.ndarray
    f_tests_alone: bool
    unequal: bool
    background: float


@dataclasses.dataclass(eq=False)
class ResponseFit:
    """One response's mode, with the model of its rows if they are not plainly normal.

    ``y`` is the response beyond the covariates, over ``scale``.
    """

    trait: Trait
    y: np.ndarray
    scale: float
    mode: Mode
    shape: ErrorShape = dataclasses.field(default_factory=ErrorShape)
    errors: str = "gaussian"
    unequal: bool = False
    by_gaps: bool = False
    rows: RowModel | None = None
    undetected: dict[Effect, float] | None = None  # see ``DefaultTest.undetected``
    _row_fits: dict[int, RowFit] = dataclasses.field(default_factory=dict)

    @property
    def predictors(self) -> Predictors:
        return self.mode.space.candidates.predictors

    @functools.cached_property
    def checks(self) -> RowChecks | None:
        return None if self.rows is None else RowChecks(self.mode, self.rows, self.by_gaps)

    @functools.cached_property
    def effects(self) -> dict[int, Effect]:
        """By slot, with the further effect if it is allowed for."""
        return {slot: Effect(self.mode, slot, self.checks) for slot in self.mode.slots}

    @functools.cached_property
    def log_p(self) -> np.ndarray:
        """Each piece's test beside the mode's effects."""
        mode = self.mode
        if self.checks is None:
            return mode.log_p
        null = self.checks.without(mode.further)
        return self.checks.of_pieces(null, mode.log_p, mode.found.slots.log_odds[mode.further])

    def features(self, slots: list[int]) -> np.ndarray:
        """Those of some effects, in the user's rows."""
        return self.mode.features(slots, self.predictors.columns)

    def all_features(self) -> np.ndarray:
        """Those of the mode's effects, and of its background if that has few columns.

        An effect of the largest size may be far larger still. Its prior is widened, or what that
        holds back would stay in the residuals and pass for unequal variances.
        """
        mode, predictors = self.mode, self.predictors
        largest = mode.space.candidates.sizes[-1]
        blocks = [
            self.features([slot]) * (_WIDENING if mode.size(slot) == largest else 1)
            for slot in mode.effects
        ]
        features = np.concatenate([self.features([]), *blocks])
        if self.mode.background == 0 or predictors.p > FEW_COLUMNS:
            return features
        variance = BACKGROUNDS[self.mode.background] * predictors.degrees / predictors.p
        return np.vstack([features, variance**0.5 * predictors.columns[:]])

    def row_fit(self, features: np.ndarray) -> RowFit:
        """The last few are kept, since most sets have the same null model."""
        assert self.rows is not None
        key = hash(features.tobytes())
        found = self._row_fits.pop(key, None)
        self._row_fits[key] = self.rows.fit(features) if found is None else found
        if len(self._row_fits) > _KEPT_ROW_FITS:
            del self._row_fits[next(iter(self._row_fits))]
        return self._row_fits[key]

    @functools.cached_property
    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns to which the mode gives an effect, and the prior variance of each."""
        mode = self.mode
        variances = np.zeros(self.predictors.p)
        for slot in mode.effects:
            columns = mode.space.candidates.columns_of(mode.candidate(slot))
            variances[columns] += mode.size(slot) / len(columns)
        columns = np.flatnonzero(variances)
        return columns, variances[columns]

    @property
    def rests_on_outliers(self) -> bool:
        """Whether the law of the rows takes most of the evidence from an effect of the mode."""
        return any(self.effects[slot].overstatement.power < 0.5 for slot in self.mode.effects)

    @property
    def dense(self) -> bool:
        """Whether the effects are so many that the fit leaks some into their neighbours."""
        if len(self.mode.effects) >= _DENSE_EFFECTS:
            return True
        likelihoods = self.mode.found.log_likelihoods
        clear = likelihoods.max() > likelihoods[0] + _CLEAR_BACKGROUND
        return clear and BACKGROUNDS[likelihoods.argmax()] >= _DENSE_BACKGROUND

    @functools.cached_property
    def sigma(self) -> float:
        """By least squares if that leaves enough degrees of freedom, and otherwise the model's."""
        if self.trait.settings.sigma is not None:
            return self.trait.settings.sigma
        spectrum = self.mode.space.spectrum
        if suits_least_squares(spectrum.degrees, spectrum.rank):
            spare = spectrum.degrees - spectrum.rank
            return float(self.scale * self.mode.response.y[-1] / spare**0.5)
        return float(self.scale * self.mode.variance**0.5)

    @property
    def exact(self) -> bool:
        """Whether the columns fit the response exactly, so that sigma cannot be estimated."""
        if self.trait.settings.sigma is not None or self.errors == "bernoulli":
            return False
        columns = self.columns[0]
        if 0 < len(columns) < self.predictors.degrees and self.mode.variance < _NEARLY_EXACT:
            basis = np.linalg.qr(self.predictors.columns[columns].T)[0]
            if np.std(self.y - basis @ (self.y @ basis)) < _COLLAPSED:
                return True
        return self.sigma < _COLLAPSED * self.scale


def _search_clipped(searcher: Searcher, fits: list[ResponseFit]) -> list[ResponseFit]:
    """The first pass clips each response itself, and the second what its effects leave."""
    predictors = fits[0].predictors
    models = [EmpiricalModel(predictors, fit.trait.y, fit.unequal) for fit in fits]
    Y = np.array([model.clipped_response(predictors.columns[:0]) for model in models])
    modes = dict(enumerate(searcher.modes(Y, [None] * len(Y))))
    again = [index for index, mode in modes.items() if mode.effects]
    for index in again:
        features = modes[index].features(modes[index].effects, predictors.columns)
        Y[index] = models[index].clipped_response(features)
    modes |= zip(again, searcher.modes(Y[again], [None] * len(again)), strict=True)
    return [
        dataclasses.replace(fit, mode=mode, errors="empirical", rows=model, _row_fits={})
        for fit, mode, model in zip(fits, modes.values(), models, strict=True)
    ]


def _with_laws(searcher: Searcher, fits: list[ResponseFit]) -> list[ResponseFit]:
    """Settle what each response's rows are like. Those with outliers are searched again."""
    predictors = fits[0].predictors
    Y = np.array([fit.y for fit in fits])
    residuals = Residuals.of(Y, [fit.all_features() for fit in fits])

    raw = np.array([(fit.trait.y - fit.trait.y.mean()) / fit.scale for fit in fits])
    spreads = spreads_of(predictors, raw, residuals)
    deviations = np.sqrt(
        [np.ones(Y.shape[1]) if s.variances is None else s.variances for s in spreads]
    )
    weighed = ErrorShape.of(residuals._replace(residuals=residuals.residuals / deviations))

    clipped = []
    shapes = zip(ErrorShape.of(residuals), weighed, strict=True)
    for index, (fit, spread, (shape, weighed_shape)) in enumerate(
        zip(fits, spreads, shapes, strict=True)
    ):
        y, settings, _ = fit.trait
        fit.by_gaps = spread.by_gaps
        if settings.family == "binomial":
            fit.errors = "bernoulli"
            fit.unequal = spread.by_gaps
            fit.rows = LogisticModel(predictors, 1.0 * (y == y.max()), fit.sigma, fit.unequal)
            continue
        fit.shape = shape
        if settings.errors != "auto" or settings.sigma is not None:
            continue
        fit.unequal = spread.unequal and not fit.exact
        # Weights would undo a whitener, so correlated rows get none.
        variances = spread.variances if searcher.space.spectrum.whitener is None else None
        if variances is not None:
            shape = weighed_shape
        if shape.matters(predictors, np.arange(predictors.p)):
            clipped.append(index)
        elif fit.unequal:
            fit.errors = "unequal"
            fit.rows = WeightedModel(predictors, fit.y, variances)
            if fit.rests_on_outliers:
                clipped.append(index)
    if clipped:
        again = _search_clipped(searcher, [fits[index] for index in clipped])
        for index, fit in zip(clipped, again, strict=True):
            fits[index] = fit
    return fits


def fit_in_turns(searcher: Searcher, traits: Sequence[Trait]) -> Iterator[dict[int, ResponseFit]]:
    """The fits by position. The search takes the errors as normal, and is then checked."""
    predictors = searcher.space.candidates.predictors
    adjusted = [predictors.response(trait.y) for trait in traits]
    Y = np.array([y for y, _ in adjusted])
    sigmas = [
        None if trait.settings.sigma is None else trait.settings.sigma / scale
        for trait, (_, scale) in zip(traits, adjusted, strict=True)
    ]
    for modes in searcher.turns(Y, sigmas):
        fits = [ResponseFit(traits[index], *adjusted[index], mode) for index, mode in modes.items()]
        yield dict(zip(modes, _with_laws(searcher, fits), strict=True))
