"""The user's data, checked, with the intercept and the covariates taken out."""

import dataclasses
import functools
from collections.abc import Hashable

import equinox as eqx
import numpy as np
import pandas as pd
import scipy.sparse

from eaugjax._base.checks import TableLike, as_array
from eaugjax._base.errors import InputError
from eaugjax._base.integers import ceil_div
from eaugjax._base.labels import require_same_labels, row_labels
from eaugjax._base.linalg import column_basis, svd
from eaugjax._base.precision import AnyArray, array_module, dot
from eaugjax.inference.data import streamed
from eaugjax.inference.data.streamed import Columns, Projection, StreamedColumns
from eaugjax.inference.data.table import CompactTable, runs
from eaugjax.solver.groups import Groups, GroupsLike, column_names

RANK_CUTOFF = 1e-7  # standardised columns that agree to this many digits are the same column
PIECE_WIDTH = 32  # wider groups are handled in pieces, whose Gram matrices stay cheap
_CONSTANT = 1e-14  # a column's range, as a share of its size, that rounding alone can give
_EXACT_FIT = 1e-10  # the share of the response that an exact fit leaves through rounding
_LEAST_ROWS = 4
_LEAST_DEGREES = 3


class Rotation(eqx.Module):
    """A reflection that moves the covariates into the first rows, which are then dropped.

    Independent normal errors stay so, and the degrees of freedom become the number of rows.
    """

    mirror: AnyArray
    weighted: AnyArray

    @classmethod
    def away_from(cls, basis: np.ndarray) -> "Rotation":
        count = basis.shape[1]
        left, _, right = svd(basis[:count])
        mirror = basis @ right.T @ left.T + np.eye(*basis.shape)
        return cls(mirror, np.linalg.solve(mirror[:count], mirror.T))

    def __call__(self, x: AnyArray) -> AnyArray:
        count = len(self.weighted)
        product = np.matmul if isinstance(x, np.ndarray) else dot
        return x[count:] - product(self.mirror[count:], product(self.weighted, x))

    def undo(self, x: np.ndarray) -> np.ndarray:
        xp = array_module(x)
        full = xp.concatenate([xp.zeros((len(self.weighted), *x.shape[1:])), x])
        return full - self.mirror @ (self.weighted @ full)


def _centre(matrix: np.ndarray) -> np.ndarray:
    """Subtract the means, leaving exact zeros where a column is constant up to rounding."""
    centred = matrix - matrix.mean(0)
    low, high = matrix.min(0), matrix.max(0)
    centred[:, high - low <= _CONSTANT * np.maximum(high, -low)] = 0
    return centred


def _lengths(columns: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Of what the covariates have ``left`` of each column; 0 if that is only rounding."""
    length = np.sqrt(np.einsum("ij,ij->i", left, left))
    length[length <= RANK_CUTOFF * np.sqrt(np.einsum("ij,ij->i", columns, columns))] = 0
    return length


def _divisors(length: np.ndarray) -> np.ndarray:
    if not length.any():
        raise InputError("Every column of X is constant or a combination of the covariates.")
    return np.where(length > 0, length, np.inf)


def _streamed(table: CompactTable, covariates: np.ndarray, length: np.ndarray) -> StreamedColumns:
    return StreamedColumns(table, (Projection(covariates),), np.append(1 / _divisors(length), 0))


def check_row_order(value: TableLike, X: TableLike, name: str) -> None:
    require_same_labels(row_labels(value), row_labels(X), name)


def rows_like(value: TableLike, X: TableLike, name: str, n: int) -> np.ndarray:
    """A checked array with one row for each of X's."""
    check_row_order(value, X, name)
    array = as_array(value, name, (1, 2))
    if len(array) != n:
        raise InputError(f"{name} has {len(array)} rows, but X has {n}.")
    return array.reshape(n, -1)


def covariate_matrix(covariates: TableLike | None, X: TableLike, n: int) -> np.ndarray:
    return covariate_table(covariates, X, n).to_numpy(copy=True)


def covariate_table(covariates: TableLike | None, X: TableLike, n: int) -> pd.DataFrame:
    """The covariates as numbers, with dummies for the text columns of a table."""
    if covariates is None:
        return pd.DataFrame(np.zeros((n, 0)))
    check_row_order(covariates, X, "covariates")
    if hasattr(covariates, "to_dict") and not isinstance(covariates, pd.DataFrame | pd.Series):
        covariates = pd.DataFrame(covariates.to_dict(as_series=False))
    if isinstance(covariates, pd.DataFrame | pd.Series):
        table = pd.DataFrame(covariates)
        gaps = np.argwhere(table.isna().to_numpy())
        if len(gaps):
            row, column = gaps[0]
            raise InputError(
                f"covariates has no value for {table.columns[column]!r} in "
                f"row {row}. Remove or impute it."
            )
        if table.shape[1] == 0:
            table = pd.DataFrame(np.zeros((len(table), 1)))
        covariates = pd.get_dummies(table, dtype=float)
    return pd.DataFrame(
        rows_like(covariates, None, "covariates", n), columns=column_names(covariates)
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Predictors:
    """The columns of X, orthogonal to the covariates and of unit length.

    Attributes:
        columns: (p + 1, rows). The last is zero, so that position p pads tables of columns.
        length: what each column was divided by; 0 if nothing of it is left.
        covariates: (rows, count), an orthonormal basis of the intercept and the covariates.
        gaps: (p, rows), marks on the cells that hold a guess, if any do.
    """

    columns: Columns
    length: np.ndarray
    covariates: np.ndarray
    groups: Groups
    names: list | None
    gaps: scipy.sparse.csr_array | None = None

    @classmethod
    def read(
        cls, X: TableLike, groups: GroupsLike | Groups, covariates: TableLike | None
    ) -> "Predictors":
        table = CompactTable.of(X)
        rows, p = table.shape
        if p == 0:
            raise InputError("X has no columns.")
        partition = Groups.parse(groups, p, column_names(X))
        extra = covariate_matrix(covariates, X, rows)
        if rows < _LEAST_ROWS:
            raise InputError(f"X has {rows} rows; at least {_LEAST_ROWS} are needed.")
        basis = column_basis(np.column_stack([np.ones(rows), _centre(extra)]), RANK_CUTOFF)[0]
        degrees = rows - basis.shape[1]
        if degrees < _LEAST_DEGREES:
            raise InputError(
                f"The covariates leave {degrees} of {rows} degrees of freedom. Use fewer."
            )
        if rows * p <= streamed.MOST_HELD:
            centred = _centre(np.asarray(table)).T
            held = cls.standardise(centred, basis, partition, column_names(X))
            return dataclasses.replace(held, gaps=table.gaps)
        adjust = Projection(basis)
        blocks = (_centre(table.block(some).T).T for some in runs(p, rows))
        length = np.concatenate([_lengths(block, adjust.apply(block)) for block in blocks])
        columns = _streamed(table, basis, length)
        return cls(columns, length, basis, partition, column_names(X), table.gaps)

    @classmethod
    def standardise(
        cls, columns: np.ndarray, covariates: np.ndarray, groups: Groups, names: list | None
    ) -> "Predictors":
        """From columns (p, rows) in the user's units, and a basis of the covariates."""
        padded = np.zeros((len(columns) + 1, columns.shape[1]))
        left = padded[:-1]
        np.matmul(columns @ covariates, -covariates.T, out=left)
        left += columns
        length = _lengths(columns, left)
        left /= _divisors(length)[:, None]
        return cls(padded, length, covariates, groups, names)

    def shrink(self, table: CompactTable) -> None:
        """Free the columns. They are then made from the ``table`` that they came from if needed."""
        columns = _streamed(table, self.covariates, self.length)
        object.__setattr__(self, "columns", columns)

    @property
    def p(self) -> int:
        return len(self.length)

    @property
    def rows(self) -> int:
        return len(self.covariates)

    @property
    def degrees(self) -> int:
        """The degrees of freedom that the covariates leave."""
        return self.rows - self.covariates.shape[1]

    @functools.cached_property
    def rotation(self) -> Rotation:
        return Rotation.away_from(self.covariates)

    def split(self, columns: np.ndarray) -> list[np.ndarray]:
        """These columns by group, in pieces of at most ``PIECE_WIDTH``, without the empty ones."""
        columns = columns[self.length[columns] > 0]
        columns = columns[np.argsort(self.groups.codes[columns], kind="stable")]
        pieces = []
        for part in np.split(columns, np.flatnonzero(np.diff(self.groups.codes[columns])) + 1):
            if len(part) > PIECE_WIDTH:
                pieces += np.array_split(part, ceil_div(len(part), PIECE_WIDTH))
            elif len(part):
                pieces.append(part)
        return pieces

    def adjust(self, y: np.ndarray) -> np.ndarray:
        """What the covariates leave of a vector."""
        return y - self.covariates @ (y @ self.covariates)

    def response(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        """The adjusted response at a mean square of 1 a degree, and the factor to its units."""
        centred = _centre(y[:, None])[:, 0]
        if not centred.any():
            raise InputError("The response y is constant, so there is nothing to test.")
        top = np.abs(centred).max()
        adjusted = self.adjust(centred / top)
        if np.linalg.norm(adjusted) <= _EXACT_FIT * np.linalg.norm(centred / top):
            raise InputError("The covariates fit y exactly, so there is nothing left to test.")
        scale = np.linalg.norm(adjusted) / self.degrees**0.5
        return adjusted / scale, float(scale * top)

    def describe(self, column: int) -> tuple[Hashable, Hashable]:
        """A column's name and its group's label."""
        name = int(column) if self.names is None else self.names[column]
        return name, self.groups.labels[self.groups.codes[column]]
