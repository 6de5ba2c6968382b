"""The linear system behind a solution's derivative, solved on each draw's active groups.

Write ``pull(b) = X'(y - X b) / (n sigma)``, and t for a step length in each group. A solution is a
fixed point of the proximal gradient step,

    b = prox(b + t pull(b), t penalty).

Let D be the derivative of the proximal map there, and H that of ``-pull``. A change of the inputs
that adds g to ``pull - subgradient * penalty`` moves the solution by ``D w``, where

    A w = g,    A = (I - D) / t + H D.

A is self-adjoint and positive in the inner product ``x'D y``, so conjugate gradients (Hestenes and
Stiefel 1952) run in that one. There a barely active group, on which D is nearly singular, slows
nothing down. Reverse mode needs the transposed system, which reduces to one of the same form.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from eaugjax._base.integers import round_up
from eaugjax.solver.axes import Axes
from eaugjax.solver.folding import folding_vmap
from eaugjax.solver.layout import Layout, join
from eaugjax.solver.norms import block_sum_of
from eaugjax.solver.problem import Problem
from eaugjax.solver.working_sets import WorkingSet, capacity

# Relative residuals, as powers of the precision's eps.
_AIMED_AT = 0.7  # 1e-5 in float32
_ACCEPTED = 0.4  # 2e-3 in float32, where the true residual drifts from the running one
_STEPS_A_COLUMN = 10  # at most; one would do without rounding

_Blocks = list[Array]


class System(NamedTuple):
    """``A`` at each draw's solution, where ``H = scale * X'(I - along along')X``."""

    point: Float[Array, "batch packed"]  # the proximal map's argument; zero where nothing moves
    t: Float[Array, "batch groups"]
    threshold: Float[Array, "batch groups"]
    active: Bool[Array, "batch groups"]
    along: Float[Array, "batch rows"]  # the residual's direction if sigma follows it, or else zero
    scale: Float[Array, " batch"]  # 1 / (n sigma)


class Task(NamedTuple):
    """Which system to solve, and how well."""

    transposed: bool  # A' in place of A, for reverse mode
    rough: bool  # stop at the problem's ``max_steps``; otherwise be accurate, or give NaN


class _Iterate(NamedTuple):
    w: _Blocks
    residual: _Blocks
    direction: _Blocks
    d_direction: _Blocks  # D times the direction
    size: Array  # of the residual, as ``residual' t D residual``
    step: Array


def _plus(first: _Blocks, factor: Array | float, second: _Blocks) -> _Blocks:
    return [x + factor * y for x, y in zip(first, second, strict=True)]


def _times(first: _Blocks, second: _Blocks) -> _Blocks:
    return [x * y for x, y in zip(first, second, strict=True)]


class _Operators:
    """D, H and A for the draws that share some columns, on blocks as ``Axes`` shapes them."""

    def __init__(self, problem: Problem, columns: Array, layout: Layout, system: System):
        axes = Axes(columns, layout, problem.plan.lanes, alone=len(system.t) == 1)
        self.axes = axes
        self.t = axes.turn(layout.parts(system.t))
        self._scale = [
            axes.turn(jnp.where(part, system.scale[:, None, None], 0))
            for part in layout.parts(system.active)
        ]
        self._along = axes.turn(system.along[..., None]) if problem.scaled else None
        thresholds = axes.turn(layout.parts(system.threshold))
        point = axes.turn(layout.blocks(system.point))
        _, self.d = jax.linearize(lambda v: list(map(problem.norm.prox, v, thresholds)), point)
        self._kept = None
        if (
            not problem.norm.polyhedral
        ):  # D then removes only whole coordinates, which two probes find
            probes = zip(self.d(point), self.d(list(map(jnp.ones_like, point))), strict=True)
            self._kept = [(first != 0) | (second != 0) for first, second in probes]

    def in_range(self, x: _Blocks) -> _Blocks:
        """Without the part that D removes. The inner product is blind to it, so it would grow."""
        return self.d(x) if self._kept is None else _times(self._kept, x)

    def h(self, x: _Blocks) -> _Blocks:
        fitted = self.axes.predict(x)
        if self._along is not None:
            fitted = fitted - self._along * block_sum_of(jnp.multiply, self._along, fitted)
        return _times(self._scale, self.axes.correlate(fitted))

    def a(self, w: _Blocks, dw: _Blocks) -> _Blocks:
        """``A w``, given ``D w`` too."""
        terms = zip(w, dw, self.t, self.h(dw), strict=True)
        return [(x - dx) * (1 / t) + pulled for x, dx, t, pulled in terms]

    def inner(self, first: _Blocks, second: _Blocks) -> Array:
        """The plain inner product of each draw. Callers apply D to one side."""
        products = _times(first, second)
        return self.axes.over_groups([product.sum(-2, keepdims=True) for product in products])

    def size(self, residual: _Blocks) -> Array:
        return self.inner(residual, self.d(_times(self.t, residual)))


def _conjugate_gradients(on: _Operators, known: _Blocks, steps: Array | int) -> _Blocks:
    """A ``w`` for which ``D (A w - known)`` is small, preconditioned by t."""
    eps = float(jnp.finfo(known[0].dtype).eps)
    known = on.in_range(known)
    direction = _times(on.t, known)
    d_direction = on.d(direction)
    first_size = on.inner(known, d_direction)
    enough = eps ** (2 * _AIMED_AT) * first_size

    def step(old: _Iterate) -> _Iterate:
        going = old.size > enough
        image = on.a(old.direction, old.d_direction)
        length = jnp.where(going, old.size / on.inner(old.d_direction, image), 0)
        residual = on.in_range(_plus(old.residual, -length, image))
        steepest = _times(on.t, residual)
        d_steepest = on.d(steepest)
        size = on.inner(residual, d_steepest)
        kept = jnp.where(going, size / old.size, 0)
        return _Iterate(
            w=_plus(old.w, length, old.direction),
            residual=residual,
            direction=_plus(steepest, kept, old.direction),
            d_direction=_plus(d_steepest, kept, old.d_direction),
            size=size,
            step=old.step + 1,
        )

    def unfinished(state: _Iterate) -> Array:
        return (state.size > enough).any() & (state.step < steps)

    zeros = [jnp.zeros_like(block) for block in known]
    first = _Iterate(zeros, known, direction, d_direction, first_size, jnp.asarray(0))
    return lax.while_loop(unfinished, step, first).w


def _solve_on(
    task: Task, problem: Problem, columns: Array, layout: Layout, system: System, known: Array
) -> tuple[Array, Array]:
    """The solutions, and which of them were found. Those that were not are given as zero."""
    on = _Operators(problem, columns, layout, system)
    given = on.axes.turn(layout.blocks(known))
    right = given
    if task.transposed:  # A'z = c is solved by z = t c + D w, where A w = c - H t c
        right = _plus(given, -1, on.h(_times(on.t, given)))
    steps = problem.max_steps if task.rough else _STEPS_A_COLUMN * layout.width
    w = _conjugate_gradients(on, right, steps)
    dw = on.d(w)
    missed = _plus(right, -1, on.a(w, dw))
    if task.transposed:
        blocks = _plus(dw, 1, _times(on.t, given))
    else:  # the conjugate gradients leave open the part of w that D removes
        blocks = _plus(w, 1, _times(on.t, missed))
    found = join(on.axes.turn(blocks))
    solved = jnp.isfinite(found).all(1)
    if not task.rough:
        allowed = float(jnp.finfo(known.dtype).eps) ** (2 * _ACCEPTED) * on.size(right)
        solved &= (on.size(missed) <= allowed).ravel()
    return jnp.where(solved[:, None], found, 0), solved


def _on_working_set(
    task: Task, problem: Problem, share: float, system: System, known: Array
) -> tuple[Array, Array]:
    if share == 1:
        return _solve_on(task, problem, problem.columns, problem.layout, system, known)
    chosen = WorkingSet(problem.layout, share, system.active.any(0).astype(known.dtype))
    part = system._replace(
        point=chosen.of_packed(system.point),
        t=chosen.of_groups(system.t),
        threshold=chosen.of_groups(system.threshold),
        active=chosen.of_groups(system.active),
    )
    columns = chosen.of_columns(problem.columns)
    found, solved = _solve_on(task, problem, columns, chosen.layout, part, chosen.of_packed(known))
    return chosen.spread(found), solved


def _solve_slots(task: Task, problem: Problem, rows: tuple[System, Array]) -> tuple[Array, Array]:
    """On the smallest working set that holds the active groups of these draws."""
    system, known = rows
    layout = problem.layout
    shares = problem.plan.shares
    needed = jnp.stack([part.sum() for part in layout.parts(system.active.any(0))])
    room = jnp.array([capacity(layout, share) for share in shares])
    branches = [functools.partial(_on_working_set, task, problem, share) for share in shares]
    return lax.switch(jnp.argmax((room >= needed[None]).all(1)), branches, system, known)


def _solve_batch(task: Task, problem: Problem, rows: tuple[System, Array]) -> Array:
    system, known = rows
    count = len(known)
    slots = min(problem.plan.slots, count)
    # At unit size, so that the squares of a tiny cotangent do not underflow.
    size = jnp.abs(known).max(1, keepdims=True)
    known = known / jnp.where(size > 0, size, 1)

    # A mapped batch has many rows of zeros, and slots that hold no others take no step.
    order: Array | slice = slice(None)
    back = order
    if problem.plan.accelerator and count > slots:
        order = jnp.argsort(size[:, 0] == 0)
        back = jnp.argsort(order)

    def in_slots(x: Array) -> Array:
        padding = [(0, round_up(count, slots) - count)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x[order], padding, mode="edge").reshape(-1, slots, *x.shape[1:])

    solve = functools.partial(_solve_slots, task, problem)
    pieces = lax.map(solve, jax.tree.map(in_slots, (system, known)))
    found, solved = (x.reshape(-1, *x.shape[2:])[:count][back] for x in pieces)
    return jnp.where(solved[:, None], size * found, jnp.nan)


@functools.cache
def solver(task: Task) -> Callable[[Problem, tuple[System, Array]], Array]:
    """Takes a problem and ``(system, known)``, where ``known`` is zero on inactive groups."""
    return folding_vmap(functools.partial(_solve_batch, task))
