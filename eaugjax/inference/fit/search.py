"""Which columns and groups have effects: a greedy search on the marginal likelihood.

Effects are random, so the response is normal with covariance ``sigma^2 V``, where

    V = I + background * K + sum_j t_j x_j x_j' + sum_g (t_g / k_g) X_g X_g'

and K is ``X X'`` scaled to a mean eigenvalue of 1. An effect may sit in one column j or be spread
over the k_g columns of a group g. Each step adds, drops or resizes the one effect that gains most,
as in Tipping and Faul (2003), and each effect in the model pays a penalty.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from eaugjax.inference.spectrum import Spectrum

# An effect's variance is about the square of its z-score; one below 3 cannot be told from noise.
_VARIANCES = np.append(0, 3 * 2.0 ** np.arange(21))
_BACKGROUNDS = np.array([0, 0.03, 0.06, 0.12, 0.25, 0.5, 1, 2, 4, 8])
_CANDIDATES = 24  # columns, and groups, whose gain is computed at each step; the rest score lower
_LEAST_GAIN = 0.05  # in log-likelihood, for a step to be worth taking
_LEAST_PENALTY = 0.5  # or a dense model would take in every group
_CLEARLY_BETTER = 5.0  # in log-likelihood, for a background to replace effects, which pin down more
_MOST_STEPS = 400
_TINY = 1e-14


class Prior(NamedTuple):
    """How many more effects are expected: ``base + each * (effects found so far)``.

    An effect's penalty is the log of the number of candidates of its kind over that.
    """

    base: float
    each: float
    background: float  # the penalty for having a background at all


STRICT = Prior(base=0.2, each=0.2, background=1.5)  # admits the effects that the data establish
LIBERAL = Prior(
    base=1.0, each=2.0, background=0.0
)  # also admits whatever might explain a signal away


@dataclasses.dataclass(frozen=True, eq=False)
class Effects:
    """The variances in V.

    Attributes:
        single: (p + 1,), each column's own ``t_j``.
        spread: each piece's ``t_g / k_g``.
        pieces: the columns of each piece. Those that are barred from the model read p.
    """

    single: np.ndarray
    spread: np.ndarray
    pieces: np.ndarray
    background: float

    @classmethod
    def none(cls, pieces: np.ndarray, p: int) -> "Effects":
        return cls(np.zeros(p + 1), np.zeros(len(pieces)), pieces, 0.0)

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.single) + np.count_nonzero(self.spread))

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns that have an effect of either kind, and the variance of each."""
        total = self.single.copy()
        chosen = np.flatnonzero(self.spread)
        total[self.pieces[chosen]] += self.spread[chosen, None]
        columns = np.flatnonzero(total[:-1])
        return columns, total[columns]

    def barred(self) -> np.ndarray:
        """The columns that can have no effect."""
        return np.setdiff1d(np.arange(len(self.single) - 1), self.pieces)

    def touch(self, columns: np.ndarray) -> bool:
        return bool(np.isin(self.variances()[0], columns).any())

    def without(self, columns: np.ndarray) -> "Effects":
        """The same model with these columns barred from it."""
        padding = len(self.single) - 1
        barred = np.zeros(padding + 1, bool)
        barred[columns] = True
        pieces = np.where(barred[self.pieces], padding, self.pieces)
        spread = np.where((pieces < padding).any(1), self.spread, 0)
        return Effects(np.where(barred, 0, self.single), spread, pieces, self.background)

    def joined(self, other: "Effects") -> "Effects":
        """The larger of each variance, for models that bar the same columns."""
        return Effects(
            single=np.maximum(self.single, other.single),
            spread=np.maximum(self.spread, other.spread),
            pieces=self.pieces,
            background=max(self.background, other.background),
        )


class _Products:
    """Inner products in the metric of one background, computed when first needed."""

    def __init__(self, spectrum: Spectrum, y: np.ndarray, background: float):
        self._columns = spectrum.columns
        self._weights = 1 / (1 + background * spectrum.values)
        self._rows: dict[int, np.ndarray] = {}
        self._blocks: dict[bytes, np.ndarray] = {}
        self.squares = np.einsum("ij,ij,j->i", self._columns, self._columns, self._weights)
        self.with_y = self._columns @ (self._weights * y)
        self.y_square = y @ (self._weights * y)

    def with_columns(self, columns: np.ndarray) -> np.ndarray:
        """The products of these columns with all."""
        new = [column for column in columns.tolist() if column not in self._rows]
        if new:
            products = (self._columns[new] * self._weights) @ self._columns.T
            self._rows.update(zip(new, products, strict=True))
        rows = [self._rows[column] for column in columns.tolist()]
        return np.reshape(rows, (len(columns), len(self._columns)))

    def within(self, piece: np.ndarray) -> np.ndarray:
        key = piece.tobytes()
        if key not in self._blocks:
            block = self._columns[piece]
            self._blocks[key] = (block * self._weights) @ block.T
        return self._blocks[key]


class _Residuals(NamedTuple):
    """What a model leaves: products in the metric ``V^-1``, by Woodbury's identity."""

    scores: np.ndarray  # x_j' V^-1 y
    squares: np.ndarray  # x_j' V^-1 x_j
    y_square: float
    explained: np.ndarray  # X' V^-1 X is the background's product less explained' explained


class _Move(NamedTuple):
    gain: float
    position: int  # of the column or piece
    variance: float


def _candidates(scores: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The effects in the model, and the highest scorers outside it."""
    count = min(_CANDIDATES + int(np.count_nonzero(variances)), len(scores))
    ranked = np.where(variances > 0, np.inf, scores)
    chosen = np.argpartition(-ranked, count - 1)[:count]
    return chosen[ranked[chosen] > 0]


class Search:
    """Searches for the effects in one response."""

    def __init__(self, spectrum: Spectrum, y: np.ndarray):
        self._spectrum = spectrum
        self._y = spectrum.coordinates(y)
        self._products: dict[float, _Products] = {}

    def establish(self, start: Effects) -> Effects:
        """The better of two strict climbs: effects first, and the background first.

        Many weak effects can pass for a few wrong ones, and a few strong ones for a background.
        """
        backgrounds = {start.background, self._best_background(start, STRICT)}
        starts = [dataclasses.replace(start, background=value) for value in sorted(backgrounds)]
        climbs = [self.run(effects, STRICT) for effects in starts]
        merits = [self._merit(effects, STRICT) for effects in climbs]
        return climbs[-1] if merits[-1] > merits[0] + _CLEARLY_BETTER else climbs[0]

    def run(self, start: Effects, prior: Prior, fit_background: bool = True) -> Effects:
        """Climb from ``start`` to a model that no single change improves."""
        effects = dataclasses.replace(start, single=start.single.copy(), spread=start.spread.copy())
        padding = len(effects.single) - 1
        sizes = np.sum(effects.pieces < padding, axis=1)
        allowed = np.ones(padding + 1, bool)
        allowed[effects.barred()] = False
        tried = {effects.background}
        for _ in range(_MOST_STEPS):
            residuals = self._residuals(effects)
            expected = prior.base + prior.each * effects.count
            single = self._best_single(effects, residuals, allowed, padding / expected)
            spread = self._best_spread(effects, residuals, sizes, len(sizes) / expected)
            if single.gain > max(spread.gain, _LEAST_GAIN):
                effects.single[single.position] = single.variance
            elif spread.gain > _LEAST_GAIN:
                effects.spread[spread.position] = spread.variance / sizes[spread.position]
            else:
                background = self._best_background(effects, prior) if fit_background else None
                if background is None or background in tried:
                    break
                tried.add(background)
                effects = dataclasses.replace(effects, background=background)
        return effects

    def _metric(self, background: float) -> _Products:
        if background not in self._products:
            self._products[background] = _Products(self._spectrum, self._y, background)
        return self._products[background]

    def _residuals(self, effects: Effects) -> _Residuals:
        products = self._metric(effects.background)
        columns, variances = effects.variances()
        rows = products.with_columns(columns)
        root = np.linalg.cholesky(rows[:, columns] + np.diag(1 / variances))
        inverse = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        explained = inverse @ rows
        fitted = inverse @ products.with_y[columns]
        return _Residuals(
            scores=products.with_y - fitted @ explained,
            squares=products.squares - np.einsum("ij,ij->j", explained, explained),
            y_square=max(products.y_square - fitted @ fitted, _TINY),
            explained=explained,
        )

    def _best_single(
        self, effects: Effects, residuals: _Residuals, allowed: np.ndarray, odds: float
    ) -> _Move:
        z_squares = allowed * residuals.scores**2 / np.maximum(residuals.squares, _TINY)
        chosen = _candidates(z_squares, effects.single)
        values = residuals.squares[chosen, None]
        shares = residuals.scores[chosen, None] ** 2 / residuals.y_square
        return self._best_move(chosen, values, shares, effects.single[chosen], odds)

    def _best_spread(
        self, effects: Effects, residuals: _Residuals, sizes: np.ndarray, odds: float
    ) -> _Move:
        energy = np.sum(residuals.scores[effects.pieces] ** 2, axis=1)
        expected = np.maximum(residuals.squares[effects.pieces].sum(1), _TINY)
        chosen = _candidates((sizes > 1) * energy / expected, effects.spread)
        if len(chosen) == 0:
            return _Move(-np.inf, 0, 0.0)
        pieces = effects.pieces[chosen]
        products = self._metric(effects.background)
        explained = residuals.explained.T[pieces]
        blocks = np.array([products.within(piece) for piece in pieces])
        values, vectors = np.linalg.eigh(blocks - explained @ explained.transpose(0, 2, 1))
        scores = np.einsum("gk,gki->gi", residuals.scores[pieces], vectors)
        size = sizes[chosen, None]
        shares = scores**2 / size / residuals.y_square
        variances = effects.spread[chosen] * sizes[chosen]
        return self._best_move(chosen, values / size, shares, variances, odds)

    def _best_move(
        self,
        chosen: np.ndarray,
        values: np.ndarray,
        shares: np.ndarray,
        variances: np.ndarray,
        odds: float,
    ) -> _Move:
        """Try every variance for each chosen effect Z.

        With ``values`` the eigenvalues of ``Z' V^-1 Z`` and ``shares`` the squared scores along its
        eigenvectors over ``y' V^-1 y``, adding d to the variance gains, with sigma profiled out,

            -sum(log(1 + d values)) / 2 - n log(1 - sum(d shares / (1 + d values))) / 2.
        """
        if len(chosen) == 0:
            return _Move(-np.inf, 0, 0.0)
        change = (_VARIANCES - variances[:, None])[:, :, None]
        stretch = np.maximum(1 + change * values[:, None], _TINY)
        left = np.maximum(1 - np.sum(change * shares[:, None] / stretch, axis=2), _TINY)
        gains = -(np.log(stretch).sum(2) + self._spectrum.degrees * np.log(left)) / 2
        entering = (_VARIANCES > 0).astype(float) - (variances > 0)[:, None]
        gains -= max(np.log(odds), _LEAST_PENALTY) * entering
        row, step = np.unravel_index(gains.argmax(), gains.shape)
        return _Move(gains[row, step], chosen[row], _VARIANCES[step])

    def _log_likelihoods(self, effects: Effects, backgrounds: np.ndarray) -> np.ndarray:
        """``-log|V| / 2 - n log(y' V^-1 y) / 2`` at each background, given the other variances.

        Barred columns are taken out of K, by a negative variance. Otherwise the background would
        grow to explain their effect.
        """
        spectrum = self._spectrum
        columns, variances = effects.variances()
        barred = effects.barred()
        barred = barred[spectrum.columns[barred].any(1)]
        features = spectrum.columns[np.append(columns, barred)]
        found = []
        for background in backgrounds:
            stretch = 1 + background * spectrum.values
            extra = np.append(variances, np.full(len(barred), -background * spectrum.column_share))
            weighted = features / stretch
            core = np.eye(len(extra)) + extra[:, None] * (weighted @ features.T)
            scores = weighted @ self._y
            square = self._y @ (self._y / stretch) - scores @ np.linalg.solve(core, extra * scores)
            log_det = np.log(stretch).sum() + np.linalg.slogdet(core)[1]
            found.append(-(log_det + spectrum.degrees * np.log(max(square, _TINY))) / 2)
        return np.array(found)

    def _best_background(self, effects: Effects, prior: Prior) -> float:
        merits = self._log_likelihoods(effects, _BACKGROUNDS) - prior.background * (
            _BACKGROUNDS > 0
        )
        return float(_BACKGROUNDS[merits.argmax()])

    def _merit(self, effects: Effects, prior: Prior) -> float:
        """The log-likelihood less the penalties."""
        penalty = np.count_nonzero(effects.single) * np.log(len(effects.single) - 1)
        penalty += np.count_nonzero(effects.spread) * np.log(len(effects.spread))
        penalty -= np.log(prior.base + prior.each * np.arange(effects.count)).sum()
        return float(self._log_likelihoods(effects, np.array([effects.background]))[0] - penalty)
