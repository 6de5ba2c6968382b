"""How large an input may be."""

from pathlib import Path

from eaugjax._base.errors import InputError
from eaugjax._base.memory import require_memory

MOST_BYTES = 4 * 2**30  # of a table, after decompression
MOST_RATIO = 300  # of a large file's unpacked size to its packed one
USUAL_RATIO = 30  # genotypes reach about 20; beyond it, a large file is judged by its beginning
MOST_COLUMNS = 2_000_000
MOST_ROWS = 50_000_000
MOST_CELLS = 1_000_000_000
_BYTES_PER_CELL = 24


def check_size(rows: int, columns: int, path: Path) -> None:
    if columns > MOST_COLUMNS or rows > MOST_ROWS or rows * columns > MOST_CELLS:
        raise InputError(
            f"{path} is too large: the limits are {MOST_COLUMNS:,} columns, {MOST_ROWS:,} rows "
            f"and {MOST_CELLS:,} cells. Split it, for instance by chromosome."
        )
    require_memory(_BYTES_PER_CELL * rows * columns, f"Reading {path}")
