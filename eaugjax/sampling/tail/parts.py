"""Cutting an event of distant regions into parts, each of which gets an estimate of its own.

One sampler that serves several regions is apt to lose the one that is hardest to find. The cuts
depend on the noise alone, so the parts add up to the event wherever its regions really lie.

Very small noise may reach the event too, as when an estimate of sigma collapses. Every method that
inflates the noise walks away from that region, so it is annealed upwards from a small variance.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from eaugjax._base.precision import in_float64
from eaugjax._base.streams import TailStream, derive
from eaugjax.sampling.tail import annealing, design_points
from eaugjax.sampling.tail.cuts import MostSurprising, Short, padded, stacked
from eaugjax.sampling.tail.estimate import Estimate, joined, log_sum
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.method import sample_until
from eaugjax.sampling.tail.probes import uncontested
from eaugjax.sampling.tail.survey import Exploration, KnownDirections, Survey, explore

_FACTORS = np.array([1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 256, 1 / 4096])  # on the variance
_DRAWS = 32  # at each factor
_COMMON = 0.25  # share of them in the event
_SHORT = 1e-3  # the chance that the noise counts as short
_LOUD = 16.0  # the variance at which the long part is explored, far from the short one
_LEAST_FOR_A_UNION = 10_000  # solves, of which the search for its regions takes up to half
_NEGLIGIBLE = 1e-3  # of the long part; a pilot's rough estimate of so little will do


class _Deflation(NamedTuple):
    factor: float  # the largest that makes the short part common, or 1 if none does


def _short(event: Event, basis: np.ndarray | None, wanted: bool = True) -> Short:
    """Judged beyond the columns of X, if sigma comes from there.

    Noise that is long in the event's basis is not short, so that a region which rests on a ratio to
    sigma lies whole in the long part.
    """
    nothing = np.zeros((event.dimension, 0))
    columns = nothing if event.columns is None else event.columns
    if event.columns is None or basis is None or basis.size == 0:
        basis = nothing
    return Short(
        columns=padded(columns),
        basis=padded(basis),
        most_beyond=np.asarray(scipy.stats.chi2.ppf(_SHORT, event.dimension - columns.shape[1])),
        most_within=np.asarray(
            scipy.stats.chi2.isf(_SHORT, basis.shape[1]) if basis.size else np.inf
        ),
        wanted=np.asarray(wanted),
    )


def _deflate(event: Event) -> _Deflation:
    factors = np.repeat(_FACTORS, _DRAWS)
    z = event.random(TailStream.DEFLATION, 0).standard_normal((len(factors), event.dimension))
    z *= np.sqrt(factors)[:, None]
    hits = event.holds(event.values(z))
    if hits.any():
        hits &= in_float64(Short.__call__, _short(event, None), z)
    common = _FACTORS[hits.reshape(-1, _DRAWS).mean(1) >= _COMMON]
    return _Deflation(common[0] if len(common) else 1.0)


def _sum(*parts: Estimate) -> Estimate:
    """The method and the weights that are shown are those of the largest part."""
    log_p = log_sum(np.array([part.log_p for part in parts]))
    error = math.inf
    if all(part.relative_error < math.inf for part in parts):
        error = math.hypot(*(part.relative_error * math.exp(part.log_p - log_p) for part in parts))
    largest = max(parts, key=lambda part: part.log_p)
    effective = max(error, 1e-9) ** -2
    draws = None
    for part in parts:
        if part.draws is not None:
            draws = joined(draws, part.draws.adding_up_to(part.log_p))
    curves = [part.lower or {} for part in parts]
    shared = [at for at in curves[0] if all(at in curve for curve in curves)]
    lower = {at: _sum(*(curve[at] for curve in curves)) for at in shared}
    return largest._replace(
        log_p=log_p, relative_error=error, effective_draws=effective, draws=draws, lower=lower
    )


def _probed(
    event: Event, found: Estimate, bases: list[np.ndarray], open_sides: np.ndarray | None = None
) -> Estimate:
    """Without those lower thresholds at which a further region may matter."""
    basis = design_points.joint_basis(bases)
    return found._replace(lower=uncontested(event, found.lower or {}, basis, open_sides))


def _survey_of(event: Event, aim: float, exploration: Exploration) -> Survey:
    survey = Survey(event, aim, None)
    survey.exploration = exploration
    return survey


def _as_union(survey: Survey, estimate: Callable[[Survey], Estimate]) -> Estimate | None:
    """None unless the event has several design points that lie apart.

    A ratio to sigma has none, so the gradients of ``regions.py`` are left to tell its regions.
    """
    event = survey.event
    if event.before_format_3 or event.left < _LEAST_FOR_A_UNION:
        return None
    explored = survey.exploration
    if explored.ratio or explored.ratio_regions.any() or not explored.smooth:
        return None
    search = functools.partial(design_points.find_regions, event, explored.factor)
    regions = event.once("design points", design_points.Regions, search)
    if not regions.points:
        return None
    parts = []
    for index, (point, basis) in enumerate(zip(*regions, strict=True)):
        part = event.part(
            design_points.nearest(regions, index),
            f"point{index}",
            derive(event.key, TailStream.DESIGN_POINTS, index),
            event.left // (len(regions.points) - index),
        )
        factor = design_points.common_factor(point, basis)
        known = KnownDirections(
            basis, factor, ratio=False, columns=event.columns, at_design_point=True
        )
        parts.append(estimate(Survey(part, survey.aim, known)))
    return _probed(event, _sum(*parts), regions.bases, design_points.open_sides(regions))


def by_region(survey: Survey, estimate: Callable[[Survey], Estimate]) -> Estimate:
    """Estimate apart each region whose own directions reach the event, if there are several."""
    event = survey.event
    if survey.known is not None or not event.gaussian:
        return estimate(survey)
    found = _as_union(survey, estimate)
    if found is not None:
        return found
    reached = []
    for index in range(len(survey.exploration.regions)):
        region = survey.exploration.of_region(index)
        whole = event.part(None, f"alone{index}", event.key, event.left)
        focus = _survey_of(whole, survey.aim, region).focus
        if focus is not None and focus.reached:
            reached.append(region)
    if len(reached) < 2:
        return estimate(survey)
    bases = stacked([region.basis for region in reached])
    parts = []
    for index, region in enumerate(reached):
        part = event.part(
            MostSurprising(bases, np.asarray(index, np.int32)),
            f"region{index}",
            derive(event.key, TailStream.REGION, index),
            event.left // (len(reached) - index),
        )
        parts.append(estimate(_survey_of(part, survey.aim, region)))
    return _probed(event, _sum(*parts), [region.basis for region in reached])


def by_length(survey: Survey, estimate: Callable[[Survey], Estimate]) -> Estimate | None:
    """None unless both short and long noise reach the event. ``estimate`` serves the long part."""
    event = survey.event
    if survey.known is not None or event.in_format_1:
        return None
    factor = event.once("deflation", _Deflation, functools.partial(_deflate, event)).factor
    if factor == 1:
        return None
    explored = event.once("loud", Exploration, functools.partial(explore, event, _LOUD))
    is_short = _short(event, explored.basis)
    long_part = event.part(
        _short(event, explored.basis, wanted=False), "long", event.key, event.left // 2
    )
    loud = _survey_of(long_part, survey.aim, explored)
    if explored.ratio and (loud.focus is None or not loud.focus.reached):
        return None
    survey.exploration = explored
    long_part.lower = ()  # annealing gives the short part no curve to add to it
    long = by_region(loud, estimate)

    short_part = event.part(
        is_short, "short", derive(event.key, TailStream.SHORT_NOISE), event.left
    )
    method = annealing.starting_at(
        short_part, annealing.FirstVariance(None, factor), explored.smooth
    )
    rough = method.first_estimate()
    if rough.log_p < long.log_p + math.log(_NEGLIGIBLE):
        return _sum(long, rough._replace(relative_error=1.0))
    short = sample_until(method, survey.aim)
    assert short is not None
    return _sum(long, short)
