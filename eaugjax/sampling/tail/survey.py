"""What is learnt about an event before a method is chosen. Each part is found when first needed."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eaugjax._base.linalg import column_basis
from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail.directions import (
    Inflation,
    gradient_directions,
    sampled_directions,
    search_inflation,
    sharpen,
)
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.regions import Slopes, find_shape, within_columns

_SEARCHES_PER_BUDGET = 80  # so that ten steps of a search spend an eighth of it
_LEAST_SEARCH = 64  # draws in a step
_MOST_SEARCH = 384
_MOST_SEARCH_WITHIN = 256  # few directions need fewer draws
_EXACT_STEPS = 200  # of conjugate gradients, where gradients are to reveal the directions


class KnownDirections(NamedTuple):
    """What is known of a rare event, so that it need not be searched for."""

    basis: np.ndarray  # the directions of the noise on which it mostly depends
    factor: float  # about how many times their variance makes it common
    ratio: bool  # the statistic is divided by an estimate of sigma
    columns: np.ndarray | None  # directions that are left out of that estimate
    rough: bool = False  # the event is one region, and the basis is only near its directions
    # The basis is a design point's, so in the coordinates of the normals. If it is a single
    # direction, the event lies on its positive side.
    at_design_point: bool = False


class Exploration(NamedTuple):
    """What inflating all the noise shows."""

    factor: float  # on the variance, that makes the event common or comes closest
    smooth: bool  # most draws near the event have a gradient
    ratio: bool  # inflation did not reach the event, as with a statistic divided by sigma
    basis: np.ndarray  # the few directions on which the event depends; empty if there are none
    # As in ``regions.Shape``. A format 1 checkpoint has none of these.
    lopsided: bool = False
    regions: Sequence[np.ndarray] = []
    lopsided_regions: np.ndarray = np.zeros(0, bool)
    ratio_regions: np.ndarray = np.zeros(0, bool)

    def of_region(self, index: int) -> "Exploration":
        ratio = bool(self.ratio_regions[index])
        lopsided = bool(self.lopsided_regions[index])
        return Exploration(self.factor, self.smooth, ratio, self.regions[index], lopsided)


class Focus(NamedTuple):
    """The few directions of an event, with the inflation within them."""

    known: KnownDirections
    factor: float
    reached: bool


class _Sharpened(NamedTuple):
    basis: np.ndarray


def _search_size(event: Event, most: int) -> int:
    return int(np.clip(event.budget // _SEARCHES_PER_BUDGET, _LEAST_SEARCH, most))


def explore(event: Event, factor: float = 1.0) -> Exploration:
    """Inflate all the noise, from this factor on."""
    size = _search_size(event, _MOST_SEARCH)
    search = search_inflation(event, None, size, TailStream.INFLATION, factor)
    gradients = event.gradients(search.top, event.start, _EXACT_STEPS)
    smooth = bool(gradients.any(1).mean() > 1 / 2)
    basis = None
    if smooth:
        basis = gradient_directions(search.top, gradients)
    elif search.reached and event.gaussian:
        basis = sampled_directions(event, search.factor)
    found = Exploration(search.factor, smooth, ratio=not search.reached, basis=np.zeros((0, 0)))
    if basis is None:
        return found
    basis = within_columns(event, basis)
    if event.in_format_1 or not smooth:
        return found._replace(basis=basis)
    shape = find_shape(event, basis, Slopes(search.top, gradients), _EXACT_STEPS)
    return found._replace(**shape._asdict())


class Survey:
    """An event, the relative error to aim for, and what is known of where the event lies."""

    def __init__(self, event: Event, aim: float, known: KnownDirections | None):
        self.event = event
        self.aim = aim
        self.known = known

    def search_size(self) -> int:
        return _search_size(self.event, _MOST_SEARCH_WITHIN)

    @functools.cached_property
    def exploration(self) -> Exploration:
        return self.event.once("explore", Exploration, functools.partial(explore, self.event))

    @property
    def smooth(self) -> bool:
        return self.known is not None or self.exploration.smooth

    @property
    def gradient(self) -> str:
        """Whether the statistic's gradient guided the search, in words for the result."""
        if self.known is None and "exploration" not in vars(self):
            return "not needed"
        if self.smooth:
            return "used"
        if self.event.no_derivative is not None:
            return f"none: {self.event.no_derivative}"
        return "none: it is zero or NaN at most draws"

    def _directions(self) -> KnownDirections | None:
        event = self.event
        if self.known is None:
            found = self.exploration
            if found.basis.size == 0 or not event.gaussian:
                return None
            return KnownDirections(
                found.basis, max(found.factor / 2, 1), found.ratio, event.columns
            )
        if event.basis is None or self.known.at_design_point:
            return self.known
        return self.known._replace(basis=column_basis(event.basis.T @ self.known.basis)[0])

    @functools.cached_property
    def focus(self) -> Focus | None:
        """None if the event depends on many directions."""
        event = self.event
        known = self._directions()
        if known is None:
            return None
        size = self.search_size()
        stream = TailStream.INFLATION_WITHIN
        within = functools.partial(
            search_inflation, event, known.basis, size // 2, stream, known.factor
        )
        search = event.once("within", Inflation, within)
        if known.rough and known.basis.shape[1] < event.dimension:
            turn = functools.partial(sharpen, event, known.basis, search.factor, size)
            sharp = event.once("sharp", _Sharpened, lambda: _Sharpened(turn()))
            known = known._replace(basis=sharp.basis)
        return Focus(known, search.factor, search.reached)
