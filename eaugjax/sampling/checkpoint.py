"""Checkpoints: named arrays in one NumPy archive, with a version and a record of the job.

The archive holds ``header``, a JSON text with ``format``, ``version`` and ``job``, and an array
``STAGE:FIELD`` for each field of each stage reached. Nothing is pickled.
"""

import hashlib
import json
import os
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eaugjax._errors import InputError, listing
from eaugjax._files import check_writable, replacing
from eaugjax.sampling.devices import require_agreement

FORMAT, VERSION = "eaugjax checkpoint", 1
SECONDS_BETWEEN_WRITES = 5.0

State = dict[str, Any]


def digest(value: Any) -> str:
    """A fingerprint of the numbers and texts in a tree."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, np.ndarray | np.generic | jax.Array | int | float):
            array = np.ascontiguousarray(leaf, dtype="<f8")
            total.update(repr(array.shape).encode())
            total.update(array.data)
        else:
            total.update(getattr(leaf, "__qualname__", repr(leaf)).encode())
    return total.hexdigest()[:32]


class Checkpoint:
    """The finished stages of a job. Without a path it keeps nothing.

    Use it in a ``with`` block, which saves on the way out, after Ctrl-C too. ``describe`` returns
    the data and settings by name, and is called only if there is a path.
    """

    def __init__(self, path: str | os.PathLike | None = None, describe: Callable[[], dict] = dict):
        self.path = None if path is None else Path(path)
        self._stages: dict[str, State] = {}
        self._dirty, self._due = False, time.monotonic() + SECONDS_BETWEEN_WRITES
        if self.path is not None:
            self._job = {name: digest(value) for name, value in describe().items()}
            check_writable(self.path)
            if self.path.exists():
                self._load(self.path)
            require_agreement(digest(self._stages), f"the checkpoint {path}")

    def _load(self, path: Path) -> None:
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            kind, version, job = header["format"], header["version"], dict(header["job"])
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            kind = None
        if kind != FORMAT:
            raise InputError(
                f"{path} is damaged or is not an eaugjax checkpoint. Choose another name."
            )
        if version != VERSION:
            raise InputError(
                f"{path} has checkpoint format {version}. Upgrade eaugjax to resume it."
            )
        if job.get("function") != self._job.get("function"):
            raise InputError(f"{path} was written by another function. Choose another name.")
        if changed := [name for name, value in job.items() if self._job.get(name) != value]:
            raise InputError(
                f"The checkpoint {path} belongs to a run with different {listing(changed, 20)}. "
                "Restore that, or choose another name to start afresh."
            )
        for key, array in arrays.items():
            stage, field = key.rsplit(":", 1)
            self._stages.setdefault(stage, {})[field] = array

    def get(self, stage: str) -> State | None:
        return self._stages.get(stage)

    def put(self, stage: str, state: State) -> None:
        """Record a stage, in place of any that were named ``stage/...``."""
        if self.path is not None:
            kept = {k: v for k, v in self._stages.items() if not k.startswith(stage + "/")}
            self._stages, self._dirty = {**kept, stage: state}, True
            if time.monotonic() >= self._due:
                self.save()

    def once(self, stage: str, compute: Callable[[], State]) -> State:
        """The recorded stage, or the result of computing it now."""
        state = self.get(stage)
        if state is None:
            state = {field: np.asarray(value) for field, value in compute().items()}
            self.put(stage, state)
        return state

    def save(self) -> None:
        if self.path is None or not self._dirty or jax.process_index() != 0:
            return
        began = time.monotonic()
        arrays = {
            f"{k}:{field}": x for k, state in self._stages.items() for field, x in state.items()
        }
        arrays["header"] = json.dumps({"format": FORMAT, "version": VERSION, "job": self._job})
        with replacing(self.path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)
        now = time.monotonic()
        self._dirty, self._due = False, now + SECONDS_BETWEEN_WRITES * max(1, 4 * (now - began))

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *_: object) -> None:
        self.save()
