"""A random effect's share h of the variance, where the covariance is ``h K + (1 - h) I``."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import lapack
from scipy.special import ndtri

from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.data.streamed import Columns, LinearMap, StreamedColumns, mapped

_LEAST_ERROR = 1e-3  # in h, over what 1 - h is at the upper end of its bracket
KINSHIP_SHARES = np.linspace(0, 0.99, 34)  # where the search for h starts
ANY_SHARES = np.append(KINSHIP_SHARES, 1 - np.geomspace(3e-3, 1e-10, 16))  # replicates may agree
_GRID_FACTOR = 2**0.25
_LOCUS_LEVEL = 0.01  # family-wise, for a column to be held out of the estimate of h
_MOST_LOCI = 20
_MOST_TRIED = 256  # columns


class ShareEstimate(NamedTuple):
    """``z`` is the root of twice the log-likelihood ratio against a share of 0."""

    share: float
    log_likelihood: float
    z: float


@dataclasses.dataclass(frozen=True, eq=False)
class RandomEffect:
    """``rotation`` takes rows to K's eigenbasis, where it has the eigenvalues ``values``.

    ``covariates`` are those that the rotation does not take out. h lies among the ``shares``.
    """

    predictors: Predictors
    rotation: LinearMap
    values: np.ndarray
    covariates: np.ndarray
    shares: np.ndarray

    @functools.cached_property
    def _columns(self) -> Columns:
        return mapped(self.predictors.columns, self.rotation)

    def rounded(self, share: float) -> float:
        """The nearest share on a grid, so that responses can share a factorisation.

        A step of the grid raises the odds ``h / (1 - h)`` by a fixed factor, and adds half the
        standard error that their estimate has at 0. So it is no finer than the data can resolve.
        """
        information = np.var(self.values) * len(self.values) / 2
        if information == 0:
            return 0.0
        offset = information**-0.5 / 2 / (_GRID_FACTOR - 1)
        steps = round(math.log(1 + share / (1 - share) / offset, _GRID_FACTOR))
        odds = float(offset * (_GRID_FACTOR**steps - 1))
        return odds / (1 + odds)

    def _estimate(self, y: np.ndarray, fixed: np.ndarray) -> ShareEstimate:
        """Patterson and Thompson's (1971), for a rotated y and rotated ``fixed`` effects."""
        features = np.vstack([fixed, y])
        degrees = len(self.values) - len(fixed)

        def loss(share: float) -> float:
            variances = share * self.values + 1 - share
            pivots = np.abs(np.diagonal(lapack.dgeqrf((features / np.sqrt(variances)).T)[0]))
            logs = np.log(np.maximum(pivots, np.finfo(float).tiny))
            return np.log(variances).sum() / 2 + logs[:-1].sum() + degrees * logs[-1]

        losses = [loss(share) for share in self.shares]
        best = int(np.argmin(losses))
        low = self.shares[max(best - 1, 0)]
        high = self.shares[min(best + 1, len(self.shares) - 1)]
        # The search is in 1 - h, which may be tiny.
        found = scipy.optimize.minimize_scalar(
            lambda rest: loss(1 - rest),
            bounds=(1 - high, 1 - low),
            method="bounded",
            options={"xatol": min(_LEAST_ERROR * (1 - high), 1e-5)},
        )
        z = math.sqrt(2 * max(losses[0] - found.fun, 0))
        return ShareEstimate(float(1 - found.x), -float(found.fun), z)

    def estimate(self, y: np.ndarray) -> ShareEstimate:
        """By REML, given the covariates."""
        return self._estimate(self.rotation.apply(y[None])[0], self.rotation.apply(self.covariates))

    def beside_loci(self, y: np.ndarray) -> ShareEstimate:
        """h once the clear loci are fixed effects, as in Segura et al. (2012).

        A strong locus would otherwise raise h, and the random effect would take its signal.
        """
        y = self.rotation.apply(y[None])[0]
        cut = ndtri(_LOCUS_LEVEL / 2 / self.predictors.p) ** 2
        loci: list[int] = []
        while True:
            fixed = np.vstack(
                [self.rotation.apply(self.covariates), self._columns[np.array(loci, int)]]
            )
            found = self._estimate(y, fixed)
            weights = 1 / np.sqrt(found.share * self.values + 1 - found.share)
            basis = np.linalg.qr((fixed * weights).T)[0]
            residual = y * weights
            residual -= basis @ (residual @ basis)
            scores = self._columns @ (weights * residual)
            # Rotating streamed columns is slow, and only those with large scores can be clear.
            tried: np.ndarray | slice = slice(None)
            if isinstance(self._columns, StreamedColumns):
                tried = np.argsort(-np.abs(scores))[:_MOST_TRIED]
            rotated = self._columns[tried]
            squares = np.einsum("ij,ij,j->i", rotated, rotated, weights**2)
            left = squares - np.sum((rotated @ (basis * weights[:, None])) ** 2, axis=1)
            gains = scores[tried] ** 2 / np.where(left > 1e-8 * squares, left, np.inf)
            degrees = len(residual) - len(fixed) - 1
            clear = gains.max() * degrees > cut * (residual @ residual - gains.max())
            if not clear or len(loci) >= min(_MOST_LOCI, degrees // 4):
                return found
            loci.append(int(np.arange(len(scores))[tried][gains.argmax()]))
