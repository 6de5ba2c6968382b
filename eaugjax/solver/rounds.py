"""The solver's outer loop: working sets, refilled slots and the full KKT check.

A batch is solved in rounds. Each round moves the unfinished draws to the front, so that they
refill the slots of finished ones, and takes as many at a time as there are slots. Those draws
share a working set, which keeps every step a matrix product. After FISTA on that set, one product
with the whole design gives each draw's true KKT residual and ranks the groups for its next round.
Shapes are fixed, and nothing scatters or returns to Python.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eaugjax._base.integers import round_up
from eaugjax._base.precision import dot
from eaugjax.solver.eigenbases import rotate
from eaugjax.solver.fista import BatchData, Limits, Subproblem, fista
from eaugjax.solver.problem import Problem, Solution
from eaugjax.solver.sweeps import INNER_STEPS, MOST_SWEEPS, Runs, sweeps
from eaugjax.solver.working_sets import LEAST_CAPACITY, WorkingSet, capacity

MOST_UNCONVERGED = 0.01  # share of the solves, for an estimate to be trusted
_MARGIN = 0.95  # of the tolerance, so that a check in higher precision passes too
_MAX_STRIKES = 5  # rounds without progress, after which rounding error is taken to have won
_ROUNDING = 16  # times eps: the error of a residual, as a share of its response
_FIRST_CHECK = 256  # steps; a longer solve is checked each time that it has doubled
_CHECKED = 32  # draws that share a product with the whole design, at the least
_PROGRESS = 0.9  # of the best KKT residual so far; a settled draw that stays above it is stuck
_AIM = 0.92  # of the tolerance, for FISTA's own estimate; below _MARGIN, so that few come back
_PACKED_SORT = 2**15  # keys and positions below this share an int32
_EFFORT_GRAIN = 64  # grades for each unit of effort
_ACCELERATOR_STEPS = 2  # of FISTA in each turn of its loop; more only take longer to compile
_VECTOR = 8  # a product with one draw is a third quicker if the rows fill whole registers
_WAITING_SHARE = 0.3  # of the worst violation outside a working set, as the tolerance within it,
_LOOSEST = 0.03  # but no more than this
_LARGE_SET = 0.2  # share of the groups from which sweeps cost less
# A group adds to a draw's effort from this priority on, by at most so much.
_EFFORT_RANGE = (0.9, 8)
_LANE_STRAGGLERS = 4  # one slot in so many may be left unfinished, or without lanes:
_ROW_STRAGGLERS = 8


class _Iterates(NamedTuple):
    """The state of each draw."""

    b: Array
    residual: Array
    priority: Array  # of each group: above 1 if it violates KKT, infinite if it is non-zero
    kkt: Array
    settled: Array  # FISTA itself thinks that it has finished
    best: Array
    strikes: Array
    steps: Array
    work: Array


class _Round(NamedTuple):
    data: BatchData
    draws: _Iterates
    origin: Array  # each row's place in the batch as it was given
    left: Array  # draws that are unfinished, which are the first rows


def rounding_residual(problem: Problem, y: Array, penalty: Float[Array, "batch groups"]) -> Array:
    """The largest KKT residual that rounding each response can cause, at ``lam * w * sigma``."""
    per_unit = jnp.max(jnp.sqrt(problem.curvature / problem.n)[None] / penalty, axis=1)
    return _ROUNDING * jnp.finfo(y.dtype).eps * jnp.linalg.norm(y, axis=1) * per_unit


def has_failed(problem: Problem, found: Solution, penalty: Float[Array, " groups"]) -> Array:
    """Whether each solve is off by more than the working precision explains."""
    rounding = rounding_residual(problem, found.y, penalty[None] * found.sigma[:, None])
    return ~(found.kkt_residual <= problem.tolerance + rounding)


def _finished(problem: Problem, draws: _Iterates) -> Array:
    gave_up = (draws.steps >= problem.max_steps) | (draws.strikes >= _MAX_STRIKES)
    return ~(draws.kkt > _MARGIN * problem.tolerance) | gave_up


def _check(problem: Problem, run: Subproblem, data: BatchData, draws: _Iterates) -> _Iterates:
    """Update the priority of each group and the KKT residual of each draw."""
    layout = run.layout
    b = draws.b
    penalty = data.penalty
    if run.scaled:
        sigma = jnp.sqrt((jnp.sum(draws.residual**2, axis=1) + data.outside) / run.n)
        penalty = penalty * jnp.maximum(sigma, data.floor)[:, None]
    # With the design on the left, a CPU's product has only the residuals to repack.
    product = lax.optimization_barrier(dot(run.columns, lax.optimization_barrier(draws.residual.T)))
    s = layout.scale(lax.optimization_barrier(product.T), 1 / penalty)
    nonzero = layout.reduce(run.norm.value, b) > 0
    priority = jnp.where(nonzero, jnp.inf, layout.reduce(run.norm.dual, s))
    kkt = layout.reduce(run.norm.distance, b, s).max(1)
    kkt = jnp.where(jnp.isfinite(draws.residual.sum(1)), kkt, jnp.nan)
    newcomer = ((priority > 1 + kkt[:, None] / 2) & ~nonzero).any(1)
    stuck = draws.settled & (kkt > _PROGRESS * draws.best) & ~newcomer
    # A long solve whose residual rounding alone explains, as when sigma collapses, gains no more.
    rounding = rounding_residual(problem, data.y, penalty / run.n)
    lost = (draws.steps > _FIRST_CHECK) & (kkt <= rounding) & (kkt > _PROGRESS * draws.best / 2)
    return draws._replace(
        priority=priority,
        kkt=jnp.where(draws.kkt > _MARGIN * problem.tolerance, kkt, draws.kkt),
        best=jnp.minimum(draws.best, kkt),
        strikes=jnp.where(lost, _MAX_STRIKES, draws.strikes + stuck.astype(kkt.dtype)),
        work=draws.work + layout.width,
    )


def _on_working_set(
    run: Subproblem,
    share: float,
    data: BatchData,
    draws: _Iterates,
    priority: Array,
    limits: Limits,
) -> tuple[Array, ...]:
    """FISTA on the groups of highest priority."""
    if share == 1:
        *found, steps = fista(run, data, draws.b, draws.residual, limits)
        return *found, steps, 2 * run.layout.width * steps.astype(draws.b.dtype)
    chosen = WorkingSet(run.layout, share, priority)

    # Precision is wasted while a group that violates KKT waits outside.
    waiting = jnp.where(chosen.inside[None], 0, draws.priority).max(1) - 1
    limits = limits._replace(
        tolerance=jnp.maximum(limits.tolerance, jnp.minimum(_WAITING_SHARE * waiting, _LOOSEST))
    )

    part = run._replace(
        columns=chosen.of_columns(run.columns),
        curvature=(chosen.of_packed if run.rotated else chosen.of_groups)(run.curvature),
        layout=chosen.layout,
    )
    data = data._replace(penalty=chosen.of_groups(data.penalty))
    b, *rest, steps = fista(part, data, chosen.of_packed(draws.b), draws.residual, limits)
    return chosen.spread(b), *rest, steps, 2 * chosen.layout.width * steps.astype(b.dtype)


def _by_sweeps(
    run: Subproblem,
    runs: tuple[Runs, ...],
    data: BatchData,
    draws: _Iterates,
    _: Array,
    limits: Limits,
) -> tuple[Array, ...]:
    """Sweeps over the whole design. They never settle, so only FISTA can give up on a draw."""
    limits = limits._replace(last_step=jnp.minimum(limits.last_step, MOST_SWEEPS * INNER_STEPS))
    b, residual, count = sweeps(run, runs, data, draws.b, draws.residual, limits)
    work = (2 * count.astype(b.dtype) + 1) * run.layout.width
    return b, residual, jnp.zeros_like(limits.done), INNER_STEPS * count, work


def _advance(
    problem: Problem, run: Subproblem, stragglers: Array, data: BatchData, draws: _Iterates
) -> _Iterates:
    """Run FISTA for the draws that fill the slots."""
    idle = _finished(problem, draws)
    shares = problem.plan.shares
    priority = jnp.where(idle[:, None], 0, draws.priority).max(0)
    first_step = jnp.where(idle, 0, draws.steps).max()
    may_sweep = problem.swept & (first_step < MOST_SWEEPS * INNER_STEPS)

    # Take the smallest set that holds the non-zero groups and a fair share of the violators.
    too_small = jnp.zeros(len(shares), bool)
    for bucket, part in enumerate(run.layout.parts(priority)):
        kept = jnp.sum(part == jnp.inf)
        wanted = jnp.sum(part > 1)
        # With fewer newcomers, a smaller set saves less than its extra check costs.
        fewest = max(LEAST_CAPACITY, part.size // 100)
        room = jnp.array([capacity(run.layout, share)[bucket] for share in shares], int)
        too_small |= room < jnp.minimum(wanted, kept + jnp.maximum(kept // 4, fewest))
        if problem.runs:  # a few sweeps cost less than a large set, or than growing one
            large = jnp.array([share >= _LARGE_SET for share in shares], bool)
            too_small |= may_sweep[None] & (large | (room < wanted // 2))
    # The last set is the whole design. An empty constant above would crash jax 0.11's partitioner.
    too_small = too_small[:-1]

    limits = Limits(
        tolerance=_AIM * problem.tolerance * jnp.exp2(-draws.strikes),
        done=idle,
        stragglers=jnp.minimum(stragglers, jnp.sum(~idle) // 2),
        first_step=first_step,
        last_step=jnp.minimum(2 * first_step + _FIRST_CHECK, problem.max_steps),
    )
    branches = [functools.partial(_on_working_set, run, share) for share in shares]
    choice = jnp.argmin(jnp.append(too_small, False))
    if problem.runs:
        branches.append(functools.partial(_by_sweeps, run, problem.runs))
        choice += may_sweep & too_small.all()
    b, residual, settled, steps, work = lax.switch(choice, branches, data, draws, priority, limits)
    return draws._replace(
        b=jnp.where(idle[:, None], draws.b, b),
        residual=jnp.where(idle[:, None], draws.residual, residual),
        settled=settled & ~idle,
        steps=draws.steps + jnp.where(idle, 0, steps),
        work=draws.work + work,
    )


def _in_turns(
    update: Callable, size: int, left: Array, data: BatchData, draws: _Iterates
) -> _Iterates:
    """Apply ``update`` to the first ``left`` draws, ``size`` at a time."""
    if size == len(draws.kkt):
        return lax.cond(left > 0, update, lambda _, draws: draws, data, draws)

    def turn(index: Array, draws: _Iterates) -> _Iterates:
        def take(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, index * size, size)

        def put(x: Array, old: Array, new: Array) -> Array:
            # Writing back what did not change would make XLA copy the whole batch at each turn.
            return x if new is old else lax.dynamic_update_slice_in_dim(x, new, index * size, 0)

        some_data, some_draws = jax.tree.map(take, (data, draws))
        return jax.tree.map(put, draws, some_draws, update(some_data, some_draws))

    return lax.fori_loop(0, (left + size - 1) // size, turn, draws)


def _order(keys: Array) -> Array:
    """A stable argsort of small whole numbers. One packed array sorts several times faster."""
    size = len(keys)
    if size > _PACKED_SORT:
        return jnp.argsort(keys, stable=True)
    packed = keys.astype(jnp.int32) * size + jnp.arange(size, dtype=jnp.int32)
    return jnp.sort(packed, stable=False) % size


def solve_batch(
    problem: Problem,
    y: Float[Array, "batch n"],
    penalty: Float[Array, "#batch groups"],
    start: Float[Array, "#batch packed"],
    live: Array | None = None,
) -> Solution:
    """Solve for each row of ``y``. ``penalty`` is ``lam * w``, and ``start`` a first guess.

    Rows that are not ``live`` are left at their start, and count as converged.
    """
    count, n = y.shape
    plan = problem.plan
    slots = min(plan.slots, count)
    if plan.lanes and not plan.accelerator:  # or a short batch would mostly wait for stragglers
        slots = min(slots, max(count // _LANE_STRAGGLERS, _CHECKED))
    checked = min(max(slots, _CHECKED), round_up(count, slots))
    size = round_up(count, checked)
    rows = problem.columns.shape[1]
    spare_rows = [(0, 0), (0, round_up(rows, _VECTOR) - rows if slots == 1 else 0)]
    bases = problem.eigenbases
    if bases is not None:
        start = rotate(bases, problem.layout, start)
    run = Subproblem(
        columns=jnp.pad(problem.columns if bases is None else bases.columns, spare_rows),
        curvature=n * problem.curvature if bases is None else bases.curvature,
        rotated=bases is not None,
        layout=problem.layout,
        norm=problem.norm,
        n=n,
        scaled=problem.scaled,
        lanes=plan.lanes,
        steps_a_turn=_ACCELERATOR_STEPS if plan.accelerator else 1,
    )

    def pad(x: Array) -> Array:
        x = jnp.broadcast_to(x, (count, *x.shape[1:]))
        return jnp.pad(x, [(0, size - count)] + [(0, 0)] * (x.ndim - 1), mode="edge")

    reduced = y
    beyond = jnp.zeros_like(y)
    if problem.basis is not None:
        reduced = dot(y, problem.basis)
        beyond = y - dot(reduced, problem.basis.T)
    reduced = jnp.pad(reduced, spare_rows)
    data = BatchData(
        *map(pad, (reduced, n * penalty, jnp.sum(beyond**2, axis=1), problem.floor(y)))
    )
    zero = jnp.zeros(size, y.dtype)
    no = jnp.zeros(size, bool)
    wanted = jnp.arange(size) < count
    if live is not None:
        wanted &= pad(live)
    draws = _Iterates(
        b=pad(start),
        residual=pad(reduced - dot(start, run.columns)),
        priority=jnp.zeros_like(data.penalty),
        kkt=jnp.where(wanted, jnp.inf, zero),
        settled=no,
        best=zero + jnp.inf,
        strikes=zero,
        steps=jnp.zeros(size, problem.max_steps.dtype),
        work=zero,
    )

    check = functools.partial(_check, problem, run)

    def one_round(state: _Round) -> _Round:
        data, draws, origin, left = state
        draws = _in_turns(check, checked, left, data, draws)
        finished = _finished(problem, draws)
        # Draws that pull in many groups take many steps, so like ones share the slots.
        effort = jnp.clip(draws.priority - _EFFORT_RANGE[0], 0, _EFFORT_RANGE[1]).sum(1)
        grade = jnp.minimum(_EFFORT_GRAIN * effort, _PACKED_SORT - 2).astype(jnp.int32)
        front = _order(jnp.where(finished, _PACKED_SORT - 1, _PACKED_SORT - 2 - grade))
        left = jnp.sum(~finished)
        if size > slots:
            data, draws, origin = jax.tree.map(lambda x: x[front], (data, draws, origin))
        stragglers = jnp.where(
            left > slots, slots // (_LANE_STRAGGLERS if plan.lanes else _ROW_STRAGGLERS), 0
        )
        advance = functools.partial(_advance, problem, run, stragglers)
        return _Round(data, _in_turns(advance, slots, left, data, draws), origin, left)

    first = _Round(data, draws, origin=jnp.arange(size), left=jnp.sum(~no))
    last = lax.while_loop(lambda state: state.left > 0, one_round, first)
    draws = last.draws
    back = _order(last.origin)[:count]
    residual = draws.residual[back, :rows]
    if problem.basis is not None:
        residual = beyond + dot(residual, problem.basis.T)
    sigma = problem.sigma(y, jnp.sum(residual**2, axis=1))
    b = draws.b[back]
    if bases is not None:
        b = rotate(bases, problem.layout, b, back=True)
    return Solution(b, y, residual, sigma, draws.kkt[back], draws.work[back])
