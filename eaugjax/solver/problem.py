"""A design in the form that the kernels take, and what they return."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eaugjax._arrays import AnyArray, dot, einsum, traced
from eaugjax._linalg import factorise
from eaugjax.solver.layout import Layout, Order, arrange
from eaugjax.solver.norms import BlockNorm
from eaugjax.solver.sweeps import Runs, find_runs, suits_sweeps

SIGMA_FLOOR = 1e-6
"""The scaled estimate of sigma stops at this share of the response's root mean square."""


class Fit(eqx.Module):
    """A block Lasso solution with its subgradient. Batches add a leading axis to every field.

    Attributes:
        beta: the estimate, in the user's column order.
        subgradient: ``X_j'(y - X beta) / (n lam w_j)``, with ``lam * sigma`` for a scaled model.
        active: for each group, in the order of the model's ``labels``, whether it is non-zero.
        converged: whether ``kkt_residual`` is within the model's tolerance.
        kkt_residual: the largest distance from a group's subgradient to its subdifferential.
        sigma: the root mean square residual of a scaled model, otherwise None.
    """

    beta: Float[Array, "*batch p"]
    subgradient: Float[Array, "*batch p"]
    active: Bool[Array, "*batch groups"]
    converged: Bool[Array, "*batch"]
    kkt_residual: Float[Array, "*batch"]
    sigma: Float[Array, "*batch"] | None = None


class Solution(NamedTuple):
    """What the solver returns for a batch of responses."""

    coefficients: Float[Array, "batch packed"]
    residual: Float[Array, "batch n"]
    sigma: Float[Array, " batch"]  # the factor on the penalty: 1 unless the model is scaled
    kkt_residual: Float[Array, " batch"]
    work: Float[Array, " batch"]  # columns of the design multiplied, for the benchmarks


class Plan(NamedTuple):
    """The solver's path. Every plan gives the same answer to tolerance."""

    slots: int  # draws that step together and share a working set
    shares: tuple[float, ...]  # sizes of working sets, as shares of all groups; ends with 1
    batch: int  # draws handed to a device at a time
    lanes: bool = False  # the batch is the fastest axis inside FISTA
    run_width: int = 0  # columns in each run of a sweep; 0 if the design is not swept


def _has_runs(rows: int, width: int, largest: int) -> bool:
    """Whether a run's Gram matrix is much smaller than its columns, and there are several runs."""
    return rows >= 1000 and width >= 1024 and largest <= rows / 4


def choose_plan(rows: int, layout: Layout, platform: str) -> Plan:
    """On a CPU, keep a working set in cache. On an accelerator, keep matrix products large."""
    width, groups = layout.width, sum(count for _, count in layout.buckets)

    def power_of_two(value: float, least: int, most: int) -> int:
        return int(np.clip(2 ** np.floor(np.log2(value)), least, most))

    run_width = 160 if _has_runs(rows, width, max(layout.buckets)[0]) else 0
    if platform != "cpu":
        batch = power_of_two(2**26 / (width + rows), 64, 16384)
        shared = (1 / 4, 1) if groups >= 256 else (1,)
        return Plan(min(batch, 1024), shared, batch, run_width=run_width)
    batch = power_of_two(2**19 / (width + rows), 128, 2048)
    if groups < 96 or rows * width < 2**15:
        return Plan(128 if width <= 128 else 64, (1,), batch, True, run_width)
    # Each draw has its own set if that fits in cache. If not, many draws share each reading,
    # and products are then twice as fast with the batch on the fastest axis.
    least = max(24, 192 * groups / width)
    cached = rows * width * least / groups < 2**17
    alone = (2 / 3, 7 / 6, 8 / 3, 4) if groups > 40 * least else (2 / 3, 7 / 6, 8 / 3)
    counts = [least * factor for factor in (alone if cached else (2, 4, 8, 12))]
    while 2.5 * counts[-1] < groups / 4:  # or a set just too small would cost the whole design
        counts.append(2.5 * counts[-1])
    shares = [count / groups for count in counts if count < 0.6 * groups]
    return Plan(1 if cached and shares else 32, (*shares, 1), batch, not cached, run_width)


class Problem(eqx.Module):
    """Everything about a block Lasso but the response and the penalty."""

    columns: Float[Array, "packed rows"]  # X', reduced to p rows if X is tall
    basis: Float[Array, "n rows"] | None  # the orthonormal basis of that reduction
    curvature: Float[Array, " groups"]  # each group's largest eigenvalue of X'X / n
    runs: tuple[Runs, ...]  # for sweeps, if the plan has them
    swept: Bool[Array, ""]  # whether to use them; an array, so that new data compile nothing
    order: Order
    tolerance: Float[Array, ""]
    max_steps: Array
    norm: BlockNorm = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)
    n: int = eqx.field(static=True)
    scaled: bool = eqx.field(static=True)

    def fit(self, solution: Solution, penalty: Float[Array, " groups"]) -> Fit:
        """The solution in the user's order. ``penalty`` is ``lam * w`` in packed order."""
        b, residual, sigma, kkt, _ = solution
        reduced = residual if self.basis is None else dot(residual, self.basis)
        scale = 1 / (self.n * penalty[None] * sigma[:, None])
        s = self.layout.scale(einsum("br,pr->bp", reduced, self.columns), scale)
        active = self.layout.reduce(lambda block: (block != 0).any(-2, keepdims=True), b)
        slot, converged = self.order.slot, kkt <= self.tolerance
        sigma_or_none = sigma if self.scaled else None
        return Fit(
            b[:, slot], s[:, slot], active[:, self.order.place], converged, kkt, sigma_or_none
        )

    def sigma(self, y: Array, residual_square: Array) -> Array:
        """The factor on the penalty, from the responses (batch, n) and residual sums of squares."""
        if not self.scaled:
            return jnp.ones_like(residual_square)
        return jnp.sqrt(jnp.maximum(residual_square / self.n, self.floor(y) ** 2))

    def floor(self, y: Array) -> Array:
        return SIGMA_FLOOR * jnp.sqrt(jnp.mean(y * y, axis=-1) + 1e-24)


def build_problem(
    X: Any, members: list[np.ndarray], norm: BlockNorm, scaled: bool, tol: float, max_steps: int
) -> Problem:
    """Pack a design, on the host unless it is traced."""
    xp: Any = jnp if traced(X) else np
    n, p = X.shape
    basis = None
    if n > 1.5 * p:
        basis, X = xp.linalg.qr(X)
    layout, order = arrange(members, _has_runs(len(X), p, max(map(len, members))))
    columns = xp.concatenate([X.T, xp.zeros((1, len(X)), X.dtype)])[order.column]
    tops = []
    for block in layout.blocks(columns.T):
        block = block.T
        block = block if block.shape[1] <= block.shape[2] else block.swapaxes(1, 2)
        grams = block @ block.swapaxes(1, 2) / n
        if traced(grams):
            tops.append(
                jax.vmap(lambda x: factorise(lambda x: jnp.linalg.eigvalsh(x)[-1], x))(grams)
            )
        else:
            tops.append(np.linalg.eigvalsh(grams)[:, -1])
    top = xp.concatenate(tops)
    top = xp.where(top > 0, top, 1)
    plan = choose_plan(len(X), layout, jax.default_backend())
    limits: tuple[AnyArray, AnyArray] = np.asarray(tol), np.asarray(max_steps, np.int32)
    runs = find_runs(columns, n * top, layout, plan.run_width) if plan.run_width else ()
    swept: AnyArray = suits_sweeps(columns, n * top, layout) if runs else np.asarray(False)
    return Problem(columns, basis, top, runs, swept, order, *limits, norm, layout, plan, n, scaled)
