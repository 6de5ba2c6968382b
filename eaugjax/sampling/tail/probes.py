"""Looking for regions that matter only at the lower thresholds of a curve.

A curve's draws go to the regions that matter at its farthest threshold. A half-space of probability
p lies at most ``r = sqrt(-2 log p)`` from the origin, and a round region farther. So the probes are
shorter than r / 2 in the known regions' directions, and have a standard deviation near r in all
others. One in six then lands in a half-space that is as likely as the estimate.
"""

import itertools

import numpy as np

from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail.directions import unit_rows
from eaugjax.sampling.tail.estimate import Estimate
from eaugjax.sampling.tail.event import Event, reaches

_PROBES = 1024  # for all thresholds together,
_LEAST_PROBES = 48  # and for each
_DEVIATIONS = (0.5, 1.5)  # of their noise, as multiples of r
_HELD = 0.5  # times r, their greatest length in the known directions
_SHORT_PROBES = 128
_SHORTEST = 1 / 64  # standard deviation of their noise


def _short_probes(dimension: int, basis: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """These reach regions where sigma collapses."""
    z = rng.standard_normal((_SHORT_PROBES, dimension))
    z = _HELD * z if basis is None else z - z @ basis @ basis.T
    return np.geomspace(_SHORTEST, 1, _SHORT_PROBES)[:, None] * z


def _long_probes(
    basis: np.ndarray, radius: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    z = rng.standard_normal((count, len(basis)))
    inside = z @ basis @ basis.T
    held = rng.uniform(0, _HELD, (count, 1)) * unit_rows(inside)
    return radius * (held + rng.uniform(*_DEVIATIONS, (count, 1)) * (z - inside))


def uncontested(
    event: Event,
    found: dict[float, Estimate],
    basis: np.ndarray | None,
    open_sides: np.ndarray | None = None,
) -> dict[float, Estimate]:
    """Those of the estimates whose threshold no probe reaches.

    Args:
        event: the whole event. A part's cut would hide most probes, so a part is not probed.
        found: by rising threshold. The probes of each serve the higher ones too.
        basis: the directions of the known regions, or None if they take up all.
        open_sides: rows of unit length within the basis, towards which no draws went.
    """
    if event.is_part or not found:
        return found
    rng = event.random(TailStream.PROBES)
    each = max(_PROBES // len(found), _LEAST_PROBES)
    probes = [_short_probes(event.dimension, basis, rng)]
    ends = []
    for own in found.values():
        radius = max(-2 * own.log_p, 1) ** 0.5
        if basis is not None and radius < np.inf:
            probes.append(_long_probes(basis, radius, each, rng))
            if open_sides is not None:
                probes.append(_DEVIATIONS[1] * radius * open_sides)
        ends.append(sum(map(len, probes)))
    values = event.unchecked_values(np.vstack(probes))
    values = np.where(np.isnan(values), np.inf, values)
    clear = [not reaches(values[:end], at).any() for end, at in zip(ends, found, strict=True)]
    return dict(itertools.compress(found.items(), clear))
