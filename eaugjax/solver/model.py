"""The block Lasso as users meet it."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import DTypeLike

from eaugjax._base.cache import kept_with
from eaugjax._base.checks import TableLike, as_array, positive, whole
from eaugjax._base.compiling import open_jit
from eaugjax._base.errors import InputError
from eaugjax._base.labels import Axes, refuse_categories
from eaugjax._base.memory import require_memory
from eaugjax._base.methods import jittable
from eaugjax._base.precision import (
    AnyArray,
    array_module,
    cast,
    has_float64,
    precision,
    staging,
    to_host,
    traced,
)
from eaugjax.solver import implicit
from eaugjax.solver.fit import Blocks, Fit
from eaugjax.solver.groups import Groups, GroupsLike, column_names
from eaugjax.solver.norms import block_norm
from eaugjax.solver.problem import Problem, Solution, build_problem
from eaugjax.solver.retry import failed, solve_again, warn_unconverged
from eaugjax.solver.rounds import solve_batch

_TOLERANCES = {"float32": 1e-4, "float64": 1e-9}
_BYTES_PER_ENTRY = 28  # X, and its packed copies in both precisions

_solve = open_jit(implicit.solve)
_solve_live = open_jit(solve_batch)
_attach = open_jit(implicit.differentiable)
_fit = open_jit(Problem.fit)


class BlockLasso(eqx.Module):
    """Minimises ``|y - X b|^2 / 2n + lam * sum_j w_j |b_j|_norm``, with no centring or scaling.

    Args:
        X: the design, n by p, of any shape and rank.
        groups: one label per column, or a mapping from label to columns.
        lam: the penalty.
        norm: the paper's alpha, from 1 to ``math.inf``.
        weights: a scalar, a mapping by label, or a sequence in order of first appearance.
            By default the square root of each group's size. An infinite one keeps its group at 0.
        scaled: estimate sigma along with b. The penalty is then ``lam * sigma``, where sigma is
            the root mean square residual.
        dtype: float32 or float64. By default float32, or float64 where JAX has it enabled.
        tol: the KKT residual to reach. By default 1e-4 in float32 and 1e-9 in float64.
        max_steps: the most FISTA steps for one response.

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> fit = model.solve(np.array([4.0, 0, 0, 0]))
    >>> fit.active.tolist()
    [True, False, False, False]
    """

    X: AnyArray
    lam: Float[Array, ""]
    weights: Float[Array, " groups"]
    partition: Groups = eqx.field(static=True, repr=False)
    axes: Axes = eqx.field(static=True, repr=False)
    norm: float = eqx.field(static=True)
    scaled: bool = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        X: TableLike,
        groups: GroupsLike,
        lam: ArrayLike,
        *,
        norm: float = 2.0,
        weights: TableLike | None = None,
        scaled: bool = False,
        dtype: DTypeLike | None = None,
        tol: float | None = None,
        max_steps: int = 20_000,
    ):
        refuse_categories(X)
        self.X = as_array(X, "X", (2,))
        self.axes = Axes.of(X)
        if 0 in self.X.shape:
            raise InputError(
                f"X needs at least one row and one column, but has shape {self.X.shape}."
            )
        require_memory(_BYTES_PER_ENTRY * self.X.size, "A model of this design")
        self.partition = Groups.parse(groups, self.X.shape[1], column_names(X))
        self.lam = positive(lam, "lam")
        self.weights = self.partition.weights(weights)
        self.norm = float(as_array(norm, "norm", (0,), finite=False))
        self.scaled = bool(scaled)
        self.dtype = _dtype(dtype)
        self.tol = _TOLERANCES[self.dtype.name] if tol is None else float(positive(tol, "tol"))
        self.max_steps = whole(max_steps, "max_steps")
        block_norm(self.norm)
        if not traced(self.X):
            self.X.flags.writeable = False  # the packed design is kept, and must not go stale

    @property
    def problem(self) -> Problem:
        """The design as the kernels take it.

        It is no leaf of the model, so replacing X can never leave it behind.
        """
        if traced(self.X):
            return cast(exact_problem(self), self.dtype)
        options = self.partition.packed_codes, self.norm, self.scaled, self.tol, self.max_steps
        return kept_with(
            self.X, (*options, self.dtype), lambda: cast(exact_problem(self), self.dtype)
        )

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The groups' labels, in the order of ``weights`` and of a fit's ``active``."""
        return self.partition.labels

    @jittable
    def solve(self, y: TableLike) -> Fit:
        """Solve for a response of shape (n,), or for a batch of shape (batch, n).

        Works under ``jit``, ``vmap`` and autodiff in y, X, lam and the weights; there, check
        ``converged`` yourself. Called directly, it solves failures again in float64 and warns
        about any that remain.
        """
        self.axes.check_rows(y, "y")
        y = as_array(y, "y", (1, 2))
        n = self.X.shape[0]
        if y.shape[-1] != n or y.size == 0:
            raise InputError(f"y must have shape ({n},) or (batch, {n}) to match X, not {y.shape}.")
        rows = y.reshape(-1, n)
        if traced(self, y) or staging():
            fit = Solver.of(self).fits(rows)
        else:
            stays_on_device = self.dtype == np.float32 or has_float64()
            with precision(self.dtype):
                problem, penalty = kernel_inputs(self)
                fit = _fit(problem, solve_now(self, rows, any_size=True), penalty)
                fit = fit if stays_on_device else to_host(fit)
        return jax.tree.map(lambda x: x[0], fit) if y.ndim == 1 else fit


def _dtype(dtype: DTypeLike | None) -> np.dtype:
    if dtype is None:
        return np.dtype(np.float64 if has_float64() else np.float32)
    if dtype not in ("float32", "float64", np.float32, np.float64, jnp.float32, jnp.float64, float):
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}.")
    return np.dtype(dtype)


def exact_problem(model: BlockLasso) -> Problem:
    """The model's design before it is rounded to the working precision."""
    X = lax.stop_gradient(model.X) if traced(model.X) else as_array(model.X, "X", (2,))
    if X.ndim != 2 or X.shape[1] != len(model.partition.codes):
        raise InputError(
            f"The model's X was replaced by one of shape {X.shape}, but its groups cover "
            f"{len(model.partition.codes)} columns. Build a new BlockLasso."
        )
    blocks = Blocks(model.partition.packed_codes, model.norm)
    return build_problem(X, blocks, model.scaled, model.tol, model.max_steps)


def _packed_penalty(model: BlockLasso, problem: Problem) -> AnyArray:
    weights = positive(model.weights, "weights", (1,))
    if len(weights) != len(model.labels):
        raise InputError(f"weights has {len(weights)} entries for {len(model.labels)} groups.")
    penalty = positive(model.lam, "lam") * weights
    return array_module(penalty, problem).take(penalty, problem.order.group).astype(model.dtype)


def kernel_inputs(model: BlockLasso) -> tuple[Problem, AnyArray]:
    """The packed design, and ``lam * w`` in its order. Either leaf may have been replaced."""
    problem = model.problem
    return problem, _packed_penalty(model, problem)


def require_model(model: object) -> None:
    if not isinstance(model, BlockLasso):
        raise InputError(f"model must be an ea.BlockLasso, not {type(model).__name__}.")


def require_precision(model: BlockLasso) -> None:
    if model.dtype == np.float64 and not has_float64():
        raise InputError(
            "A float64 model under jit, vmap or grad needs JAX's own float64: call "
            "jax.config.update('jax_enable_x64', True) first, or use float32."
        )


def is_valid(model: BlockLasso) -> AnyArray:
    """Whether a direct call would accept its lam and weights, which cannot raise once traced."""
    return (model.lam > 0) & jnp.all((model.weights > 0) & jnp.isfinite(model.lam * model.weights))


class Solver(NamedTuple):
    """A solve as two pure steps: find a solution as a constant, then give it its derivatives."""

    model: BlockLasso
    problem: Problem  # the model's own, which is packed only once

    @classmethod
    def of(cls, model: BlockLasso) -> "Solver":
        require_precision(model)
        return cls(model, model.problem)

    @property
    def penalty(self) -> Array:
        """One that is not valid is solved at 1, and its fit is then NaN."""
        return jnp.where(is_valid(self.model), _packed_penalty(self.model, self.problem), 1)

    def solve(self, rows: AnyArray, start: Array | None = None) -> Solution:
        return _solve(self.problem, rows.astype(self.model.dtype), self.penalty, start)

    def fit(self, rows: AnyArray, found: Solution) -> Fit:
        model, moving = self
        if traced(model.X):  # a reduction to p rows would hide the directions in which X can move
            columns = moving.order.pack(model.X.astype(model.dtype)).T
            moving = dataclasses.replace(moving, columns=columns, basis=None)
        penalty = self.penalty
        fit = _fit(moving, _attach(moving, rows.astype(model.dtype), penalty, found), penalty)
        if not traced(model.lam, model.weights):
            return fit
        # The derivatives in lam and the weights are to be NaN too.
        valid = is_valid(model)
        spoil = jnp.where(valid, 0, jnp.nan).astype(model.dtype)
        spoil = (spoil * (model.lam + model.weights.sum())).astype(model.dtype)
        return jax.tree.map(lambda x: jnp.where(valid, x, False if x.dtype == bool else spoil), fit)

    def fits(self, rows: AnyArray) -> Fit:
        return self.fit(rows, self.solve(rows))


def _in_whole_batches(
    problem: Problem, rows: np.ndarray, penalty: np.ndarray, start: np.ndarray
) -> Solution:
    """The last batch is padded with rows that the solver skips, so all have one shape."""
    size = problem.plan.batch
    parts = []
    for first in range(0, len(rows), size):
        live = np.arange(first, first + size) < len(rows)
        batch = rows[np.minimum(np.arange(first, first + size), len(rows) - 1)]
        parts.append(to_host(_solve_live(problem, batch, penalty[None], start, live)))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(rows)], *parts)


def solve_now(
    model: BlockLasso, rows: np.ndarray, start: AnyArray = None, any_size: bool = False
) -> Solution:
    """Solve outside any transformation, where failures can be seen and mended.

    With ``any_size``, a CPU uses one compiled solver for every number of rows. An accelerator
    compiles for each number, since all the padding of its long batch would be copied to the host.
    """
    with precision(model.dtype):
        problem, penalty = kernel_inputs(model)
        if start is None:
            start = np.zeros((1, problem.layout.width), model.dtype)
        padded = any_size and not problem.plan.accelerator
        solve: Callable = _in_whole_batches if padded else _solve
        solution = to_host(solve(problem, rows.astype(model.dtype), penalty, start))
    bad = failed(problem, solution)
    if bad.any():
        solution = solve_again(exact_problem(model), rows, penalty, solution, bad)
        warn_unconverged(failed(problem, solution).sum(), len(rows))
    return solution


def with_lam(model: BlockLasso, lam: ArrayLike) -> BlockLasso:
    """The same design with another penalty."""
    return eqx.tree_at(lambda m: m.lam, model, positive(lam, "lam"))
