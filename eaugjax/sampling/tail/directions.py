"""Finding how far out an event lies, and the few directions that it may depend on."""

from typing import NamedTuple

import numpy as np

from eaugjax._base.linalg import svd
from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail.event import Event

_MOST_DIRECTIONS = 32
_MOST_INFLATION = 5000.0  # times the first guess

_COMMON = (0.25, 0.6)  # shares of the draws in the event at which the search for a variance stops
_MOST_TRIES = 10
_FINE_ENOUGH = 1.15  # ratio of the bracket's ends
_FAR_SHARE = 0.02  # with fewer hits the variance takes the long stride
_LONG_STRIDE = 4
_SHORT_STRIDE = 1.6
_HEIGHT_QUANTILE = 0.9  # by which variances that never reach the event are compared,
_SAME_HEIGHT = 0.01  # to within this share

_BASIS_STEPS = 25
_EXACT_MISS = 1e-6  # shares of a gradient that a basis misses: nothing,
_MEAN_MISS = 0.1  # and the most that it may, on average and at worst
_WORST_MISS = 0.5
_NOISE_FLOOR = 1e-3  # of the largest singular value, or of a unit vector
_GRADIENTS_PER_DIRECTION = 3
_SHARPENING_CG_STEPS = 8
_SHARPENING_TURNS = 4
_SHARPENING_PULL = 0.02  # towards the old basis, which keeps directions that no gradient shows

_SECANT_STEP = 0.15  # in inflated standard deviations
_SECANT_MISS = 0.05
_SECANT_POINTS = (6, 20)  # for each direction, at least and at most
_DRAWS_PER_DIMENSION = (40, 300)  # at least and at most, to see directions in the draws' spread
_SAMPLED_ENTRIES = 2**23
_SAMPLED_TURNS = 3
_TOP_QUANTILE = 0.85
_MOST_TIED = 0.6  # share of draws at that quantile, beyond which it tells nothing
_EDGE_MARGIN = 1.05  # on Marchenko and Pastur's largest eigenvalue of pure noise
_UNMOVED = 0.02  # how near 1 the other directions' variance must stay


class Inflation(NamedTuple):
    factor: float
    reached: bool  # whether the event is common there
    top: np.ndarray  # the third of the draws with the largest statistic


def inflate(z: np.ndarray, basis: np.ndarray | None, factor: float) -> np.ndarray:
    """Multiply the variance by ``factor`` within the basis, or everywhere."""
    return z + (factor**0.5 - 1) * (z if basis is None else z @ basis @ basis.T)


def search_inflation(
    event: Event, basis: np.ndarray | None, size: int, stream: TailStream, factor: float = 1.0
) -> Inflation:
    """Raise the variance until about a third of the draws are in the event.

    If that never happens, return the least variance that came as close as any.
    """
    z = event.random(stream).standard_normal((size, event.dimension))
    tried: dict[float, np.ndarray] = {}  # the statistic's values, by factor
    too_low = 0.0
    enough = np.inf
    most = _MOST_INFLATION * factor
    while event.left >= size and factor <= most and len(tried) < _MOST_TRIES:
        tried[factor] = event.values(inflate(z, basis, factor))
        share = event.holds(tried[factor]).mean()
        if share < _COMMON[0]:
            too_low = factor
        else:
            enough = factor
        if _COMMON[0] <= share <= _COMMON[1] or enough <= max(_FINE_ENOUGH * too_low, 1):
            break
        if enough == np.inf:
            factor = too_low * (_LONG_STRIDE if share < _FAR_SHARE else _SHORT_STRIDE)
        else:
            factor = (max(too_low, 1) * enough) ** 0.5
    if not tried:  # the budget is spent
        return Inflation(factor, reached=False, top=inflate(z, basis, factor)[:1])
    factor = enough if enough < np.inf else _closest(tried)
    highest = np.argsort(-tried[factor].astype(float))[: max(size // 3, 1)]
    return Inflation(factor, reached=enough < np.inf, top=inflate(z, basis, factor)[highest])


def _closest(tried: dict[float, np.ndarray]) -> float:
    heights = {
        factor: np.quantile(values.astype(float), _HEIGHT_QUANTILE, method="higher")
        for factor, values in tried.items()
    }
    best = max(heights.values())
    near = best - _SAME_HEIGHT * abs(best) if np.isfinite(best) else best
    return next(factor for factor, height in heights.items() if height >= near)


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)


def _straighten(z: np.ndarray, g: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Take from each gradient the multiple of z that brings it closest to the basis."""
    rest = unit_rows(z - z @ basis @ basis.T)
    length = np.maximum(np.sum(z * rest, axis=1), _NOISE_FLOOR)
    return unit_rows(g - (np.sum(g * rest, axis=1) / length)[:, None] * z)


def _fit_basis(z: np.ndarray, g: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A basis of this size, and the share of each gradient that it misses."""
    straight = g
    for _ in range(_BASIS_STEPS):
        basis = svd(straight)[2][:size].T
        straight = _straighten(z, g, basis)
        missed = 1 - np.sum((straight @ basis) ** 2, axis=1)
        if missed.max() < _EXACT_MISS:
            break
    return basis, missed


def gradient_directions(z: np.ndarray, gradients: np.ndarray) -> np.ndarray | None:
    """A small basis such that the statistic depends on z within it, and on the length of the rest.

    Such a statistic has gradients that lie in the basis once a multiple of z is taken off, which
    is the case of a ratio to an estimate of sigma. Returns None if there is no such basis.
    """
    moving = np.linalg.norm(gradients, axis=1) > 0
    z = z[moving]
    g = unit_rows(gradients[moving])
    most = min(_MOST_DIRECTIONS, len(g) // _GRADIENTS_PER_DIRECTION, z.shape[1] - 1)
    if most < 1 or moving.mean() < 0.5:
        return None
    values = svd(g)[1]
    gaps = values[:most] / np.maximum(values[1 : most + 1], _NOISE_FLOOR * values[0])
    candidates = sorted({int(d) + 1 for d in np.argsort(-gaps)[:2]})
    for size in candidates:
        basis, missed = _fit_basis(z, g, size)
        if missed.mean() < _MEAN_MISS and missed.max() < _WORST_MISS:
            return basis
    return None


def sharpen(event: Event, basis: np.ndarray, factor: float, size: int) -> np.ndarray:
    """Turn a basis that is known roughly towards the statistic's gradients near the event."""
    z = inflate(
        event.random(TailStream.SHARPENING).standard_normal((size, event.dimension)), basis, factor
    )
    g = unit_rows(event.gradients(z, event.start, _SHARPENING_CG_STEPS))
    for _ in range(_SHARPENING_TURNS):
        straight = _straighten(z, g, basis)
        turned = straight.T @ (straight @ basis)
        if turned.any():
            basis = np.linalg.qr(turned + _SHARPENING_PULL * np.linalg.norm(turned, 2) * basis)[0]
    return basis


def _secant_directions(event: Event, z: np.ndarray, factor: float, count: int) -> np.ndarray | None:
    """A basis of this size from central differences, wide enough to span a statistic's steps."""
    steps = _SECANT_STEP * factor**0.5 * np.kron([[1], [-1]], np.eye(event.dimension))
    values = np.array([event.values(point + steps) for point in z], float)
    g = np.subtract(*np.split(values, 2, axis=1))
    if not np.isfinite(g).all() or not g.any(1).all():
        return None
    basis, missed = _fit_basis(z, unit_rows(g), count)
    return basis if missed.mean() < _SECANT_MISS else None


def sampled_directions(event: Event, factor: float) -> np.ndarray | None:
    """Without gradients: the few directions in which draws that hit the event are spread out.

    Every direction is inflated alike, so no region is favoured. A first, rough basis is then
    sharpened by differences, or else by inflating it alone. Returns None if no few directions stand
    out.
    """
    rng = event.random(TailStream.SAMPLED_DIRECTIONS)
    dimension = event.dimension
    least, most = _DRAWS_PER_DIMENSION
    basis: np.ndarray | None = None
    size = min(most * dimension, event.left // 10, _SAMPLED_ENTRIES // dimension)
    if size < least * dimension:
        return None
    for turn in range(_SAMPLED_TURNS):
        noise = rng.standard_normal((size, dimension))
        values = event.values(inflate(noise, basis, factor)).astype(float)
        # The top of the statistic shows its directions more plainly than the whole event does.
        top = noise[values >= np.quantile(values, _TOP_QUANTILE, method="lower")]
        if len(top) > _MOST_TIED * size:
            return basis
        variances = np.linalg.eigvalsh(top.T @ top / len(top))
        count = int(np.sum(variances > _EDGE_MARGIN * (1 + (dimension / len(top)) ** 0.5) ** 2))
        changed = basis is not None and count != basis.shape[1]
        if changed or not 0 < count <= min(_MOST_DIRECTIONS, dimension // 2):
            return None
        if turn == 0 and abs(variances[:-count].mean() - 1) > _UNMOVED:  # the rest matter too
            return None
        points = min(size // (2 * dimension), _SECANT_POINTS[1] * count)
        if turn == 0 and points >= _SECANT_POINTS[0] * count:
            sharp = _secant_directions(event, top[:points] * factor**0.5, factor, count)
            if sharp is not None:
                return sharp
        basis = svd(inflate(top, basis, factor))[2][:count].T
    return basis
