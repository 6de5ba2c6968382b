"""Laws of independent rows, and the far tails of their weighted sums."""

import dataclasses

import numpy as np
from scipy.special import ndtri_exp

_POINTS = 12  # that stand for the residuals; more change no tail by a percent
_FIRST_TILT = 0.8  # of the tilt for a normal law; a heavy tail needs less
_NEWTON_STEPS = 30
_NEWTON_ERROR = 1e-2  # in standard deviations of the tilted sum
_AT_ONCE = 2**16  # array entries, which stay in cache


@dataclasses.dataclass(frozen=True, eq=False)
class RowLaw:
    """Row i takes ``values[k, i]`` with log-probability ``log_chances[k, i]``, and has mean 0."""

    values: np.ndarray
    log_chances: np.ndarray

    @classmethod
    def bernoulli(cls, chances: np.ndarray) -> "RowLaw":
        """The law of Pearson's residuals."""
        root_odds = np.sqrt(chances / (1 - chances))
        return cls(np.array([-root_odds, 1 / root_odds]), np.log([1 - chances, chances]))

    @classmethod
    def empirical(cls, residuals: np.ndarray, scales: np.ndarray) -> "RowLaw":
        """Each row is its scale times a random one of the residuals, at a mean variance of 1."""
        units = residuals / scales
        units = (units - units.mean()) / units.std()
        bins = np.digitize(units, np.linspace(units.min(), units.max(), _POINTS + 1)[1:-1])
        counts = np.bincount(bins)
        points = np.bincount(bins, units)[counts > 0] / counts[counts > 0]
        chances = counts[counts > 0] / len(units)
        points /= np.sqrt(chances @ points**2)
        return cls(np.outer(points, scales / np.sqrt(np.mean(scales**2))), np.log(chances)[:, None])

    def normal_scores(self, weights: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """For each row of ``weights``, the z whose normal tail is ``P(weights @ rows >= sum)``."""
        step = max(_AT_ONCE // self.values.size, 1)
        starts = range(0, len(sums), step)
        parts = [self._saddlepoint(weights[i : i + step], sums[i : i + step]) for i in starts]
        return np.concatenate([sums[:0], *parts])

    def _saddlepoint(self, weights: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """Barndorff-Nielsen's (1986) ``r + log(v / r) / r``, or Chernoff's bound if that is less.

        With K the sum's cumulant generating function and ``K'(t) = sum``, ``r^2 = 2 (t sum - K)``
        and ``v = t sqrt(K'')``. The bound ``exp(-r^2 / 2)`` holds at any t, and takes over at the
        edge of the sum's range, where there is no such t.
        """
        terms = weights[None] * self.values[:, None]
        tilt = _FIRST_TILT * sums
        low = np.zeros_like(sums)
        high = np.full_like(sums, np.inf)
        cumulant, slope, curvature = self._cumulants(terms, tilt)
        for _ in range(_NEWTON_STEPS):
            open_ = np.flatnonzero(np.abs(slope - sums) > _NEWTON_ERROR * np.sqrt(curvature))
            if len(open_) == 0:
                break
            low = np.where(slope < sums, tilt, low)
            high = np.where(slope > sums, tilt, high)
            newton = np.minimum(tilt + (sums - slope) / curvature, 2 * tilt)
            inside = (low < newton) & (newton < high)
            tilt[open_] = np.where(inside, newton, (low + np.minimum(high, 3 * tilt)) / 2)[open_]
            found = self._cumulants(terms[:, open_], tilt[open_])
            cumulant[open_], slope[open_], curvature[open_] = found
        rate = np.maximum(tilt * sums - cumulant, np.log(2))
        r = np.sqrt(2 * rate)
        bound = -ndtri_exp(-rate)
        return np.maximum(r + np.log(tilt * np.sqrt(curvature) / r) / r, bound)

    def _cumulants(
        self, terms: np.ndarray, tilt: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """K and its first two derivatives, for terms shaped (values, sums, rows)."""
        logs = tilt[:, None] * terms
        logs += self.log_chances[:, None]
        top = logs.max(0)
        logs -= top
        chances = np.exp(logs, out=logs)
        total = chances.sum(0)
        weighted = np.multiply(chances, terms, out=chances)
        mean = weighted.sum(0) / total
        variance = np.einsum("vsr,vsr->sr", weighted, terms) / total - mean**2
        curvature = np.maximum(variance.sum(1), np.finfo(float).eps)
        return np.sum(top + np.log(total), axis=1), mean.sum(1), curvature
