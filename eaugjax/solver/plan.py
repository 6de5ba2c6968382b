"""The solver's path through a design. The numbers come from timings; see bench/solver/speed.py."""

import os
from typing import NamedTuple

import numpy as np

from eaugjax._base.checks import whole
from eaugjax.solver.layout import Layout

BATCH_VARIABLE = "EAUGJAX_BATCH"  # in the environment, it overrides the draws in a batch


class Plan(NamedTuple):
    """Every plan gives the same answer to tolerance."""

    slots: int  # draws that step together and share a working set
    shares: tuple[float, ...]  # sizes of working sets, as shares of all groups; ends with 1
    batch: int  # draws handed to a device at a time
    lanes: bool = False  # the batch is the fastest axis inside FISTA
    run_width: int = 0  # columns in each run of a sweep; 0 if the design is not swept
    rotated: bool = False  # FISTA works in each group's eigenbasis, if the norm is Euclidean
    accelerator: bool = False  # each turn of a loop waits for the host, and long batches pay


class _Budget(NamedTuple):
    """A batch holds about so many array entries, in a power of 2 of rows within these bounds."""

    entries: int
    least: int
    most: int

    def rows(self, entries_each: int) -> int:
        return int(
            np.clip(2 ** np.floor(np.log2(self.entries / entries_each)), self.least, self.most)
        )


_CPU_BATCH = _Budget(entries=2**19, least=128, most=2048)  # stays within the last cache
_ACCELERATOR_BATCH = _Budget(entries=2**26, least=64, most=16384)  # a few GB with all its copies
_ACCELERATOR_SLOTS = _Budget(entries=2**24, least=1024, most=16384)  # more wait for stragglers
_ACCELERATOR_SET = 1 / 4  # the one working set, which pays from this many groups on:
_ACCELERATOR_GROUPS = 256

# Sweeps pay where a run's Gram matrix is much smaller than its columns, and there are several runs.
_RUN_WIDTH = 160
_SWEPT_ROWS = 1000
_SWEPT_COLUMNS = 1024
_ROWS_PER_COLUMN = 4  # of the widest group

# With fewer groups or entries than this, a working set saves less than gathering it costs.
_FEW_GROUPS = 96
_FEW_ENTRIES = 2**15
_NARROW = 128  # columns up to which twice the slots still fit in the first cache
_SMALL_SLOTS = 64

# Working sets are multiples of a unit of so many groups, or of so many columns if that is more.
_UNIT_GROUPS = 24
_UNIT_COLUMNS = 192
_CACHED_ENTRIES = 2**17  # a unit of fewer entries stays in a core's own cache
_OWN_SETS = (2 / 3, 7 / 6, 8 / 3)  # in units, where each draw has its own set
_EXTRA_OWN_SET = 4  # added from so many units in all:
_MANY_UNITS = 40
_SHARED_SETS = (2, 4, 8, 12)  # in units, where the slots share one
_SHARED_SLOTS = 32
_SWEPT_SLOTS = 64  # a sweep reads the whole design, however many draws share it
_GROWTH = 2.5  # of further sets up to a quarter of the groups, or one just too small costs them all
_LARGEST_ROTATED = 32  # columns of a group; rotating it costs the square of that in each solve
_LARGEST_SET = 0.6  # of the groups; beyond it the whole design is as quick


def _batch(budget: _Budget, entries_each: int) -> int:
    given = os.environ.get(BATCH_VARIABLE, "")
    if given:
        return whole(int(given) if given.isdigit() else given, BATCH_VARIABLE)
    return budget.rows(entries_each)


def has_runs(rows: int, width: int, largest: int) -> bool:
    """Whether a design with this ``largest`` group is solved by sweeps."""
    return rows >= _SWEPT_ROWS and width >= _SWEPT_COLUMNS and _ROWS_PER_COLUMN * largest <= rows


def choose_plan(rows: int, layout: Layout, platform: str, n: int | None = None) -> Plan:
    """On a CPU, keep a working set in cache. On an accelerator, keep matrix products large.

    ``n`` is the length of a response, if the design was reduced to fewer ``rows``.
    """
    width = layout.width
    groups = sum(count for _, count in layout.buckets)
    run_width = _RUN_WIDTH if has_runs(rows, width, max(layout.buckets)[0]) else 0
    if platform != "cpu":
        batch = _batch(_ACCELERATOR_BATCH, width + (rows if n is None else n))
        sets = (_ACCELERATOR_SET, 1) if groups >= _ACCELERATOR_GROUPS else (1,)
        slots = min(batch, _ACCELERATOR_SLOTS.rows(width + rows))
        return Plan(slots, sets, batch, run_width=run_width, accelerator=True)

    batch = _batch(_CPU_BATCH, width + rows)
    if groups < _FEW_GROUPS or rows * width < _FEW_ENTRIES:
        slots = 2 * _SMALL_SLOTS if width <= _NARROW else _SMALL_SLOTS
        return Plan(slots, (1,), batch, lanes=True, run_width=run_width)

    # Each draw has its own set if that fits in cache. If not, many draws share each reading,
    # and products are then twice as fast with the batch on the fastest axis.
    unit = max(_UNIT_GROUPS, _UNIT_COLUMNS * groups / width)
    cached = rows * width * unit / groups < _CACHED_ENTRIES
    counts = [unit * multiple for multiple in (_OWN_SETS if cached else _SHARED_SETS)]
    if cached and groups > _MANY_UNITS * unit:
        counts.append(unit * _EXTRA_OWN_SET)
    while _GROWTH * counts[-1] < groups / 4:
        counts.append(_GROWTH * counts[-1])
    shares = [count / groups for count in counts if count < _LARGEST_SET * groups]
    shared = _SWEPT_SLOTS if run_width else _SHARED_SLOTS
    slots = 1 if cached and shares else shared
    rotated = not run_width and 1 < max(layout.buckets)[0] <= _LARGEST_ROTATED
    return Plan(slots, (*shares, 1), batch, lanes=not cached, run_width=run_width, rotated=rotated)
