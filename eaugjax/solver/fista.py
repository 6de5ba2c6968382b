"""FISTA on a fixed set of columns, for many responses at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from eaugjax.solver.axes import Axes
from eaugjax.solver.eigenbases import weighted_prox
from eaugjax.solver.layout import Layout, join
from eaugjax.solver.norms import BlockNorm, block_sum_of, euclidean

_BOLD_STEPS = 1000  # after this many, steps only shorten, which is FISTA's own guarantee
_SOFTENING = 0.85  # of the stiffness at each step, so that steps lengthen while they can
_STIFFNESS_MARGIN = 1.3  # over the curvature met along the last step
_LEAST_STIFFNESS = 0.05
_ROUNDING_MARGIN = 16  # on the residual's squared rounding error, which is no curvature


class BatchData(NamedTuple):
    """What differs between the draws of a batch."""

    y: Float[Array, "batch rows"]
    penalty: Float[Array, "batch groups"]  # n * lam * w
    outside: Float[Array, " batch"]  # sum of squares of y beyond the reduced rows
    floor: Float[Array, " batch"]  # least sigma


class Subproblem(NamedTuple):
    """The fixed parts of a run."""

    columns: Float[Array, "packed rows"]
    curvature: Array  # of X'X, not divided by n: for each group, or each column if ``rotated``
    rotated: bool  # the columns are each group's eigenvectors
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


class _FistaState(NamedTuple):
    new: list[Array]  # the proximal step from z, not yet judged
    b: list[Array]
    z: list[Array]  # b with momentum
    residual: Array
    residual_z: Array
    sigma: Array
    theta: Array  # Beck and Teboulle's (2009) t_k, from which the momentum follows
    lead: Array  # the squared distance from b to z
    stiffness: Array
    done: Array
    step: Array


def _curved_square(curvature: Array, move: Array) -> Array:
    """Each group's sum of squares, times its curvature or each term by its column's."""
    if curvature.shape[-2] == 1:
        return curvature * euclidean(move) ** 2
    return block_sum_of(lambda c, x: c * x**2, curvature, move)


def fista(
    run: Subproblem,
    data: BatchData,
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
    axes = Axes(run.columns, run.layout, run.lanes, alone=len(b) == 1)
    layout = run.layout
    curvature = axes.turn((layout.blocks if run.rotated else layout.parts)(run.curvature[None]))
    penalty = axes.turn(layout.parts(data.penalty))
    start = axes.turn(layout.blocks(b))
    y = axes.turn(data.y[..., None])
    first = axes.turn(residual[..., None])
    tolerance, idle, outside, floor = axes.turn(
        [x[:, None, None] for x in (limits.tolerance, limits.done, data.outside, data.floor)]
    )
    rounding = jnp.finfo(b.dtype).eps ** 2 * axes.square(y)
    inverse_curvature = [1 / c for c in curvature]
    slack = [c[..., -1:, :] / p**2 for c, p in zip(curvature, penalty, strict=True)]

    def descend(z: list[Array], residual_z: Array, step_size: Array) -> tuple:
        sigma = jnp.ones_like(step_size)
        if run.scaled:
            # At z like the gradient, or the momentum could not speed up a slow drift of sigma.
            sigma = jnp.maximum(jnp.sqrt((axes.square(residual_z) + outside) / run.n), floor)
        new = []
        for k, gradient in enumerate(axes.correlate(residual_z)):
            if run.rotated:
                stiff = curvature[k] / jnp.where(step_size > 0, step_size, 1)
                moved = weighted_prox(z[k], gradient, stiff, penalty[k] * sigma)
                new.append(jnp.where(step_size > 0, moved, z[k]))
            else:
                size = inverse_curvature[k] * step_size
                new.append(run.norm.prox(z[k] + size * gradient, size * penalty[k] * sigma))
        return new, sigma

    # The loop is cut just after the proximal map, which XLA would otherwise repeat in each reader.
    def step(state: _FistaState) -> _FistaState:
        moved = []
        advanced = []
        for c, new, z, old in zip(curvature, state.new, state.z, state.b, strict=True):
            moved.append(_curved_square(c, new - z))
            advanced.append(_curved_square(c, new - old))
        residual = y - axes.predict(state.new)

        length = axes.over_groups(moved)
        curvature_met = axes.square(residual - state.residual_z) - _ROUNDING_MARGIN * rounding
        curvature_met = curvature_met / jnp.where(length > 0, length, 1)
        lipschitz_squared = jnp.maximum(state.stiffness, curvature_met) ** 2
        # A step that is within the response's rounding error is no sign of work left to do.
        gaps = [(m * lipschitz_squared - rounding) * s for m, s in zip(moved, slack, strict=True)]
        done = state.done | ~(axes.over_groups(gaps, largest=True) > (tolerance * state.sigma) ** 2)

        # O'Donoghue and Candes (2015) restart if (z - new)'(new - b) > 0. By the law of cosines:
        advance = axes.over_groups(advanced)
        go_on = ~done & (state.lead <= length + advance)
        theta = jnp.where(go_on, 0.5 + jnp.sqrt(0.25 + state.theta**2), 1)
        momentum = jnp.where(go_on, (state.theta - 1) / theta, 0)
        kept = jnp.where(state.step < _BOLD_STEPS, _SOFTENING * state.stiffness, state.stiffness)
        stiffness = jnp.maximum(
            jnp.maximum(kept, _STIFFNESS_MARGIN * curvature_met), _LEAST_STIFFNESS
        )
        zs = [new + momentum * (new - old) for new, old in zip(state.new, state.b, strict=True)]
        residual_z = residual + momentum * (residual - state.residual)
        ahead, sigma = descend(zs, residual_z, jnp.where(done, 0, 1 / stiffness))
        return _FistaState(
            new=ahead,
            b=state.new,
            z=zs,
            residual=residual,
            residual_z=residual_z,
            sigma=sigma,
            theta=theta,
            lead=momentum**2 * advance,
            stiffness=stiffness,
            done=done,
            step=state.step + 1,
        )

    def turn(state: _FistaState) -> _FistaState:
        for _ in range(run.steps_a_turn):
            state = step(state)
        return state

    def unfinished(state: _FistaState) -> Array:
        return (jnp.sum(~state.done) > limits.stragglers) & (state.step < limits.last_step)

    one = jnp.ones_like(tolerance)
    ahead, sigma = descend(start, first, jnp.where(idle, 0, one))
    end = lax.while_loop(
        unfinished,
        turn,
        _FistaState(
            new=ahead,
            b=start,
            z=start,
            residual=first,
            residual_z=first,
            sigma=sigma,
            theta=one,
            lead=jnp.zeros_like(one),
            stiffness=one,
            done=idle,
            step=limits.first_step,
        ),
    )
    b = join(axes.turn(end.b))
    residual = axes.turn(end.residual)[..., 0]
    return b, residual, end.done.ravel(), end.step - limits.first_step
