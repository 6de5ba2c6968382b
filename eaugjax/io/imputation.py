"""Filling a predictor's missing cells from the columns beside it.

A mean would leave a linked variant with what is missing of a causal one, and so give it an effect
of its own. The best linear guess from the neighbours leaves them nothing to add.
"""

from collections.abc import Iterator

import numpy as np

from eaugjax.inference.data.table import CompactTable, aligned, are_missing, runs

_RUN = 256  # columns that are filled together,
_MARGIN = 64  # from themselves and so many more on each side
_RIDGE = 0.25  # times the columns over the rows, which is the variance that chance explains
_LEAST_RIDGE = 1e-3  # so that copies can be inverted in float32
_STEPS = 63  # between two counts of an allele, so that a guess from 0 to 2 fits in a byte


def _guesses(stored: np.ndarray, wanted: slice) -> np.ndarray:
    """The ``wanted`` columns of (columns, rows), each regressed on all the others."""
    is_known = ~are_missing(stored)
    counts = np.maximum(is_known.sum(1, keepdims=True), 1)
    dtype = np.promote_types(stored.dtype, np.float32)
    values = np.where(is_known, stored, 0).astype(dtype, copy=False)
    means = (values.sum(1, keepdims=True, dtype=float) / counts).astype(dtype)
    values -= means
    values *= is_known
    scales = np.sqrt(np.einsum("ij,ij->i", values, values)[:, None] / counts).astype(dtype)
    values /= np.where(scales > 0, scales, 1)
    rows = stored.shape[1]
    gram = (values @ values.T).astype(float) / rows
    ridge = max(_RIDGE * len(gram) / rows, _LEAST_RIDGE)
    precision = np.linalg.inv(gram + ridge * np.eye(len(gram)))
    # Gaps count as means, which lowers a column's products with the others by its share of them.
    slopes = -precision[wanted] / precision.diagonal()[wanted, None] * rows / counts[wanted]
    np.fill_diagonal(slopes[:, wanted], 0)
    return means[wanted] + scales[wanted] * (slopes.astype(dtype) @ values)


def _filled_runs(values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Each run of (columns, rows), with no gaps. A guess stays within its column's range."""
    for some in runs(len(values), 1, _RUN):
        own = values[some]
        gaps = are_missing(own)
        if gaps.any():
            first = max(some.start - _MARGIN, 0)
            wanted = slice(some.start - first, some.stop - first)
            guesses = _guesses(values[first : some.stop + _MARGIN], wanted)
            known = np.ma.masked_array(own, gaps)
            ends = (end(1, keepdims=True).filled(0) for end in (known.min, known.max))
            own = np.where(gaps, np.clip(guesses, *ends), own)
        yield some, own


def filled(values: np.ndarray) -> np.ndarray:
    """Of floats, shaped (columns, rows)."""
    whole = aligned(values.shape, values.dtype)
    for some, own in _filled_runs(values):
        whole[some] = own
    return whole


def filled_calls(calls: CompactTable) -> CompactTable:
    """Counts of an allele stay at a byte each."""
    if calls.values.dtype != np.int8:
        return CompactTable(filled(calls.values), calls.names)
    whole = aligned(calls.values.shape, np.int8)
    for some, own in _filled_runs(calls.values):
        whole[some] = np.rint(_STEPS * own)
    return CompactTable(whole, calls.names, unit=1 / _STEPS)
