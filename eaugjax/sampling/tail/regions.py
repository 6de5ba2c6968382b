"""Telling from gradients whether an event of few directions is one round region, or several."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from eaugjax._base.linalg import column_basis, svd
from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail.directions import gradient_directions, unit_rows
from eaugjax.sampling.tail.event import Event

_QUIET = 0.25  # times the noise, where hidden directions are looked for
_NEW_DIRECTION = 0.7  # the sine of its angle to the basis, at least
_ROUND = 0.9  # the cosine between a gradient and the radius, at least
_LINKED = 0.75  # gradients with a larger cosine belong to one region
_LINKED_TO_SPAN = 0.85  # and so does one that has this cosine with a region's directions
_SMALLEST_SHARE = 0.05  # of the largest singular value, for a region's direction
_MOST_REGIONS = 6
_COMPLETING_DRAWS = 12  # for each direction of a region
_FULL_DEPENDENCE = 0.4
_SCALE_FREE = 0.05  # the cosine between a ratio's gradient and the whole noise, at most


class Slopes(NamedTuple):
    """Normals, and the statistic's gradient at each."""

    z: np.ndarray
    gradients: np.ndarray

    def where(self, rows: np.ndarray) -> "Slopes":
        return Slopes(self.z[rows], self.gradients[rows])

    def shares(self, basis: np.ndarray) -> np.ndarray:
        """The length of each unit gradient within the basis."""
        return np.linalg.norm(unit_rows(self.gradients) @ basis, axis=1)

    def cosines(self, basis: np.ndarray | None = None) -> np.ndarray:
        """Between each gradient and the radius, within the basis or in all."""
        z, gradients = self if basis is None else (part @ basis for part in self)
        return np.abs(np.sum(unit_rows(z) * unit_rows(gradients), axis=1))


class Shape(NamedTuple):
    """An event's directions, and those of each region if it has several."""

    basis: np.ndarray
    lopsided: bool  # far from round within the basis
    regions: list[np.ndarray]
    lopsided_regions: np.ndarray
    ratio_regions: np.ndarray  # which rest on a ratio to sigma


def within_columns(event: Event, basis: np.ndarray) -> np.ndarray:
    """What lies outside the columns of X is error, if the fit sees only its length."""
    if event.columns is None:
        return basis
    return column_basis(event.columns @ (event.columns.T @ basis))[0]


def _span(rows: np.ndarray) -> np.ndarray:
    _, values, directions = svd(rows)
    return directions[values > _SMALLEST_SHARE * values[0]].T


def _cluster(gradients: np.ndarray) -> np.ndarray:
    """A label for each unit gradient, from the largest cluster down."""
    _, linked = connected_components(np.abs(gradients @ gradients.T) > _LINKED)
    labels = np.full(len(gradients), -1)
    for component in np.argsort(-np.bincount(linked), kind="stable"):
        mine = (linked == component) & (labels < 0)
        if mine.any():
            near = np.linalg.norm(gradients @ _span(gradients[mine]), axis=1) > _LINKED_TO_SPAN
            labels[(mine | near) & (labels < 0)] = labels.max() + 1
    return labels


def _completed(event: Event, own: np.ndarray, length: float, label: int, steps: int) -> np.ndarray:
    """A region's directions, from draws pushed into it, since few others may have met it."""
    rng = event.random(TailStream.COMPLETION, label)
    z = rng.standard_normal((_COMPLETING_DRAWS * (own.shape[1] + 1), event.dimension))
    within = z @ own @ own.T
    gradients = event.gradients(z - within + length * unit_rows(within), event.start, steps)
    if event.columns is not None:
        gradients = gradients @ event.columns @ event.columns.T
    gradients = unit_rows(gradients)
    mine = np.linalg.norm(gradients @ own, axis=1) > _LINKED
    if not mine.any():
        return own
    beyond = gradients[mine] - gradients[mine] @ own @ own.T
    _, values, directions = svd(beyond)
    # Unit noise moves a gradient by about 1 / length along any direction on which it depends fully.
    matters = values / mine.sum() ** 0.5 > _FULL_DEPENDENCE / length
    return np.column_stack([own, directions[matters].T])


def find_shape(event: Event, basis: np.ndarray, loud: Slopes, steps: int) -> Shape:
    """``basis`` comes from the gradients at inflated noise.

    Inflation hides a region that rests on a ratio to sigma behind any that grows with the noise,
    so the gradients at small noise are looked at too.
    """
    z = _QUIET * event.random(TailStream.DEFLATION, 1).standard_normal(loud.z.shape)
    quiet = Slopes(z, event.gradients(z, event.start, steps))
    seen = loud
    other = gradient_directions(*quiet)
    if other is not None:
        other = within_columns(event, other)
    # A statistic of the residuals' length alone fits any basis that the gradients avoid.
    if other is not None and np.median(quiet.shares(other)) > _SMALLEST_SHARE:
        directions, sines, _ = svd(other - basis @ (basis.T @ other))
        basis = np.column_stack([basis, directions[:, sines > _NEW_DIRECTION]])
        seen = Slopes(np.vstack([loud.z, z]), np.vstack([loud.gradients, quiet.gradients]))

    inside = seen.shares(basis) > _SMALLEST_SHARE
    seen = seen.where(inside)
    none = np.zeros(0, bool)
    if not inside.any():
        return Shape(basis, True, [], none, none)
    lopsided = bool(seen.cosines(basis).min() < _ROUND)
    # A basis that leaves out one direction is only the most that ``gradient_directions`` tries.
    whole = np.zeros((0, 0)) if lopsided and basis.shape[1] >= event.dimension - 1 else basis
    gradients = unit_rows(seen.gradients @ basis)
    labels = _cluster(gradients)
    if not lopsided or not 0 < labels.max() < _MOST_REGIONS:
        return Shape(whole, lopsided, [], none, none)
    parts = [seen.where(labels == label) for label in range(labels.max() + 1)]
    ratios = np.array([np.median(part.cosines()) < _SCALE_FREE for part in parts])
    regions = []
    least_cosines = []
    for label, part in enumerate(parts):
        own = basis @ _span(gradients[labels == label])
        if event.columns is not None or not ratios[label]:  # or its gradients point everywhere
            own = _completed(event, own, np.linalg.norm(loud.z @ basis, axis=1).max(), label, steps)
        regions.append(own)
        least_cosines.append(part.cosines(own).min())
    return Shape(whole, lopsided, regions, np.array(least_cosines) < _ROUND, ratios)
