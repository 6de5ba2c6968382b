"""A kinship, as GCTA, PLINK, GEMMA, SAIGE, KING or GAPIT writes it, or as a labelled table."""

import re
import statistics
from pathlib import Path
from typing import TypeAlias

import numpy as np
import scipy.sparse

from eaugjax._base.errors import InputError, listing, warn
from eaugjax.inference.statistics.kinship import MOST_NEGATIVE
from eaugjax.io.cells import Cells
from eaugjax.io.formats import read_lines, read_sheet
from eaugjax.io.limits import check_size
from eaugjax.io.samples import Samples, id_columns, rows_for, samples_of
from eaugjax.io.tables import as_text, tidy

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array
Words = list[tuple[int, list[str]]]  # of each line, after its number

_PAIRED = re.compile(r"(.*\.(?:rel|grm|king))(\.bin|\.sp|\.id)?(\.gz|\.zst)?", re.IGNORECASE)
_KING_SELF = 0.5  # the kinship coefficient of a sample with itself
_KING_UNRELATED = 2**-4.5  # below this, KING takes a pair for more distant than the third degree
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|-?nan|na", re.IGNORECASE)
_LEAST_IDS = 4  # no test has fewer samples
_TOP_LINES = 5  # among which a header is looked for


def kinship_files(path: Path) -> list[Path]:
    """The matrix, and the file of ids if it has one. ``path`` may be either, or GCTA's stem."""
    if not path.exists() and Path(f"{path}.grm.bin").exists():
        path = Path(f"{path}.grm.bin")
    if path.suffix.lower() == ".mtx":
        return [path, Path(f"{path}.sampleIDs.txt")]
    match = _PAIRED.fullmatch(str(path))
    if match is None:
        return [path]
    stem, ending, _ = match.groups()
    if ending == ".id" or not path.exists():
        matrices = [Path(stem + ending) for ending in ("", ".bin", ".gz", ".zst", ".sp")]
        path = next((matrix for matrix in matrices if matrix.exists()), path)
    return [path, Path(f"{stem}.id")]


def _read_ids(path: Path, encoding: str | None) -> Samples:
    if not path.exists():
        raise InputError(f"The kinship's samples are listed in {path}, which is missing.")
    rows = [re.findall(r'[^\s,;|"]+', tidy(line)) for _, line in read_lines(path, encoding)]
    headers = [row[0].upper().removeprefix("#") for row in rows if row]
    rows = [row for row in rows if row and row[0].upper().removeprefix("#") not in ("FID", "IID")]
    if len(set(map(len, rows))) != 1:
        raise InputError(f"{path} must have one sample a line: its id, after its family's if any.")
    if len(rows[0]) == 1 or "IID" in headers:
        return Samples(path, [row[0] for row in rows])
    return Samples(path, [row[1] for row in rows], [row[0] for row in rows])


def _is_kings(path: Path) -> bool:
    return not {".king", ".kin0", ".kin"}.isdisjoint(map(str.lower, path.suffixes))


def _wrong_size(size: int, count: int, path: Path, ids: Path) -> InputError:
    return InputError(
        f"The kinship {path} has the wrong size: {size:,} values, which make neither a square nor "
        f"a triangle for the {count:,} samples in {ids}. Export both again."
    )


def _square(values: np.ndarray, count: int, path: Path, ids: Path) -> np.ndarray:
    """From all the values row by row, or those of the lower triangle."""
    if values.size == count * count:
        matrix = values.reshape(count, count).astype(float)
        if np.triu(matrix, 1).any():
            return matrix
    elif values.size == count * (count + 1) // 2:
        matrix = np.zeros((count, count))
        matrix[np.tril_indices(count)] = values
    elif values.size == count * (count - 1) // 2 and _is_kings(path):
        matrix = _KING_SELF * np.eye(count)
        matrix[np.tril_indices(count, -1)] = values
    else:
        raise _wrong_size(values.size, count, path, ids)
    return matrix + np.tril(matrix, -1).T


def _binary_part(path: Path, ids: Samples, rows: np.ndarray) -> np.ndarray:
    """Only these samples' values are read. GCTA writes float32, and PLINK either precision."""
    count = len(ids.ids)
    size = path.stat().st_size
    diagonal = not (_is_kings(path) and size in (2 * count * (count - 1), 4 * count * (count - 1)))
    square, triangle = count * count, count * (count + 1 if diagonal else count - 1) // 2
    kind = np.dtype("<f8" if size in (8 * square, 8 * triangle) else "<f4")
    if size not in (kind.itemsize * square, kind.itemsize * triangle):
        raise _wrong_size(size // kind.itemsize, count, path, ids.path)
    values = np.memmap(path, kind, "r")
    later, earlier = np.maximum.outer(rows, rows), np.minimum.outer(rows, rows)
    if not diagonal:
        found = values[np.where(later > earlier, later * (later - 1) // 2 + earlier, 0)]
        return np.where(later > earlier, found.astype(float), _KING_SELF)
    starts = later * count if len(values) == square else later * (later + 1) // 2
    return np.asarray(values[starts + earlier], float)


def _words(path: Path, encoding: str | None) -> Words:
    lines = [line for line in read_lines(path, encoding) if not line[1].startswith("%")]
    # Commas part the values unless something else does, and are then decimal marks.
    decimal_commas = bool(lines) and re.search(r"\d\"?[\s;|]+\"?-?\d", lines[-1][1]) is not None
    texts = ((number, line.replace(",", ".") if decimal_commas else line) for number, line in lines)
    found = [(number, re.findall(r'[^\s,;|"]+', text)) for number, text in texts]
    return [line for line in found if line[1]]


def _numbers(path: Path, lines: Words) -> list[np.ndarray]:
    rows: list[np.ndarray] = []
    for number, words in lines:
        try:
            rows.append(np.array(words, float))
        except ValueError as error:
            has_values = sum(bool(_NUMBER.fullmatch(word)) for word in words) > len(words) / 2
            if rows or has_values or re.match(r"-?\d", words[0]):  # or else it is a title
                raise InputError(f"Line {number} of {path} must hold numbers ({error}).") from None
    return rows


def _refuse_uneven(path: Path, lines: Words) -> None:
    width = statistics.mode(len(words) for _, words in lines)
    for number, words in lines:
        if len(words) != width:
            raise InputError(
                f"Line {number} of the kinship {path} has {len(words):,} cells, but the others "
                f"have {width:,}. Correct or remove it."
            )


def _from_entries(
    path: Path, first: np.ndarray, second: np.ndarray, values: np.ndarray, count: int
) -> scipy.sparse.csr_array:
    """From either triangle or both, with positions from 0. What is not listed is 0."""
    pairs = np.array([np.maximum(first, second), np.minimum(first, second)])
    if not ((pairs % 1 == 0) & (pairs >= 0) & (pairs < count)).all():
        raise InputError(f"The kinship {path} has a position beyond its {count:,} samples' ids.")
    pairs, kept = np.unique(pairs.astype(int), axis=1, return_index=True)
    lower = scipy.sparse.csr_array((values[kept], tuple(pairs)), shape=(count, count))
    return lower + scipy.sparse.tril(lower, -1).T


def _paired_text(path: Path, ids: Samples, encoding: str | None) -> Matrix:
    """A square or a triangle, or else a line for each entry as GCTA and SAIGE have it."""
    count = len(ids.ids)
    lines = _words(path, encoding)
    rows = _numbers(path, lines)
    name = path.name.lower()
    widths = set(map(len, rows))
    is_whole = sum(map(len, rows)) in (count * (count + 1) // 2, count * count)
    if rows and not is_whole and len(widths) <= len(rows) / 2:  # a triangle's lines all differ
        _refuse_uneven(path, lines[-len(rows) :])
    if name.endswith(".mtx") and widths == {3}:  # whose first line gives its size
        first, second, values = np.reshape(rows[1:], (-1, 3)).T
        if len(values) != rows[0][2] or rows[0][0] != count:
            raise InputError(f"The kinship {path} is cut short, or {ids.path} is not its own.")
        return _from_entries(path, first - 1, second - 1, values, count)
    if ".grm.sp" in name and widths == {3}:
        first, second, values = np.transpose(rows)
        return _from_entries(path, first, second, values, count)
    if ".grm" in name and widths == {4} and len(rows) == count * (count + 1) // 2:
        first, second, _, values = np.transpose(rows)
        return _from_entries(path, first - 1, second - 1, values, count)
    check_size(count, count, path)
    return _square(np.concatenate([np.zeros(0), *rows]), count, path, ids.path)


def _read_pairs(path: Path, lines: Words, known: Samples) -> Matrix | None:
    """KING's and PLINK's tables of related pairs. Those that are not listed are unrelated."""
    for place, (_, words) in enumerate(lines[:_TOP_LINES]):
        header = [word.upper().removeprefix("#").replace("IID", "ID") for word in words]
        if not {"ID1", "ID2", "KINSHIP"} <= set(header):
            continue
        row_of = {id_.casefold(): row for row, id_ in enumerate(known.ids)}
        entries = [[row, row, _KING_SELF] for row in range(len(known.ids))]
        for number, cells in lines[place + 1 :]:
            if len(cells) != len(header) or not _NUMBER.fullmatch(cells[header.index("KINSHIP")]):
                raise InputError(
                    f"Line {number} of {path} must have {len(header)} fields, with a kinship."
                )
            first, second, value = (cells[header.index(k)] for k in ("ID1", "ID2", "KINSHIP"))
            if first.casefold() in row_of and second.casefold() in row_of:
                kinship = float("nan" if value.upper() == "NA" else value)
                entries.append([row_of[first.casefold()], row_of[second.casefold()], kinship])
        if len(entries) == len(known.ids) or len(row_of) < len(known.ids):
            raise InputError(f"The pairs in {path} cannot be matched to the ids in {known.path}.")
        rows, columns, values = np.transpose(entries)
        return _from_entries(path, rows, columns, values, len(known.ids))
    return None


def _within_families(
    path: Path, lines: Words, known: Samples, encoding: str | None
) -> Matrix | int:
    """KING's own .kin0 file leaves these pairs to its .kin file. PLINK's has them all."""
    is_from_king = any("ID1" in words and "N_SNP" in words for _, words in lines[:_TOP_LINES])
    families = [family for family in known.families or () if family != "0"]
    if path.suffix.lower() != ".kin0" or not is_from_king or len(set(families)) == len(families):
        return 0
    other = path.with_suffix(".kin")
    found = _read_pairs(other, _words(other, encoding), known) if other.exists() else None
    if found is None:
        raise InputError(f"{path} lacks the pairs within families. Put KING's {other} beside it.")
    return found - _KING_SELF * scipy.sparse.eye_array(len(known.ids), format="csr")


def _without_noise(matrix: np.ndarray) -> np.ndarray:
    """KING's estimates for unrelated pairs scatter about 0, and together may make no covariance."""
    if np.linalg.eigvalsh(matrix)[0] >= -MOST_NEGATIVE * _KING_SELF:
        return matrix
    values, vectors = np.linalg.eigh(np.where(matrix < _KING_UNRELATED, 0, matrix))
    return vectors * np.maximum(values, 0) @ vectors.T


def _holds_values(words: list[str], known: Samples) -> bool:
    """Whether a line is no header. Ids may look like decimal numbers too."""
    decimals = [word for word in words if "." in word and _NUMBER.fullmatch(word)]
    return len(decimals) > len(words) / 2 and len(set(decimals) & set(known.ids)) < _LEAST_IDS


def _check_without_header(path: Path, lines: Words) -> None:
    """The lines must hold a square of numbers, with or without an id before each row."""
    width = statistics.mode(len(words) for _, words in lines)
    has_ids = len(lines) == width - 1 or not _NUMBER.fullmatch(lines[-1][1][0])
    for number, words in lines:
        for word in words[int(has_ids) :]:
            if not _NUMBER.fullmatch(word):
                raise InputError(
                    f"The kinship {path} has {word!r} on line {number}. Give a number."
                )
    _refuse_uneven(path, lines)
    if len(lines) != width - has_ids:
        raise InputError(
            f"The kinship {path} has the wrong size: {len(lines):,} rows and "
            f"{width - has_ids:,} columns. It must be square."
        )


def _read_alone(
    path: Path, known: Samples, encoding: str | None, decimal: str | None
) -> tuple[Matrix, Samples]:
    """A file that has no file of ids beside it. ``known`` are all the samples of the data."""
    lines = _words(path, encoding)
    pairs = _read_pairs(path, lines, known)
    if pairs is not None:
        return pairs + _within_families(path, lines, known, encoding), known
    width = len(lines[-1][1]) if lines else 0
    full = [line for line in lines if len(line[1]) >= width - 1]
    if lines and _holds_values(full[0][1], known):
        _check_without_header(path, full)
    numeric = all(_NUMBER.fullmatch(word) for _, words in full for word in words[1:])
    if not (width > 1 and numeric and all(len(words) == width for _, words in full)):
        return _read_labelled(path, encoding, decimal)
    if len(full) == width - 1:  # GAPIT's: each row has its id, and there is no header
        matrix = np.array(_numbers(path, [(number, words[1:]) for number, words in full]))
        return matrix, Samples(path, [words[0] for _, words in full])
    if len(full) != width or not all(_NUMBER.fullmatch(words[0]) for _, words in full):
        return _read_labelled(path, encoding, decimal)
    if width != len(known.ids):
        raise InputError(
            f"The kinship {path} has no ids, and {width:,} rows for the {len(known.ids):,} samples "
            f"in {known.path}. Label its rows and columns."
        )
    warn(f"The kinship {path} has no ids, so it is taken to be in the order of {known.path}.")
    return np.array(_numbers(path, full)), known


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
    path: Path,
    wanted: Samples,
    encoding: str | None,
    decimal: str | None,
    known: Samples | None = None,
) -> np.ndarray:
    """The kinship of the wanted samples, in their order. A file with no ids has the ``known``."""
    path, *paired = kinship_files(path)
    whole = None
    if not paired:
        whole, samples = _read_alone(path, wanted if known is None else known, encoding, decimal)
    else:
        samples = _read_ids(paired[0], encoding)
        if path.suffix.lower() != ".bin":
            whole = _paired_text(path, samples, encoding)
    rows = rows_for(wanted, samples, may_repeat=True)
    if (rows < 0).any():
        lost = [id_ for id_, row in zip(wanted.ids, rows, strict=True) if row < 0]
        raise InputError(
            f"The kinship {path} has the wrong size or other samples: it lacks {len(lost):,} of "
            f"those in the data, {listing(lost)}. Add them, or leave them out of the data."
        )
    check_size(len(rows), len(rows), path)
    if whole is None:
        matrix = _binary_part(path, samples, rows)
    else:
        matrix = whole[rows][:, rows]
        matrix = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"The kinship {path} has no value for {wanted.ids[i]} with {wanted.ids[j]}. Fill it in."
        )
    return _without_noise(matrix) if _is_kings(path) else matrix
