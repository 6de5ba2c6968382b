"""A progress bar on standard error, which appears only on long work."""

import sys

import jax
from tqdm import tqdm

# In seconds.
_DELAY = 3
_SCREEN_INTERVAL = 0.2
_LOG_INTERVAL = 15

_SMOOTHING = 0.3  # the weight of the latest rate, from which the time left follows


def progress_bar(wanted: bool, unit: str, total: int | None = None, stage: str = "") -> tqdm:
    """With a ``total``, it shows the time left."""
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules  # otherwise it goes to a log
    return tqdm(
        desc=stage,
        total=total,
        unit=unit,
        unit_scale=True,
        smoothing=_SMOOTHING if total else 0,  # searches go in bursts, so they show the mean rate
        delay=_DELAY,
        leave=False,
        disable=not wanted or jax.process_index() != 0,
        mininterval=_SCREEN_INTERVAL if watched else _LOG_INTERVAL,
    )
