"""The block Lasso as users meet it."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eaugjax._arrays import (
    AnyArray,
    as_array,
    cast,
    has_float64,
    positive,
    precision,
    staging,
    to_host,
    traced,
    whole,
)
from eaugjax._errors import InputError
from eaugjax._memory import require_memory
from eaugjax.solver import implicit
from eaugjax.solver.groups import Groups, column_names
from eaugjax.solver.norms import block_norm
from eaugjax.solver.problem import Fit, Problem, Solution, build_problem
from eaugjax.solver.retry import failed, solve_again, warn_unconverged

_solve = jax.jit(implicit.solve)
_fit = jax.jit(Problem.fit)


class BlockLasso(eqx.Module):
    """Minimises ``|y - X b|^2 / 2n + lam * sum_j w_j |b_j|_norm``, with no centring or scaling.

    Args:
        X: the design, n by p, of any shape and rank.
        groups: one label per column, or a mapping from label to columns.
        lam: the penalty.
        norm: the paper's alpha, from 1 to ``math.inf``.
        weights: a scalar, a mapping by label, or a sequence in order of first appearance.
            By default the square root of each group's size.
        scaled: estimate sigma along with b. The penalty is then ``lam * sigma``, where sigma is
            the root mean square residual.
        dtype: float32 or float64. By default float32, or float64 where JAX has it enabled.
        tol: the KKT residual to reach. By default 1e-4 in float32 and 1e-9 in float64.
        max_steps: the most FISTA steps for one response.
    """

    X: Float[Array, "n p"]
    lam: Float[Array, ""]
    weights: Float[Array, " groups"]
    _problem: Problem = eqx.field(repr=False)
    _groups: Groups = eqx.field(static=True, repr=False)
    norm: float = eqx.field(static=True)
    scaled: bool = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        X: Any,
        groups: Any,
        lam: Any,
        *,
        norm: float = 2.0,
        weights: Any = None,
        scaled: bool = False,
        dtype: Any = None,
        tol: float | None = None,
        max_steps: int = 20_000,
    ):
        self.X = as_array(X, "X", (2,))
        if 0 in self.X.shape:
            raise InputError(
                f"X needs at least one row and one column, but has shape {self.X.shape}."
            )
        require_memory(28 * self.X.size, "A model of this design")
        self._groups = Groups.parse(groups, self.X.shape[1], column_names(X))
        self.lam = positive(lam, "lam")
        self.weights = self._groups.weights(weights)
        self.norm = float(as_array(norm, "norm", (0,), finite=False))
        self.scaled = bool(scaled)
        self.dtype = _dtype(dtype)
        default = 1e-4 if self.dtype == np.float32 else 1e-9
        self.tol = default if tol is None else float(positive(tol, "tol"))
        self.max_steps = whole(max_steps, "max_steps")
        self._problem = cast(exact_problem(self), self.dtype)

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The groups' labels, in the order of ``weights`` and of a fit's ``active``."""
        return self._groups.labels

    def solve(self, y: Any) -> Fit:
        """Solve for a response of shape (n,), or for a batch of shape (batch, n).

        Works under ``jit``, ``vmap`` and autodiff in y, lam and the weights; there, check
        ``converged`` yourself. Called directly, it solves failures again in float64 and warns
        about any that remain.
        """
        y = as_array(y, "y", (1, 2))
        n = self.X.shape[0]
        if y.shape[-1] != n or y.size == 0:
            raise InputError(f"y must have shape ({n},) or (batch, {n}) to match X, not {y.shape}.")
        rows = y.reshape(-1, n)
        if traced(self, y) or staging():
            if self.dtype == np.float64 and not has_float64():
                raise InputError(
                    "A float64 model under jit, vmap or grad needs JAX's own float64: call "
                    "jax.config.update('jax_enable_x64', True) first, or use float32."
                )
            problem, penalty = kernel_inputs(self)
            solution = _solve(problem, rows.astype(self.dtype), penalty, _origin(self))
            fit = _fit(problem, solution, penalty)
        else:
            keep = self.dtype == np.float32 or has_float64()
            with precision(self.dtype):
                problem, penalty = kernel_inputs(self)
                fit = _fit(problem, solve_now(self, rows), penalty)
                fit = fit if keep else to_host(fit)
        return jax.tree.map(lambda x: x[0], fit) if y.ndim == 1 else fit


def _dtype(dtype: Any) -> np.dtype:
    if dtype is None:
        return np.dtype(np.float64 if has_float64() else np.float32)
    if dtype not in ("float32", "float64", np.float32, np.float64, jnp.float32, jnp.float64, float):
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}.")
    return np.dtype(dtype)


def _origin(model: BlockLasso) -> np.ndarray:
    return np.zeros((1, model._problem.layout.width), model.dtype)


def exact_problem(model: BlockLasso) -> Problem:
    """The model's design before it is rounded to the working precision."""
    X = model.X if traced(model.X) else np.asarray(model.X, np.float64)
    norm = block_norm(model.norm)
    return build_problem(X, model._groups.members, norm, model.scaled, model.tol, model.max_steps)


def kernel_inputs(model: BlockLasso) -> tuple[Problem, Any]:
    """The packed design, and ``lam * w`` in its order."""
    problem, penalty = model._problem, model.lam * model.weights
    penalty = jnp.asarray(penalty) if traced(problem) else penalty
    return problem, penalty[problem.order.group].astype(model.dtype)


def solve_now(model: BlockLasso, rows: np.ndarray, start: AnyArray = None) -> Solution:
    """Solve outside any transformation, where failures can be seen and mended."""
    with precision(model.dtype):
        problem, penalty = kernel_inputs(model)
        start = _origin(model) if start is None else start
        solution = to_host(_solve(problem, rows.astype(model.dtype), penalty, start))
    if (bad := failed(problem, solution)).any():
        solution = solve_again(exact_problem(model), rows, penalty, solution, bad)
        warn_unconverged(failed(problem, solution).sum(), len(rows))
    return solution


def with_lam(model: BlockLasso, lam: Any) -> BlockLasso:
    """The same design with another penalty."""
    return eqx.tree_at(lambda m: m.lam, model, positive(lam, "lam"))
