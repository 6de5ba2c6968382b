"""Finding how far out an event lies, and the few directions that it may depend on."""

import numpy as np

from eaugjax.geometry.space import svd
from eaugjax.sampling.checkpoint import State
from eaugjax.sampling.tail.event import Event

_MOST_DIRECTIONS = 32
_MOST_INFLATION = 5000.0  # times the first guess


def inflate(z: np.ndarray, basis: np.ndarray | None, factor: float) -> np.ndarray:
    """Multiply the variance by ``factor`` within the basis, or everywhere."""
    return z + (factor**0.5 - 1) * (z if basis is None else z @ basis @ basis.T)


def search_inflation(
    event: Event, basis: np.ndarray | None, size: int, label: int, factor: float = 1.0
) -> State:
    """Raise the variance until about a third of the draws are in the event.

    If that never happens, return the least variance that came as close as any.
    """
    rng = event.random(label)
    z = rng.standard_normal((size, event.dimension))
    tried: list[tuple[float, np.ndarray]] = []
    low, high, most = 0.0, np.inf, _MOST_INFLATION * factor
    while event.left >= size and factor <= most and len(tried) < 10:
        tried.append((factor, event.values(inflate(z, basis, factor))))
        share = event.holds(tried[-1][1]).mean()
        low, high = (factor, high) if share < 0.25 else (low, factor)
        if 0.25 <= share <= 0.6 or high <= max(1.15 * low, 1):
            break
        factor = (
            low * (4 if share < 0.02 else 1.6) if high == np.inf else (max(low, 1) * high) ** 0.5
        )
    if high < np.inf:
        factor, values = next(pair for pair in tried if pair[0] == high)
    else:
        heights = [np.quantile(values.astype(float), 0.9, method="higher") for _, values in tried]
        factor, values = tried[
            int(np.argmax(heights >= np.max(heights) - 0.01 * abs(np.max(heights))))
        ]
    top = inflate(z, basis, factor)[np.argsort(-values.astype(float))[: max(size // 3, 1)]]
    return {"factor": factor, "reached": high < np.inf, "top": top}


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)


def _straighten(z: np.ndarray, g: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Take from each gradient the multiple of z that brings it closest to the basis."""
    rest = unit_rows(z - z @ basis @ basis.T)
    length = np.maximum(np.sum(z * rest, axis=1), 1e-3)
    return unit_rows(g - (np.sum(g * rest, axis=1) / length)[:, None] * z)


def _fit_basis(z: np.ndarray, g: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A basis of this size, and the share of each gradient that it misses."""
    straight = g
    for _ in range(25):
        basis = svd(straight)[2][:size].T
        straight = _straighten(z, g, basis)
        missed = 1 - np.sum((straight @ basis) ** 2, axis=1)
        if missed.max() < 1e-6:
            break
    return basis, missed


def gradient_directions(z: np.ndarray, gradients: np.ndarray) -> np.ndarray | None:
    """A small basis such that the statistic depends on z within it, and on the length of the rest.

    Such a statistic has gradients that lie in the basis once a multiple of z is taken off, which
    is the case of a ratio to an estimate of sigma. Returns None if there is no such basis.
    """
    moving = np.linalg.norm(gradients, axis=1) > 0
    z, g = z[moving], unit_rows(gradients[moving])
    most = min(_MOST_DIRECTIONS, len(g) // 3, z.shape[1] - 1)
    if most < 1 or moving.mean() < 0.5:
        return None
    values = svd(g)[1]
    gaps = values[:most] / np.maximum(values[1 : most + 1], 1e-3 * values[0])
    candidates = sorted({int(d) + 1 for d in np.argsort(-gaps)[:2]})
    for size in candidates:
        basis, missed = _fit_basis(z, g, size)
        if missed.mean() < 0.1 and missed.max() < 0.5:
            return basis
    return None


def sharpen(event: Event, basis: np.ndarray, factor: float, size: int) -> np.ndarray:
    """Turn a basis that is known roughly towards the statistic's gradients near the event."""
    z = inflate(event.random(10).standard_normal((size, event.dimension)), basis, factor)
    g = unit_rows(event.gradients(z, event.start, 8))
    for _ in range(4):
        straight = _straighten(z, g, basis)
        turned = straight.T @ (straight @ basis)
        basis = (
            np.linalg.qr(turned + 0.02 * np.linalg.norm(turned, 2) * basis)[0]
            if turned.any()
            else basis
        )
    return basis


def _secant_directions(event: Event, z: np.ndarray, factor: float, count: int) -> np.ndarray | None:
    """A basis of this size from central differences, wide enough to span a statistic's steps."""
    steps = 0.15 * factor**0.5 * np.kron([[1], [-1]], np.eye(event.dimension))
    values = np.array([event.values(point + steps) for point in z], float)
    g = np.subtract(*np.split(values, 2, axis=1))
    if not np.isfinite(g).all() or not g.any(1).all():
        return None
    basis, missed = _fit_basis(z, unit_rows(g), count)
    return basis if missed.mean() < 0.05 else None


def sampled_directions(event: Event, factor: float) -> np.ndarray | None:
    """Without gradients: the few directions in which draws that hit the event are spread out.

    Every direction is inflated alike, so no region is favoured. A first, rough basis is then
    sharpened by differences, or else by inflating it alone. Returns None if no few directions stand
    out.
    """
    rng, dimension = event.random(8), event.dimension
    basis: np.ndarray | None = None
    size = min(300 * dimension, event.left // 10, 2**23 // dimension)
    if size < 40 * dimension:
        return None
    for turn in range(3):
        noise = rng.standard_normal((size, dimension))
        values = event.values(inflate(noise, basis, factor)).astype(float)
        # The top of the statistic shows its directions more plainly than the whole event does.
        top = noise[values >= np.quantile(values, 0.85, method="lower")]
        if len(top) > 0.6 * size:
            return basis
        variances = np.linalg.eigvalsh(top.T @ top / len(top))
        count = int(np.sum(variances > 1.05 * (1 + (dimension / len(top)) ** 0.5) ** 2))
        changed = basis is not None and count != basis.shape[1]
        if changed or not 0 < count <= min(_MOST_DIRECTIONS, dimension // 2):
            return None
        if turn == 0 and abs(variances[:-count].mean() - 1) > 0.02:  # the rest matter too
            return None
        if turn == 0 and 6 * count <= (points := min(size // (2 * dimension), 20 * count)):
            sharp = _secant_directions(event, top[:points] * factor**0.5, factor, count)
            if sharp is not None:
                return sharp
        basis = svd(inflate(top, basis, factor))[2][:count].T
    return basis
