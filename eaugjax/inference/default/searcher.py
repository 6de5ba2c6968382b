"""Running the search for many responses on one device, with as much room as each one needs."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eaugjax._base.compiling import quick_jit, quick_options
from eaugjax._base.precision import precision, to_host
from eaugjax.inference.default.candidates import Candidates
from eaugjax.inference.default.covariance import Covariance, Response
from eaugjax.inference.default.design import Design, background_weights, bytes_of, design_of
from eaugjax.inference.default.mode import Mode, Space
from eaugjax.inference.default.scan import Scan, scan
from eaugjax.inference.default.search import EMPTY, Found, Model, search
from eaugjax.inference.statistics.spectrum import Spectrum
from eaugjax.inference.statistics.tails import KNOWN_SCALE
from eaugjax.runtime.devices import is_accelerator, memory_of

_DESIGN_SHARE = 0.5  # of a device's memory. A larger design is searched on the host's CPU
_LANES_SHARE = 0.125  # likewise for the states of the responses that are searched together
_COPIES = 6  # of a state, which the loops hold at once
_MOST_LANES = 256
_FEW = 32  # responses, which an accelerator searches one by one sooner than it compiles the lanes
_CPU_LANES = 8  # which share each reading of a large design


class Room(NamedTuple):
    """For so many effects, with so many features in all."""

    slots: int
    rows: int


# A response gets these in turn. A visit takes time in proportion to the rows, used or not.
ROOMS = (Room(12, 64), Room(48, 160), Room(128, 320), Room(384, 768))


@functools.cache
def program(rows: int, lanes: int) -> Callable[[Design, Response, Model], Found]:
    """With several lanes, the response and the model have a leading axis of that length."""
    one = functools.partial(search, rows=rows)
    mapped = one if lanes == 1 else jax.vmap(one, (None, 0, 0))
    return jax.jit(mapped, compiler_options=quick_options())


@quick_jit
def _scan_alone(design: Design, response: Response, background: jax.Array) -> Scan:
    given = Covariance.empty(design, response, background, rows=1).given
    return scan(design, response.degrees, given, jnp.zeros(len(design.log_prior), bool))


def _start(room: Room, earlier: Found | None) -> Model:
    candidates = np.full(room.slots + 1, EMPTY)
    sizes = np.zeros(room.slots + 1, int)
    if earlier is None:
        return Model(np.asarray(0), candidates, sizes)
    model = earlier.model
    candidates[: len(model.sizes)] = model.candidates
    sizes[: len(model.sizes)] = model.sizes
    return Model(model.background, candidates, sizes)


class Searcher:
    """Holds a design on the default device."""

    def __init__(self, candidates: Candidates, spectrum: Spectrum):
        self.space = Space(candidates, spectrum, background_weights(spectrum))
        (device,) = jnp.zeros(()).devices()
        self.device = device
        design = design_of(candidates, spectrum, is_accelerator(device))
        self.design_bytes = bytes_of(design)
        if is_accelerator(device) and self.design_bytes > _DESIGN_SHARE * memory_of(device):
            device = jax.local_devices(backend="cpu")[0]
        self._home = device
        with precision(np.float64):
            self.design = jax.device_put(design, device)

    def _response(self, y: np.ndarray, sigma: float | None) -> Response:
        """A known sigma also takes in the part of a huge effect that no size of effect covers.

        An estimated one does so by itself. Left out, that part would leak into other columns.
        """
        degrees = self.space.spectrum.degrees
        if sigma is None:
            return Response(y, np.asarray(float(degrees)), np.asarray(0.0))
        uncovered = y @ y / sigma**2 / self.space.candidates.sizes[-1] / degrees
        return Response(y / sigma, np.asarray(KNOWN_SCALE), KNOWN_SCALE * np.asarray(1 + uncovered))

    def lane_bytes(self, room: Room) -> int:
        candidates = self.space.candidates
        features = candidates.column_count + candidates.axes * candidates.piece_count
        rows = room.rows * (features + self.design.weights.shape[1])
        return _COPIES * 8 * (rows + room.slots * candidates.count)

    def lanes(self, room: Room, count: int) -> int:
        """How many of so many responses are searched together. It is a power of 2."""
        if is_accelerator(self._home):
            most = _MOST_LANES if count >= _FEW else 1
        else:  # lanes copy their states at each visit, which must cost less than a product does
            is_worth_it = self.design_bytes > _CPU_LANES * self.lane_bytes(room)
            most = _CPU_LANES if is_worth_it and count >= _CPU_LANES else 1
        fitting = _LANES_SHARE * memory_of(self._home) / self.lane_bytes(room)
        return 1 << max(int(min(most, fitting)).bit_length() - 1, 0)

    def _run(self, room: Room, jobs: list[tuple[Response, Model]]) -> list[Found]:
        room = room._replace(rows=min(room.rows, room.slots * self.space.candidates.axes))
        lanes = self.lanes(room, len(jobs))
        run = program(room.rows, lanes)
        if lanes == 1:
            return to_host([run(self.design, *job) for job in jobs])
        found = []
        for first in range(0, len(jobs), lanes):
            some = jobs[first : first + lanes]
            batch = jax.tree.map(lambda *x: np.stack(x), *some, *some[:1] * (lanes - len(some)))
            together = to_host(run(self.design, *batch))
            found += [jax.tree.map(operator.itemgetter(k), together) for k in range(len(some))]
        return found

    def _padded(self, response: Response) -> Response:
        y = np.zeros(self.design.weights.shape[1])
        y[: len(response.y)] = response.y
        return response._replace(y=y)

    def scan_alone(self, response: Response, background: int) -> Scan:
        """Beside no effects."""
        with precision(np.float64):
            return to_host(_scan_alone(self.design, self._padded(response), np.asarray(background)))

    def modes(self, Y: np.ndarray, sigmas: Sequence[float | None]) -> list[Mode]:
        """Of responses that are orthogonal to the covariates, one in each row."""
        coordinates = self.space.spectrum.coordinates(Y)
        responses = list(map(self._response, coordinates, sigmas))
        found: dict[int, Found] = {}
        waiting = list(range(len(Y)))
        with precision(np.float64):
            for room in ROOMS:
                jobs = [(self._padded(responses[k]), _start(room, found.get(k))) for k in waiting]
                found |= zip(waiting, self._run(room, jobs), strict=True)
                waiting = [k for k in waiting if found[k].is_full]
        return [Mode(self.space, response, found[k]) for k, response in enumerate(responses)]
