"""The labels that pandas objects carry. Values are paired by position, so labels must agree."""

import dataclasses
from collections.abc import Sequence

import pandas as pd

from eaugjax._base.errors import InputError, listing

Labels = Sequence[str] | range | None  # a range is pandas' own numbering, and None is no labels


def _texts(index: pd.Index) -> Labels:
    """An id is the same whether it was read as text or as a number."""
    if index.equals(pd.RangeIndex(len(index))):
        return range(len(index))
    return tuple(str(label).strip().removesuffix(".0") for label in index)


def row_labels(value: object) -> Labels:
    return _texts(value.index) if isinstance(value, pd.DataFrame | pd.Series) else None


def last_labels(value: object) -> Labels:
    """Those of a vector, or of the columns of a table whose rows are vectors."""
    return _texts(value.columns) if isinstance(value, pd.DataFrame) else row_labels(value)


def require_same_labels(given: Labels, wanted: Labels, name: str, axis: str = "rows") -> None:
    """``wanted`` are those of X. Plain numbering matches all but another order of itself."""
    if given is None or wanted is None or len(given) != len(wanted):
        return
    own, of_X = (list(map(str, labels)) for labels in (given, wanted))
    if own == of_X:
        return
    first = next(k for k, pair in enumerate(zip(own, of_X, strict=True)) if pair[0] != pair[1])
    where = f"place {first} has {own[first]!r} and {of_X[first]!r}"
    if set(own) == set(of_X):
        raise InputError(
            f"{name} and X list their {axis} in different orders: {where}. "
            f"Use {name}.loc[X.{'index' if axis == 'rows' else axis}]."
        )
    if not (isinstance(given, range) or isinstance(wanted, range)):
        raise InputError(
            f"{name} and X label their {axis} differently: {where}. Label them alike, or to pair "
            f"them by position, pass {name}.to_numpy()."
        )


@dataclasses.dataclass(frozen=True)
class Axes:
    """The labels of X, if it was a pandas table."""

    rows: Labels = None
    columns: Labels = None

    @classmethod
    def of(cls, X: object) -> "Axes":
        return cls(row_labels(X), last_labels(X))

    def check_rows(self, value: object, name: str) -> None:
        """Of one response, or of a table with one in each row."""
        require_same_labels(last_labels(value), self.rows, name)

    def check_columns(self, value: object, name: str) -> None:
        require_same_labels(last_labels(value), self.columns, name, "columns")

    def check_square(self, value: object, name: str) -> None:
        """Of a matrix with a row and a column for each column of X."""
        self.check_columns(value, name)
        require_same_labels(row_labels(value), self.columns, name, "columns")


def refuse_categories(X: object) -> None:
    """Their levels are labels, even if they are numbers."""
    if not isinstance(X, pd.DataFrame):
        return
    if names := [name for name, kind in X.dtypes.items() if kind == "category"]:
        raise InputError(
            f"The column(s) {listing(map(repr, names))} of X are categories. Make dummies of them "
            "with pd.get_dummies, all in one group, or numbers with astype(float)."
        )
