"""A table of many responses, which is written as they finish."""

import contextlib
import csv
import io
import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import pandas as pd

from eaugjax._base.files import naming, replacing
from eaugjax.io.output import for_spreadsheets, write_table

LAST_COLUMN = "p_response_fdr"
_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def partial_name(path: Path) -> Path:
    return path.with_name(f"{path.name}.partial")


class LongTable:
    """Rows of CSV and TSV go to a file of the ``partial_name``, which stays if the run is stopped.

    Other formats wait in memory. The last column needs all responses, so ``finish`` adds it.
    A run keeps its own file open, so another that takes the same name cannot touch its rows.
    """

    def __init__(self, path: Path):
        self._path = path
        self._separator = _SEPARATORS.get(path.suffix.lower())
        self._frames: dict[str, pd.DataFrame] = {}
        self._places: dict[str, tuple[int, int]] = {}  # each response's offset and number of rows
        self._header: list[str] = []
        self._file: IO[str] | None = None

    def add(self, frame: pd.DataFrame) -> None:
        """The rows of some responses, one after another."""
        responses = frame["response"].value_counts(sort=False)
        if self._separator is None:
            self._frames |= {str(name): own for name, own in frame.groupby("response", sort=False)}
            return
        frame = for_spreadsheets(frame)
        partial = partial_name(self._path)
        with naming(partial):
            if self._file is None:
                partial.unlink(missing_ok=True)
                self._file = partial.open("x+", encoding="utf-8", newline="")
                self._header = list(frame)
                self._writer(self._file).writerow(self._header)
            text = frame.to_csv(index=False, header=False, sep=self._separator, lineterminator="\n")
            rows = csv.reader(io.StringIO(text, newline=""), delimiter=self._separator)
            for name, count in responses.items():
                self._places[str(name)] = self._file.tell(), count
                self._writer(self._file).writerows(itertools.islice(rows, count))
            self._file.flush()

    def _writer(self, file: IO[str]) -> Any:
        return csv.writer(file, delimiter=self._separator or "", lineterminator="\n")

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def finish(self, responses: list[str], last_column: Mapping[str, float] | None = None) -> None:
        """Write the whole table under its own name, with the responses in this order."""
        if self._separator is None:
            frame = pd.concat(map(self._frames.get, responses), ignore_index=True)
            if last_column is not None:
                frame[LAST_COLUMN] = frame["response"].map(last_column)
            write_table(frame, self._path)
            return
        assert self._file is not None
        own = os.fstat(self._file.fileno())
        with contextlib.ExitStack() as stack:
            draft = stack.enter_context(replacing(self._path))
            target = stack.enter_context(draft.open("w", encoding="utf-8", newline=""))
            source = stack.enter_context(self._file)
            writer = self._writer(target)
            writer.writerow(self._header + [LAST_COLUMN] * (last_column is not None))
            for name in responses:
                offset, count = self._places[name]
                source.seek(offset)
                rows = csv.reader(iter(source.readline, ""), delimiter=self._separator)
                last = [] if last_column is None else [repr(float(last_column[name]))]
                writer.writerows(row + last for row in itertools.islice(rows, count))
        with contextlib.suppress(FileNotFoundError):  # another run has taken the name, and ended
            if os.path.samestat(own, partial_name(self._path).stat()):
                partial_name(self._path).unlink()
