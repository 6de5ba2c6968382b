"""One file for the checkpoints of many responses.

It is an SQLite database, so that saving one response does not rewrite the others. The table
``entries`` holds each one's archive, and ``run`` the fingerprints of the data of them all.
"""

import contextlib
import os
import sqlite3
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from eaugjax._base.errors import InputError, listing
from eaugjax._base.files import check_writable

_LONGEST_WAIT = 60.0  # seconds, while another process writes
_TABLES = """
    CREATE TABLE IF NOT EXISTS run (name TEXT PRIMARY KEY, fingerprint TEXT);
    CREATE TABLE IF NOT EXISTS entries (response TEXT PRIMARY KEY, archive BLOB);
"""


class CheckpointError(InputError):
    """The file is damaged or belongs to another run, which is no fault of one response."""


def of_another_run(path: object, changed: list[str]) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint {path} belongs to a run with different {listing(changed, 20)}. "
        "Restore that, or choose another name to start afresh."
    )


def _has_tables(database: sqlite3.Connection) -> bool:
    return database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] > 0


class Shelf:
    """``former`` has the files of the responses that were saved alone, which are only read."""

    def __init__(
        self, path: str | os.PathLike, run: Mapping[str, str], former: Mapping[Hashable, Path]
    ):
        self.path = Path(path)
        self._run = run
        self._former = former
        check_writable(self.path)
        if self.path.exists():
            with self._opened() as database:
                if _has_tables(database):
                    self._require_same_run(database)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        """For one transaction."""
        try:
            with (
                contextlib.closing(sqlite3.connect(self.path, timeout=_LONGEST_WAIT)) as database,
                database,
            ):
                yield database
        except sqlite3.DatabaseError as error:
            raise CheckpointError(
                f"Cannot use {self.path} as the checkpoint of many responses: {error}."
            ) from None

    def _require_same_run(self, database: sqlite3.Connection) -> None:
        stored = database.execute("SELECT name, fingerprint FROM run")
        if changed := [name for name, own in stored if self._run.get(name) != own]:
            raise of_another_run(self.path, changed)

    def read(self, response: Hashable) -> bytes | None:
        if self.path.exists():
            with self._opened() as database:
                query = "SELECT archive FROM entries WHERE response = ?"
                found = _has_tables(database) and database.execute(query, [repr(response)])
                if found and (row := found.fetchone()):
                    return row[0]
        return self._former[response].read_bytes() if response in self._former else None

    def write(self, response: Hashable, archive: bytes) -> None:
        """Another run may have begun the same file since this one looked."""
        with self._opened() as database:
            database.executescript(f"BEGIN IMMEDIATE; {_TABLES}")
            database.executemany("INSERT OR IGNORE INTO run VALUES (?, ?)", self._run.items())
            self._require_same_run(database)
            database.execute("REPLACE INTO entries VALUES (?, ?)", [repr(response), archive])


class Entry(NamedTuple):
    """One response's place on a shelf."""

    shelf: Shelf
    response: Hashable

    def __str__(self) -> str:
        return str(self.shelf.path)
