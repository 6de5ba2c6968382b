"""Choosing lam, estimating sigma, and the fit from which the bootstrap starts."""

import dataclasses
import numbers
from typing import NamedTuple

import numpy as np

from eaugjax.inference.data.settings import ActiveGroups, Settings
from eaugjax.inference.debiased.design import Design
from eaugjax.inference.debiased.path import cross_validate, lam_for_active
from eaugjax.solver.model import BlockLasso, solve_now, with_lam

COLLAPSED = 1e-5  # sigma, as a share of the response's spread
LEAST_SIGMA = COLLAPSED / 10
_FALSE_ENTRIES = 8  # a low lam leaves little shrinkage to leak; the bootstrap absorbs the rest
_FLOAT32_PENALTY = 4e-3  # below this, float32 cannot resolve the KKT conditions beside the signal
_NOTHING_ENTERS = 1e9  # a lam, in units of sigma
# A fit is too dense for the theory beyond any of these, each a share of the degrees of freedom.
_MOST_GROUPS = 0.5
_MOST_COLUMNS = 3
_MOST_DEGREES = 0.7


@dataclasses.dataclass(frozen=True, kw_only=True)
class InitialFit:
    """A fit to the working response ``y``, whose root mean square is 1.

    ``lam`` and ``sigma`` are in those units, and ``scale`` takes them to the user's.
    """

    model: BlockLasso  # repeats the fit on other responses
    y: np.ndarray
    scale: float
    b: np.ndarray
    centre: np.ndarray  # the coefficients from which the bootstrap draws
    residual: np.ndarray
    lam: float
    sigma: float


class _FirstSolution(NamedTuple):
    b: np.ndarray
    residual: np.ndarray
    spread: float  # the residual's root mean square
    lam: float
    dtype: str


def _usual_lam(design: Design, settings: Settings) -> float:
    """In units of sigma. Groups of noise that filled the rows would leave nothing to test with."""
    room = settings.noise_columns * design.n / np.median(design.ranks)
    return design.lam_for(min(_FALSE_ENTRIES, room))


def _solve(
    design: Design, y: np.ndarray, fixed: float | None, rule: float, dtype: str
) -> _FirstSolution:
    """At a ``fixed`` lam, or else by the scaled Lasso at ``rule`` times sigma."""
    model = with_lam(design.model(fixed is None, dtype), rule if fixed is None else fixed)
    b = np.asarray(solve_now(model, y[None]).coefficients, float)[0, model.problem.order.slot]
    residual = y - design.U @ b
    spread = max(float(np.sqrt(np.mean(residual**2))), LEAST_SIGMA)
    return _FirstSolution(b, residual, spread, rule * spread if fixed is None else fixed, dtype)


def _fixed_lam(
    design: Design, y: np.ndarray, scale: float, settings: Settings, sigma: float | None
) -> float | None:
    """None if lam is to follow the estimate of sigma."""
    lam = settings.lam
    if isinstance(lam, ActiveGroups):
        return lam_for_active(design, y, lam.count)
    if lam in ("cv", "cv1se"):
        chosen = cross_validate(design, y, settings.key)
        return chosen.best if lam == "cv" else chosen.within_one_error
    if isinstance(lam, numbers.Real):
        return float(lam) / scale
    return None if sigma is None else _usual_lam(design, settings) * sigma


def fit_initially(
    design: Design, response: np.ndarray, settings: Settings, exact: bool
) -> InitialFit:
    """Fit the group Lasso to a response in the user's rows and units.

    An ``exact`` test is the same at every lam, so it is made at one that leaves nothing to solve.
    """
    y, scale = design.response(response)
    sigma = None if settings.sigma is None else settings.sigma / scale
    if sigma is None and design.classical:
        sigma = max(design.residual_sigma(y), LEAST_SIGMA)
    fixed = _fixed_lam(design, y, scale, settings, sigma)
    if exact:
        assert fixed is not None and sigma is not None
        zero = np.zeros(design.U.shape[1])
        model = with_lam(design.model(scaled=False), _NOTHING_ENTERS * sigma)
        return InitialFit(
            model=model, y=y, scale=scale, b=zero, centre=zero, residual=y, lam=fixed, sigma=sigma
        )

    rule = _usual_lam(design, settings)
    solved = _solve(design, y, fixed, rule, "float32")
    if solved.lam * design.weights.min() < _FLOAT32_PENALTY:
        solved = _solve(design, y, fixed, rule, "float64")
    # With sigma unknown, draws use the scaled Lasso that has this very solution.
    scaled = sigma is None
    model_lam = solved.lam / solved.spread if scaled else solved.lam
    # Drawing from the shrunken fit would understate how much a true effect leaks. So give each
    # group back what the penalty took from it, up to doubling it.
    sizes = np.maximum(_block_sizes(design, solved.b), np.finfo(float).tiny ** 0.5)
    given_back = np.minimum(1, solved.lam * design.weights / sizes)
    return InitialFit(
        model=with_lam(design.model(scaled, solved.dtype), model_lam),
        y=y,
        scale=scale,
        b=solved.b,
        centre=solved.b * (1 + given_back)[design.codes],
        residual=solved.residual,
        lam=solved.lam,
        sigma=solved.spread if sigma is None else sigma,
    )


def _block_sizes(design: Design, b: np.ndarray) -> np.ndarray:
    return np.sqrt(np.bincount(design.codes, b**2))


def excess_density(design: Design, fit: InitialFit) -> str | None:
    """The size of the fit in words, if it is too dense for the theory.

    Its degrees of freedom are taken as Yuan and Lin's (2006), for orthonormal groups.
    """
    sizes = _block_sizes(design, fit.b)
    active = sizes > 0
    kept = sizes / (sizes + fit.lam * design.weights)
    degrees = np.sum(active + (design.ranks - 1) * kept)
    columns = design.ranks[active].sum()
    shares = np.array([active.sum(), columns, degrees]) / design.n
    if design.classical or (shares <= [_MOST_GROUPS, _MOST_COLUMNS, _MOST_DEGREES]).all():
        return None
    return f"{active.sum()} groups, {columns} columns, {design.n} degrees of freedom"
