"""The responses of one command, in batches that have the same rows."""

import collections
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.errors import InputError
from eaugjax.inference.calls.results import GroupTestResult, Results
from eaugjax.inference.data.table import CompactTable
from eaugjax.inference.debiased.scores import Scores
from eaugjax.io.dataset import Dataset
from eaugjax.io.responses import as_value
from eaugjax.runtime.checkpoint import digest, shelf_at
from eaugjax.runtime.shelf import CheckpointError, Shelf

_MOST_AT_ONCE = 500  # responses whose results are held together,
_MOST_CELLS = 2**22  # or fewer, so that they are tested on no more columns or rows in all
_LEAST_AT_ONCE = 16
_MOST_DESIGNS = 64  # with --cis, where each result holds a design of its own


class _SameRows(NamedTuple):
    """Responses that have the same rows. ``case`` is None unless they have the value asked for."""

    rows: np.ndarray
    case: str | float | None
    names: list[str]


def _kinds(data: Dataset, case: str | None) -> dict[str, tuple[bytes, str | float | None]]:
    """Each response's rows, and the value of its cases if it has the one asked for."""
    kinds = {}
    patterns: dict[bytes, bytes] = {}
    for name, column in data.responses.items():
        y = np.asarray(column)
        rows = pd.notna(y)
        value = as_value(case, y)
        applies = value is not None and len(set(y[rows])) == 2 and value in set(y[rows])
        pattern = patterns.setdefault(rows.tobytes(), rows.tobytes())
        kinds[name] = pattern, value if applies else None
    if case is not None and all(value is None for _, value in kinds.values()):
        raise InputError(f"--case {case} is not one of the two values of any response.")
    return kinds


def shelf_for(path: Path, data: Dataset, case: str | None) -> Shelf:
    """The checkpoint of all the batches."""
    Y = [digest(pd.util.hash_array(np.asarray(own))) for own in data.responses.values()]
    kinds: dict[Any, Any] = _kinds(data, case)
    return shelf_at(path, CompactTable.of(data.X).digest, Y, kinds)


def batches(data: Dataset, case: str | None) -> Iterator[_SameRows]:
    sharing = collections.defaultdict(list)
    for name, kind in _kinds(data, case).items():
        sharing[kind].append(name)
    size = min(max(_MOST_CELLS // max(data.X.shape), _LEAST_AT_ONCE), _MOST_AT_ONCE)
    size = size if data.within is None else _MOST_DESIGNS
    for (pattern, value), names in sharing.items():
        for start in range(0, len(names), size):
            yield _SameRows(np.frombuffer(pattern, bool), value, names[start : start + size])


class _LastRows(NamedTuple):
    """The last rows that were tested, with what was prepared for them."""

    rows: bytes
    data: Dataset
    scores: Scores | str


@dataclasses.dataclass
class Run:
    """``test`` is ``group_tests`` or ``hierarchical_tests``."""

    test: Callable[..., Results]
    data: Dataset
    options: dict[str, Any]
    failures: dict[str, str]
    _last: _LastRows | None = None

    def _together(self, batch: _SameRows) -> Results:
        rows, case, names = batch
        if self._last is None or self._last.rows != rows.tobytes():
            self._last = None  # which frees its memory first
            data = self.data if rows.all() else self.data.take(rows)
            self._last = _LastRows(rows.tobytes(), data, self.options["scores"])
        data = self._last.data
        options = self.options | data.design | {"case": case, "scores": self._last.scores}
        Y = pd.DataFrame(
            {name: np.asarray(self.data.responses[name][rows]) for name in names},
            getattr(data.X, "index", None),
        )
        results = self.test(data.X, Y, data.groups, within=data.within, **options)
        if data.within is None:
            self._last = self._last._replace(scores=results[names[0]].scores)
        return results

    def results(self, batch: _SameRows) -> dict[Any, GroupTestResult]:
        """A batch that is refused is halved, until the responses at fault stand alone."""
        names = batch.names
        try:
            return self._together(batch)
        except CheckpointError:
            raise
        except InputError as error:
            if len(names) == 1:
                self.failures[names[0]] = str(error).removeprefix(f"Column {names[0]!r} of Y: ")
                return {}
        half = len(names) // 2
        first, second = (batch._replace(names=some) for some in (names[:half], names[half:]))
        return self.results(first) | self.results(second)
