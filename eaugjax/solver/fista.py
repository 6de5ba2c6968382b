"""FISTA on a fixed set of columns, for many responses at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from eaugjax._base.precision import dot, einsum
from eaugjax.solver.layout import Layout, join
from eaugjax.solver.norms import BlockNorm, block_sum

_BOLD_STEPS = 1000  # after this many, steps only shorten, which is FISTA's own guarantee
_SOFTENING = 0.78  # of the stiffness at each step, so that steps lengthen while they can
_STIFFNESS_MARGIN = 1.3  # over the curvature met along the last step
_LEAST_STIFFNESS = 0.05
_UNROLLED_GROUPS = 16  # a reduction over no more is written out, which XLA fuses better
_ROUNDING_MARGIN = 16  # on the residual's squared rounding error, which is no curvature


class Responses(NamedTuple):
    """What differs between the draws of a batch."""

    y: Float[Array, "batch rows"]
    penalty: Float[Array, "batch groups"]  # n * lam * w
    outside: Float[Array, " batch"]  # sum of squares of y beyond the reduced rows
    floor: Float[Array, " batch"]  # least sigma


class Descent(NamedTuple):
    """The fixed parts of a run."""

    columns: Float[Array, "packed rows"]
    curvature: Float[Array, " groups"]  # of X'X, not divided by n
    layout: Layout
    norm: BlockNorm
    n: int
    scaled: bool
    lanes: bool  # put the batch on the fastest axis, which suits small designs
    steps_a_turn: int  # of the loop, each of whose turns makes a GPU wait for the host


class Limits(NamedTuple):
    """When a run ends."""

    tolerance: Float[Array, " batch"]
    done: Bool[Array, " batch"]  # draws to leave as they are
    stragglers: Array  # draws that may be left unfinished
    first_step: Array
    last_step: Array


class _State(NamedTuple):
    new: list[Array]  # the proximal step from z, not yet judged
    b: list[Array]
    z: list[Array]  # b with momentum
    residual: Array
    residual_z: Array
    sigma: Array
    theta: Array  # Beck and Teboulle's (2009) t_k, from which the momentum follows
    stiffness: Array
    done: Array
    step: Array


class _Axes:
    """Arrays shaped (batch, size, count), or transposed if the batch is the fastest axis."""

    def __init__(self, run: Descent, alone: bool):
        self.lanes = run.lanes
        self.layout = run.layout
        blocks = run.layout.blocks(run.columns.T)
        if self.lanes:
            self.left = jnp.concatenate([b.T.reshape(-1, len(b)) for b in blocks])
        else:
            self.left = run.columns
        # For one draw a product is as quick with the matrix either way round, and no copy is made.
        self.right = None if alone and not self.lanes else lax.optimization_barrier(self.left.T)

    def turn(self, tree: PyTree) -> PyTree:
        return jax.tree.map(jnp.transpose, tree) if self.lanes else tree

    def correlate(self, residual: Array) -> list[Array]:
        if self.right is None:
            return self.layout.blocks(einsum("br,pr->bp", residual[..., 0], self.left))
        if not self.lanes:
            return self.layout.blocks(dot(residual[..., 0], self.right))
        product = dot(self.left, residual[0])
        blocks = []
        start = 0
        for size, count in self.layout.buckets:
            blocks.append(product[start : start + size * count].reshape(count, size, -1))
            start += size * count
        return blocks

    def predict(self, blocks: list[Array]) -> Array:
        if not self.lanes:
            return dot(join(blocks), self.left)[..., None]
        return dot(self.right, jnp.concatenate([b.reshape(-1, b.shape[-1]) for b in blocks]))[None]

    def over_groups(self, parts: list[Array], largest: bool = False) -> Array:
        values = jnp.concatenate(parts, axis=0 if self.lanes else 2)
        if self.lanes and len(values) <= _UNROLLED_GROUPS:
            total = values[:1]
            for k in range(1, len(values)):
                total = (jnp.maximum if largest else jnp.add)(total, values[k : k + 1])
            return total
        return (jnp.max if largest else jnp.sum)(values, 0 if self.lanes else 2, keepdims=True)

    def square(self, residual: Array) -> Array:
        return block_sum(residual * residual)


def fista(
    run: Descent,
    data: Responses,
    b: Float[Array, "batch packed"],
    residual: Float[Array, "batch rows"],
    limits: Limits,
) -> tuple[Array, Array, Array, Array]:
    """Step until all but a few draws have finished.

    Group ``j`` steps by ``1 / (stiffness * curvature_j)``. Each draw keeps its own stiffness just
    above the curvature met along its last step, and restarts its momentum when that points uphill.
    A draw stops on the length of its step, which bounds its KKT residual closely and costs no
    product; the caller checks the residual itself.

    Returns the coefficients, their residuals, which draws finished and the number of steps.
    """
    axes = _Axes(run, alone=len(b) == 1)
    layout = run.layout
    curvature = axes.turn(layout.parts(run.curvature[None]))
    penalty = axes.turn(layout.parts(data.penalty))
    start = axes.turn(layout.blocks(b))
    y = axes.turn(data.y[..., None])
    first = axes.turn(residual[..., None])
    tolerance, idle, outside, floor = axes.turn(
        [x[:, None, None] for x in (limits.tolerance, limits.done, data.outside, data.floor)]
    )
    rounding = jnp.finfo(b.dtype).eps ** 2 * axes.square(y)
    inverse_curvature = [1 / c for c in curvature]
    slack = [c / p**2 for c, p in zip(curvature, penalty, strict=True)]

    def descend(z: list[Array], residual_z: Array, residual: Array, step_size: Array) -> tuple:
        sigma = jnp.ones_like(step_size)
        if run.scaled:
            sigma = jnp.maximum(jnp.sqrt((axes.square(residual) + outside) / run.n), floor)
        new = []
        for k, gradient in enumerate(axes.correlate(residual_z)):
            size = inverse_curvature[k] * step_size
            new.append(run.norm.prox(z[k] + size * gradient, size * penalty[k] * sigma))
        return new, sigma

    # The loop is cut just after the proximal map, which XLA would otherwise repeat in each reader.
    def step(state: _State) -> _State:
        moved = []
        turned = []
        for c, new, z, old in zip(curvature, state.new, state.z, state.b, strict=True):
            moved.append(c * block_sum((new - z) ** 2))
            turned.append(c * block_sum((z - new) * (new - old)))
        residual = y - axes.predict(state.new)

        length = axes.over_groups(moved)
        curvature_met = axes.square(residual - state.residual_z) - _ROUNDING_MARGIN * rounding
        curvature_met = curvature_met / jnp.where(length > 0, length, 1)
        lipschitz_squared = jnp.maximum(state.stiffness, curvature_met) ** 2
        gaps = [
            (m * lipschitz_squared - rounding / 4) * s for m, s in zip(moved, slack, strict=True)
        ]
        done = state.done | ~(axes.over_groups(gaps, largest=True) > (tolerance * state.sigma) ** 2)

        go_on = ~done & (axes.over_groups(turned) <= 0)
        theta = jnp.where(go_on, 0.5 + jnp.sqrt(0.25 + state.theta**2), 1)
        momentum = jnp.where(go_on, (state.theta - 1) / theta, 0)
        kept = jnp.where(state.step < _BOLD_STEPS, _SOFTENING * state.stiffness, state.stiffness)
        stiffness = jnp.maximum(
            jnp.maximum(kept, _STIFFNESS_MARGIN * curvature_met), _LEAST_STIFFNESS
        )
        zs = [new + momentum * (new - old) for new, old in zip(state.new, state.b, strict=True)]
        residual_z = residual + momentum * (residual - state.residual)
        ahead, sigma = descend(zs, residual_z, residual, jnp.where(done, 0, 1 / stiffness))
        return _State(
            new=ahead,
            b=state.new,
            z=zs,
            residual=residual,
            residual_z=residual_z,
            sigma=sigma,
            theta=theta,
            stiffness=stiffness,
            done=done,
            step=state.step + 1,
        )

    def turn(state: _State) -> _State:
        for _ in range(run.steps_a_turn):
            state = step(state)
        return state

    def unfinished(state: _State) -> Array:
        return (jnp.sum(~state.done) > limits.stragglers) & (state.step < limits.last_step)

    one = jnp.ones_like(tolerance)
    ahead, sigma = descend(start, first, first, jnp.where(idle, 0, one))
    end = lax.while_loop(
        unfinished,
        turn,
        _State(
            new=ahead,
            b=start,
            z=start,
            residual=first,
            residual_z=first,
            sigma=sigma,
            theta=one,
            stiffness=one,
            done=idle,
            step=limits.first_step,
        ),
    )
    b = join(axes.turn(end.b))
    residual = axes.turn(end.residual)[..., 0]
    return b, residual, end.done.ravel(), end.step - limits.first_step
