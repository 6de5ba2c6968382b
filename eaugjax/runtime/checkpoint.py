"""Checkpoints: typed records in one NumPy archive, with a version and a record of the job.

The archive holds ``header``, a JSON text with ``format``, ``version``, ``job`` and ``pinned``, and
an array ``STAGE:FIELD`` for each field of each stage. A stage is a finished result, or the work
under way on one. Nothing is pickled. An older format is turned into this one as it is opened.
"""

import hashlib
import importlib
import io
import json
import os
import time
import zipfile
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from eaugjax._base.files import check_writable, replacing
from eaugjax.runtime.devices import require_agreement
from eaugjax.runtime.shelf import CheckpointError, Entry, Shelf, of_another_run

FORMAT = "eaugjax checkpoint"
VERSION = 4
SECONDS_BETWEEN_WRITES = 5.0
_PATIENCE = 4  # a write that takes a second puts the next one off by this many intervals
_PROBE_TOLERANCE = 1e-4  # another processor gives a function's values other last digits

Record = TypeVar("Record", bound=tuple)  # a NamedTuple of arrays, numbers and lists of arrays
Fields = dict[str, np.ndarray]
Place = str | os.PathLike | Entry
Describe = Callable[[], Mapping[str, object]]  # gives the job's inputs by name


class FunctionValues(NamedTuple):
    """The values of a user's function at fixed points, which are compared and not hashed."""

    values: list[float]


def digest(value: object) -> str:
    """A fingerprint of the numbers and texts in a tree."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "U":
            total.update(repr(leaf.tolist()).encode())
        elif isinstance(leaf, np.ndarray | np.generic | jax.Array | int | float):
            array = np.ascontiguousarray(leaf, dtype="<f8")
            total.update(repr(array.shape).encode())
            total.update(array.data)
        else:
            total.update(getattr(leaf, "__qualname__", repr(leaf)).encode())
    return total.hexdigest()[:32]


def digest_in_blocks(shape: tuple[int, ...], blocks: Iterable[np.ndarray]) -> str:
    """The ``digest`` of an array of this shape, from runs of its rows."""
    total = hashlib.sha256(repr(shape).encode())
    for block in blocks:
        total.update(np.ascontiguousarray(block, dtype="<f8").data)
    return total.hexdigest()[:32]


def to_fields(record: Any) -> Fields:
    """A record's arrays by name. The items of a list are numbered."""
    fields: Fields = {}
    for name, value in record._asdict().items():
        if isinstance(value, list):
            fields |= {f"{name}{index}": np.asarray(item) for index, item in enumerate(value)}
        else:
            fields[name] = np.asarray(value)
    return fields


def from_fields(kind: type[Record], fields: Fields) -> Record:
    """The inverse of ``to_fields``. Extra fields are passed over; missing ones get defaults."""
    values: dict[str, object] = {}
    for name in kind._fields:  # type: ignore[attr-defined]
        if name in fields:
            values[name] = fields[name].item() if fields[name].ndim == 0 else fields[name]
        else:
            count = sum(key.removeprefix(name).isdigit() for key in fields)
            if count or name not in kind._field_defaults:  # type: ignore[attr-defined]
                values[name] = [fields[f"{name}{index}"] for index in range(count)]
    return kind(**values)


class Contents(NamedTuple):
    version: int
    job: dict[str, str | list[float]]
    pinned: dict[str, Any]
    stages: dict[str, Fields]


def _migration() -> ModuleType:
    """It knows every call, so it lies above them all, and is loaded only for an older file."""
    return importlib.import_module("eaugjax.migration")


def shelf_at(
    path: str | os.PathLike, X: str, Y: object, kinds: Mapping[Hashable, Hashable]
) -> Shelf:
    """For a design with the fingerprint X, and the responses Y.

    ``kinds`` has their names in order. Those that can share a batch have the same value.
    """
    run = {"X": X, "responses": digest((np.array(list(map(repr, kinds))), Y))}
    return Shelf(path, run, _migration().files_of(Path(path), kinds))


def _read(path: Path | Entry, with_stages: bool) -> Contents | None:
    """None if nothing has been saved there."""
    source: Path | io.BytesIO
    if isinstance(path, Entry):
        if (stored := path.shelf.read(path.response)) is None:
            return None
        source = io.BytesIO(stored)
    elif not (source := path).is_file():
        return None
    stages: dict[str, Fields] = {}
    try:
        with np.lib.npyio.NpzFile(source) as archive:  # type: ignore[arg-type]
            header = json.loads(str(archive["header"]))
            for name in archive if with_stages else ():
                if name != "header":
                    stage, field = name.rsplit(":", 1)
                    stages.setdefault(stage, {})[field] = archive[name]
        kind = header["format"]
        found = Contents(header["version"], dict(header["job"]), header.get("pinned", {}), stages)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        kind = None
    if kind != FORMAT:
        raise CheckpointError(
            f"{path} is damaged or is not an eaugjax checkpoint of one job. Choose another name."
        )
    if found.version not in range(1, VERSION + 1):
        raise CheckpointError(
            f"{path} has checkpoint format {found.version}. Upgrade eaugjax to resume it."
        )
    if found.version < VERSION:
        return found._replace(pinned=_migration().pinned_options(found.version))
    return found


def _located(place: Place) -> Path | Entry:
    return place if isinstance(place, Entry) else Path(place)


def pinned_options(place: Place | None) -> dict[str, Any]:
    """What some options meant when the checkpoint was begun, where they now mean something else."""
    found = None if place is None else _read(_located(place), with_stages=False)
    return {} if found is None else found.pinned


def _same(stored: str | list[float] | None, given: str | list[float] | None) -> bool:
    if not (isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given)):
        return stored == given
    floor = _PROBE_TOLERANCE**2 * np.median(np.abs(np.nan_to_num(stored)))
    return bool(np.allclose(stored, given, _PROBE_TOLERANCE, floor, equal_nan=True))


class Checkpoint:
    """The finished stages of a job. Without a path it keeps nothing.

    Use it in a ``with`` block, which saves on the way out, after Ctrl-C too. ``describe`` is called
    only if there is a path. ``caller`` is what the migration of an older file needs of the call.
    """

    def __init__(
        self,
        path: Place | None = None,
        describe: Describe | None = None,
        caller: object = None,
    ):
        self.path = None if path is None else _located(path)
        self._stages: dict[str, Fields] = {}
        self._pinned: dict[str, Any] = {}
        self._dirty = False
        self._due = time.monotonic() + SECONDS_BETWEEN_WRITES
        if self.path is None or describe is None:
            return
        if isinstance(self.path, Path):
            check_writable(self.path)
        facts = describe()
        self._job = {
            name: value.values if isinstance(value, FunctionValues) else digest(value)
            for name, value in facts.items()
        }
        if (found := _read(self.path, with_stages=True)) is not None:
            self._load(found, str(facts["function"]), caller)
        require_agreement(digest(sorted(self._stages)), f"the checkpoint {path}")

    def _load(self, found: Contents, function: str, caller: object) -> None:
        path = self.path
        if found.job.get("function") != self._job["function"]:
            raise CheckpointError(f"{path} was written by another function. Choose another name.")
        is_old = found.version < VERSION
        job = _migration().todays_job(found, self._job, function, caller) if is_old else found.job
        changed = [
            name for name in job | self._job if not _same(job.get(name), self._job.get(name))
        ]
        if changed:
            raise of_another_run(path, changed)
        self._pinned = found.pinned
        self._stages = found.stages
        if is_old:
            self._stages = _migration().todays_stages(found, function, caller, path)

    def is_wanted(self, only_if_due: bool) -> bool:
        """Whether work under way is worth handing to it now."""
        return self.path is not None and (not only_if_due or time.monotonic() >= self._due)

    def fields(self, stage: str) -> Fields | None:
        return self._stages.get(stage)

    def get(self, stage: str, kind: type[Record]) -> Record | None:
        fields = self._stages.get(stage)
        return None if fields is None else from_fields(kind, fields)

    def put(self, stage: str, *records: tuple) -> None:
        """Keep the records as one stage, in place of any that were named ``stage/...``."""
        if self.path is None:
            return
        for name in [name for name in self._stages if name.startswith(stage + "/")]:
            del self._stages[name]
        self._stages[stage] = {k: v for record in records for k, v in to_fields(record).items()}
        self._dirty = True
        if time.monotonic() >= self._due:
            self.save()

    def once(self, stage: str, kind: type[Record], compute: Callable[[], Record]) -> Record:
        """The recorded stage, or the result of computing it now."""
        record = self.get(stage, kind)
        if record is None:
            record = compute()
            self.put(stage, record)
        return record

    def save(self) -> None:
        if self.path is None or not self._dirty or jax.process_index() != 0:
            return
        began = time.monotonic()
        arrays: dict[str, Any] = {
            f"{stage}:{field}": array
            for stage, fields in self._stages.items()
            for field, array in fields.items()
        }
        arrays["header"] = json.dumps(
            {"format": FORMAT, "version": VERSION, "job": self._job, "pinned": self._pinned}
        )
        if isinstance(self.path, Entry):
            np.savez(archive := io.BytesIO(), **arrays)
            self.path.shelf.write(self.path.response, archive.getvalue())
        else:
            with replacing(self.path) as draft, draft.open("wb") as file:
                np.savez(file, **arrays)
        now = time.monotonic()
        self._dirty = False
        self._due = now + SECONDS_BETWEEN_WRITES * max(1, _PATIENCE * (now - began))

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *_: object) -> None:
        self.save()
