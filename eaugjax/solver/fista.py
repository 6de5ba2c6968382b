"""FISTA on a fixed set of columns, for many responses at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from eaugjax._arrays import dot
from eaugjax.solver.layout import Layout, join
from eaugjax.solver.norms import BlockNorm, block_sum

_BOLD_STEPS = 1000  # after this many, steps only shorten, which is FISTA's own guarantee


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
    theta: Array
    stiffness: Array
    done: Array
    step: Array


class _Axes:
    """Arrays shaped (batch, size, count), or transposed if the batch is the fastest axis."""

    def __init__(self, run: Descent):
        self.lanes, self.layout = run.lanes, run.layout
        blocks = run.layout.blocks(run.columns.T)
        if self.lanes:
            self.left = jnp.concatenate([b.T.reshape(-1, len(b)) for b in blocks])
        else:
            self.left = run.columns
        self.right = lax.optimization_barrier(self.left.T)

    def turn(self, tree: Any) -> Any:
        return jax.tree.map(jnp.transpose, tree) if self.lanes else tree

    def correlate(self, residual: Array) -> list[Array]:
        if not self.lanes:
            return self.layout.blocks(dot(residual[..., 0], self.right))
        product, blocks, start = dot(self.left, residual[0]), [], 0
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
        if self.lanes and len(values) <= 16:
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
    axes, layout = _Axes(run), run.layout
    curvature, penalty, start, y, first = axes.turn(
        (
            layout.parts(run.curvature[None]),
            layout.parts(data.penalty),
            layout.blocks(b),
            data.y[..., None],
            residual[..., None],
        )
    )
    tolerance, idle, outside, floor = axes.turn(
        [x[:, None, None] for x in (limits.tolerance, limits.done, data.outside, data.floor)]
    )
    rounding = jnp.finfo(b.dtype).eps ** 2 * axes.square(y)
    reach = [1 / c for c in curvature]
    slack = [c / p**2 for c, p in zip(curvature, penalty, strict=True)]

    def descend(z: list[Array], residual_z: Array, residual: Array, pace: Array) -> tuple:
        sigma = jnp.ones_like(pace)
        if run.scaled:
            sigma = jnp.maximum(jnp.sqrt((axes.square(residual) + outside) / run.n), floor)
        new = []
        for k, gradient in enumerate(axes.correlate(residual_z)):
            size = reach[k] * pace
            new.append(run.norm.prox(z[k] + size * gradient, size * penalty[k] * sigma))
        return new, sigma

    # The loop is cut just after the proximal map, which XLA would otherwise repeat in each reader.
    def step(state: _State) -> _State:
        moved, turned = [], []
        for c, new, z, old in zip(curvature, state.new, state.z, state.b, strict=True):
            moved.append(c * block_sum((new - z) ** 2))
            turned.append(c * block_sum((z - new) * (new - old)))
        residual = y - axes.predict(state.new)

        length = axes.over_groups(moved)
        bend = axes.square(residual - state.residual_z) - 16 * rounding
        bend = bend / jnp.where(length > 0, length, 1)
        force = jnp.maximum(state.stiffness, bend) ** 2
        gaps = [(m * force - rounding / 4) * s for m, s in zip(moved, slack, strict=True)]
        done = state.done | ~(axes.over_groups(gaps, largest=True) > (tolerance * state.sigma) ** 2)

        go_on = ~done & (axes.over_groups(turned) <= 0)
        theta = jnp.where(go_on, 0.5 + jnp.sqrt(0.25 + state.theta**2), 1)
        momentum = jnp.where(go_on, (state.theta - 1) / theta, 0)
        kept = jnp.where(state.step < _BOLD_STEPS, 0.78 * state.stiffness, state.stiffness)
        stiffness = jnp.maximum(jnp.maximum(kept, 1.3 * bend), 0.05)
        zs = [new + momentum * (new - old) for new, old in zip(state.new, state.b, strict=True)]
        residual_z = residual + momentum * (residual - state.residual)
        ahead, sigma = descend(zs, residual_z, residual, jnp.where(done, 0, 1 / stiffness))
        return _State(
            ahead,
            state.new,
            zs,
            residual,
            residual_z,
            sigma,
            theta,
            stiffness,
            done,
            state.step + 1,
        )

    def unfinished(state: _State) -> Array:
        return (jnp.sum(~state.done) > limits.stragglers) & (state.step < limits.last_step)

    one = jnp.ones_like(tolerance)
    ahead, sigma = descend(start, first, first, jnp.where(idle, 0, one))
    end = lax.while_loop(
        unfinished,
        step,
        _State(ahead, start, start, first, first, sigma, one, one, idle, limits.first_step),
    )
    b, residual = join(axes.turn(end.b)), axes.turn(end.residual)[..., 0]
    return b, residual, end.done.ravel(), end.step - limits.first_step
