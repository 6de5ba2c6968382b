"""Responses that are each tested on columns of their own, such as a gene's nearby SNPs."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from eaugjax._base.checks import TableLike
from eaugjax._base.errors import InputError, listing
from eaugjax._base.options import option, spelled
from eaugjax.inference.calls.analysis import Analysis
from eaugjax.inference.calls.repeats import repeats_in
from eaugjax.inference.calls.study import Study
from eaugjax.inference.data.response import Response
from eaugjax.inference.data.table import CompactTable
from eaugjax.runtime.checkpoint import shelf_at
from eaugjax.runtime.shelf import Entry, Shelf
from eaugjax.solver.groups import Groups, GroupsLike, column_names, column_sets


class Part(NamedTuple):
    """The responses that share a design."""

    study: Study
    analyses: dict[Hashable, Analysis]


def _designs(
    table: pd.DataFrame | CompactTable, partition: Groups, names: list[Hashable], within: Mapping
) -> Iterator[tuple[TableLike, list[Hashable], list[Hashable]]]:
    """Each distinct choice of columns, with their groups and its responses."""
    if not isinstance(within, Mapping):
        raise InputError("within must be a mapping from each response to its columns.")
    if lost := [name for name in names if name not in within]:
        raise InputError(f"within has no columns for the response(s) {listing(map(repr, lost))}.")
    chosen = column_sets(
        {name: within[name] for name in names}, table.shape[1], column_names(table), "within"
    )
    sharing: dict[bytes, list[Hashable]] = {}
    for name, columns in chosen.items():
        sharing.setdefault(columns.tobytes(), []).append(name)
    for some in sharing.values():
        columns = chosen[some[0]]
        labels = [partition.labels[code] for code in partition.codes[columns]]
        own = table.iloc[:, columns] if isinstance(table, pd.DataFrame) else table.take(columns)
        yield own, labels, some


def parts_of(
    X: TableLike,
    responses: Mapping[Hashable, Response],
    groups: GroupsLike,
    within: Mapping | None,
    options: dict[str, Any],
) -> Iterator[Part]:
    """The ``checkpoint`` among the options may be the shelf of a run that has other batches too."""
    options = dict(options)
    shelf = options.pop("checkpoint", None)
    if shelf is not None and not isinstance(shelf, Shelf):
        Y = [response.values for response in responses.values()]
        shelf = shelf_at(shelf, CompactTable.of(X).digest, Y, dict.fromkeys(responses))

    def part(X: TableLike, groups: GroupsLike, names: list[Hashable], **more: Any) -> Part:
        study, settings = Study.with_settings(X, groups, options, **more)
        analyses = {}
        for name in names:
            own = settings
            if shelf is not None:
                own = dataclasses.replace(settings, checkpoint=Entry(shelf, name))
            try:
                study.predictors.response(responses[name].values)
            except InputError as error:
                raise InputError(f"Column {name!r} of Y: {error}") from None
            analyses[name] = Analysis(study, responses[name], own)
        return Part(study, analyses)

    if within is None:
        yield part(X, groups, list(responses))
        return
    given = ["theta"] * (options.get("theta") is not None)
    given += ["earlier scores"] * (not isinstance(options.get("scores", ""), str))
    given += [option("kinship", "estimate")] * isinstance(options.get("kinship"), str)
    if given:
        raise InputError(
            f"{listing(given)} would need all the columns, so leave it out with "
            f"{spelled('within', '--cis')}."
        )
    table = CompactTable.of(X)
    partition = Groups.parse(groups, table.shape[1], column_names(X))
    find_repeats = functools.cache(lambda: repeats_in(X, table, partition))
    source = X if isinstance(X, pd.DataFrame) else table
    for columns, labels, names in _designs(source, partition, list(responses), within):
        yield part(columns, labels, names, find_repeats=find_repeats)
