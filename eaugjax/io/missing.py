"""Missing cells: refusing, dropping or filling them."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from eaugjax._base.errors import InputError, listing, warn
from eaugjax.inference.data.table import CompactTable, are_missing, runs
from eaugjax.io.columns import Columns
from eaugjax.io.imputation import filled
from eaugjax.io.tables import Sheet

Gaps = dict[str, np.ndarray]  # for each column that has any, the positions of its missing cells


class Remaining(NamedTuple):
    """The columns that are left out, and which rows stay. The remaining gaps are to be filled."""

    dropped: set[str]
    rows: np.ndarray


def gaps_in(columns: Columns) -> Gaps:
    return {name: gap for name, own in columns.items() if len(gap := np.flatnonzero(pd.isna(own)))}


def gaps_in_calls(calls: CompactTable) -> Gaps:
    each = zip(map(str, calls.columns), calls.values, strict=True)
    return {name: gap for name, own in each if len(gap := np.flatnonzero(are_missing(own)))}


def uncalled(gaps: Gaps, rows: int) -> set[str]:
    """The variants with no calls."""
    lost = {name for name, gap in gaps.items() if len(gap) == rows}
    if lost:
        warn(f"{len(lost):,} variant(s) have no calls and are left out: {listing(sorted(lost))}.")
    return lost


def warn_of_filled_calls(gaps: Gaps) -> None:
    """Arrays always have gaps, so calls are filled unless the user chooses otherwise."""
    if gaps:
        warn(
            f"{sum(map(len, gaps.values())):,} missing call(s) in {len(gaps):,} variant(s) are "
            "filled from the neighbouring variants. --missing gives other choices."
        )


def apply_policy(
    gaps: Gaps, needed: dict[str, Sheet], predictors: Sheet, used: np.ndarray, policy: str
) -> Remaining:
    """``needed`` are the covariates, which cannot be dropped. Gaps count in the ``used`` rows."""
    rows = np.ones(len(used), bool)
    count = sum(map(len, gaps.values()))
    if empty := [
        name
        for name, gap in gaps.items()
        if len(gap) == len(used) and (policy != "drop-columns" or name in needed)
    ]:
        raise InputError(
            f"Column(s) {listing(map(repr, empty))} have no values. Leave them out with --ignore."
        )
    if gaps and (policy == "error" or (policy == "drop-columns" and set(needed) & set(gaps))):
        cells = listing(
            f"{name!r} {place}"
            for name, gap in list(gaps.items())[:5]
            for place in needed.get(name, predictors).places(used[gap[:2]])
        )
        raise InputError(
            f"{count:,} cell(s) in {len(gaps):,} column(s) are missing: "
            f"{cells}. Fill them in, or give "
            "--missing drop-rows, --missing drop-columns (predictors only) or --missing impute."
        )
    if gaps and policy == "drop-columns":
        warn(f"{len(gaps):,} column(s) with missing cells are left out: {listing(gaps)}.")
        return Remaining(set(gaps), rows)
    if gaps and policy == "drop-rows":
        rows[np.concatenate(list(gaps.values()))] = False
        warn(f"{np.sum(~rows):,} row(s) with missing cells are left out.")
    elif gaps:
        warn(
            f"{count:,} missing cell(s) are filled: a predictor's from the columns beside it, a "
            "covariate's with its mean, and a factor's with its commonest level."
        )
    return Remaining(set(), rows)


def settled(columns: Columns, kept: Remaining, by_means: bool) -> Columns:
    """What is kept of the columns. A factor has no gaps left, nor has a number if ``by_means``."""
    whole = kept.rows.all()
    columns = {
        name: own if whole else own[kept.rows]
        for name, own in columns.items()
        if name not in kept.dropped
    }
    for name, gap in gaps_in(columns).items():
        values = pd.Series(columns[name])
        if values.dtype == "category":
            columns[name][gap] = values.mode()[0]
        elif by_means:
            columns[name][gap] = values.mean()
    return columns


def settled_calls(calls: CompactTable, kept: Remaining, by_means: bool) -> CompactTable:
    """Likewise for genotypes, whose ``fills`` are NaN so far."""
    columns = np.flatnonzero([name not in kept.dropped for name in calls.columns])
    calls = calls.take(columns, np.flatnonzero(kept.rows))
    blocks = list(runs(*calls.values.shape))
    if not any(are_missing(calls.values[some]).any() for some in blocks):
        return dataclasses.replace(calls, fills=None)
    if not by_means:
        return filled(calls)
    fills = np.concatenate([np.nanmean(calls.block(some), axis=1) for some in blocks])
    return dataclasses.replace(calls, fills=fills)
