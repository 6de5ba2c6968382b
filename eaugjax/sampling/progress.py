"""A progress bar on standard error, which appears only on long work."""

import sys

import jax
from tqdm import tqdm


def progress_bar(wanted: bool, unit: str, total: int | None = None) -> tqdm:
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules  # otherwise it goes to a log
    return tqdm(
        total=total,
        unit=unit,
        unit_scale=True,
        delay=3,
        leave=False,
        disable=not wanted or jax.process_index() != 0,
        mininterval=0.2 if watched else 15,
    )
