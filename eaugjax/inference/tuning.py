"""Choosing lam, estimating sigma, and the fit from which the bootstrap starts."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from eaugjax._arrays import positive, whole
from eaugjax._errors import InputError, warn
from eaugjax.inference.design import Design
from eaugjax.inference.path import cross_validate, lam_for_active
from eaugjax.solver.model import BlockLasso, solve_now, with_lam

COLLAPSED = 1e-5  # sigma, as a share of the response's spread
_FALSE_ENTRIES = 8  # a low lam leaves little shrinkage to leak; the bootstrap absorbs the rest


@dataclasses.dataclass(frozen=True)
class ActiveGroups:
    """Asks for the smallest lam at which ``count`` groups are active, as in the paper."""

    count: int

    def __post_init__(self) -> None:
        whole(self.count, "ActiveGroups' count")


@dataclasses.dataclass(frozen=True)
class Tuned:
    """A fit to the working response, whose root mean square is 1."""

    model: BlockLasso  # repeats the fit on other responses
    b: np.ndarray
    centre: np.ndarray  # the coefficients from which the bootstrap draws
    residual: np.ndarray
    lam: float
    sigma: float
    caution: str


def check_lam(lam: Any) -> Any:
    if (
        lam is None
        or isinstance(lam, ActiveGroups)
        or (isinstance(lam, str) and lam in ("scaled", "cv", "cv1se"))
    ):
        return lam
    if isinstance(lam, str):
        raise InputError(
            f"lam must be a number, 'scaled', 'cv', 'cv1se' or ActiveGroups(k), not {lam!r}."
        )
    return float(positive(lam, "lam"))


def _solve(design: Design, y: np.ndarray, lam: float, scaled: bool, dtype: str) -> tuple:
    model = with_lam(design.model(scaled, dtype), lam)
    solution = solve_now(model, y[None])
    b = solution.coefficients[0][model._problem.order.slot].astype(float)
    return b, y - design.U @ b


def tune(
    design: Design,
    y: np.ndarray,
    scale: float,
    lam: Any,
    sigma: float | None,
    key: np.ndarray,
    exact: bool,
) -> Tuned:
    """Fit the group Lasso. ``lam`` and ``sigma`` are in the user's units, ``scale`` times ours.

    An ``exact`` test is the same at every lam, so it is made at one that leaves nothing to solve.
    """
    sigma = None if sigma is None else sigma / scale
    known, rule = sigma, design.lam_for(_FALSE_ENTRIES)
    if sigma is None and design.classical:
        known = max(design.residual_sigma(y), COLLAPSED / 10)
    fixed: float | None
    if isinstance(lam, ActiveGroups):
        fixed = lam_for_active(design, y, lam.count)
    elif lam in ("cv", "cv1se"):
        fixed = cross_validate(design, y, key)[lam == "cv1se"]
    elif isinstance(lam, numbers.Real):
        fixed = float(lam) / scale
    else:
        fixed = None if known is None else rule * known

    if exact:
        assert fixed is not None and known is not None
        zero, model = np.zeros(design.U.shape[1]), with_lam(design.model(scaled=False), 1e9 * known)
        return Tuned(
            model, zero, zero, y, fixed, known, _caution(design, zero, known, sigma is None)
        )

    b, residual = _solve(design, y, fixed or rule, fixed is None, "float32")
    spread = max(float(np.sqrt(np.mean(residual**2))), COLLAPSED / 10)
    # Where the signal dwarfs the penalty, float32 cannot resolve the KKT conditions.
    dtype = "float64" if (fixed or rule * spread) * design.weights.min() < 4e-3 else "float32"
    if dtype == "float64":
        b, residual = _solve(design, y, fixed or rule, fixed is None, dtype)
        spread = max(float(np.sqrt(np.mean(residual**2))), COLLAPSED / 10)
    fixed = fixed or rule * spread
    # With sigma unknown, draws use the scaled Lasso that has this very solution.
    model = with_lam(design.model(known is None, dtype), fixed / (spread if known is None else 1))

    # Drawing from the shrunken fit would understate how much a true effect leaks. So give each
    # group back what the penalty took from it, up to doubling it.
    sizes = np.sqrt(np.bincount(design.codes, b**2))
    centre = (
        b * (1 + np.minimum(1, fixed * design.weights / np.maximum(sizes, 1e-30)))[design.codes]
    )
    found = known or spread
    return Tuned(
        model, b, centre, residual, fixed, found, _caution(design, b, found, sigma is None)
    )


def _caution(design: Design, b: np.ndarray, sigma: float, estimated: bool) -> str:
    active = np.unique(design.codes[b != 0])
    columns, caution = design.ranks[active].sum(), ""
    if estimated and sigma < COLLAPSED:
        caution = (
            "the response is fitted exactly, so sigma collapsed and "
            "p-values mean little; pass sigma"
        )
    elif not design.classical and (len(active) > design.n / 2 or columns > 3 * design.n):
        caution = (
            f"the fit is too dense for the theory ({len(active)} groups, {columns} columns, "
            f"{design.n} degrees of freedom), so p-values may be wrong; raise lam"
        )
    if caution:
        warn(caution.capitalize() + ".")
    return caution
