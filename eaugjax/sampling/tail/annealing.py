"""Sequential Monte Carlo from an inflated variance down to the law's own.

Particles start from the paper's proposal, a normal law with its variance multiplied. If too few
are in the event, the threshold is first raised in stages. Then the variance is lowered in stages,
with reweighting, resampling and Markov moves at each (Del Moral, Doucet and Jasra 2006).
A pilot run chooses the stages and the step sizes. Independent runs on that frozen schedule are
unbiased, and their spread is the error bar.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import logsumexp

from eaugjax._base.streams import TailStream
from eaugjax.sampling.tail.estimate import Estimate, TailDraws, effective_size, gathered, pooled
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.method import growth
from eaugjax.sampling.tail.particles import Particles
from eaugjax.sampling.tail.survey import Survey

LEAST_BUDGET = 25_000  # with less, annealing cannot reach a useful error
RUNS = 24  # side by side in a turn; enough for their spread to be a fair error bar
_CLIMB_SHARE = 0.35  # share of the particles above the next threshold
_ATOM = 1e-6  # values this near the least are taken for one atom of the statistic

_PILOT_SOLVES_EACH = 600  # about what one particle costs in a pilot
_PILOT_SIZES = (64, 160)
_CHECK_SIZE = 40  # particles in a run that checks another method
_FIRST_ANGLE = 0.4
_LEAST_ANGLE = 1e-5
_MOST_STALLS = 3  # stages in a row at which no particle rises above the others

_USUAL_AIM = 0.08  # at which a kernel's ``particles`` are about right
_AIM_RANGE = (0.02, 0.12)  # by which the first turn is sized
_LEAST_FIRST_TURN = 20  # particles in a run
_LEAST_TURN = 4
_TURN_ENTRIES = 2**25  # of all particles with their solutions,
_ALWAYS_FITS = 16  # but never fewer particles in a run than this
_COST_MARGIN = 1.15
_LAST_TURN = 1.5  # a turn takes all that is left, unless the budget holds this many of them
_MARGIN = 1.2
_MOST_SHORTFALL = 2


class _MoveRule(NamedTuple):
    move: Callable[[Particles, np.ndarray, int], np.ndarray]
    moves: int  # in each round
    acceptance: float
    kept: float  # effective share of the particles after one stage of cooling
    most_solves: int  # for one move
    climbing_rounds: int  # at a stage that raises the threshold; cooling takes one
    particles: int  # in a run, for each stage


_BOUNCE = _MoveRule(
    Particles.bounce,
    moves=2,
    acceptance=0.78,
    kept=0.92,
    most_solves=3,
    climbing_rounds=3,
    particles=2,
)
_DIFFUSE = _MoveRule(
    Particles.diffuse,
    moves=10,
    acceptance=0.28,
    kept=0.75,
    most_solves=1,
    climbing_rounds=1,
    particles=10,
)


class Stage(NamedTuple):
    level: float  # the threshold
    factor: float  # on the variance
    rounds: float  # of moves
    angle_within: float  # of a step in the basis
    angle_outside: float

    @property
    def angles(self) -> np.ndarray:
        return np.array([self.angle_within, self.angle_outside])


class Pilot(NamedTuple):
    """A schedule, with the pilot's own rough estimate, or bound if it did not arrive."""

    factor: float  # at the start
    schedule: np.ndarray  # a row for each Stage
    done: bool
    log_p: float

    @property
    def stages(self) -> list[Stage]:
        return [Stage(*row) for row in self.schedule.tolist()]


class _AnnealedRuns(NamedTuple):
    log_p: np.ndarray


def _next_level(event: Event, particles: Particles) -> float | None:
    """The next threshold, or None if no particle is above the others."""
    if event.holds(particles.values).mean() >= _CLIMB_SHARE:
        return event.threshold
    values = particles.values.astype(float)
    above = np.sort(values[values > values.min() + _ATOM * abs(values.min())])
    if len(above) == 0:
        return None
    return min(above[-min(int(_CLIMB_SHARE * len(values)), len(above))], event.threshold)


def _next_factor(particles: Particles, kept: float) -> float:
    """The lowest variance at which this share of the particles stays effective."""

    def surplus(log_factor: float) -> float:
        weights = particles.log_weights(particles.level, math.exp(log_factor))
        return effective_size(weights) - kept * np.isfinite(weights).sum()

    if surplus(0) >= 0:
        return 1.0
    return math.exp(scipy.optimize.brentq(surplus, 0, math.log(particles.factor), xtol=1e-5))


def run_pilot(
    event: Event, basis: np.ndarray | None, smooth: bool, factor: float, allowance: int
) -> Pilot:
    """Choose the schedule, within ``allowance`` solves."""
    floor = max(event.left - allowance, 0)
    size = int(np.clip(allowance // _PILOT_SOLVES_EACH, *_PILOT_SIZES))
    rng = event.random(TailStream.ANNEALING_PILOT, int(basis is not None))
    particles = Particles(event, basis, factor, 1, size, rng)
    return _adapt(event, particles, _BOUNCE if smooth else _DIFFUSE, floor)


def _adapt(event: Event, particles: Particles, kernel: _MoveRule, floor: int) -> Pilot:
    """Take one run to the law's own variance, while more than ``floor`` solves are left."""
    factor = particles.factor
    angles = np.full(2, _FIRST_ANGLE)
    stages: list[Stage] = []
    stalls = 0
    goal = (event.threshold, 1)
    while (particles.level, particles.factor) != goal and stalls < _MOST_STALLS:
        climbing = particles.level < event.threshold
        rounds = kernel.climbing_rounds if climbing else 1
        if event.left - floor < rounds * kernel.moves * kernel.most_solves * particles.count:
            break
        level = _next_level(event, particles) if climbing else event.threshold
        stalls = stalls + 1 if level is None else 0
        if level is not None:
            particles.advance(
                level, particles.factor if climbing else _next_factor(particles, kernel.kept)
            )
        for _ in range(rounds * kernel.moves // 2):
            surplus = kernel.move(particles, angles, 2) - kernel.acceptance
            angles = np.clip(angles * np.exp(surplus), _LEAST_ANGLE, math.pi / 2)
        if level is not None:
            stages.append(Stage(particles.level, particles.factor, rounds, *angles))
    done = (particles.level, particles.factor) == goal
    log_p = particles.log_p[0]
    if not done:  # bound the probability by that of the level reached
        log_p += logsumexp(particles.log_weights(particles.level, 1.0)) - math.log(particles.count)
    schedule = np.reshape(stages, (-1, len(Stage._fields)))
    return Pilot(factor, schedule, done, min(log_p, 0.0) if stages else 0.0)


class Annealing:
    """Independent runs on a pilot's schedule. Sizes count the particles in each run."""

    def __init__(self, event: Event, basis: np.ndarray | None, smooth: bool, pilot: Pilot):
        self._event = event
        self._basis = basis
        self._kernel = _BOUNCE if smooth else _DIFFUSE
        self.pilot = pilot
        self._logs = np.zeros(0)  # each run's estimate
        self._sizes = np.zeros(0)
        self._draws: TailDraws | None = None

    @property
    def solves_per_size(self) -> float:
        """About what one more particle in each run costs."""
        kernel = self._kernel
        rounds = sum(stage.rounds for stage in self.pilot.stages[:-1])
        return RUNS * (1 + kernel.moves * (1 + kernel.most_solves) / 2 * _COST_MARGIN * rounds)

    def first_estimate(self) -> Estimate:
        return Estimate(self.pilot.log_p, math.inf, 0.0, "annealing", np.zeros(0))

    def next_size(self, found: Estimate, aim: float) -> int:
        event = self._event
        if not self.pilot.done:
            return 0
        entries = RUNS * (event.dimension + event.runner.problem.layout.width)
        most = max(_TURN_ENTRIES // entries, _ALWAYS_FITS)
        if len(self._sizes) == 0:
            usual = max(_LEAST_FIRST_TURN, self._kernel.particles * len(self.pilot.schedule))
            wanted = usual * (_USUAL_AIM / np.clip(aim, *_AIM_RANGE)) ** 2
            least = _LEAST_TURN
        else:
            more = self._sizes.sum() / RUNS * growth(found, aim, _MOST_SHORTFALL, _MARGIN)
            wanted = max(more, self._sizes.max() / 2)
            least = self._sizes.max() / _LEAST_TURN  # smaller runs would add next to nothing
        wanted = min(wanted, most)
        affordable = int(event.left / self.solves_per_size)
        size = int(wanted) if affordable > _LAST_TURN * wanted else min(affordable, most)
        return size if size >= least else 0

    def extend(self, turn: int, size: int) -> Estimate:
        new = self._event.once(
            f"runs{turn}", _AnnealedRuns, functools.partial(self._runs, turn, size)
        )
        logs = self._logs = np.append(self._logs, new.log_p)
        self._sizes = np.append(self._sizes, np.full(RUNS, size))
        if not np.isfinite(logs).any():
            return self.first_estimate()
        return pooled(logs, self._sizes, "annealing")._replace(draws=self._draws)

    def lower_tails(self, farthest: Estimate, aim: float) -> None:
        return None

    def _runs(self, turn: int, size: int) -> _AnnealedRuns:
        particles = self.run(turn, size)
        if self._event.keeps_draws:
            log_weights = np.repeat(particles.log_p[:, None], size, axis=1)
            self._draws = gathered(self._draws, TailDraws.of_runs(particles.z, log_weights))
        return _AnnealedRuns(particles.log_p)

    def run(self, turn: int, size: int) -> Particles:
        """The particles of ``RUNS`` runs, at the end of the schedule."""
        rng = self._event.random(TailStream.ANNEALING, turn)
        particles = Particles(self._event, self._basis, self.pilot.factor, RUNS, size, rng)
        *moving, last = self.pilot.stages
        for stage in moving:
            particles.advance(stage.level, stage.factor)
            for _ in range(int(stage.rounds)):
                self.move(particles, stage)
        particles.advance(last.level, last.factor)
        return particles

    def move(self, particles: Particles, stage: Stage) -> bool:
        """One round of moves, if the budget allows. Skipping one costs precision only."""
        kernel = self._kernel
        affordable = self._event.left >= kernel.moves * kernel.most_solves * particles.count
        if affordable:
            kernel.move(particles, stage.angles, kernel.moves)
        return affordable


class FirstVariance(NamedTuple):
    """The directions whose variance is multiplied, None for all, and the first factor."""

    basis: np.ndarray | None
    factor: float


def _start(survey: Survey) -> FirstVariance:
    focus = survey.focus
    if focus is None:
        return FirstVariance(None, survey.exploration.factor)
    return FirstVariance(focus.known.basis, focus.factor)


def rough_log_p(survey: Survey, check: int) -> float:
    """The estimate of one small run, or -inf if it did not arrive within a third of the budget."""
    event = survey.event
    start = _start(survey)

    def run() -> Pilot:
        rng = event.random(TailStream.CHECK, check)
        particles = Particles(event, start.basis, start.factor, 1, _CHECK_SIZE, rng)
        return _adapt(event, particles, _BOUNCE, max(event.left - event.left // 3, 0))

    pilot = event.once(f"check{check}", Pilot, run)
    return pilot.log_p if pilot.done else -math.inf


def starting_at(event: Event, start: FirstVariance, smooth: bool) -> Annealing:
    stage = "pilot" if start.basis is None else "pilot within"
    pilot = functools.partial(run_pilot, event, start.basis, smooth, start.factor, event.left // 3)
    return Annealing(event, start.basis, smooth, event.once(stage, Pilot, pilot))


def prepare(survey: Survey) -> Annealing:
    return starting_at(survey.event, _start(survey), survey.smooth)
