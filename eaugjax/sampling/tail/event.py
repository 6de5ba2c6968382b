"""A tail event as a set of standard normal vectors, which is how the adaptive methods see it."""

import copy
import functools
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from eaugjax._base.errors import InputError
from eaugjax._base.precision import AnyArray, dot, in_float64, precision
from eaugjax._base.streams import derive
from eaugjax.geometry.space import design_basis
from eaugjax.laws.families import Gaussian
from eaugjax.laws.law import Law
from eaugjax.runtime.checkpoint import Record
from eaugjax.runtime.jobs import Context, Job, Resident, Solved
from eaugjax.runtime.runner import Runner
from eaugjax.sampling.statistic import measure
from eaugjax.sampling.tail.cuts import Cut
from eaugjax.solver.implicit import differentiable
from eaugjax.solver.problem import Solution

_GRADIENT_ROWS = 64  # at a time, at least; pieces that only pad the batch are skipped
_FAR_BELOW = -1e30  # the statistic outside a part of an event; finite, so that it can be ranked
# How JAX says that an operation has no reverse derivative. Any other error is a fault.
_NO_DERIVATIVE = (
    "do not support JVP",
    "does not support JVP",
    "cannot be differentiated",
    "Reverse-mode differentiation does not work",
    "Differentiation rule for",
    "Transpose rule (for reverse-mode differentiation)",
)


def least_reaching(threshold: float, dtype: np.dtype) -> float:
    """A value that misses the threshold by rounding alone counts as a tie."""
    return threshold - 2 * float(np.finfo(dtype).eps) * abs(threshold)


def reaches(values: np.ndarray, threshold: float) -> np.ndarray:
    """``values >= threshold``, with ties."""
    if values.dtype.kind != "f":
        return values >= threshold
    if np.isnan(values).any():
        raise InputError(
            "The statistic returned NaN for some draws. Check it for 0 / 0, "
            "as when no group is active."
        )
    return values.astype(float) >= least_reaching(threshold, values.dtype)


def why_no_derivative(differentiate: Callable[[], object]) -> str | None:
    """JAX's reason, if the call fails for want of a derivative."""
    try:
        differentiate()
    except (ValueError, NotImplementedError) as error:
        if not any(words in str(error) for words in _NO_DERIVATIVE):
            raise
        return str(error).splitlines()[0]
    return None


class _FromNormals(eqx.Module):
    """Makes responses from standard normals, within the columns of ``basis`` if there is one."""

    law: Law
    basis: AnyArray

    def __call__(self, z: Array) -> Array:
        normals = z if self.basis is None else dot(z, self.basis.T)
        return jax.vmap(self.law.response_from_normal)(normals)


def _respond(source: _FromNormals, z: Array) -> tuple[Array, Array]:
    return source(z), z


def _with_solution(context: Context, solved: Solved) -> tuple[Array, Array]:
    b = solved.solution.coefficients
    return measure(context, solved).astype(b.dtype), b


def _apply_cut(context: Context, measured: tuple[Solved, Array]) -> Array:
    """A NaN stays, so that it is refused."""
    solved, values = measured
    counts = context.after(solved.passed_on) | jnp.isnan(values)
    return jnp.where(counts, values, np.float32(_FAR_BELOW))


def _apply_cut_to_first(context: Context, measured: tuple[Solved, tuple]) -> tuple[Array, Array]:
    solved, (values, b) = measured
    return _apply_cut(context, (solved, values)), b


def _with_normals(_: Context, measured: tuple[Solved, Array]) -> tuple[Array, Array]:
    solved, values = measured
    return values, solved.passed_on


def value_and_slopes(context: Context, solution: Solution) -> tuple[Array, Solution]:
    """The statistic, and its derivatives in each part of the solution.

    The chain rule goes on in other kernels, so a new statistic compiles no part of the solver.
    """
    problem, penalty, statistic = context
    dtype = solution.coefficients.dtype
    value, back = jax.vjp(lambda found: statistic(problem, penalty, found).astype(dtype), solution)
    return value, back(jnp.ones_like(value))[0]


@eqx.filter_jit
def _both_derivatives(
    context: Context, solution: Solution, source: _FromNormals, z: Array
) -> PyTree:
    """Of the statistic and of the law. As a jitted function, it is traced once for many events."""
    return value_and_slopes(context, solution), jax.grad(lambda z: source(z).sum())(z)


def _in_live_pieces(
    function: Callable, slots: int, live: Array, like: PyTree, rows: PyTree
) -> PyTree:
    """``function(rows)``, which is shaped ``like`` this. Pieces that only pad the batch give 0."""

    def of_piece(piece: tuple) -> PyTree:
        live, like, rows = piece
        return lax.cond(live.any(), function, lambda _: jax.tree.map(jnp.zeros_like, like), rows)

    size = math.gcd(len(live), max(slots, _GRADIENT_ROWS))
    pieces = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), (live, like, rows))
    return jax.tree.map(lambda x: x.reshape(len(live), *x.shape[2:]), lax.map(of_piece, pieces))


def _slopes(context: Context, solved: Solved) -> Solution:
    def slopes(solution: Solution) -> Solution:
        return value_and_slopes(context, solution)[1]

    found = solved.solution
    return _in_live_pieces(slopes, context.problem.plan.slots, solved.live, found, found)


def _back_to_responses(context: Context, measured: tuple[Solved, Solution]) -> Array:
    """The statistic's gradient in the response y, from its slopes in the solution.

    The KKT equations are differentiated with ``steps`` conjugate-gradient steps. Neither the law
    nor the statistic enters, so this kernel is compiled once for a model.
    """
    problem, penalty, steps = context
    solved, slopes = measured

    def gradient(rows: tuple[Array, Solution, Solution]) -> Array:
        y, found, slopes = rows
        back = jax.vjp(lambda y: differentiable(problem, y, penalty, found, steps), y)[1]
        return back(slopes)[0]

    y = solved.y
    return _in_live_pieces(
        gradient, problem.plan.slots, solved.live, y, (y, solved.solution, slopes)
    )


def _back_to_normals(context: Context, measured: tuple[Solved, Array]) -> Array:
    """The gradient in the normals z, from that in y. One that is not finite is given as zero."""
    solved, by_response = measured
    source, z = context.after, solved.passed_on
    (by_normals,) = jax.vjp(source, z)[1](by_response)
    return jnp.where(jnp.isfinite(by_normals).all(1, keepdims=True), by_normals, 0)


class Event:
    """``statistic >= threshold``, with the solves that may be spent on it.

    Attributes:
        dimension: how many normals make a response; 0 if the law is not made from normals.
        basis: the columns of X, if the normals are drawn within them alone.
        columns: the columns of X, if the fit also depends on the length of the noise beyond them.
        start: a first guess at every solution.
        keeps_draws: whether estimates are to bring their draws. Checkpoints do not hold those.
        lower: further thresholds, in rising order, for which the same draws are to serve.
    """

    def __init__(
        self,
        runner: Runner,
        law: Law,
        statistic: Callable,
        threshold: float,
        *,
        key: np.ndarray,
        budget: int,
        name: str,
        uses_residual: bool = False,
        start: np.ndarray | None = None,
        keeps_draws: bool = False,
        lower: Sequence[float] = (),
    ):
        self.lower = lower
        self.keeps_draws = keeps_draws
        self.runner = runner
        self.law = law
        self.statistic = runner.place(statistic)
        self.threshold = threshold
        self.key = key
        self.budget = budget
        self.name = name
        self.start = start
        self._last_solve = runner.solves + budget
        self.gaussian = type(law) is Gaussian
        normals = law.count_normals()
        self.dimension = 0 if normals is None else normals
        self.basis: np.ndarray | None = None
        self.columns: np.ndarray | None = None
        n, p = runner.model.X.shape
        if self.gaussian and p < n:
            columns = design_basis(runner.model)[0]
            if runner.model.scaled or uses_residual:
                self.columns = columns
            elif columns.shape[1]:
                self.basis = columns
                self.dimension = columns.shape[1]
        self._cuts: tuple[Cut, ...] = ()
        self.source = runner.place(_FromNormals(law, self.basis))

    @property
    def left(self) -> int:
        """Solves that remain in the budget."""
        return self._last_solve - self.runner.solves

    @property
    def is_part(self) -> bool:
        return bool(self._cuts)

    @property
    def in_format_1(self) -> bool:
        """Such a checkpoint replays its stages, so it goes on with the methods that wrote them."""
        return self.runner.checkpoint.version == 1

    @property
    def before_format_3(self) -> bool:
        """Likewise."""
        return self.runner.checkpoint.version < 3

    def part(self, counts: Cut | None, name: str, key: np.ndarray, budget: int) -> "Event":
        """The part of the event whose normals ``counts`` accepts, with a budget of its own."""
        part = copy.copy(self)
        vars(part).update(
            _cuts=self._cuts if counts is None else (*self._cuts, self.runner.place(counts)),
            _last_solve=self.runner.solves + budget,
            name=f"{self.name}/{name}",
            key=key,
            budget=budget,
        )
        return part

    def at(self, threshold: float) -> "Event":
        """The same statistic at another threshold, within the same budget."""
        other = copy.copy(self)
        vars(other).update(threshold=threshold, lower=())
        return other

    def random(self, *labels: int) -> np.random.Generator:
        return np.random.default_rng(derive(self.key, *labels))

    def once(self, stage: str, kind: type[Record], compute: Callable[[], Record]) -> Record:
        """A stage of the checkpoint."""
        return self.runner.once(f"{self.name}/{stage}", kind, compute)

    def _job(self, kept: Callable, apply_cut: Callable) -> Job:
        cuts = tuple((apply_cut, cut) for cut in self._cuts)
        return Job(_respond, self.source, kept, self.statistic, inflated=True, then=cuts)

    def unchecked_values(self, z: np.ndarray) -> np.ndarray:
        return self.runner.map(self._job(measure, _apply_cut), z, self.start)

    def values(self, z: np.ndarray) -> np.ndarray:
        values = self.unchecked_values(z)
        self.holds(values)  # which refuses a NaN
        return values

    def values_of_made(
        self, respond: Callable, before: PyTree, rows: PyTree
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Of the normals that ``respond((source, before), rows)`` makes on the devices.

        Those come back too, if the event ``keeps_draws``.
        """
        job = self._job(measure, _apply_cut)._replace(respond=respond, before=(self.source, before))
        if not self.keeps_draws:
            return self.runner.map(job, rows, self.start), None
        job = job._replace(then=(*job.then, (_with_normals, None)))
        return self.runner.map(job, rows, self.start)

    def responses(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Those that the rows of z make. Noise beyond the ``basis`` is drawn afresh."""
        if self.basis is not None:
            beyond = rng.standard_normal((len(z), len(self.basis)))
            z = beyond + (z - beyond @ self.basis) @ self.basis.T
        return in_float64(_FromNormals.__call__, _FromNormals(self.law, None), z)

    def solve_in(
        self, resident: Resident, z: Array, start: Array | None, live: Array
    ) -> tuple[Array, Array]:
        """On the devices: the statistic, and the solutions for use as the next ``start``."""
        first = self.runner.no_start if self.start is None else self.start
        job = self._job(_with_solution, _apply_cut_to_first)
        return self.runner.solve_in(resident, job, z, first if start is None else start, live)

    def holds(self, values: np.ndarray) -> np.ndarray:
        return reaches(values, self.threshold)

    @functools.cached_property
    def no_derivative(self) -> str | None:
        """JAX's reason if it cannot differentiate the statistic or the law. Nothing is solved."""
        runner = self.runner
        with precision(runner.model.dtype):
            one = jnp.zeros(1, runner.model.dtype)
            solution = Solution(
                coefficients=jnp.zeros((1, runner.problem.layout.width), one.dtype),
                residual=jnp.zeros((1, runner.problem.n), one.dtype),
                sigma=one,
                kkt_residual=one,
                work=one,
            )
            context = runner.place(Context(runner.problem, runner.penalty, None))
            z = jnp.zeros((1, self.dimension), one.dtype)
            context = context._replace(after=self.statistic)

            def trace() -> None:
                eqx.filter_eval_shape(_both_derivatives, context, solution, self.source, z)

            return why_no_derivative(trace)

    def gradients(self, z: np.ndarray, start: np.ndarray | None, steps: int) -> np.ndarray:
        """Rough gradients, from so many conjugate-gradient steps.

        They only guide the search, so one that does not exist, as at a kink, is given as zero.
        """
        if self.no_derivative is not None:
            return np.zeros_like(z)
        return self.runner.map(self._gradient_job(steps), z, start).astype(float)

    def gradients_in(
        self, resident: Resident, z: Array, start: Array, live: Array, steps: int
    ) -> Array:
        """Likewise on the devices, for a statistic that has a derivative."""
        return self.runner.solve_in(resident, self._gradient_job(steps), z, start, live)

    def _gradient_job(self, steps: int) -> Job:
        then = ((_back_to_responses, steps), (_back_to_normals, self.source))
        return Job(_respond, self.source, _slopes, self.statistic, inflated=True, then=then)
