"""A prepared design with scores for the sets to be tested: all that does not depend on y."""

import dataclasses
import functools
from typing import Any

import numpy as np

from eaugjax._arrays import as_array, one_of
from eaugjax._errors import InputError, listing
from eaugjax.inference.design import Design, covariate_matrix
from eaugjax.inference.scores import choose_scores, scores_from_theta
from eaugjax.inference.targets import Score
from eaugjax.sampling.checkpoint import digest
from eaugjax.solver.groups import Groups, column_names


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Scores:
    """Pass a result's ``scores`` to another test of the same design, to skip its preparation."""

    design: Design
    sets: dict[Any, np.ndarray]
    items: list[Score]
    method: str
    theta: np.ndarray | None
    identity: dict[str, str]

    def __repr__(self) -> str:
        return f"Scores({self.method}, {len(self.sets)} sets, {self.design.rows} x {self.design.p})"

    @property
    def exact(self) -> bool:
        """Whether the test is that of least squares, whatever the group Lasso fits."""
        return self.design.classical and self.theta is None

    def for_sets(self, sets: dict[Any, np.ndarray]) -> "Scores":
        """Scores of the same kind for other sets."""
        columns = list(sets.values())
        if list(sets) == list(self.sets) and all(map(np.array_equal, columns, self.sets.values())):
            return self
        if self.theta is None:
            items = choose_scores(self.design, columns, self.method)
        else:
            items = scores_from_theta(self.design, columns, self.theta)
        return dataclasses.replace(self, sets=sets, items=items)

    @functools.cached_property
    def careful(self) -> "Scores":
        """Scores of the same sets for confidence regions."""
        return self._careful(self.sets)

    @functools.cached_property
    def singles(self) -> "Scores":
        """Scores of each column alone, for confidence intervals."""
        return self._careful({column: np.array([column]) for column in range(self.design.p)})

    def _careful(self, sets: dict[Any, np.ndarray]) -> "Scores":
        if self.theta is not None or self.exact:
            return self.for_sets(sets)
        items = choose_scores(self.design, list(sets.values()), self.method, careful=True)
        return dataclasses.replace(self, sets=sets, items=items)

    def note(self, index: int) -> str:
        """What the design alone says against a set's test."""
        design, score = self.design, self.items[index]
        if score.rank == 0:
            return "constant, or explained by the covariates; not tested"
        labels = design.groups.labels
        rivals = listing(labels[group] for group in score.rivals) or "the other columns"
        notes = []
        if score.Q.shape[1] == 0:
            notes.append(f"cannot be told apart from {rivals}; not tested")
        elif score.kept < 0.1 and score.rivals:
            notes.append(f"hard to tell apart from {rivals}, so the test has little power")
        elif score.copied:
            notes.append(
                "partly a copy of "
                f"{listing(labels[group] for group in score.copied)}; only the rest is tested"
            )
        if design.split & set(design.groups.codes[score.columns].tolist()):
            notes.append(
                "too wide to fit whole, so its effect is taken to lie in few of its columns"
            )
        return "; ".join(notes)


def prepare(X: Any, groups: Any, covariates: Any, scores: Any, theta: Any = None) -> Scores:
    """A design with no sets yet, or earlier scores once they are seen to be of this design."""
    matrix = as_array(X, "X", (2,))
    parsed = Groups.parse(groups, matrix.shape[1], column_names(X))
    extra = () if covariates is None else covariate_matrix(covariates, X, len(matrix))
    theta = None if theta is None else as_array(theta, "theta", (2,))
    if theta is not None and theta.shape != (matrix.shape[1],) * 2:
        raise InputError(
            f"theta must be {matrix.shape[1]} by {matrix.shape[1]}, not {theta.shape}."
        )
    identity = {
        "X": digest(matrix),
        "groups": digest((parsed.codes, repr(parsed.labels))),
        "covariates": digest(extra),
    }
    del matrix
    if isinstance(scores, Scores):
        if changed := [name for name in identity if identity[name] != scores.identity[name]]:
            raise InputError(
                f"These scores were made for different {listing(changed)}. Leave scores out."
            )
        if theta is not None:
            raise InputError("Give either theta or earlier scores, not both.")
        return scores
    method = one_of(scores, "scores", ("ridge", "nodewise")) if theta is None else "theta"
    return Scores(
        Design(X, groups, covariates), {}, [], method, theta, identity | {"theta": digest(theta)}
    )
