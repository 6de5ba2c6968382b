"""Preparing a design: the intercept and covariates rotated out, and each group made orthonormal."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import stats

from eaugjax._arrays import as_array, dot
from eaugjax._errors import InputError
from eaugjax._memory import require_memory
from eaugjax.geometry.space import column_basis, svd
from eaugjax.solver.groups import Groups, column_names
from eaugjax.solver.model import BlockLasso

RANK_CUTOFF = 1e-7  # standardised columns that agree to this many digits are the same column
_PIECE = 5  # columns in each piece of a group that is too wide to be fitted whole


class Rotation(eqx.Module):
    """A reflection that moves the covariates into the first rows, which are then dropped.

    Independent normal errors stay so, and the degrees of freedom become the number of rows.
    """

    mirror: Array
    weighted: Array

    @classmethod
    def away_from(cls, basis: np.ndarray) -> "Rotation":
        count = basis.shape[1]
        left, _, right = svd(basis[:count])
        mirror = basis @ right.T @ left.T + np.eye(*basis.shape)
        return cls(mirror, np.linalg.solve(mirror[:count], mirror.T))  # type: ignore[arg-type]

    def __call__(self, x: Any) -> Any:
        count, product = len(self.weighted), np.matmul if isinstance(x, np.ndarray) else dot
        return x[count:] - product(self.mirror[count:], product(self.weighted, x))

    def undo(self, x: np.ndarray) -> np.ndarray:
        full = np.concatenate([np.zeros((len(self.weighted), *x.shape[1:])), x])
        return full - self.mirror @ (self.weighted @ full)


@dataclasses.dataclass(frozen=True)
class Block:
    """A group as it is fitted: ``X[:, columns] = U[:, span] @ load`` after the rotation."""

    group: int
    columns: np.ndarray
    span: slice
    mix: np.ndarray  # from the block's coefficients to the user's
    load: np.ndarray


def _centre(matrix: np.ndarray) -> np.ndarray:
    """Subtract the means, leaving exact zeros where a column is constant up to rounding."""
    centred = matrix - matrix.mean(0)
    centred[:, np.ptp(matrix, axis=0) <= 1e-14 * np.abs(matrix).max(0)] = 0
    return centred


def _check_rows(value: Any, X: Any, name: str) -> None:
    """Two pandas objects that hold the same rows in different orders are surely a mistake."""
    both = all(isinstance(table, pd.DataFrame | pd.Series) for table in (value, X))
    if both and not value.index.equals(X.index) and set(value.index) == set(X.index):
        raise InputError(
            f"{name} and X list their rows in different orders. Use {name}.loc[X.index]."
        )


def rows_like(value: Any, X: Any, name: str, n: int) -> np.ndarray:
    """A checked array with one row for each of X's."""
    _check_rows(value, X, name)
    array = as_array(value, name, (1, 2))
    if len(array) != n:
        raise InputError(f"{name} has {len(array)} rows, but X has {n}.")
    return array.reshape(n, -1)


def covariate_matrix(covariates: Any, X: Any, n: int) -> np.ndarray:
    """The covariates as numbers, with dummies for the text columns of a table."""
    _check_rows(covariates, X, "covariates")
    if hasattr(covariates, "to_dict") and not isinstance(covariates, pd.DataFrame | pd.Series):
        covariates = pd.DataFrame(covariates.to_dict(as_series=False))
    if isinstance(covariates, pd.DataFrame | pd.Series):
        table = pd.DataFrame(covariates)
        for row, column in np.argwhere(table.isna().to_numpy())[:1]:
            raise InputError(
                f"covariates has no value for {table.columns[column]!r} in "
                f"row {row}. Remove or impute it."
            )
        covariates = (
            pd.get_dummies(table, dtype=float) if table.shape[1] else np.zeros((len(table), 1))
        )
    return rows_like(covariates, None, "covariates", n)


def one_response(y: Any, X: Any) -> np.ndarray:
    """A checked response vector."""
    if len(np.shape(X)) != 2:
        as_array(X, "X", (2,))
    response = rows_like(y, X, "y", np.shape(X)[0])
    if response.shape[1] != 1:
        raise InputError(f"y has {response.shape[1]} columns. Give one, or call group_tests.")
    return response[:, 0]


class Design:
    """The working columns ``U``, which have ``U_j'U_j = n I`` in each block of rank above 0."""

    def __init__(self, X: Any, groups: Any, covariates: Any):
        self.names, matrix = column_names(X), as_array(X, "X", (2,))
        rows, self.p = matrix.shape
        if self.p == 0:
            raise InputError("X has no columns.")
        require_memory(8 * (7 * matrix.size + 4 * rows * min(rows, self.p)), "Testing this design")
        self.groups = Groups.parse(groups, self.p, self.names)
        extra = np.zeros((rows, 0)) if covariates is None else covariate_matrix(covariates, X, rows)
        if rows < 4:
            raise InputError(f"X has {rows} rows; at least 4 are needed.")
        nuisance = column_basis(np.column_stack([np.ones(rows), _centre(extra)]), RANK_CUTOFF)[0]
        self.rows, self.n = rows, rows - nuisance.shape[1]
        if self.n < 3:
            raise InputError(
                f"The covariates leave {self.n} of {rows} degrees of freedom. Use fewer."
            )
        self.rotate, self.leverage = Rotation.away_from(nuisance), np.sum(nuisance**2, axis=1)

        matrix = _centre(matrix)
        before = np.linalg.norm(matrix, axis=0)
        matrix = self.rotate(matrix)
        self.length = np.linalg.norm(matrix, axis=0)
        self.empty = self.length <= RANK_CUTOFF * before
        matrix[:, self.empty] = 0
        if self.empty.all():
            raise InputError("Every column of X is constant or a combination of the covariates.")
        self._whiten(matrix, split=False)
        if not self.classical and self.ranks.max() > self.n / 2:
            self._whiten(matrix, split=True)
        self._models: dict[tuple, BlockLasso] = {}

    def _whiten(self, matrix: np.ndarray, split: bool) -> None:
        self.blocks: list[Block] = []
        self.split: set[int] = set()
        bases, start, root = [], 0, self.n**0.5
        for group, members in enumerate(self.groups.members):
            members = members[~self.empty[members]]
            pieces = (
                [(members, *column_basis(matrix[:, members], RANK_CUTOFF))] if len(members) else []
            )
            if split and pieces and pieces[0][1].shape[1] > self.n / 2:
                self.split.add(group)
                parts = np.array_split(members, -(-len(members) // min(_PIECE, self.n // 2)))
                pieces = [(part, *column_basis(matrix[:, part], RANK_CUTOFF)) for part in parts]
            for columns, basis, mix in pieces:
                span = slice(start, start := start + basis.shape[1])
                self.blocks.append(
                    Block(group, columns, span, root * mix, basis.T @ matrix[:, columns] / root)
                )
                bases.append(root * basis)
        self.U = np.concatenate(bases, axis=1)
        self.ranks = np.array([basis.shape[1] for basis in bases])
        self.block_of = np.full(self.p, -1)
        for index, block in enumerate(self.blocks):
            self.block_of[block.columns] = index
        # The eigenvectors and eigenvalues of U U' / n, without its null space.
        if self.U.shape[1] > 2 * self.n:
            values, vectors = np.linalg.eigh(self.U @ self.U.T / self.n)
            keep = values > 1e-11 * values.max()
        else:
            vectors, values, _ = svd(self.U / root)
            keep, values = values > RANK_CUTOFF * values.max(), values**2
        self.vectors, self.values = vectors[:, keep], values[keep]

    @property
    def classical(self) -> bool:
        """Whether least squares leaves enough degrees of freedom to be the better test."""
        return self.n - len(self.values) >= max(3, self.n / 4)

    def _noise_levels(self, false_entries: float) -> np.ndarray:
        """Values of ``|U_j' noise| / (n sigma)`` that so many blocks exceed, on average."""
        return np.sqrt(
            stats.chi2.isf(min(false_entries / len(self.blocks), 0.25), self.ranks) / self.n
        )

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """Weights that give every block the same chance to enter: sqrt(rank) at the median rank."""
        levels, middle = self._noise_levels(1), np.argsort(self.ranks)[len(self.ranks) // 2]
        return levels / levels[middle] * self.ranks[middle] ** 0.5

    def lam_for(self, false_entries: float) -> float:
        """The lam, in units of sigma, at which pure noise pulls in about so many blocks."""
        return float(np.median(self._noise_levels(false_entries) / self.weights))

    def residual_sigma(self, y: np.ndarray) -> float:
        """The least-squares estimate of sigma."""
        beyond = y - self.vectors @ (self.vectors.T @ y)
        return float(np.linalg.norm(beyond) / (self.n - len(self.values)) ** 0.5)

    def describe(self, column: int) -> tuple[Any, Any]:
        """A column's name and its group's label."""
        name = int(column) if self.names is None else self.names[column]
        return name, self.groups.labels[self.groups.codes[column]]

    @property
    def codes(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.blocks)), self.ranks)

    def model(self, scaled: bool, dtype: str = "float32") -> BlockLasso:
        """The group Lasso on the working columns, at lam 1."""
        if (scaled, dtype) not in self._models:
            tol = 1e-4 if dtype == "float32" else 1e-7
            self._models[scaled, dtype] = BlockLasso(
                self.U, self.codes, 1.0, weights=self.weights, scaled=scaled, dtype=dtype, tol=tol
            )
        return self._models[scaled, dtype]

    def response(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        """The rotated response at unit root mean square, and the factor that restores its units."""
        centred = _centre(y[:, None])[:, 0]
        if not centred.any():
            raise InputError("The response y is constant, so there is nothing to test.")
        top = np.abs(centred).max()
        rotated = self.rotate(centred / top)
        if np.linalg.norm(rotated) <= 1e-10 * np.linalg.norm(centred / top):
            raise InputError("The covariates fit y exactly, so there is nothing left to test.")
        scale = np.sqrt(np.mean(rotated**2))
        return rotated / scale, float(scale * top)

    def column(self, columns: np.ndarray) -> np.ndarray:
        """The user's columns after the rotation."""
        found = np.zeros((self.n, len(columns)))
        for index in set(self.block_of[columns]) - {-1}:
            block, here = self.blocks[index], self.block_of[columns] == index
            found[:, here] = (
                self.U[:, block.span] @ block.load[:, np.searchsorted(block.columns, columns[here])]
            )
        return found
