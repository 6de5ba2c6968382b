"""Fitting responses: the search for each one's effects, and the choice of the law of its errors."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eaugjax.inference.default.scanner import BACKGROUNDS, Model, Scanned, Scanner
from eaugjax.inference.default.search import Mode, Search
from eaugjax.inference.statistics.logistic import LogisticModel
from eaugjax.inference.statistics.protocol import Trait
from eaugjax.inference.statistics.robust import EmpiricalModel
from eaugjax.inference.statistics.row_fit import RowFit, RowModel
from eaugjax.inference.statistics.shape import ErrorShape, Residuals
from eaugjax.inference.statistics.spectrum import suits_least_squares
from eaugjax.inference.statistics.variances import WeightedModel, spreads_of

_COLLAPSED = 1e-5  # sigma, as a share of the response's spread
_DENSE_BACKGROUND = 2.0  # with so much, or with so many effects, weak ones are being missed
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
    """One response's search, with the model of its rows if they are not plainly normal.

    ``y`` is the response beyond the covariates, over ``scale``.
    """

    trait: Trait
    y: np.ndarray
    scale: float
    search: Search
    modes: list[Mode]
    shape: ErrorShape = dataclasses.field(default_factory=ErrorShape)
    errors: str = "gaussian"
    unequal: bool = False
    rows: RowModel | None = None
    _row_fits: dict[int, RowFit] = dataclasses.field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.modes[0].model

    def features(self, model: Model) -> np.ndarray:
        """A model's features in the user's rows."""
        scanner = self.search.scanner
        return scanner.features(model, scanner.candidates.predictors.columns)

    def row_fit(self, features: np.ndarray) -> RowFit:
        """The last few are kept, since most sets have the same null model."""
        assert self.rows is not None
        key = hash(features.tobytes())
        found = self._row_fits.pop(key, None)
        self._row_fits[key] = self.rows.fit(features) if found is None else found
        if len(self._row_fits) > _KEPT_ROW_FITS:
            del self._row_fits[next(iter(self._row_fits))]
        return self._row_fits[key]

    def columns(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """The columns to which a model gives an effect, and the prior variance of each."""
        candidates = self.search.scanner.candidates
        variances = np.zeros(candidates.predictors.p)
        for candidate, size in model.effects:
            columns = candidates.columns_of(candidate)
            variances[columns] += candidates.sizes[size] / len(columns)
        columns = np.flatnonzero(variances)
        return columns, variances[columns]

    @property
    def dense(self) -> bool:
        """Whether the effects are so many that the fit leaks some into their neighbours."""
        if len(self.model.effects) >= _DENSE_EFFECTS:
            return True
        scanner = self.search.scanner
        levels = np.arange(len(scanner.weights))
        likelihoods = self.search.log_likelihoods(scanner.features(self.model), levels)
        clear = likelihoods.max() > likelihoods[0] + _CLEAR_BACKGROUND
        return clear and BACKGROUNDS[likelihoods.argmax()] >= _DENSE_BACKGROUND

    @property
    def sigma(self) -> float:
        """By least squares if that leaves enough degrees of freedom, and otherwise the model's."""
        if self.trait.settings.sigma is not None:
            return self.trait.settings.sigma
        spectrum = self.search.scanner.spectrum
        if suits_least_squares(spectrum.degrees, spectrum.rank):
            spare = spectrum.degrees - spectrum.rank
            return float(self.scale * self.search.target.y[-1] / spare**0.5)
        return self.scale * self.search.scan(self.model).variance ** 0.5

    @property
    def exact(self) -> bool:
        """Whether the columns fit the response exactly, so that sigma cannot be estimated."""
        if self.trait.settings.sigma is not None or self.errors == "bernoulli":
            return False
        predictors = self.search.scanner.candidates.predictors
        columns = self.columns(self.model)[0]
        if 0 < len(columns) < predictors.degrees:
            basis = np.linalg.qr(predictors.columns[columns].T)[0]
            if np.std(self.y - basis @ (self.y @ basis)) < _COLLAPSED:
                return True
        return self.sigma < _COLLAPSED * self.scale


def _search(
    scanner: Scanner, Y: np.ndarray, sigmas: Sequence[float | None]
) -> list[tuple[Search, list[Mode]]]:
    coordinates = scanner.spectrum.coordinates(Y)
    searches = [
        Search(scanner, Scanned(y, sigma)) for y, sigma in zip(coordinates, sigmas, strict=True)
    ]
    return list(zip(searches, scanner.run(search.modes() for search in searches), strict=True))


def _search_clipped(scanner: Scanner, fits: list[ResponseFit]) -> None:
    """The first pass clips each response itself, and the second what its effects leave."""
    predictors = scanner.candidates.predictors
    models = [EmpiricalModel(predictors, fit.trait.y, fit.unequal) for fit in fits]
    found = [Model(0)] * len(fits)
    for _ in range(2):
        each = zip(fits, models, found, strict=True)
        Y = np.array([model.clipped_response(fit.features(best)) for fit, model, best in each])
        for fit, result in zip(fits, _search(scanner, Y, [None] * len(fits)), strict=True):
            fit.search, fit.modes = result
        found = [fit.model for fit in fits]
    for fit, model in zip(fits, models, strict=True):
        fit.errors = "empirical"
        fit.rows = model


def fit_all(scanner: Scanner, traits: Sequence[Trait]) -> list[ResponseFit]:
    """Search all responses in the linear model, and then settle what their rows are like."""
    predictors = scanner.candidates.predictors
    adjusted = [predictors.response(trait.y) for trait in traits]
    Y = np.array([y for y, _ in adjusted])
    sigmas = [
        None if trait.settings.sigma is None else trait.settings.sigma / scale
        for trait, (_, scale) in zip(traits, adjusted, strict=True)
    ]
    each = zip(traits, adjusted, _search(scanner, Y, sigmas), strict=True)
    fits = [ResponseFit(trait, *response, *found) for trait, response, found in each]
    residuals = Residuals.of(Y, [fit.features(fit.model) for fit in fits])

    raw = np.array([(fit.trait.y - fit.trait.y.mean()) / fit.scale for fit in fits])
    spreads = spreads_of(predictors, raw, residuals)
    deviations = np.sqrt(
        [np.ones(Y.shape[1]) if s.variances is None else s.variances for s in spreads]
    )
    weighed = ErrorShape.of(residuals._replace(residuals=residuals.residuals / deviations))

    clipped = []
    for fit, spread, shape, weighed_shape in zip(
        fits, spreads, ErrorShape.of(residuals), weighed, strict=True
    ):
        y, settings, _ = fit.trait
        if settings.family == "binomial":
            fit.errors = "bernoulli"
            fit.rows = LogisticModel(predictors, 1.0 * (y == y.max()), fit.sigma)
            continue
        fit.shape = shape
        if settings.errors != "auto" or settings.sigma is not None:
            continue
        fit.unequal = spread.unequal and not fit.exact
        # Weights would undo a whitener, so correlated rows get none.
        variances = spread.variances if scanner.spectrum.whitener is None else None
        if variances is not None:
            shape = weighed_shape
        if shape.matters(predictors, np.arange(predictors.p)):
            clipped.append(fit)
        elif fit.unequal:
            fit.errors = "unequal"
            fit.rows = WeightedModel(predictors, fit.y, variances)
    if clipped:
        _search_clipped(scanner, clipped)
    return fits
