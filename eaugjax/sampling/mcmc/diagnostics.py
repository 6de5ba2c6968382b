"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021)."""

import numpy as np
from scipy import fft, special, stats

from eaugjax._base.integers import ceil_div

_AT_ONCE = 16  # quantities, which bounds the memory of the transforms


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Split each chain in two, and replace values by the normal scores of their ranks."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(split.reshape(-1, split.shape[2]), axis=0)
    return special.ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(split.shape)


def _variances(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    within = z.var(1, ddof=1).mean(0) + 1e-300
    return within, within * (1 - 1 / z.shape[1]) + z.mean(1).var(0, ddof=1)


def _effective_size(z: np.ndarray) -> np.ndarray:
    chains, length, _ = z.shape
    within, total = _variances(z)
    size = fft.next_fast_len(2 * length)
    spectrum = np.abs(fft.rfft(z - z.mean(1, keepdims=True), size, axis=1)) ** 2
    covariance = fft.irfft(spectrum.mean(0), size, axis=0)[: length // 2 * 2] / length
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    # Geyer's initial monotone sequence of sums of pairs.
    pairs = np.maximum(np.minimum.accumulate(correlation[::2] + correlation[1::2], axis=0), 0)
    count = chains * length
    return count / np.maximum(2 * pairs.sum(0) - 1, 1 / np.log10(count))


def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and effective sample size for each last index of (chains, draws, quantities)."""
    r_hats = []
    sizes = []
    for piece in np.array_split(draws, ceil_div(draws.shape[2], _AT_ONCE), axis=2):
        bulk = _normal_scores(piece)
        folded = _normal_scores(np.abs(piece - np.median(piece, axis=(0, 1))))
        r_hats.append(
            np.sqrt(
                np.max(
                    [total / within for within, total in map(_variances, (bulk, folded))], axis=0
                )
            )
        )
        sizes.append(_effective_size(bulk))
    return np.concatenate(r_hats), np.concatenate(sizes)
