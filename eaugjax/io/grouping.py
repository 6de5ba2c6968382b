"""Groups from a two-column map, from a GMT file of sets, or from windows."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from eaugjax._errors import InputError, listing, warn
from eaugjax.io.tables import read_rows, tidy, warn_of_lookalikes
from eaugjax.io.text import decode, read_bytes

Finder = Callable[[str], str | None]


def is_gmt(path: Path) -> bool:
    return ".gmt" in path.name.lower()


def read_pairs(
    path: Path, encoding: str | None, find: Finder, what: str, only: str | None = None
) -> list[tuple[int, list[str]]]:
    """Rows whose first cell should name something known. A header and titles are optional.

    If the header has a column named ``only``, the others beside the names are taken for remarks.
    """
    rows = [(line, [tidy(cell) for cell in row]) for line, row in read_rows(path, encoding)[0]]
    # Unnamed index columns and empty ones lie beside the names; a header may put them second.
    width = max((len(row) for _, row in rows), default=0)
    full = [len(row) == width for _, row in rows]
    if sum(full) == len(rows) - 1 and not full[0] and len(rows[0][1]) == width - 1:
        rows[0][1].insert(0, "")
    rows = [(line, row + [""] * (width - len(row))) for line, row in rows]
    matches = [len({find(row[k]) for _, row in rows if row[k]} - {None}) for k in range(width)]
    if not any(matches):
        raise InputError(
            f"{path} names no {what}. It needs one in each row, with its group beside it."
        )
    key = int(np.argmax(matches))
    first = next(k for k, (_, row) in enumerate(rows) if row[key] and find(row[key]))
    headers = [
        k
        for k in range(first)
        if sum(map(bool, rows[k][1])) >= 2 and not rows[k][1][0].startswith("#")
    ]
    header = rows[headers[0]][1] if headers else None
    rows = rows[headers[0] + 1 if headers else first :]
    others = [
        k
        for k in range(width)
        if k != key
        and any(row[k] for _, row in rows)
        and (header is None or header[k] not in ("", "Unnamed: 0"))
    ]
    if header:
        others = [k for k in others if header[k].casefold() == only] or others
    if not others:
        raise InputError(f"{path} needs a second column that gives the group of each {what}.")
    if (
        header
        and header[key].casefold() not in ("column", "group")
        and header[others[0]] in {row[others[0]] for _, row in rows}
    ):
        rows.insert(0, (rows[0][0] - 1, header))  # no header after all
    return [(line, [row[key], *(row[k] for k in others)]) for line, row in rows]


def read_map(path: Path, encoding: str | None, find: Finder, lenient: bool) -> dict[str, str]:
    """The group of each column. If ``lenient``, names not in the data are counted and skipped."""
    groups: dict[str, str] = {}
    unknown = []
    for line, (name, label, *more) in read_pairs(
        path, encoding, find, "column of the data", "group"
    ):
        if more:
            raise InputError(
                f"{path} must have two columns, column and group, but has {2 + len(more)}."
            )
        if not label or label == "NA":
            raise InputError(
                f"Line {line} of {path} gives {name!r} no group. Add one, or remove the line."
            )
        if (column := find(name)) is None:
            unknown.append(f"{name!r} (line {line})")
        elif groups.setdefault(column, label) != label:
            raise InputError(
                f"{path} puts {name!r} in two groups, {groups[column]!r} and "
                f"{label!r} (line {line}). "
                "Keep one, or give overlapping sets in a GMT file."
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


def read_gmt(path: Path, encoding: str | None, find: Finder) -> dict[str, list[str]]:
    """Sets of columns, one a line: name, description, members, parted by tabs."""
    sets: dict[str, list[str]] = {}
    unknown = set()
    for number, line in enumerate(decode(read_bytes(path), path, encoding).split("\n"), 1):
        if not line.strip() or line.startswith("#"):
            continue
        name, *rest = (tidy(cell).strip('"') for cell in line.split("\t"))
        if len(rest) < 2 or name in sets:
            raise InputError(
                f"Line {number} of {path} needs a new set's name, a "
                "description and members, parted by tabs."
            )
        members = {member: find(member) for member in rest[1:] if member}
        unknown |= {member for member, column in members.items() if column is None}
        sets[name] = [column for column in members.values() if column is not None]
    if not any(sets.values()):
        raise InputError(f"{path} names no column of the data.")
    if unknown:
        empty = [name for name, members in sets.items() if not members]
        lost = f" That empties {len(empty)} set(s): {listing(empty, 3)}." * bool(empty)
        warn(
            f"{len(unknown):,} member(s) in {path} are not in the data and are "
            f"skipped: {listing(sorted(unknown), 3)}.{lost}"
        )
    return {name: members for name, members in sets.items() if members}


def windows(
    window: str, names: list[str], places: tuple[np.ndarray, np.ndarray] | None
) -> list[str]:
    """Labels for runs of so many columns, or of so many kilobases, within chromosomes if known."""
    match = re.fullmatch(r"([1-9]\d*) ?(kb)?", window.strip().lower())
    if match is None or (match.group(2) and places is None):
        raise InputError(
            "--window must be a number of columns, or for PLINK data a "
            f"length such as 100kb, not {window!r}."
        )
    size = int(match.group(1))
    if places is None:
        return [
            f"{names[k - k % size]}..{names[min(k - k % size + size, len(names)) - 1]}"
            for k in range(len(names))
        ]
    chromosomes, positions = places
    index = positions // (1000 * size)
    if not match.group(2):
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

    def find(name: str) -> str | None:
        return known.get(name) or known.get(name.casefold())

    levels: dict[tuple[int, str], list[str]] = {}
    for line, (name, *above) in read_pairs(path, encoding, find, "group"):
        if (label := find(name)) is None:
            raise InputError(f"Line {line} of {path} names {name!r}, which is not a group.")
        for key in enumerate(above, 1):
            levels.setdefault(key, []).append(label)
    warn_of_lookalikes((name for _, name in levels), f"Some cluster names in {path}")
    repeated = len({name for _, name in levels}) < len(levels)
    return {
        f"{name} (level {level})" if repeated else name: members
        for (level, name), members in levels.items()
        if name
    }
