"""Choosing the model of a response, and finding its effects."""

import dataclasses
import functools
from typing import cast

import numpy as np

from eaugjax.inference.fit.kinship import Kinship
from eaugjax.inference.fit.linear import EmpiricalModel, NormalModel
from eaugjax.inference.fit.logistic import LogisticModel
from eaugjax.inference.fit.null import ResponseModel
from eaugjax.inference.fit.search import LIBERAL, Effects, Search
from eaugjax.inference.fit.shape import ErrorShape
from eaugjax.inference.scores.prepared import Prepared
from eaugjax.inference.settings import Settings
from eaugjax.inference.spectrum import Spectrum
from eaugjax.runtime.checkpoint import digest


@dataclasses.dataclass(frozen=True, eq=False)
class Relatedness:
    """A kinship with its share of the variance: in all, and beside the clear loci."""

    kinship: Kinship
    share: float
    share_beside_loci: float


@dataclasses.dataclass(frozen=True, eq=False)
class ResponseFit:
    """A response with its model and the effects that the data establish.

    Attributes:
        errors: the law of the errors: "gaussian", "empirical" or "bernoulli".
        scale: takes the model's sigma to the units of y.
    """

    prepared: Prepared
    spectrum: Spectrum
    model: ResponseModel
    search: Search
    established: Effects
    errors: str
    shape: ErrorShape
    scale: float
    relatedness: Relatedness | None

    @property
    def no_effects(self) -> Effects:
        predictors = self.prepared.predictors
        return Effects.none(predictors.pieces, predictors.p)

    @functools.cached_property
    def possible(self) -> Effects:
        """The established effects, and those that the data merely hint at."""
        return self.search.run(self.established, LIBERAL).joined(self.established)


def _relatedness(prepared: Prepared, given: np.ndarray | str, y: np.ndarray) -> Relatedness:
    """The kinship's eigenvectors are kept for the next response."""
    predictors = prepared.predictors
    name = ("kinship", digest(given))
    if name not in prepared.kept:
        prepared.kept[name] = Kinship.of(predictors, given)
    kinship = cast(Kinship, prepared.kept[name])
    share = kinship.reml_share(y, predictors.columns[:0])
    return Relatedness(kinship, share, kinship.share_beside_loci(y, predictors))


def fit_response(
    prepared: Prepared,
    y: np.ndarray,
    settings: Settings,
    binomial: bool,
    kinship: np.ndarray | str | None,
) -> ResponseFit:
    """Fit the response, given in the user's rows and units."""
    predictors = prepared.predictors
    adjusted, scale = predictors.response(y)
    relatedness = None
    relatives = np.zeros((0, predictors.rows))
    if kinship is None:
        spectrum = prepared.spectrum
    else:
        relatedness = _relatedness(prepared, kinship, adjusted)
        whitener = relatedness.kinship.whitener(relatedness.share_beside_loci)
        spectrum = Spectrum.of(predictors, whitener)
        relatives = relatedness.kinship.directions(relatedness.share_beside_loci)

    nothing = Effects.none(predictors.pieces, predictors.p)
    search = Search(spectrum, adjusted)
    effects = search.establish(nothing)
    shape = ErrorShape() if binomial else ErrorShape.of(predictors, adjusted, effects)
    may_choose = settings.errors == "auto" and settings.sigma is None

    model: ResponseModel
    if binomial:
        errors = "bernoulli"
        model = LogisticModel(predictors, spectrum, (y == y.max()).astype(float), relatives)
        scale = 1.0
    elif may_choose and shape.matters(predictors, np.arange(predictors.p)):
        errors = "empirical"
        model = EmpiricalModel(predictors, spectrum, y)
        scale = model.scale
        # The first pass clips the response itself, and the second what its effects leave.
        effects = nothing
        for _ in range(2):
            search = Search(spectrum, model.linear_response(effects))
            effects = search.establish(effects)
    else:
        errors = "gaussian"
        known = None if settings.sigma is None else settings.sigma / scale
        model = NormalModel(spectrum, adjusted, known)
    return ResponseFit(
        prepared=prepared,
        spectrum=spectrum,
        model=model,
        search=search,
        established=effects,
        errors=errors,
        shape=shape,
        scale=scale,
        relatedness=relatedness,
    )
