"""Formats 2 and 3 kept a file for each response, with the checkpoint's name as its stem."""

import glob
import re
from collections.abc import Hashable, Mapping
from pathlib import Path


def _numbered(stem: Path) -> dict[Path, list[int]]:
    """A program's files end in ``.K``, and the command's in ``.FIRST-LAST.K``."""
    found = {}
    for path in stem.parent.glob(f"{glob.escape(stem.name)}.*"):
        ending = path.name.removeprefix(stem.name)
        if re.fullmatch(r"(\.\d+-\d+)?\.\d+", ending):
            found[path] = list(map(int, re.findall(r"\d+", ending)))
    return found


def any_file(stem: Path) -> Path | None:
    return next(iter(_numbered(stem)), None)


def files_of(stem: Path, kinds: Mapping[Hashable, Hashable]) -> dict[Hashable, Path]:
    """By response. ``kinds`` has them all in order, each with what its batch had in common."""
    names = list(kinds)
    batches: dict[tuple[int, ...], list[Hashable]] = {(): names}
    found = {}
    for path, (*ends, place) in _numbered(stem).items():
        if tuple(ends) not in batches:
            between = names[ends[0] : ends[1] + 1]
            batches[tuple(ends)] = [own for own in between if kinds[own] == kinds[between[0]]]
        if place < len(batch := batches[tuple(ends)]):
            found[batch[place]] = path
    return found
