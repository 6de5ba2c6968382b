"""Finding all the regions of an event that is a union of distant ones.

A region's design point is its point nearest the origin (Hasofer and Lind 1974). Noise that is
inflated everywhere meets a wide region far more often than a thin one of the same probability. So
once a region is known, its directions are silenced, and the search is repeated in the others.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from eaugjax._base.linalg import column_basis, svd
from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail.cuts import Nearest, stacked
from eaugjax.sampling.tail.directions import unit_rows
from eaugjax.sampling.tail.event import Event

_MOST_REGIONS = 12
_STARTS = 48  # in each round
_STEPS = 8  # towards a design point
_ARRIVED = 0.01  # a last step, as a share of the radius
_CG_STEPS = 200  # of conjugate gradients, for gradients that are exact
_PROBES = 160  # gradients near a design point, which show up to a quarter as many directions
_NUDGE = 0.02  # of the radius, in each direction
_FLAT = 0.3  # how far the gradient turns with a nudge, where 1 is as far as on a sphere
_WITHIN = 0.95  # the cosine of a design point with the directions of its region
_ASIDE = 1 / 3  # a cosine with them, below which a direction does not lead there
_APART = 0.9  # two regions are distant if this share of both design points is not in the event
_FARTHEST = 4  # times the first radius, beyond which no region of few directions matters
_NEGLIGIBLE = 1e-4  # of the likeliest region's probability


class Regions(NamedTuple):
    """The design point of each region, and its directions. None of either if it is no union."""

    points: list[np.ndarray]
    bases: list[np.ndarray]


def _lengths(point: np.ndarray, basis: np.ndarray, z: np.ndarray) -> np.ndarray:
    """How far each row of z goes towards a region. One of a single direction has a side."""
    if basis.shape[1] == 1:
        return z @ point / np.linalg.norm(point)
    return np.linalg.norm(z @ basis, axis=1)


def nearest(regions: Regions, index: int) -> Nearest:
    """The cut that gives this region its part of the event."""
    radii = np.linalg.norm(regions.points, axis=1)
    has_side = np.array([basis.shape[1] == 1 for basis in regions.bases])
    sides = np.array(regions.points) * (has_side / radii)[:, None]
    return Nearest(stacked(regions.bases), sides, radii, np.asarray(index, np.int32))


def open_sides(regions: Regions) -> np.ndarray:
    """The directions opposite those regions that have a side, unless they lead to another."""
    has_side = [basis.shape[1] == 1 for basis in regions.bases]
    sides = -unit_rows(np.array(regions.points)[has_side])
    towards = np.max([_lengths(*region, sides) for region in zip(*regions, strict=True)], axis=0)
    return sides[towards < _ASIDE]


def joint_basis(bases: list[np.ndarray]) -> np.ndarray:
    """Of the directions of all these regions. Two that nearly agree count as one."""
    return column_basis(np.column_stack(bases), _FLAT)[0]


def _descend(event: Event, z: np.ndarray, limit: float) -> np.ndarray:
    """The design points that Rackwitz and Fiessler's (1978) steps reach from the rows of z.

    No step goes beyond the radius ``limit``, since solves far out are slow and tell nothing.
    """
    arrived = [z[:0]]
    before = z
    for _ in range(_STEPS):
        gradients = event.gradients(z, event.start, _CG_STEPS)
        # A step may reach a point that no draw would, where the statistic is rightly NaN.
        gaps = event.threshold - event.unchecked_values(z).astype(float)
        squares = np.sum(gradients**2, axis=1)
        usable = (squares > 0) & np.isfinite(squares) & np.isfinite(gaps)
        gradients = np.where(usable[:, None], gradients, 0)
        gaps = np.where(usable, gaps, 0)
        lengths = (gaps + np.sum(gradients * z, axis=1)) / np.where(usable, squares, 1)
        radii = np.abs(lengths) * np.sqrt(np.where(usable, squares, 0))
        lengths *= limit / np.maximum(radii, limit)
        # A step may end where the statistic is flat, and is then taken back by half.
        moved = np.where(usable[:, None], gradients * lengths[:, None], (before + z) / 2)
        still = np.linalg.norm(moved - z, axis=1) <= _ARRIVED * np.linalg.norm(z, axis=1)
        arrived.append(moved[still & usable & (radii < limit)])
        before = np.where(usable[:, None], z, before)[~still]
        z = moved[~still]
        if len(z) == 0:
            break
    return np.concatenate(arrived)


def _directions(event: Event, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The design point's own, and those along which the region curves round the origin."""
    radius = np.linalg.norm(point)
    along = point / radius
    nudges = _NUDGE * radius * rng.standard_normal((_PROBES, len(point)))
    gradients = unit_rows(
        event.gradients((1 + 5 * _NUDGE) * point + nudges, event.start, _CG_STEPS)
    )
    gradients = gradients[gradients @ along > 1 / 2]
    if len(gradients) == 0:
        return along[:, None]
    _, turns, directions = svd(gradients - np.outer(gradients @ along, along))
    return np.column_stack([along, directions[turns / len(gradients) ** 0.5 > _FLAT * _NUDGE].T])


def _log_chance(point: np.ndarray, basis: np.ndarray) -> float:
    """Chernoff's bound on the probability beyond the point's radius, in these directions."""
    count = basis.shape[1]
    stretch = max(point @ point / count, 1)
    return -count * (stretch - 1 - math.log(stretch)) / 2


def find_regions(event: Event, factor: float) -> Regions:
    """``factor`` on the variance makes the event common."""
    rng = event.random(TailStream.DESIGN_POINTS)
    no_union = Regions([], [])
    found = Regions([], [])
    starts = factor**0.5 * rng.standard_normal((_STARTS, event.dimension))
    limit = _FARTHEST * np.linalg.norm(starts, axis=1).max()
    while True:
        points = _descend(event, starts, limit)
        known = len(found.points)
        for point in points[np.argsort(np.linalg.norm(points, axis=1))]:
            if found.points and np.linalg.norm(point) > _FARTHEST * np.linalg.norm(found.points[0]):
                break
            reach = _WITHIN * np.linalg.norm(point)
            if any(_lengths(*region, point[None]) >= reach for region in zip(*found, strict=True)):
                continue
            if found.points:
                between = _APART * (point + np.array(found.points))
                if len(found.points) == _MOST_REGIONS or event.holds(event.values(between)).any():
                    return no_union
            found.points.append(point)
            found.bases.append(_directions(event, point, rng))
        if len(found.points) == known:
            break
        silenced = joint_basis(found.bases)
        starts = rng.standard_normal((_STARTS, event.dimension))
        starts -= starts @ silenced @ silenced.T
        starts *= np.linalg.norm(found.points, axis=1).max()
        mirrored = [-2 * point for point, basis in zip(*found, strict=True) if basis.shape[1] == 1]
        starts = np.vstack([starts, *mirrored])
    if len(found.points) < 2:
        return no_union
    chances = np.array([_log_chance(*region) for region in zip(*found, strict=True)])
    kept = np.flatnonzero(chances >= chances.max() + math.log(_NEGLIGIBLE))
    return Regions([found.points[k] for k in kept], [found.bases[k] for k in kept])


def common_factor(point: np.ndarray, basis: np.ndarray) -> float:
    """The factor on the variance within the basis at which half the noise passes the radius."""
    return max(float(point @ point / scipy.stats.chi2.median(basis.shape[1])), 1.0)
