"""A design in the form that the kernels take, and what they return."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eaugjax._base.linalg import factorise, qr
from eaugjax._base.precision import AnyArray, array_module, dot, einsum, traced
from eaugjax.solver.eigenbases import Eigenbases, find_eigenbases
from eaugjax.solver.fit import Blocks, Fit
from eaugjax.solver.layout import Layout, Order, arrange
from eaugjax.solver.norms import BlockNorm, block_norm
from eaugjax.solver.plan import Plan, choose_plan, has_runs
from eaugjax.solver.sweeps import Runs, find_runs, suits_sweeps

_TALL = 1.5  # rows a column, from which reducing the design to p rows saves time
SIGMA_FLOOR = 1e-6
"""The scaled estimate of sigma stops at this share of the response's root mean square."""


class Solution(NamedTuple):
    """What the solver returns for a batch of responses."""

    coefficients: Float[Array, "batch packed"]
    y: Float[Array, "batch n"]
    residual: Float[Array, "batch n"]
    sigma: Float[Array, " batch"]  # the factor on the penalty: 1 unless the model is scaled
    kkt_residual: Float[Array, " batch"]
    work: Float[Array, " batch"]  # columns of the design multiplied, for the benchmarks


class Problem(eqx.Module):
    """Everything about a block Lasso but the response and the penalty."""

    columns: AnyArray  # (packed, rows): X', reduced to p rows if X is tall
    basis: Float[Array, "n rows"] | None  # the orthonormal basis of that reduction
    curvature: Float[Array, " groups"]  # each group's largest eigenvalue of X'X / n
    eigenbases: Eigenbases | None  # for FISTA, if the plan has them
    runs: tuple[Runs, ...]  # for sweeps, if the plan has them
    swept: AnyArray  # whether to use them; an array, so that new data compile nothing
    order: Order
    tolerance: AnyArray
    max_steps: AnyArray
    blocks: Blocks = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)
    n: int = eqx.field(static=True)
    scaled: bool = eqx.field(static=True)

    @property
    def norm(self) -> BlockNorm:
        return block_norm(self.blocks.power)

    def fit(self, solution: Solution, penalty: Float[Array, " groups"]) -> Fit:
        """The solution in the user's order. ``penalty`` is ``lam * w`` in packed order."""
        b = solution.coefficients
        reduced = solution.residual if self.basis is None else dot(solution.residual, self.basis)
        scale = 1 / (self.n * penalty[None] * solution.sigma[:, None])
        s = self.layout.scale(einsum("br,pr->bp", reduced, self.columns), scale)
        active = self.layout.reduce(lambda block: (block != 0).any(-2, keepdims=True), b)
        return Fit(
            beta=b[:, self.order.slot],
            subgradient=s[:, self.order.slot],
            active=active[:, self.order.place],
            converged=solution.kkt_residual <= self.tolerance,
            kkt_residual=solution.kkt_residual,
            sigma=solution.sigma if self.scaled else None,
            blocks=self.blocks,
            y=solution.y,
            penalty=jnp.broadcast_to(penalty[self.order.place], active.shape),
        )

    def sigma(self, y: Array, residual_square: Array) -> Array:
        """The factor on the penalty, from the responses (batch, n) and residual sums of squares."""
        if not self.scaled:
            return jnp.ones_like(residual_square)
        return jnp.sqrt(jnp.maximum(residual_square / self.n, self.floor(y) ** 2))

    def floor(self, y: Array) -> Array:
        return SIGMA_FLOOR * jnp.sqrt(jnp.mean(y * y, axis=-1) + 1e-24)


def _largest_eigenvalues(columns: AnyArray, layout: Layout, n: int) -> AnyArray:
    """Of each group's ``X_j'X_j / n``, or 1 for a group of zeros."""
    xp = array_module(columns)
    tops = []
    for block in layout.blocks(columns.T):
        block = block.T
        if block.shape[1] > block.shape[2]:  # the smaller Gram matrix has the same eigenvalues
            block = block.swapaxes(1, 2)
        if traced(block):
            grams = dot(block, block.swapaxes(1, 2)) / n
            tops.append(
                jax.vmap(functools.partial(factorise, lambda x: jnp.linalg.eigvalsh(x)[-1]))(grams)
            )
        else:
            tops.append(np.linalg.eigvalsh(block @ block.swapaxes(1, 2) / n)[:, -1])
    top = xp.concatenate(tops)
    return xp.where(top > 0, top, 1)


def build_problem(X: AnyArray, blocks: Blocks, scaled: bool, tol: float, max_steps: int) -> Problem:
    """Pack a design, on the host unless it is traced."""
    n, p = X.shape
    basis: AnyArray = None
    if n > _TALL * p:
        basis, X = qr(X) if traced(X) else np.linalg.qr(X)
    members = blocks.members
    layout, order = arrange(members, has_runs(len(X), p, max(map(len, members))))
    columns = order.pack(X).T if traced(X) else np.ascontiguousarray(order.pack(X).T)
    curvature = _largest_eigenvalues(columns, layout, n)
    plan = choose_plan(len(X), layout, jax.default_backend(), n)
    runs = find_runs(columns, n * curvature, layout, plan.run_width) if plan.run_width else ()
    rotated = plan.rotated and blocks.power == 2
    return Problem(
        columns=columns,
        basis=basis,
        curvature=curvature,
        eigenbases=find_eigenbases(columns, layout) if rotated else None,
        runs=runs,
        swept=suits_sweeps(columns, n * curvature, layout) if runs else np.asarray(False),
        order=order,
        tolerance=np.asarray(tol),
        max_steps=np.asarray(max_steps, np.int32),
        blocks=blocks,
        layout=layout,
        plan=plan,
        n=n,
        scaled=scaled,
    )
