"""Finding how far out an event lies, and the few directions that it may depend on."""

import numpy as np

from eaugjax.geometry.space import svd
from eaugjax.sampling.checkpoint import State
from eaugjax.sampling.tail.event import Event

_MOST_DIRECTIONS = 32
_MOST_INFLATION = 3000.0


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
    low, high = 0.0, np.inf
    while event.left >= size and factor <= _MOST_INFLATION and len(tried) < 10:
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
        straight = g
        for _ in range(25):
            basis = svd(straight)[2][:size].T
            rest = unit_rows(z - z @ basis @ basis.T)
            length = np.maximum(np.sum(z * rest, axis=1), 1e-300)
            straight = unit_rows(g - (np.sum(g * rest, axis=1) / length)[:, None] * z)
            missed = 1 - np.sum((straight @ basis) ** 2, axis=1)
            if missed.max() < 1e-6:
                break
        if missed.mean() < 0.1 and missed.max() < 0.5:
            return basis
    return None


def particle_directions(particles: np.ndarray) -> np.ndarray | None:
    """The directions in which independent runs, (runs, particles, dimension), all spread out.

    Each half of the runs must find the other's directions, lest a lost region pass for an
    irrelevant one.
    """
    dimension = particles.shape[-1]
    rows = particles.reshape(-1, dimension)
    _, values, axes = svd(rows)
    most = min(_MOST_DIRECTIONS, len(values) // 2)
    if most < 1 or len(particles) < 2:
        return None
    gaps = values[:most] / np.maximum(values[1 : most + 1], 1e-12)
    size = int(gaps.argmax()) + 1
    halves = [svd(half)[2][:size] for half in np.array_split(rows, 2)]
    agreement = svd(halves[0] @ halves[1].T)[1].min() ** 2
    return axes[:size].T if gaps.max() > 1.7 and agreement > 0.7 else None
