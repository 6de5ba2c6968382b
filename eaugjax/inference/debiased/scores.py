"""A design with the sets to be tested: all that does not depend on y, computed when needed."""

import dataclasses
import functools

import numpy as np

from eaugjax._base.cache import kept_with
from eaugjax._base.checks import TableLike, as_array, one_of
from eaugjax._base.choices import SCORES
from eaugjax._base.errors import InputError, listing
from eaugjax._base.labels import Axes
from eaugjax.inference.data.predictors import Predictors, covariate_matrix
from eaugjax.inference.data.table import CompactTable
from eaugjax.inference.debiased.choice import choose_scores, scores_from_theta
from eaugjax.inference.debiased.design import Design
from eaugjax.inference.debiased.tested_set import SetScores
from eaugjax.inference.statistics.protocol import Identity, Prepared, Sets
from eaugjax.runtime.checkpoint import digest
from eaugjax.solver.groups import Groups, GroupsLike, column_names


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Scores:
    """Pass a result's ``scores`` to another test of the same design, to skip its preparation.

    It has no attributes for you to read.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> scores = ea.group_test(X, y, np.arange(12) // 3).scores
    >>> len(ea.group_test(X, -y, np.arange(12) // 3, scores=scores).to_frame())
    4
    """

    prepared: Prepared
    sets: Sets
    method: str
    theta: np.ndarray | None = None
    for_regions: bool = False

    def __repr__(self) -> str:
        predictors = self.prepared.predictors
        return f"Scores({self.method}, {len(self.sets)} sets, {predictors.rows} x {predictors.p})"

    @property
    def design(self) -> Design:
        return kept_with(self.prepared, "design", lambda: Design(self.prepared.predictors))

    @property
    def exact(self) -> bool:
        """Whether the de-biased test is that of least squares, whatever the group Lasso fits."""
        return self.design.classical and self.theta is None

    @functools.cached_property
    def items(self) -> list[SetScores]:
        """The de-biasing scores of each set."""
        columns = list(self.sets.values())
        if self.theta is not None:
            return scores_from_theta(self.design, columns, self.theta)
        return choose_scores(self.design, columns, self.method, self.for_regions)

    def for_sets(self, sets: Sets) -> "Scores":
        """Scores of the same kind for other sets."""
        same_columns = all(map(np.array_equal, sets.values(), self.sets.values()))
        if list(sets) == list(self.sets) and same_columns:
            return self
        return dataclasses.replace(self, sets=sets)

    @functools.cached_property
    def careful(self) -> "Scores":
        """Scores of the same sets for confidence regions."""
        if self.theta is not None or self.exact:
            return self
        return dataclasses.replace(self, for_regions=True)

    @functools.cached_property
    def singles(self) -> "Scores":
        """Scores of each column alone, for confidence intervals."""
        columns = range(self.prepared.predictors.p)
        return self.careful.for_sets({column: np.array([column]) for column in columns})


def prepare(
    X: TableLike,
    groups: GroupsLike,
    covariates: TableLike | None,
    scores: str | Scores,
    theta: TableLike,
) -> Scores:
    """A design with no sets yet, or earlier scores once they are seen to be of this design."""
    table = CompactTable.of(X)
    rows, p = table.shape
    partition = Groups.parse(groups, p, column_names(X))
    if theta is not None:
        Axes.of(X).check_square(theta, "theta")
        theta = as_array(theta, "theta", (2,))
        if theta.shape != (p, p):
            raise InputError(f"theta must be {p} by {p}, not {theta.shape}.")
    matrix = covariate_matrix(covariates, X, rows)
    others = {
        "groups": digest((partition.codes, repr(partition.labels))),
        "covariates": digest(() if covariates is None else matrix),
    }
    if isinstance(scores, Scores):
        earlier = scores.prepared.identity
        changed = ["X"] * (table is not earlier.table and table.digest != earlier.table.digest)
        changed += [name for name in others if others[name] != earlier.others[name]]
        if changed:
            raise InputError(
                f"These scores were made for different {listing(changed)}. Leave scores out."
            )
        if theta is not None:
            raise InputError("Give either theta or earlier scores, not both.")
        return scores
    method = one_of(scores, "scores", SCORES) if theta is None else "theta"
    predictors = Predictors.read(table, partition, None if covariates is None else matrix)
    identity = Identity(table, others | {"theta": digest(theta)})
    return Scores(Prepared(predictors, identity), {}, method, theta)
