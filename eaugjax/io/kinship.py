"""A kinship from a labelled square table, PLINK's .rel or GCTA's .grm.bin."""

import re
from pathlib import Path

import numpy as np

from eaugjax._base.errors import InputError, listing
from eaugjax.io.cells import Cells
from eaugjax.io.formats import read_lines, read_sheet
from eaugjax.io.limits import check_size
from eaugjax.io.samples import Samples, id_columns, rows_for, samples_of
from eaugjax.io.tables import as_text, tidy

_PAIRED = re.compile(r"(.*\.(?:rel|grm))(\.bin|\.gz|\.id)?", re.IGNORECASE)


def kinship_files(path: Path) -> list[Path]:
    """The matrix, and the file of ids if it has one. ``path`` may be either, or GCTA's stem."""
    if not path.exists() and Path(f"{path}.grm.bin").exists():
        path = Path(f"{path}.grm.bin")
    match = _PAIRED.fullmatch(str(path))
    if match is None:
        return [path]
    stem, ending = match.groups()
    if ending == ".id" or not path.exists():
        matrices = [Path(stem), Path(f"{stem}.bin")]
        path = next((matrix for matrix in matrices if matrix.exists()), path)
    return [path, Path(f"{stem}.id")]


def _read_ids(path: Path, encoding: str | None) -> Samples:
    if not path.exists():
        raise InputError(f"The kinship's samples are listed in {path}, which is missing.")
    rows = [re.findall(r'[^\s,;|"]+', tidy(line)) for _, line in read_lines(path, encoding)]
    rows = [row for row in rows if row[0].upper().removeprefix("#") not in ("FID", "IID")]
    if len(set(map(len, rows))) != 1:
        raise InputError(f"{path} must have one sample a line: its id, after its family's if any.")
    if len(rows[0]) == 1:
        return Samples(path, [row[0] for row in rows])
    return Samples(path, [row[1] for row in rows], [row[0] for row in rows])


def _square(values: np.ndarray, count: int, path: Path, ids: Path) -> np.ndarray:
    """From all the values row by row, or those of the lower triangle."""
    if values.size == count * count:
        matrix = values.reshape(count, count).astype(float)
        if np.triu(matrix, 1).any():
            return matrix
    elif values.size == count * (count + 1) // 2:
        matrix = np.zeros((count, count))
        matrix[np.tril_indices(count)] = values
    else:
        raise InputError(
            f"The kinship {path} has the wrong size: {values.size:,} values, which make neither a "
            f"square nor a triangle for the {count:,} samples in {ids}. Export both again."
        )
    return matrix + np.tril(matrix, -1).T


def _binary_values(path: Path, count: int) -> np.ndarray:
    """GCTA writes float32, and PLINK either precision."""
    doubles = (8 * count * count, 8 * count * (count + 1) // 2)
    return np.fromfile(path, "<f8" if path.stat().st_size in doubles else "<f4")


def _text_values(path: Path, encoding: str | None) -> np.ndarray:
    lines = read_lines(path, encoding)
    # Commas part the values unless something else does, and are then decimal marks.
    decimal_commas = bool(lines) and re.search(r"\d\"?[\s;|]+\"?-?\d", lines[-1][1]) is not None
    rows = []
    for number, line in lines:
        words = re.findall(r'[^\s,;|"]+', line.replace(",", ".") if decimal_commas else line)
        try:
            rows.append(np.array(words, float))
        except ValueError as error:
            if rows or re.match(r"-?\d", words[0]):  # or else it is a title
                raise InputError(f"Line {number} of {path} must hold numbers ({error}).") from None
    return np.concatenate([np.zeros(0), *rows])


def _read_labelled(
    path: Path, encoding: str | None, decimal: str | None
) -> tuple[np.ndarray, Samples]:
    sheet = read_sheet(path, encoding)
    names = list(sheet.columns)
    labels = id_columns(sheet, None)
    if labels or sheet.row_names is not None:
        samples = samples_of(sheet, None)
    elif len(names) == len(sheet.lines):
        samples = Samples(path, names)
    else:
        labels = {names[0]}
        samples = Samples(path, list(map(tidy, as_text(sheet.columns[names[0]]))))
    names = [name for name in names if name not in labels]
    if len(names) != len(samples.ids):
        raise InputError(
            f"The kinship {path} has the wrong size: {len(samples.ids):,} rows and {len(names):,} "
            "columns. It must be square, with the samples' ids above it and to its left."
        )
    columns = [sheet.find(id_) or sheet.find(f"X{id_}") for id_ in samples.ids]  # R adds the X
    lost = [id_ for id_, column in zip(samples.ids, columns, strict=True) if column is None]
    if lost:
        raise InputError(
            f"The kinship {path} has rows but no columns for {listing(lost)}. Label both alike."
        )
    cells = Cells(sheet, decimal)
    return np.column_stack([cells.read(str(name), number=True) for name in columns]), samples


def read_kinship(
    path: Path, wanted: Samples, encoding: str | None, decimal: str | None
) -> np.ndarray:
    """The kinship of the wanted samples, in their order."""
    path, *paired = kinship_files(path)
    if not paired:
        matrix, samples = _read_labelled(path, encoding, decimal)
    else:
        samples = _read_ids(paired[0], encoding)
        count = len(samples.ids)
        check_size(count, count, path)
        binary = path.suffix.lower() == ".bin"
        values = _binary_values(path, count) if binary else _text_values(path, encoding)
        matrix = _square(values, count, path, paired[0])
    rows = rows_for(wanted, samples)
    if (rows < 0).any():
        lost = [id_ for id_, row in zip(wanted.ids, rows, strict=True) if row < 0]
        raise InputError(
            f"The kinship {path} has the wrong size or other samples: it lacks {len(lost):,} of "
            f"those in the data, {listing(lost)}. Add them, or leave them out of the data."
        )
    matrix = matrix[np.ix_(rows, rows)]
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"The kinship {path} has no value for {wanted.ids[i]} with {wanted.ids[j]}. Fill it in."
        )
    return matrix
