"""Genes as ranges of positions: GTF and GFF3, and the lists of BioMart, MAGMA and PLINK."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from eaugjax._base.errors import InputError, warn
from eaugjax.io.plink import Place, chromosome_namer

Lines = list[tuple[int, list[str]]]  # the cells of each line, after its number

CHROMOSOME = re.compile(r"(chr)?(\d{1,2}(\.0)?|[xyzw]|xy|mt?|par[12])|chr\w+", re.IGNORECASE)
MOST_TITLES = 3  # lines above the first set, a header included
_UNITS = {"bp": 1, "kb": 1000, "mb": 1_000_000}
_FEATURE_CELLS = 9  # of a line of GTF or GFF3
_FEATURE_NAMES = ("gene_name", "Name", "gene", "gene_id", "ID")
# GFF3 has key=value, and GTF key "value". Spaces part them too, where a file has lost its marks.
_ATTRIBUTE = re.compile(r'([\w.-]+)(?: *= *(.*?)(?=;| +[\w.-]+=|$)| +"([^"]*)"| +([^\s;]+))')
# What a header may call each column, in order of preference.
_HEADERS = (
    r"chromosome/scaffold name|chromosome_name|#?(chr|chrom|chromosome|seqnames?)",
    r"gene start \(bp\)|start_position|(gene_?|chrom|tx)?start",
    r"gene end \(bp\)|end_position|(gene_?|chrom|tx)?(end|stop)",
    r"gene name|external_gene_name|hgnc[ _]symbol|(gene_?)?symbol|gene_name|name",
    r"gene stable id|ensembl_gene_id|gene(_?id)?|id",
)


class Range(NamedTuple):
    """Both ends count."""

    line: int
    chromosome: str
    start: float
    end: float
    name: str
    id: str = ""  # which tells two genes of one name apart

    def require_order(self, path: Path) -> None:
        if self.end < self.start:
            raise InputError(
                f"Line {self.line} of {path} ends at {self.end:.0f}, before its start at "
                f"{self.start:.0f}. Put the smaller position first."
            )


def base_pairs(length: str) -> int | None:
    """Of a length such as 100kb or 1.5Mb; None for any other text."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(bp|kb|mb)", length.strip().lower())
    return None if match is None else round(float(match[1]) * _UNITS[match[2]])


def is_position(word: str) -> bool:
    return bool(re.fullmatch(r"\d+(\.0+)?|\d(\.\d+)?[eE]\+?\d\d?", word))


def mostly(lines: Lines, fits: Callable[[list[str]], bool]) -> bool:
    count = sum(fits(words) for _, words in lines)
    return count > 0 and count >= (len(lines) - MOST_TITLES) / 2


def body_of(path: Path, lines: Lines, fits: Callable[[list[str]], bool], layout: str) -> Lines:
    """The lines below any title or header, all of which must fit the layout.

    A damaged first record could pass for a title, so one with a digit is not skipped in silence.
    """
    first = next(k for k, (_, words) in enumerate(lines) if fits(words))
    for place, (number, words) in enumerate(lines):
        is_title = place < min(first, MOST_TITLES) and not any(map(is_position, words[1:3]))
        if not fits(words) and not is_title:
            raise InputError(f"Line {number} of {path} should give {layout}. Correct or remove it.")
    for number, words in lines[:first]:
        if not words[0].startswith("#") and re.search(r"\d", "".join(words)):
            warn(f"Line {number} of {path} does not give {layout}, and is skipped as a title.")
    return lines[first:]


def _is_feature(cells: list[str]) -> bool:
    positions = len(cells) >= _FEATURE_CELLS and is_position(cells[3]) and is_position(cells[4])
    return positions and cells[6] in ("+", "-", ".", "?") and not is_position(cells[2])


def _attributes(text: str) -> dict[str, str]:
    """By their keys in lower case. Of a key that is repeated, the first counts."""
    found: dict[str, str] = {}
    for key, escaped, quoted, bare in _ATTRIBUTE.findall(text):
        found.setdefault(key.casefold(), (unquote(escaped).strip('"') or quoted or bare).strip())
    return {key: value for key, value in found.items() if value}


def _features(path: Path, lines: Lines) -> list[Range]:
    """The lines of genes, or else each gene from its first feature to its last."""
    body = body_of(path, lines, _is_feature, "the nine columns of GTF or GFF3")
    genes = [line for line in body if line[1][2].casefold().endswith("gene")]
    spans: dict[tuple, Range] = {}
    for number, cells in genes or body:
        attributes = _attributes(" ".join(cells[_FEATURE_CELLS - 1 :]))
        name = next(
            (attributes[k.casefold()] for k in _FEATURE_NAMES if k.casefold() in attributes), None
        )
        if name is None:
            raise InputError(f"Line {number} of {path} names no gene. Give it a gene_name or ID.")
        id_ = attributes.get("gene_id", attributes.get("id", "") if genes else "")
        found = Range(number, cells[0], float(cells[3]), float(cells[4]), name, id_)
        key = (number,) if genes else (found.chromosome, attributes.get("gene_id", name))
        known = spans.setdefault(key, found)
        spans[key] = known._replace(
            start=min(known.start, found.start), end=max(known.end, found.end)
        )
    return list(spans.values())


def names_a_range(header: list[str]) -> bool:
    """Whether its second and third cells name a start and an end."""
    pairs = zip(_HEADERS[1:3], header[1:3], strict=True)
    return all(re.fullmatch(pattern, cell, re.IGNORECASE) for pattern, cell in pairs)


def _under_a_header(path: Path, lines: Lines) -> list[Range] | None:
    """A table whose header names its columns, in any order. A gene with no symbol has its id."""
    for place, (_, header) in enumerate(lines[: MOST_TITLES + 1]):
        columns = [
            next((k for k, cell in enumerate(header) if re.fullmatch(pattern, cell, re.I)), None)
            for pattern in _HEADERS
        ]
        chromosome, start, end, *names = columns
        if chromosome is None or start is None or end is None or names == [None, None]:
            continue
        ranges = []
        for number, cells in lines[place + 1 :]:
            cells = cells + [""] * len(header)
            name = next((cells[k] for k in names if k is not None and cells[k]), None)
            if name is None or not (is_position(cells[start]) and is_position(cells[end])):
                raise InputError(
                    f"Line {number} of {path} needs a gene's name, start and end. Write positions "
                    "in digits alone."
                )
            ends = float(cells[start]), float(cells[end])
            id_ = "" if names[1] is None else cells[names[1]]
            ranges.append(Range(number, cells[chromosome], *ends, name, id_))
        return ranges
    return None


def _has_gene_first(words: list[str]) -> bool:
    """MAGMA's gene, chromosome, start and end. Its numeric ids could pass for chromosomes."""
    if len(words) < 4 or not (CHROMOSOME.fullmatch(words[1]) and all(map(is_position, words[2:4]))):
        return False
    return float(words[2]) <= float(words[3])


def _has_chromosome_first(words: list[str]) -> bool:
    return len(words) > 3 and is_position(words[1]) and is_position(words[2])


def _has_no_name(words: list[str]) -> bool:
    return len(words) == 3 and _has_chromosome_first([*words, ""])


def read_ranges(path: Path, cells: Lines, words: Lines) -> list[Range] | None:
    """None if the file holds none. ``cells`` keep the spaces within names, and ``words`` do not."""
    for lines in (cells, words):
        if mostly(lines, _is_feature):
            return _features(path, lines)
    ranges = _under_a_header(path, cells) or _under_a_header(path, words)
    if ranges:
        return ranges
    words = [line for line in words if not line[1][0].startswith("#")]
    # MAGMA's lines fit both layouts, and a few that are damaged must not decide for the other.
    gene_first = sum(_has_gene_first(row) for _, row in words)
    if gene_first > sum(_has_chromosome_first(row) for _, row in words) / 2:
        body = body_of(
            path, words, _has_gene_first, "a gene, its chromosome, its start and its end"
        )
        # The symbol, if there is one, follows the strand.
        names = [row[5] if len(row) > 5 and row[4] in "+-" else row[0] for _, row in body]
        each = zip(body, names, strict=True)
        return [Range(n, row[1], float(row[2]), float(row[3]), name) for (n, row), name in each]
    cells = [line for line in cells if not line[1][0].startswith("#")]
    lines = cells if mostly(cells, _has_chromosome_first) else words
    if mostly(words, _has_no_name) and not mostly(lines, _has_chromosome_first):
        body = body_of(path, words, _has_no_name, "a chromosome, a start and an end")
        return [Range(n, on, float(a), float(b), f"{on}:{a}-{b}") for n, (on, a, b) in body]
    if not mostly(lines, _has_chromosome_first):
        return None
    body = body_of(path, lines, _has_chromosome_first, "a chromosome, a start, an end and a name")
    return [Range(n, row[0], float(row[1]), float(row[2]), row[3]) for n, row in body]


class Atlas:
    """Finds the variants in a range."""

    def __init__(self, places: dict[str, Place], ranges: Iterable[Range]):
        self._name_of = chromosome_namer(
            {place.chromosome for place in places.values()}, {own.chromosome for own in ranges}
        )
        self._names: dict[str, list[str]] = {}
        for name in sorted(places, key=lambda name: places[name].position):
            self._names.setdefault(self._name_of(places[name].chromosome), []).append(name)
        self._positions = {
            chromosome: np.array([places[name].position for name in names])
            for chromosome, names in self._names.items()
        }

    def has_chromosome(self, found: Range) -> bool:
        return self._name_of(found.chromosome) in self._names

    def within(self, found: Range, margin: int) -> list[str]:
        """A position below 0 is unknown, and lies in no range."""
        chromosome = self._name_of(found.chromosome)
        if chromosome not in self._names:
            return []
        ends = [max(found.start - margin, 0), found.end + margin + 1]
        low, high = np.searchsorted(self._positions[chromosome], ends)
        return self._names[chromosome][low:high]
