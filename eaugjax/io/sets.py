"""Sets of columns that may overlap: GMT files, and the layouts of PLINK, regenie and SAIGE."""

import collections
import csv
import itertools
import re
from pathlib import Path
from typing import NamedTuple

from eaugjax._base.errors import InputError, listing, warn
from eaugjax.io.formats import read_lines
from eaugjax.io.grouping import Finder, Pairs
from eaugjax.io.plink import Place
from eaugjax.io.ranges import (
    CHROMOSOME,
    Atlas,
    Lines,
    Range,
    body_of,
    is_position,
    mostly,
    read_ranges,
)
from eaugjax.io.tables import tidy

Sets = dict[str, list[str]]  # the columns of each set

_SAIGE_KINDS = ("var", "anno", "weight")


class _Listed(NamedTuple):
    line: int
    name: str
    members: list[str]


def _resolve(path: Path, listed: list[_Listed], find: Finder) -> Sets:
    """Look the members up. A line that repeats a set exactly is skipped."""
    first: dict[str, _Listed] = {}
    for entry in listed:
        earlier = first.setdefault(entry.name, entry)
        lines = f"lines {earlier.line} and {entry.line}"
        if set(earlier.members) != set(entry.members):
            raise InputError(
                f"{path} repeats the set {entry.name!r} with other members ({lines}). "
                "Rename one, or merge them."
            )
        if earlier is not entry:
            warn(f"{path} repeats the set {entry.name!r} ({lines}); the second is skipped.")
    found = {member: find(member) for entry in first.values() for member in entry.members}
    sets = {
        name: list(dict.fromkeys(column for member in entry.members for column in found[member]))
        for name, entry in first.items()
    }
    unknown = sorted(member for member, columns in found.items() if not columns)
    if unknown and any(sets.values()):
        warn(
            f"{len(unknown):,} member(s) in {path} are not in the data and are "
            f"skipped: {listing(unknown, 3)}."
        )
    return _without_empty(path, sets)


def _without_empty(path: Path, sets: Sets) -> Sets:
    empty = [name for name, members in sets.items() if not members]
    if len(empty) == len(sets):
        raise InputError(f"No set in {path} holds a column of the data. Check its names or places.")
    if empty:
        warn(
            f"{len(empty):,} set(s) in {path} hold no column of the data, so they are empty and "
            f"are not tested: {listing(empty, 3)}."
        )
    return {name: members for name, members in sets.items() if members}


def is_gmt(path: Path) -> bool:
    return ".gmt" in path.name.lower()


def _gmt_rows(path: Path, encoding: str | None, find: Finder) -> Lines:
    """Tabs part the cells, unless a spreadsheet or an editor has put something else there."""
    lines = [(number, line) for number, line in read_lines(path, encoding) if line[0] != "#"]

    def split(mark: str) -> Lines:
        texts = (line.replace("\t", " ") if mark == " " else line for _, line in lines)
        rows = (next(csv.reader([text], delimiter=mark, skipinitialspace=True)) for text in texts)
        return [
            (number, list(map(tidy, row))) for (number, _), row in zip(lines, rows, strict=True)
        ]

    def known(rows: Lines) -> int:
        return sum(bool(cell and find(cell)) for _, row in rows for cell in row[1:])

    tabbed = [
        (number, [tidy(cell).strip('"') for cell in line.split("\t")]) for number, line in lines
    ]
    if known(tabbed):
        return tabbed
    try:
        return max(map(split, ";,| "), key=known)
    except csv.Error as error:
        raise InputError(f"{path} is not a GMT file ({error}). Part its cells by tabs.") from None


def read_gmt(path: Path, encoding: str | None, find: Finder) -> Sets:
    """One set a line: its name, a description, and its members."""
    rows = _gmt_rows(path, encoding, find)
    while rows and not any(rows[0][1][1:]):  # a title
        rows = rows[1:]
    for number, row in rows:
        if not row[0] or len(row) < 2:
            raise InputError(
                f"Line {number} of {path} needs a set's name, a description and members, "
                "parted by tabs."
            )
    # A description that repeats the name or a member is still a description.
    columns = [n for n, row in rows if row[1] and find(row[1]) and row[1] not in (row[0], *row[2:])]
    has_descriptions = len(columns) <= len(rows) / 2
    if not has_descriptions:
        warn(f"{path} has no descriptions: each line's second cell is taken for a member.")
    elif columns:
        warn(
            f"The second cell of line(s) {listing(columns)} of {path} names a column, but is taken "
            "for the set's description. If it is a member, put a description before it."
        )
    first = 2 if has_descriptions else 1
    listed = [_Listed(number, row[0], list(filter(None, row[first:]))) for number, row in rows]
    return _resolve(path, listed, find)


def _is_saige(words: list[str]) -> bool:
    return len(words) > 2 and words[1].casefold() in _SAIGE_KINDS


def _is_set_list(words: list[str]) -> bool:
    return len(words) > 3 and bool(CHROMOSOME.fullmatch(words[1])) and is_position(words[2])


def _is_magma_annotation(words: list[str]) -> bool:
    return len(words) > 2 and bool(re.fullmatch(r"\w+:\d+:\d+", words[1]))


def _told_apart(path: Path, ranges: list[Range]) -> list[Range]:
    """Genes that share a name go by their ids."""
    counts = collections.Counter(name for name, id_ in {(x.name, x.id) for x in ranges} if id_)
    shared = {name for name, count in counts.items() if count > 1}
    if shared:
        warn(
            f"Several genes in {path} share the name(s) {listing(sorted(shared))}, so each of "
            "those is tested under its id."
        )
    return [own._replace(name=own.id) if own.name in shared and own.id else own for own in ranges]


def _in_ranges(
    path: Path, ranges: list[Range], places: dict[str, Place] | None, margin: int
) -> Sets:
    """Both ends count, as in PLINK. In a UCSC .bed file the start counts from 0."""
    if places is None:
        raise InputError(
            f"{path} gives ranges of positions, which only PLINK's bed, bim and fam files have. "
            "List each group's columns by name instead."
        )
    atlas = Atlas(places, ranges)
    offset = int(".bed" in [suffix.lower() for suffix in path.suffixes])
    sets: Sets = {}
    for found in _told_apart(path, ranges):
        found.require_order(path)
        members = atlas.within(found._replace(start=found.start + offset), margin)
        sets.setdefault(found.name, []).extend(members)
    return _without_empty(path, {label: list(dict.fromkeys(on)) for label, on in sets.items()})


def _split_cells(texts: list[tuple[int, str]]) -> Lines:
    """At the first of these marks that most lines have, so that names keep their spaces."""
    for mark in "\t,;|":
        if sum(text.count(mark) >= 3 for _, text in texts) > len(texts) / 2:
            try:
                rows = [next(csv.reader([text], delimiter=mark)) for _, text in texts]
            except csv.Error:
                break
            return [(n, list(map(tidy, row))) for (n, _), row in zip(texts, rows, strict=True)]
    return []


def _split_words(text: str, find: Finder) -> list[str]:
    """A semicolon parts words too, unless it is within a variant's name."""
    words = re.findall(r'[^\s,|"]+', tidy(text))
    parts = ([word] if ";" not in word or find(word) else word.split(";") for word in words)
    return [part for some in parts for part in some if part]


def read_genetic_sets(
    path: Path,
    encoding: str | None,
    find: Finder,
    places: dict[str, Place] | None,
    margin: int | None = None,
) -> Sets | None:
    """The lists of SAIGE, regenie or MAGMA, or ranges with a ``margin``; None for other files."""
    texts = read_lines(path, encoding)
    # GFF3 may end with its sequences.
    texts = list(itertools.takewhile(lambda line: not line[1].startswith("##FASTA"), texts))
    words = [(number, _split_words(text, find)) for number, text in texts]
    words = [line for line in words if line[1]]
    lines = [line for line in words if not line[1][0].startswith("#")]

    def names_columns(place: slice) -> bool:
        return any(find(word) for _, words in lines for word in words[place])

    listed = None
    if mostly(lines, _is_saige) and names_columns(slice(2, None)):
        body = body_of(path, lines, _is_saige, "a set, then var, anno or weight, then its values")
        listed = [_Listed(n, w[0], w[2:]) for n, w in body if w[1].casefold() == "var"]
    elif mostly(lines, _is_magma_annotation) and names_columns(slice(2, None)):
        body = body_of(path, lines, _is_magma_annotation, "a gene, its place and its variants")
        listed = [_Listed(n, words[0], words[2:]) for n, words in body]
    elif names_columns(slice(0, 1)):
        return None
    elif mostly(lines, _is_set_list) and names_columns(slice(3, None)):
        layout = "a set, its chromosome, its position and its variants"
        listed = [_Listed(n, w[0], w[3:]) for n, w in body_of(path, lines, _is_set_list, layout)]
    if listed is not None:
        refuse_margin(margin)
        return _resolve(path, listed, find)
    if names_columns(slice(1, 3)):
        return None
    comment = re.compile(r"#[#!]")
    cells = _split_cells([line for line in texts if not comment.match(line[1])])
    ranges = read_ranges(path, cells, [line for line in words if not comment.match(line[1][0])])
    return None if ranges is None else _in_ranges(path, ranges, places, margin or 0)


def refuse_margin(margin: int | None) -> None:
    if margin is not None:
        raise InputError("--margin needs --groups with genes as ranges of positions. Leave it out.")


def from_annotations(path: Path, pairs: Pairs, find: Finder) -> Sets | None:
    """regenie's annotations: variant, set and remarks, with no header. None for other tables."""
    rows = pairs.rows
    if not pairs.plain or len(rows[0][1]) < 3 or all(is_position(row[1]) for _, row in rows):
        return None
    members: dict[str, _Listed] = {}
    for line, (name, label, *_) in rows:
        if not label:
            raise InputError(f"Line {line} of {path} gives {name!r} no set. Add one.")
        members.setdefault(label, _Listed(line, label, [])).members.append(name)
    return _resolve(path, list(members.values()), find)
