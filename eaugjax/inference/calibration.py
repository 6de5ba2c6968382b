"""A check of the tests on the user's own design, by simulating responses with known effects."""

import dataclasses
import math
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy
from scipy.special import expit

from eaugjax._base.checks import TableLike, as_array, positive, probability, whole
from eaugjax._base.display import Table
from eaugjax._base.errors import EaugjaxWarning, InputError, listing
from eaugjax._base.labels import Axes
from eaugjax._base.precision import cast
from eaugjax._base.streams import Seed, Stream, as_key, derive, key_data
from eaugjax.inference.calls.flat import group_tests, tested_sets
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.hierarchy.hierarchical import hierarchical_tests
from eaugjax.inference.hierarchy.trees import TreeLike
from eaugjax.laws.families import Gaussian
from eaugjax.laws.law import Law, bind, check_labels
from eaugjax.solver.groups import GroupsLike

_USUAL_Z = 7.0  # the z-score of an effect, unless its signal is given
_LOGISTIC_SD = 2.0  # of the noise in a logistic model's score for log odds near 0
_PLACED = 5  # groups in a cluster, for its effect to count as found
_CANCELLED = 1e-6  # the length of a sum of unit columns that cancel
_FINDABLE = 0.5  # a group is out of reach if its power is clearly below this
_MOST_NAMED = 10


class Rate(NamedTuple):
    """A proportion, with a standard error that takes the data sets as the units."""

    value: float
    error: float

    @classmethod
    def of(cls, hits: np.ndarray, among: np.ndarray) -> "Rate":
        counts = np.sum(hits & among, axis=1)
        totals = among.sum(1)
        if not totals.any():
            return cls(math.nan, math.nan)
        value = counts.sum() / totals.sum()
        return cls(float(value), float(np.linalg.norm(counts - value * totals) / totals.sum()))


class _Outcomes(NamedTuple):
    """All are (draws, groups), but for ``any_false``, which has one column.

    Attributes:
        chosen: the groups that were given an effect.
        active: those that hold any of it, which are more if they overlap.
    """

    chosen: np.ndarray
    active: np.ndarray
    rejected: np.ndarray
    found: np.ndarray
    any_false: np.ndarray


class CalibrationResult(Table):
    """How the test fares on one design. Each rate has a standard error, such as ``size_error``.

    Attributes:
        size: how often a group with no effect has a p-value of at most alpha.
        fwer: how often a data set has any false finding at the family-wise level alpha.
        power: how often a group with an effect is such a finding, or lies in one of at most five
            groups.
        settings: what was simulated.
    """

    _first_rows = "least powerful"

    def __init__(self, labels: tuple[Hashable, ...], outcomes: _Outcomes, settings: dict[str, Any]):
        self._labels = labels
        self._outcomes = outcomes
        self.settings = settings
        self.size, self.size_error = Rate.of(outcomes.rejected, ~outcomes.active)
        self.fwer, self.fwer_error = Rate.of(outcomes.any_false, np.ones_like(outcomes.any_false))
        self.power, self.power_error = Rate.of(outcomes.found, outcomes.chosen)

    def to_frame(self) -> pd.DataFrame:
        """One row a group: its size and power, and whether it is ``out_of_reach``.

        That is so if its power is below a half with 95% confidence. A rate that no draw measured is
        NaN, and ``draws`` counts those in which the group had an effect.
        """
        chosen, active, rejected, found, _ = self._outcomes
        table: dict[str, Any] = {"group": pd.Series(self._labels)}
        for name, hits, among in (("size", rejected, ~active), ("power", found, chosen)):
            counts = np.where(among.any(0), among.sum(0), np.nan)
            table[name] = np.sum(hits & among, axis=0) / counts
            table[f"{name}_error"] = np.sqrt(table[name] * (1 - table[name]) / counts)
        table["draws"] = chosen.sum(0)
        table["out_of_reach"] = (
            scipy.stats.binom.cdf(np.sum(found & chosen, 0), chosen.sum(0), _FINDABLE) < 0.05
        )
        return pd.DataFrame(table)

    def _ranked(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame.sort_values("power", kind="stable")

    def _summary(self) -> list[str]:
        alpha = self.settings["alpha"]
        lines = [
            f"In {len(self._outcomes.active):,} simulated data sets, at level {alpha:g}:",
            f"  size {self.size:.3f} ± {self.size_error:.3f}, the rate of false positives",
            f"  family-wise error {self.fwer:.3f} ± {self.fwer_error:.3f}",
        ]
        if self._outcomes.active.any():
            rate = f"{self.power:.3f} ± {self.power_error:.3f}"
            lines.append(f"  power {rate}, to place an effect within {_PLACED} groups")
        if max(self.size - 2 * self.size_error, self.fwer - 2 * self.fwer_error) > alpha:
            lines.append("The test does not hold its level here, so its findings may be false.")
        frame = self.to_frame()
        if frame["out_of_reach"].any():
            lost = listing(frame["group"][frame["out_of_reach"]], _MOST_NAMED)
            lines.append(f"An effect of this strength is mostly missed in {lost}.")
        return lines


@dataclasses.dataclass(frozen=True)
class _Simulation:
    predictors: Predictors
    sets: list[np.ndarray]  # the columns of each group or set that is tested
    effects: int
    signal: float
    key: np.ndarray

    def _chosen(self, num_draws: int, rng: np.random.Generator) -> np.ndarray:
        """Each data set's groups are a run of a random order, so all are chosen about as often."""
        usable = np.flatnonzero([self.predictors.length[columns].any() for columns in self.sets])
        if self.effects > len(usable):
            raise InputError(f"effects is {self.effects}, but only {len(usable)} groups vary.")
        chosen = np.zeros((num_draws, len(self.sets)), bool)
        waiting = usable[:0]
        for row in chosen:
            if len(waiting) < self.effects:
                waiting = rng.permutation(usable)
            row[waiting[: self.effects]] = True
            waiting = waiting[self.effects :]
        return chosen

    def active(self, chosen: np.ndarray) -> np.ndarray:
        """The sets that share a column with a chosen one, unless that column is constant."""
        varying = [columns[self.predictors.length[columns] > 0] for columns in self.sets]
        owners = np.repeat(np.arange(len(varying)), list(map(len, varying)))
        holds = scipy.sparse.csr_array((np.ones(len(owners)), (owners, np.concatenate(varying))))
        holds.resize(len(self.sets), self.predictors.p)
        return chosen @ (holds @ holds.T) > 0

    def means(self, num_draws: int) -> tuple[np.ndarray, np.ndarray]:
        """(draws, rows), and which sets were chosen. Their columns have random signs."""
        predictors = self.predictors
        rng = np.random.default_rng(derive(self.key, Stream.CALIBRATION, 0))
        chosen = self._chosen(num_draws, rng)
        means = np.zeros((num_draws, predictors.rows))
        for draw, index in np.argwhere(chosen):
            columns = predictors.columns[self.sets[index]]
            effect = np.zeros(1)
            while np.linalg.norm(effect) < _CANCELLED:
                effect = rng.choice([-1.0, 1.0], len(columns)) @ columns
            means[draw] += self.signal * effect / effect.std()
        return means, chosen

    def respond(self, means: np.ndarray, law: Law | None) -> np.ndarray:
        """With no law, the means are log odds."""
        words = derive(self.key, Stream.CALIBRATION, 1)
        if law is None:
            return 1.0 * (np.random.default_rng(words).random(means.shape) < expit(means))
        keys = jax.random.split(as_key(words), len(means))
        return means + np.asarray(jax.vmap(lambda key: law.draw_response(key))(keys))


def _test_all(
    X: TableLike,
    Y: np.ndarray,
    groups: GroupsLike,
    tree: TreeLike | None,
    alpha: float,
    options: dict[str, Any],
) -> tuple[np.ndarray, list[list[list[int]]]]:
    """The groups' p-values, and each response's findings as the positions of their groups."""
    flat = group_tests(X, Y.T, groups, **options)
    table = flat.to_frame()
    p_values, p_fwer = table[["p_value", "p_fwer"]].to_numpy().T.reshape(2, len(Y), -1)
    position = {label: index for index, label in enumerate(flat[0].scores.sets)}
    if tree is None:
        findings = [np.argwhere(row <= alpha).tolist() for row in p_fwer]
        table = flat.findings()
        clusters = table[table["p_fwer"] <= alpha]
    else:
        findings = [[] for _ in Y]
        options = options | {"scores": flat[0].scores, "theta": None}
        clusters = hierarchical_tests(X, Y.T, groups, tree=tree, alpha=alpha, **options).findings()
    for draw, members in zip(clusters["response"], clusters["members"], strict=True):
        findings[draw].append([position[label] for label in members])
    return p_values, findings


def _judged(findings: list[list[list[int]]], active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``found`` and ``any_false`` of the outcomes."""
    found = np.zeros_like(active)
    any_false = np.zeros((len(active), 1), bool)
    for draw, own in enumerate(findings):
        for members in own:
            any_false[draw] |= not active[draw, members].any()
            found[draw, members] |= len(members) <= _PLACED
    return found, any_false


def calibrate(
    X: TableLike,
    groups: GroupsLike,
    *,
    effects: int = 2,
    signal: float | None = None,
    law: Law | str | None = None,
    tree: TreeLike | None = None,
    num_draws: int = 300,
    seed: Seed = 0,
    alpha: float = 0.05,
    **options: Any,
) -> CalibrationResult:
    """Simulate responses on this design, test them in one batch, and count the errors.

    Args:
        X: the predictors, as for ``group_test``.
        groups: likewise.
        effects: how many groups have an effect in each response. It is spread over their columns.
        signal: the SD of what each of them adds to the response, or to its log odds. By default it
            gives a z-score of 7 beside noise with an SD of 1.
        law: that of the noise, by default ``Gaussian()``; or "logistic" for a binary response. The
            noise is drawn from it alone, whatever ``kinship`` and ``subjects`` the test is given.
        tree: None for the flat test, or a ``tree`` of ``hierarchical_test``. The size is always
            that of the groups' own p-values.
        num_draws: the number of responses.
        seed: an integer or a JAX key.
        alpha: the level of the p-values and of the family-wise error.
        options: those of the test, such as ``covariates`` and ``errors``. Given ``sets`` take the
            place of the groups, both in having effects and in being tested.

    Returns:
        The ``size``, ``fwer`` and ``power``, with their errors, and a table by group.

    >>> X = np.random.default_rng(0).standard_normal((40, 12))
    >>> found = ea.calibrate(X, np.arange(12) // 3, effects=1, num_draws=50)
    >>> found.fwer < 0.2 and found.power > 0.8
    True
    """
    num_draws = whole(num_draws, "num_draws")
    alpha = probability(alpha, "alpha")
    given = {name for name, value in options.items() if value is not None}
    if unknown := given & {"within", "checkpoint"}:
        raise InputError(f"calibrate takes no {listing(sorted(unknown))}. Leave it out.")
    if "sets" in given and tree is not None:
        raise InputError("Give sets or tree, not both.")
    if isinstance(law, str) and law != "logistic":
        raise InputError(f"law must be a law such as ea.StudentT(), or 'logistic', not {law!r}.")
    predictors = Predictors.read(X, groups, options.get("covariates"))
    if signal is None:
        signal = _USUAL_Z / predictors.rows**0.5 * (_LOGISTIC_SD if isinstance(law, str) else 1)
    signal = float(positive(signal, "signal"))
    effects = whole(effects, "effects", least=0)
    tested = tested_sets(predictors, options.get("sets"))
    simulation = _Simulation(predictors, list(tested.values()), effects, signal, key_data(seed))
    bound = None
    if not isinstance(law, str):
        check_labels(law, Axes.of(X))
        bound = bind(Gaussian() if law is None else law, as_array(X, "X"))
        bound = cast(bound, np.float32)
        if np.ptp(np.asarray(0.0 if bound.mean is None else bound.mean)) > 0:
            raise InputError("The law gives only the noise. Leave out its beta and mean.")
    means, chosen = simulation.means(num_draws)
    Y = simulation.respond(means, bound)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EaugjaxWarning)
        p_values, findings = _test_all(X, Y, groups, tree, alpha, options | {"seed": seed})
    active = simulation.active(chosen)
    outcomes = _Outcomes(chosen, active, p_values <= alpha, *_judged(findings, active))
    settings = {
        "effects": effects,
        "signal": round(signal, 4),
        "law": law if isinstance(law, str) else type(Gaussian() if law is None else law).__name__,
        "tree": tree if tree is None or isinstance(tree, str) else "given",
        "num_draws": num_draws,
        "alpha": alpha,
        "warnings": f"{len(caught)}, such as: {caught[0].message}" if caught else None,
    }
    return CalibrationResult(tuple(tested), outcomes, settings)
