"""Running the search for many responses on one device, with as much room as each one needs.

A large job starts with a glance, which settles the responses that have no effects. The others are
searched in the smallest room, and move on to the next if their model fills it. Responses that one
call of a program handles side by side are its *lanes*. The modes are handed on in *turns*, so that
the caller can finish with some before the next ones take memory.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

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
from eaugjax.inference.default.search import EMPTY, Found, Model, glance, search
from eaugjax.inference.statistics.spectrum import Spectrum
from eaugjax.inference.statistics.tails import KNOWN_SCALE
from eaugjax.runtime.devices import is_accelerator, memory_of

_DESIGN_SHARE = 0.5  # of a device's memory. A larger design is searched on the host's CPU
_LANES_SHARE = 0.125  # likewise for the states of the responses that are searched together
_COPIES = 6  # of a state, which the loops hold at once
_MOST_LANES = 256
_FEW = 32  # responses, which an accelerator searches one by one sooner than it compiles the lanes
_HELD_ODDS = 2**24  # slots times candidates, over the modes of one turn
_GLANCES = 16  # responses that a CPU scans together; more would leave its cache
_CPU_LANES = 8  # which share each reading of a large design


class Room(NamedTuple):
    """For so many effects, with so many features in all."""

    slots: int
    rows: int


# A response gets these in turn. A visit takes time in proportion to the rows, used or not.
ROOMS = (Room(12, 64), Room(48, 160), Room(128, 320), Room(384, 768))
_NO_MODEL = Model(np.asarray(0), np.zeros(0, int), np.zeros(0, int))


@functools.cache
def program(rows: int, lanes: int) -> Callable[[Design, Response, Model], Found]:
    """With several lanes, the response and the model have a leading axis of that length."""
    one = functools.partial(search, rows=rows)
    mapped = one if lanes == 1 else jax.vmap(one, (None, 0, 0))
    return jax.jit(mapped, compiler_options=quick_options())


_glances = quick_jit(jax.vmap(glance, (None, 0)))


@quick_jit
def _scan_alone(design: Design, response: Response, background: jax.Array) -> Scan:
    given = Covariance.empty(design, response, background, rows=1).given
    return scan(design, response.degrees, given, jnp.zeros(len(design.log_prior), bool))


def _start(room: Room, model: Model) -> Model:
    """The same model, with the slots of this room."""
    candidates = np.full(room.slots + 1, EMPTY)
    sizes = np.zeros(room.slots + 1, int)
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
        return self._lanes_that_fit(room, most)

    def _lanes_that_fit(self, room: Room, most: int) -> int:
        """The largest power of 2, up to ``most``, that the device's memory allows."""
        fitting = _LANES_SHARE * memory_of(self._home) / self.lane_bytes(room)
        return 1 << max(int(min(most, fitting)).bit_length() - 1, 0)

    def _in_lanes(self, run: Callable, jobs: list[tuple], lanes: int) -> Iterator[Any]:
        """Each job's part of what a program returns. Copies fill the last batch."""
        for first in range(0, len(jobs), lanes):
            some = jobs[first : first + lanes]
            batch = jax.tree.map(lambda *x: np.stack(x), *some, *some[:1] * (lanes - len(some)))
            leaves, structure = jax.tree.flatten(self._call(run, batch))
            for lane in range(len(some)):
                yield jax.tree.unflatten(structure, [leaf[lane] for leaf in leaves])

    def _call(self, run: Callable, arguments: tuple) -> Any:
        with precision(np.float64):
            return to_host(run(self.design, *arguments))

    def _search(self, room: Room, jobs: list[tuple[Response, Model]]) -> Iterator[Found]:
        """The mode of each response, from the model that it is paired with."""
        room = room._replace(rows=min(room.rows, room.slots * self.space.candidates.axes))
        lanes = self.lanes(room, len(jobs))
        run = program(room.rows, lanes)
        if lanes == 1:
            return (self._call(run, job) for job in jobs)
        return self._in_lanes(run, jobs, lanes)

    def _glance(self, responses: list[Response]) -> Iterator[tuple[Found, bool]]:
        """Each response's model with no effects, and whether that is its mode."""
        most = _MOST_LANES if is_accelerator(self._home) else _GLANCES
        lanes = self._lanes_that_fit(Room(slots=1, rows=self.space.candidates.axes), most)
        return self._in_lanes(_glances, [(response,) for response in responses], lanes)

    def _padded(self, response: Response) -> Response:
        y = np.zeros(self.design.weights.shape[1])
        y[: len(response.y)] = response.y
        return response._replace(y=y)

    def scan_alone(self, response: Response, background: int) -> Scan:
        """Beside no effects."""
        return self._call(_scan_alone, (self._padded(response), np.asarray(background)))

    def _found(self, responses: list[Response]) -> Iterator[tuple[int, Found]]:
        """Each response's position and mode. Those that need the least room come first."""
        waiting = dict.fromkeys(range(len(responses)), _NO_MODEL)
        # A glance must repay its compiling, and the copies that fill its lanes.
        if not self.space.candidates.workload.light and len(responses) >= _CPU_LANES:
            for index, (found, is_mode) in enumerate(self._glance(responses)):
                if is_mode:
                    del waiting[index]
                    yield index, found
        for room in ROOMS:
            jobs = [(responses[index], _start(room, model)) for index, model in waiting.items()]
            for index, found in zip(list(waiting), self._search(room, jobs), strict=True):
                if found.is_full and room != ROOMS[-1]:
                    waiting[index] = found.model
                else:
                    del waiting[index]
                    yield index, found

    def turns(self, Y: np.ndarray, sigmas: Sequence[float | None]) -> Iterator[dict[int, Mode]]:
        """The modes of responses that are orthogonal to the covariates, by their rows in Y.

        A mode holds tables for each of its slots. So they come in turns of a bounded size.
        """
        responses = list(map(self._response, self.space.spectrum.coordinates(Y), sigmas))
        turn: dict[int, Mode] = {}
        held = 0
        for index, found in self._found(list(map(self._padded, responses))):
            y_in_rows = Y[index] / (sigmas[index] or 1)  # scaled as in ``_response``
            turn[index] = Mode(self.space, responses[index], found, y_in_rows)
            held += found.slots.log_odds.size
            if held >= _HELD_ODDS:
                yield turn
                turn, held = {}, 0
        if turn:
            yield turn

    def modes(self, Y: np.ndarray, sigmas: Sequence[float | None]) -> list[Mode]:
        """Those of all turns, in the order of Y."""
        found = {index: mode for turn in self.turns(Y, sigmas) for index, mode in turn.items()}
        return [found[index] for index in range(len(Y))]
