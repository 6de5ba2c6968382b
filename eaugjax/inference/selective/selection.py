"""Inference for the selected groups, conditional on their selection.

The targets are the coefficients of the best linear fit to the mean of y on the selected groups.
Given the selection and the nuisance statistics, only one number of the response is left free: an
estimate, or the length of a group's effect. Its law is a normal or a chi, truncated to the values
that keep the selection, and the batched solver finds those by scanning a line. So nothing is
plugged in but sigma.
"""

import dataclasses
import math
from collections.abc import Hashable

import numpy as np
import pandas as pd

from eaugjax._base.checks import TableLike, as_array, one_of, positive, probability
from eaugjax._base.choices import FAMILIES
from eaugjax._base.display import Table, from_log
from eaugjax._base.errors import InputError, listing, warn
from eaugjax._base.linalg import column_basis
from eaugjax._base.options import option, spelled
from eaugjax.inference.data.predictors import RANK_CUTOFF, Predictors
from eaugjax.inference.data.response import read_response
from eaugjax.inference.data.settings import versions
from eaugjax.inference.debiased.design import Design
from eaugjax.inference.debiased.initial import COLLAPSED, LEAST_SIGMA
from eaugjax.inference.selective.truncation import chi_log_p, normal_interval, selections, stretches
from eaugjax.solver.groups import GroupsLike
from eaugjax.solver.model import BlockLasso, with_lam

_FALSE_ENTRIES = 0.5  # groups that pure noise selects at the default lam, on average


@dataclasses.dataclass(frozen=True)
class _Selection:
    """A selection on the working response, where sigma is in units of ``scale``."""

    design: Design
    model: BlockLasso
    y: np.ndarray
    scale: float
    sigma: float
    active: np.ndarray

    def own_basis(self, group: int) -> np.ndarray:
        """The directions that a group adds to the other selected ones."""
        design = self.design
        owner = np.array([block.group for block in design.blocks])[design.codes]
        used = self.active[design.codes]
        others = column_basis(design.U[:, used & (owner != group)])[0]
        mine = design.U[:, used & (owner == group)]
        return column_basis(mine - others @ (others.T @ mine))[0]

    def log_p(self, bases: list[np.ndarray], means: list) -> tuple[np.ndarray, np.ndarray]:
        """Chi statistics and conditional log p-values for ``basis' E(y) = basis' mean``."""
        gaps = np.array([Q @ (Q.T @ (self.y - mean)) for Q, mean in zip(bases, means, strict=True)])
        radii = np.linalg.norm(gaps, axis=1) / self.sigma
        found = stretches(
            self.model, self.y, self.active, gaps / np.maximum(radii, 1e-30)[:, None], radii
        )
        return radii, np.array(
            [chi_log_p(r, Q.shape[1], s) for r, Q, s in zip(radii, bases, found, strict=True)]
        )


@dataclasses.dataclass(frozen=True)
class SelectiveRegion:
    """The coefficients of a selected group that its conditional test does not reject.

    Attributes:
        columns: the positions in X of the coefficients.
        level: the chance that the region holds the true ones.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> ea.post_selection(X, y, np.arange(12) // 3).region(0).columns.tolist()
    [0, 1, 2]
    """

    columns: np.ndarray
    level: float
    _selection: _Selection = dataclasses.field(repr=False)
    _group: int = dataclasses.field(repr=False)

    def contains(self, theta: TableLike) -> np.ndarray:
        """Whether each vector of coefficients, or one number for them all, is in the region."""
        theta = as_array(theta, "theta", (0, 1, 2))
        found = self._selection
        if theta.ndim and theta.shape[-1] != len(self.columns):
            raise InputError(f"theta must have {len(self.columns)} entries, not {theta.shape[-1]}.")
        means = (
            np.atleast_2d(theta * np.ones(len(self.columns)))
            @ found.design.column(self.columns).T
            / found.scale
        )
        log_p = found.log_p([found.own_basis(self._group)] * len(means), list(means))[1]
        return (log_p > math.log(1 - self.level)).reshape(theta.shape[:-1])[()]


class SelectionResult(Table):
    """Inference for the ``selected`` groups. Numbers are in the units of y.

    Attributes:
        selected: the labels of the groups that the group Lasso selected.
        sigma: the noise level, given or estimated.
        lam: the penalty.
        settings: the options and versions needed to repeat it.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> ea.post_selection(X, y, np.arange(12) // 3).selected
    [0]
    """

    def __init__(self, found: _Selection, lam: float, settings: dict):
        design = found.design
        self._found = found
        self.settings = settings
        self.sigma = found.sigma * found.scale
        self.lam = lam * found.scale
        self._blocks = [block for block, on in zip(design.blocks, found.active, strict=True) if on]
        self._groups = list(dict.fromkeys(block.group for block in self._blocks))
        self.selected = [design.groups.labels[group] for group in self._groups]
        bases = [found.own_basis(group) for group in self._groups]
        none: tuple[np.ndarray, np.ndarray] = np.zeros(0), np.zeros(0)
        self._radii, self._log_p = found.log_p(bases, [0.0] * len(bases)) if bases else none

    def _summary(self) -> list[str]:
        return [
            f"{len(self.selected)} group(s) selected; p-values are conditional on that.",
            f"sigma {self.sigma:.4g}, lam {self.lam:.4g}.",
        ]

    def to_frame(self) -> pd.DataFrame:
        """One row for each selected group."""
        return pd.DataFrame(
            {
                "group": pd.Series(self.selected),
                "size": self._found.design.groups.sizes[self._groups],
                "statistic": self._radii,
                "p_value": from_log(self._log_p),
                "log10_p": self._log_p / math.log(10),
            }
        )

    def region(self, group: Hashable, level: float = 0.95) -> SelectiveRegion:
        """The joint region for one selected group's coefficients."""
        if group not in self.selected:
            raise InputError(
                f"{group!r} was not selected. The selected groups are {listing(self.selected)}."
            )
        index = self._groups[self.selected.index(group)]
        members = self._found.design.groups.members[index]
        return SelectiveRegion(members, probability(level, "level"), self._found, index)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The least-squares estimate of each selected column, with its conditional interval."""
        level = probability(level, "level")
        found = self._found
        design = found.design
        duals = np.zeros((design.U.shape[1], design.n))
        duals[found.active[design.codes]] = np.linalg.pinv(design.U[:, found.active[design.codes]])
        columns = [column for block in self._blocks for column in block.columns]
        contrasts = np.concatenate(
            [duals[:0], *(block.mix @ duals[block.span] for block in self._blocks)]
        )
        known = [
            abs(x - 1) < 1e-6 for block in self._blocks for x in np.diag(block.mix @ block.load)
        ]
        errors = found.sigma * np.linalg.norm(contrasts, axis=1)
        rows = []
        steps = contrasts * (found.sigma**2 / errors)[:, None]
        sets = stretches(found.model, found.y, found.active, steps, 0 * errors) if columns else []
        for column, estimate, error, intervals, good in zip(
            columns, contrasts @ found.y, errors, sets, known, strict=True
        ):
            low, high = normal_interval(intervals, level) if good else (-np.inf, np.inf)
            values = found.scale * np.array(
                [estimate if good else np.nan, estimate + low * error, estimate + high * error]
            )
            note = (
                "" if good else "a combination of its group's other columns, so it has no estimate"
            )
            rows.append((*design.predictors.describe(column), *values, note))
        return pd.DataFrame(rows, columns=["column", "group", "estimate", "lower", "upper", "note"])


def _require_linear(binary: bool, family: str, kinship: TableLike | None) -> None:
    remedy = f"Use {spelled('group_test or hierarchical_test', 'eaugjax test')}"
    if kinship is not None:
        raise InputError(
            f"Inference after selection needs independent errors, so it takes no kinship. {remedy}."
        )
    reason = (
        "Inference after selection is not valid for a binary response: it rests on normal errors. "
        f"{remedy}"
    )
    if family == "binomial":
        raise InputError(f"{reason}.")
    if binary and family == "auto":
        warn(
            f"{reason}. These results are those of a linear model, as with "
            f"{option('family', 'gaussian')}."
        )


def post_selection(
    X: TableLike,
    y: TableLike,
    groups: GroupsLike,
    *,
    covariates: TableLike | None = None,
    sigma: float | None = None,
    lam: float | None = None,
    family: str = "auto",
    kinship: TableLike | None = None,
) -> SelectionResult:
    """Select groups by the group Lasso, then infer about them given that selection.

    The data are prepared as in ``group_test``. ``lam`` must be chosen without looking at y; by
    default it follows the scaled rule, and that is part of what is conditioned on. The results
    are exact for normal errors and a known ``sigma``, and involve no random draws. So there is no
    binomial ``family`` and no ``kinship``, and asking for either is an error.

    Args:
        X: the predictors.
        y: the response.
        groups: one label per column, or a mapping from label to columns.
        covariates: columns to adjust for.
        sigma: the noise level, if known.
        lam: the penalty, in the units of y.
        family: "auto" or "gaussian".
        kinship: must be None.

    Returns:
        A ``SelectionResult``, with ``selected``, ``to_frame()`` and ``coefficients()``.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> y = X[:, 0] + np.random.default_rng(1).standard_normal(40)
    >>> 0 in ea.post_selection(X, y, np.arange(12) // 3).selected
    True
    """
    settings = {"sigma": sigma, "lam": lam, **versions()}
    response = read_response(y, X)
    _require_linear(response.case is not None, one_of(family, "family", FAMILIES), kinship)
    design = Design(Predictors.read(X, groups, covariates))
    y, scale = design.response(response.values)
    known = None if sigma is None else float(positive(sigma, "sigma")) / scale
    scaled = with_lam(design.model(scaled=True), design.lam_for(_FALSE_ENTRIES))
    spread = max(float(np.asarray(scaled.solve(y).sigma)), LEAST_SIGMA) if known is None else known
    penalty = float(scaled.lam) * spread if lam is None else float(positive(lam, "lam")) / scale
    model = (
        scaled if lam is None and known is None else with_lam(design.model(scaled=False), penalty)
    )
    noise = design.residual_sigma(y) if design.classical and known is None else spread
    if noise < COLLAPSED and known is None:
        raise InputError(
            f"The response is fitted exactly, so sigma cannot be estimated. Give {option('sigma')}."
        )
    active = selections(model, y[None])[0]
    columns = design.U[:, active[design.codes]]
    if column_basis(columns, RANK_CUTOFF)[0].shape[1] < columns.shape[1]:
        raise InputError(
            f"The {active.sum()} selected groups are linearly dependent "
            f"({columns.shape[1]} columns, {design.n} "
            "degrees of freedom), so their coefficients are not defined. Raise "
            f"lam above {penalty * scale:.3g}, "
            "or merge groups that share columns."
        )
    if not active.any():
        warn(f"No group was selected at lam {penalty * scale:.3g}.")
    return SelectionResult(_Selection(design, model, y, scale, noise, active), penalty, settings)
