"""Groups from a two-column map or from windows, and trees from a table."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eaugjax._base.errors import InputError, listing, warn
from eaugjax.io.formats import read_rows
from eaugjax.io.plink import Place
from eaugjax.io.ranges import base_pairs
from eaugjax.io.tables import tidy, warn_of_lookalikes

Finder = Callable[[str], list[str]]  # from a name in a file to what it stands for

_LIKE_A_LENGTH = 1000  # a --window this large may have been meant in base pairs


class Pairs(NamedTuple):
    """Each row's line, and its cells with the name first."""

    rows: list[tuple[int, list[str]]]
    plain: bool  # there is no header, and the names are in the first column


def _padded_rows(path: Path, encoding: str | None) -> list[tuple[int, list[str]]]:
    rows = [(line, [tidy(cell) for cell in row]) for line, row in read_rows(path, encoding)]
    width = max((len(row) for _, row in rows), default=0)
    if rows and len(rows[0][1]) == width - 1 and all(len(row) == width for _, row in rows[1:]):
        rows[0][1].insert(0, "")  # R's write.table gives the row names no cell in the header
    return [(line, row + [""] * (width - len(row))) for line, row in rows]


def read_pairs(
    path: Path, encoding: str | None, find: Finder, what: str, wanted: tuple[str, ...] = ()
) -> Pairs:
    """Rows in which one cell should name something known. A header and titles are optional.

    If the header has one of the ``wanted`` names, the other columns are taken for remarks.
    """
    rows = _padded_rows(path, encoding)
    width = len(rows[0][1]) if rows else 0
    matches = [len({row[k] for _, row in rows if row[k] and find(row[k])}) for k in range(width)]
    if not any(matches):
        raise InputError(
            f"{path} names no {what}. It needs one in each row, with its group beside it."
        )
    key = int(np.argmax(matches))
    first = next(k for k, (_, row) in enumerate(rows) if row[key] and find(row[key]))
    usual = sum(map(bool, rows[first][1]))
    headers = [
        k
        for k, (_, row) in enumerate(rows[:first])
        if sum(map(bool, row)) >= max(usual - 1, 2) and not row[0].startswith("#")
    ]
    header_row = rows[headers[0]] if headers else None
    rows = rows[headers[0] + 1 if headers else first :]
    others = [k for k in range(width) if k != key and any(row[k] for _, row in rows)]
    if header_row is not None:
        header = header_row[1]
        others = [k for k in others if header[k] not in ("", "Unnamed: 0")]
        chosen = [k for name in wanted for k in others if header[k].casefold() == name]
        others = chosen[:1] if chosen else others
    if not others:
        raise InputError(f"{path} needs a second column that gives the group of each {what}.")
    labels = {row[others[0]] for _, row in rows}
    if (
        header_row
        and header[key].casefold() not in ("column", "group")
        and header[others[0]] in labels
    ):
        rows.insert(0, header_row)  # no header after all
        header_row = None
    cells = [(line, [row[key], *(row[k] for k in others)]) for line, row in rows]
    return Pairs(cells, plain=header_row is None and key < others[0])


def read_map(path: Path, pairs: Pairs, find: Finder, lenient: bool) -> dict[str, str]:
    """The group of each column. If ``lenient``, names not in the data are counted and skipped."""
    groups: dict[str, str] = {}
    unknown = []
    for line, (name, label, *more) in pairs.rows:
        if more:
            raise InputError(
                f"{path} must have two columns, column and group, but has {2 + len(more)}. "
                "Name the one to use 'group' in a header."
            )
        if not label or label == "NA":
            raise InputError(
                f"Line {line} of {path} gives {name!r} no group. Add one, or remove the line."
            )
        columns = find(name)
        if not columns:
            unknown.append(f"{name!r} (line {line})")
        for column in columns:
            if groups.setdefault(column, label) != label:
                raise InputError(
                    f"{path} puts {name!r} in two groups, {groups[column]!r} and "
                    f"{label!r} (line {line}). Keep one, or give overlapping sets in a GMT file."
                )
    if unknown and not lenient:
        raise InputError(
            f"{path} names columns that the data lack: {listing(unknown)}. Correct or remove them."
        )
    if unknown:
        warn(
            f"{len(unknown):,} name(s) in {path} are not in the data and "
            f"are skipped: {listing(unknown, 3)}."
        )
    warn_of_lookalikes(groups.values(), f"Some group labels in {path}")
    return groups


def windows(window: str, names: list[str], places: dict[str, Place] | None) -> list[str]:
    """Labels for runs of so many columns, or of a length, within chromosomes if known."""
    length = base_pairs(window)
    counts = re.fullmatch(r"[1-9]\d*", window.strip()) is not None
    in_base_pairs = places and not isinstance(next(iter(places.values())).position, float)
    if not counts and not (length and in_base_pairs):
        raise InputError(
            "--window must be a number of columns, or with positions in base pairs a "
            f"length such as 100kb or 1Mb, not {window!r}."
        )
    size = int(window) if length is None else length
    if places is None:
        runs = [names[first : first + size] for first in range(0, len(names), size)]
        return [f"{run[0]}..{run[-1]}" for run in runs for _ in run]
    unplaced = [name for name in names if places[name].position < 0]
    if not counts:  # PLINK also writes 0 for a position or a chromosome that is unknown
        unplaced = [n for n in names if places[n].position <= 0 or places[n].chromosome == "0"]
    if unplaced:
        warn(
            f"{len(unplaced):,} variant(s) have no known position, so they are in no window and "
            f"each is a group of its own: {listing(unplaced)}."
        )
        lost = set(unplaced)
        placed = [name for name in names if name not in lost]
        labels = dict(zip(placed, windows(window, placed, places) if placed else [], strict=True))
        return [labels.get(name, name) for name in names]
    chromosomes = np.array([places[name].chromosome for name in names])
    positions = np.array([places[name].position for name in names])
    index = positions // size
    if counts:
        if size >= _LIKE_A_LENGTH and size > np.unique(chromosomes, return_counts=True)[1].max():
            warn(
                f"--window {size} counts variants, so each chromosome is one group. "
                f"For base pairs, write {size // 1000}kb."
            )
        for chromosome in set(chromosomes):
            here = chromosomes == chromosome
            index[here] = np.argsort(np.argsort(positions[here], kind="stable")) // size
    return [
        f"chr{chromosome.removeprefix('chr')}_w{k + 1}"
        for chromosome, k in zip(chromosomes, index, strict=True)
    ]


def read_tree(path: Path, encoding: str | None, labels: list[str]) -> dict[str, list[str]]:
    """Clusters from a table with a row for each group and a column for each level above it."""
    known = {label.casefold(): label for label in labels} | {label: label for label in labels}

    def find(name: str) -> list[str]:
        return [known[spelling] for spelling in (name, name.casefold()) if spelling in known][:1]

    levels: dict[tuple[int, str], list[str]] = {}
    for line, (name, *above) in read_pairs(path, encoding, find, "group").rows:
        if not find(name):
            raise InputError(f"Line {line} of {path} names {name!r}, which is not a group.")
        for key in enumerate(above, 1):
            levels.setdefault(key, []).extend(find(name))
    warn_of_lookalikes((name for _, name in levels), f"Some cluster names in {path}")
    repeated = len({name for _, name in levels}) < len(levels)
    return {
        f"{name} (level {level})" if repeated else name: members
        for (level, name), members in levels.items()
        if name
    }
