"""The user's groups: labels, members and weights."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd

from eaugjax._base.checks import TableLike, as_array, positive
from eaugjax._base.errors import InputError, listing
from eaugjax._base.labels import last_labels, require_same_labels
from eaugjax._base.precision import AnyArray, array_module, traced

# One label for each column, or a mapping from label to columns.
GroupsLike: TypeAlias = Iterable[Hashable] | Mapping[Any, Iterable[Hashable] | Hashable]

_INFINITE_WEIGHT = 1e15  # no group enters at it, and its products stay finite in float32


def column_names(X: TableLike) -> list | None:
    """The column names of a pandas or polars table."""
    return list(X.columns) if hasattr(X, "columns") else None


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label


def column_sets(sets: Mapping, p: int, names: Sequence | None, what: str) -> dict[Any, np.ndarray]:
    """Turn a mapping from label to columns, given by name or position, into positions."""
    position: dict[Any, int] = {}
    for index, name in enumerate(names or ()):
        position[name] = -1 if name in position else index

    def find(label: Any, column: Any) -> int:
        if position.get(column) == -1:
            raise InputError(f"X has several columns named {column!r}. Rename them.")
        if column in position:
            return position[column]
        if isinstance(column, int) and not isinstance(column, bool) and 0 <= column < p:
            return column
        raise InputError(
            f"{what}[{label!r}] lists the column {column!r}, which X does not have. "
            f"Give names from X's columns or positions from 0 to {p - 1}."
        )

    found = {}
    for label, columns in sets.items():
        columns = columns.tolist() if hasattr(columns, "tolist") else columns
        if isinstance(columns, str) or not isinstance(columns, Iterable):
            columns = [columns]
        members = [find(label, _plain(column)) for column in columns]
        if not members:
            raise InputError(f"{what}[{label!r}] is empty. Give it a column or remove it.")
        found[_plain(label)] = np.unique(members)
    return found


def members_of(codes: np.ndarray) -> list[np.ndarray]:
    """The columns of each group, from the group of each column."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


@dataclasses.dataclass(frozen=True)
class Groups:
    """A partition of the columns. Hashable, so that it can be a static part of a model."""

    labels: tuple[Hashable, ...]
    packed_codes: bytes = dataclasses.field(repr=False)

    @property
    def codes(self) -> np.ndarray:
        """For each column, the position of its group in ``labels``."""
        return np.frombuffer(self.packed_codes, dtype=np.int32)

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.labels))

    @functools.cached_property
    def members(self) -> list[np.ndarray]:
        return members_of(self.codes)

    def columns_of(self, groups: Iterable[int]) -> np.ndarray:
        """The columns of the groups at these positions, in order."""
        return np.sort(np.concatenate([self.members[group] for group in groups]))

    @classmethod
    def parse(
        cls, groups: "GroupsLike | Groups", p: int, names: Sequence | None = None
    ) -> "Groups":
        """Read one label per column, or a mapping from label to columns."""
        if isinstance(groups, Groups):
            return groups
        if isinstance(groups, Mapping):
            return cls._from_mapping(column_sets(groups, p, names, "groups"), p, names)
        if traced(groups):
            raise InputError("groups fixes array shapes, so it cannot be traced. Pass a constant.")
        if isinstance(groups, pd.Series) and names and groups.index.is_unique:
            groups = groups.loc[names] if set(groups.index) == set(names) else groups
        if isinstance(groups, pd.Series) and names:
            of_X = last_labels(pd.DataFrame(columns=names))
            require_same_labels(last_labels(groups), of_X, "groups", "columns")
        if isinstance(groups, str) or not isinstance(groups, Iterable):
            raise InputError("groups must be one label per column, or a mapping label: columns.")
        labels = [_plain(label) for label in getattr(groups, "tolist", lambda: groups)()]
        if len(labels) != p:
            raise InputError(
                f"groups has {len(labels)} labels, but X has {p} columns. Give one label for each "
                "column, or a mapping from label to columns, such as dict(enumerate(index_sets))."
            )
        seen: dict[Hashable, int] = {}
        codes = []
        for column, label in enumerate(labels):
            if not isinstance(label, Hashable):
                raise InputError(
                    f"groups[{column}] is a {type(label).__name__}. Give one label per column, "
                    "or a mapping from label to columns."
                )
            if label not in seen and pd.isna(label) is True:
                raise InputError(f"groups[{column}] is missing. Give every column a label.")
            codes.append(seen.setdefault(label, len(seen)))
        return cls(tuple(seen), np.array(codes, dtype=np.int32).tobytes())

    @classmethod
    def _from_mapping(cls, sets: dict, p: int, names: Sequence | None) -> "Groups":
        labels = tuple(sets)
        shown = names or range(p)
        codes = np.full(p, -1, dtype=np.int32)
        for code, members in enumerate(sets.values()):
            for column in members[codes[members] >= 0][:1].tolist():
                raise InputError(
                    f"Column {shown[column]!r} is in two groups, {labels[codes[column]]!r} and "
                    f"{labels[code]!r}. Groups must not overlap; test overlapping sets of columns "
                    "with group_test(..., sets=...)."
                )
            codes[members] = code
        if (codes < 0).any():
            lost = listing(repr(shown[column]) for column in np.flatnonzero(codes < 0).tolist())
            raise InputError(
                f"groups leaves out the column(s) {lost}. Add them, or drop them from X."
            )
        return cls(labels, codes.tobytes())

    def weights(self, weights: TableLike) -> AnyArray:
        """One positive weight a group, in the order of ``labels``."""
        count = len(self.labels)
        if weights is None:
            return np.sqrt(self.sizes)
        if isinstance(weights, pd.Series):
            is_numbered = isinstance(last_labels(weights), range)
            if set(weights.index) == set(self.labels) or not is_numbered:
                weights = weights.to_dict()
        if isinstance(weights, Mapping):
            if odd := set(weights) ^ set(self.labels):
                raise InputError(
                    f"weights and groups must have the same labels: see {listing(odd)}."
                )
            weights = [weights[label] for label in self.labels]
        values = as_array(weights, "weights", (0, 1), finite=False)
        values = array_module(values).where(values == np.inf, _INFINITE_WEIGHT, values)
        if values.shape not in ((), (count,)):
            raise InputError(f"weights has {len(values)} entries, but there are {count} groups.")
        if traced(values):
            return jnp.broadcast_to(values, (count,))
        if (values == 0).any():
            raise InputError(
                "weights must be positive, but one is 0. To leave columns unpenalised, project "
                "them out of X and y, or pass them to group_test as covariates."
            )
        return positive(values, "weights", (0, 1)) * np.ones(count)
