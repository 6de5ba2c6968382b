"""Running the searches of many responses together, in batches of one shape on the device.

A search is a generator. It yields the models whose scans it needs next, and is resumed once they
are made. So the search of one response reads as plain steps, while the device sees only batches.
"""

import collections
import math
from collections.abc import Generator, Hashable, Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from eaugjax._base.precision import precision
from eaugjax.inference.data.streamed import Columns, sets_of
from eaugjax.inference.default import kernels
from eaugjax.inference.default.candidates import SIZE_CHANCES, Candidates
from eaugjax.inference.default.products import HeldProducts, Products, StreamedProducts
from eaugjax.inference.statistics.spectrum import Spectrum
from eaugjax.inference.statistics.tails import KNOWN_SCALE
from eaugjax.runtime.devices import is_accelerator, memory_of

# The variance that all columns' small effects add up to, over that of the noise.
BACKGROUNDS = np.array([0, 0.125, 0.25, 0.5, 1, 2, 4, 8])
FEATURE_COUNTS = (8, 32, 64, 112, 176, 256)  # to which a model is padded; the last is the most
_FEW_VECTORS = 16  # a step of one response, which a larger batch would mostly pad
_LEAST_LENGTH = 128  # coordinates
_STORE_ENTRIES = 2**24
_STORE_SHARE = 1 / 16  # of the cells of a large design, as entries
_MOST_STORE_ROWS = 4096
_FEW_STORE_ROWS = 512  # for few responses, where clearing the memory would cost more than it saves
_DESIGN_SHARE = 0.5  # of the memory that the store leaves on a device; the kernels have the rest

Result = TypeVar("Result")


class Effect(NamedTuple):
    candidate: int
    size: int  # its position in ``Candidates.sizes``


class Model(NamedTuple):
    """``background`` is a position in BACKGROUNDS, and the ``effects`` are in sorted order."""

    background: int
    effects: tuple[Effect, ...] = ()

    def plus(self, effect: Effect) -> "Model":
        return Model(self.background, tuple(sorted((*self.effects, effect))))

    def less(self, *gone: Effect) -> "Model":
        return Model(self.background, tuple(e for e in self.effects if e not in gone))


class Scan(NamedTuple):
    """One model of one response; ``kernels.Scans`` describes the arrays."""

    log_likelihood: float
    variance: float  # of the noise
    best: np.ndarray
    size: np.ndarray
    log_best: np.ndarray
    log_breadth: np.ndarray
    log_p: np.ndarray

    def best_effect(self, bin: int) -> Effect:
        return Effect(int(self.best[bin]), int(self.size[bin]))


class Scanned:
    """A response in the spectrum's coordinates, with the scans that have been made of it."""

    def __init__(self, y: np.ndarray, sigma: float | None = None):
        self.y = y if sigma is None else y / sigma
        self.known_scale = sigma is not None
        self.key = object()  # names it in the store, which must not keep its scans alive
        self.scans: dict[Model, Scan] = {}


Request = tuple[Scanned, list[Model]]
Steps = Generator[Request, None, Result]


def scans_of(target: Scanned, models: list[Model]) -> Steps[list[Scan]]:
    """The step by which a search asks for scans."""
    missing = [model for model in models if model not in target.scans]
    if missing:
        yield target, missing
    return [target.scans[model] for model in models]


class _Batches(NamedTuple):
    """How many models are scanned at once, and how many vectors are multiplied with X."""

    models: int
    vectors: int

    @classmethod
    def for_device(cls, features: int, alone: bool, accelerator: bool) -> "_Batches":
        """A response that is searched ``alone`` mostly asks for one model at a time."""
        if not accelerator:  # the arrays of a batch stay in the cache
            return cls(1 if alone else int(np.clip(2**14 // features, 1, 8)), _FEW_VECTORS)
        return cls(int(np.clip(2**20 // features, 1, 4 if alone else 256)), 256)


def _tables(candidates: Candidates, spectrum: Spectrum, weights: np.ndarray) -> kernels.Tables:
    columns = spectrum.columns
    squares = np.zeros((len(weights), candidates.column_count))
    blocks = np.zeros((len(weights), candidates.axes, candidates.axes, candidates.piece_count))
    tested = np.zeros(candidates.piece_count, np.int32)
    each = sets_of(columns, [piece.columns for piece in candidates.pieces])
    # Every column that is not zero lies in a piece.
    for index, (piece, block) in enumerate(zip(candidates.pieces, each, strict=True)):
        squares[:, piece.columns] = weights @ np.square(block).T
        axes = piece.loadings @ block
        weighted = (axes * weights[:, None]).reshape(-1, axes.shape[1])
        blocks[:, : len(axes), : len(axes), index] = (weighted @ axes.T).reshape(
            len(weights), len(axes), -1
        )
        tested[index] = piece.tested
    return kernels.Tables(
        squares,
        blocks,
        candidates.table,
        candidates.bins.table,
        tested,
        candidates.log_prior,
        candidates.sizes,
        np.log(SIZE_CHANCES),
    )


class Scanner:
    """Holds a design on the device, with a store of the products that were last asked for."""

    def __init__(self, candidates: Candidates, spectrum: Spectrum):
        self.candidates = candidates
        self.spectrum = spectrum
        levels = BACKGROUNDS if spectrum.values.any() else BACKGROUNDS[:1]
        self.weights = 1 / (1 + levels[:, None] * spectrum.values)
        self._log_weights = np.log(self.weights).sum(1)
        (device,) = jnp.zeros(()).devices()
        self.device = device
        alone = candidates.workload.alone
        self._batches = _Batches.for_device(candidates.feature_count, alone, is_accelerator(device))
        least = FEATURE_COUNTS[-1] + 2  # one model with its response, and the row of zeros
        most = _FEW_STORE_ROWS if candidates.workload.light else _MOST_STORE_ROWS
        if alone and candidates.workload.one_of_many:
            most = least
        entries = max(_STORE_ENTRIES, _STORE_SHARE * math.prod(spectrum.columns.shape))
        rows = max(min(int(entries / candidates.feature_count), most), least)
        with precision(np.float64):
            self._axes = jax.device_put(kernels.Loadings(candidates.table, candidates.loadings))
            self._tables = jax.device_put(_tables(candidates, spectrum, self.weights))
            self._store = jnp.zeros((rows, candidates.feature_count))
            self.products = self._place_design(device)
        self._row_of: dict[Hashable, int] = {}  # the first row of each vector or candidate
        self._used = 1  # row 0 stays zero, and pads the models

    def _place_design(self, device: jax.Device) -> Products:
        columns = self.spectrum.columns
        count = self.candidates.column_count
        if isinstance(columns, np.ndarray):
            length = self.candidates.workload.padded(columns.shape[1], _LEAST_LENGTH)
            return HeldProducts(columns, (count, length))
        room = _DESIGN_SHARE * (memory_of(device) - self._store.nbytes)
        return StreamedProducts(columns, count, room, is_accelerator(device))

    def degrees(self, target: Scanned) -> float:
        """A known sigma counts as so many further squares."""
        return KNOWN_SCALE if target.known_scale else float(self.spectrum.degrees)

    def known_squares(self, target: Scanned) -> float:
        """Those of a known sigma, with the part of a huge effect that no size of effect covers.

        An estimated sigma takes that part in by itself. Left out, it would leak into other columns.
        """
        if not target.known_scale:
            return 0.0
        uncovered = target.y @ target.y / self.candidates.sizes[-1] / self.spectrum.degrees
        return float(KNOWN_SCALE * (1 + uncovered))

    def log_likelihood(
        self,
        target: Scanned,
        background: np.ndarray,
        square: np.ndarray,
        log_determinant: np.ndarray,
    ) -> np.ndarray:
        """Sigma is integrated out under Jeffreys' prior. ``square`` has a known sigma's squares."""
        degrees = self.degrees(target)
        fit = degrees * np.log(square / degrees)
        return (self._log_weights[background] - log_determinant - fit) / 2

    def width(self, model: Model) -> int:
        """The number of its features."""
        return sum(len(self.candidates.features(effect.candidate)) for effect in model.effects)

    def features(self, model: Model, columns: Columns | None = None) -> np.ndarray:
        """The model's features as rows, each times its prior SD over that of the noise."""
        columns = self.spectrum.columns if columns is None else columns
        blocks = [
            self.candidates.vectors(candidate, columns) * self.candidates.sizes[size] ** 0.5
            for candidate, size in model.effects
        ]
        return np.concatenate([columns[:0], *blocks])

    def run(self, searches: Iterable[Steps[Result]]) -> list[Result]:
        """Advance all the searches in rounds, until each has returned."""
        waiting = dict(enumerate(searches))
        results: dict[int, Result] = {}
        while waiting:
            wanted: dict[tuple[Scanned, Model], None] = {}
            for index, search in list(waiting.items()):
                try:
                    target, models = next(search)
                    wanted.update(((target, model), None) for model in models)
                except StopIteration as end:
                    results[index] = end.value
                    del waiting[index]
            with precision(np.float64):
                self._scan_all(list(wanted))
        return [results[index] for index in range(len(results))]

    def _scan_all(self, wanted: list[tuple[Scanned, Model]]) -> None:
        by_width = collections.defaultdict(list)
        for target, model in wanted:
            width = self.width(model)
            by_width[next(count for count in FEATURE_COUNTS if count >= width)].append(
                (target, model)
            )
        size = self._batches.models
        for width, tasks in by_width.items():
            # As many batches as are sure to fit in the store share their products with X.
            room = (len(self._store) - 1) // (width + 1)
            together = room // size * size or room
            for first in range(0, len(tasks), together):
                some = tasks[first : first + together]
                self._store_missing(some)
                batches = [some[start : start + size] for start in range(0, len(some), size)]
                started = [self._start(batch, width) for batch in batches]
                for batch, scans in zip(batches, started, strict=True):
                    self._keep(batch, kernels.Scans(*map(np.asarray, scans)))

    def _missing(self, tasks: list[tuple[Scanned, Model]]) -> dict[Hashable, np.ndarray]:
        """The weighted vectors whose products are not in the store."""
        missing: dict[Hashable, np.ndarray] = {}
        for target, model in tasks:
            weights = self.weights[model.background]
            if (target.key, model.background) not in self._row_of:
                missing[target.key, model.background] = target.y[None] * weights
            for candidate, _ in model.effects:
                key = (candidate, model.background)
                if key not in self._row_of and key not in missing:
                    missing[key] = (
                        self.candidates.vectors(candidate, self.spectrum.columns) * weights
                    )
        return missing

    def _likely_next(self, target: Scanned, model: Model, most: int) -> dict[Hashable, np.ndarray]:
        """The best columns of different bins in the last scan, as ``_missing`` would give them.

        Reading a large design costs as much for one vector as for a batch, so these fill it up.
        """
        if most <= 0 or not target.scans:
            return {}
        last = next(reversed(target.scans.values()))
        ranked = np.argsort(-last.log_best[: len(self.candidates.bins.table)])
        best = last.best[ranked[:most]].tolist()
        weights = self.weights[model.background]
        return {
            (column, model.background): self.spectrum.columns[column : column + 1] * weights
            for column in best
            if (column, model.background) not in self._row_of
        }

    def _store_missing(self, tasks: list[tuple[Scanned, Model]]) -> None:
        missing = self._missing(tasks)
        if self._used + sum(map(len, missing.values())) > len(self._store):
            self._row_of.clear()
            self._used = 1
            missing = self._missing(tasks)
        if not missing:
            return
        if isinstance(self.products, StreamedProducts):
            spare = min(_FEW_VECTORS, len(self._store) - self._used) - sum(
                map(len, missing.values())
            )
            missing = self._likely_next(*tasks[0], spare) | missing
        first = self._used
        for key, block in missing.items():
            self._row_of[key] = self._used
            self._used += len(block)
        vectors = np.concatenate(list(missing.values()))
        size = self._batches.vectors if len(vectors) > _FEW_VECTORS else _FEW_VECTORS
        for start in range(0, len(vectors), size):
            some = vectors[start : start + size]
            batch = np.zeros((size, some.shape[1]))
            batch[: len(some)] = some
            rows = np.zeros(size, np.int32)
            rows[: len(some)] = first + start + np.arange(len(some))
            self._store = kernels.store_products(
                self._store, self._axes, self.products(batch), rows
            )

    def _start(self, tasks: list[tuple[Scanned, Model]], width: int) -> kernels.Scans:
        size = self._batches.models
        models = kernels.Models(
            response=np.zeros(size, np.int32),
            rows=np.zeros((size, width), np.int32),
            features=np.zeros((size, width), np.int32),
            deviations=np.zeros((size, width)),
            background=np.zeros(size, np.int32),
            square=np.ones(size),
        )
        for row, (target, model) in enumerate(tasks):
            models.response[row] = self._row_of[target.key, model.background]
            models.background[row] = model.background
            models.square[row] = target.y**2 @ self.weights[model.background]
            models.square[row] += self.known_squares(target)
            end = 0
            for candidate, effect_size in model.effects:
                features = self.candidates.features(candidate)
                start, end = end, end + len(features)
                first = self._row_of[candidate, model.background]
                models.rows[row, start:end] = range(first, first + len(features))
                models.features[row, start:end] = features
                models.deviations[row, start:end] = self.candidates.sizes[effect_size] ** 0.5
        given = kernels.condition(self._store, self._tables, models)
        return kernels.scan(self._tables, np.float64(self.degrees(tasks[0][0])), given)

    def _keep(self, tasks: list[tuple[Scanned, Model]], scans: kernels.Scans) -> None:
        for row, (target, model) in enumerate(tasks):
            square = scans.square[row]
            likelihood = self.log_likelihood(
                target, np.asarray(model.background), square, scans.log_determinant[row]
            )
            target.scans[model] = Scan(
                log_likelihood=float(likelihood),
                variance=float(square / self.degrees(target)),
                best=scans.best[row],
                size=scans.size[row],
                log_best=scans.log_best[row],
                log_breadth=scans.log_breadth[row],
                log_p=scans.log_p[row].astype(float),
            )
