"""Filling a predictor's missing cells from the columns beside it.

A mean would leave a linked variant with what is missing of a causal one, and so give it an effect
of its own. The best linear guess from the neighbours leaves them nothing to add.
"""

import numpy as np
import scipy.sparse

from eaugjax.inference.data.table import CompactTable, aligned, are_missing, runs

_RUN = 256  # columns that are filled together,
_MARGIN = 64  # from themselves and so many more on each side
_RIDGE = 0.25  # times the columns over the rows, which is the variance that chance explains
_LEAST_RIDGE = 1e-3  # so that copies can be inverted in float32
_STEPS = 42  # between two counts of an allele, so that a guess from -3 to 3 fits in a byte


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


def filled(table: CompactTable) -> CompactTable:
    """Counts of an allele stay at a byte each.

    A guess may lie outside its column's range. Cutting it off there would bias the rows that have
    gaps, and those may be the cases.
    """
    values = table.values
    are_counts = values.dtype == np.int8
    whole = aligned(values.shape, values.dtype)
    gaps = []
    for some in runs(len(values), 1, _RUN):
        own = values[some]
        is_missing = are_missing(own)
        if is_missing.any():
            first = max(some.start - _MARGIN, 0)
            wanted = slice(some.start - first, some.stop - first)
            own = np.where(is_missing, _guesses(values[first : some.stop + _MARGIN], wanted), own)
        gaps.append(scipy.sparse.csr_array(is_missing))
        whole[some] = np.rint(_STEPS * np.clip(own, -3, 3)) if are_counts else own
    unit = 1 / _STEPS if are_counts else 1
    return CompactTable(whole, table.names, unit=unit, gaps=scipy.sparse.vstack(gaps, "csr"))
