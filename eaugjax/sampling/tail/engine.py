"""The engine: a state, and a step that solves one batch of points.

A step is a row of pure kernels. ``run`` joins them into one ``lax`` loop. The driver compiles each
apart instead, so that a new statistic, or a phase that is never entered, costs no compiling.
"""

from jax import lax

from eaugjax._base.lanes import most_of_any_lane
from eaugjax.runtime.kernels import Inline, Kernels
from eaugjax.sampling.tail import event as kernels
from eaugjax.sampling.tail import phases
from eaugjax.sampling.tail.event import Event
from eaugjax.sampling.tail.state import (
    ANNEALING,
    DONE,
    SAMPLING,
    TRYING,
    Estimate,
    Goal,
    Shape,
    State,
    begin,
    conclude,
    seen_by,
)


def step(call: Kernels, event: Event, goal: Goal, state: State) -> State:
    problem, penalty, noise, statistic, scene = event
    possible = list(phases.ASK) if scene.dimension else [SAMPLING]
    draft = call(phases.plain_draft, scene, goal, state)
    for phase in possible:
        draft = call.during(phase, phases.ASK[phase], *seen_by(phase, scene, state), draft)

    request = draft.request
    y = call(kernels.respond, noise, request, draft.key)
    solved = call(kernels.solve, problem, penalty, y, request)
    answer = call(kernels.measure, statistic, problem, penalty, solved, request)

    def with_gradients() -> kernels.Answer:
        found, steps = solved[0], request.gradient_steps
        by_part, smooth = call(kernels.slopes, statistic, problem, penalty, found, request)
        by_response = call(kernels.back_to_responses, problem, penalty, y, found, by_part, steps)
        return call(kernels.back_to_points, noise, request.points, by_response, smooth, answer)

    if scene.dimension:
        answer = call.if_any([TRYING, ANNEALING], with_gradients, answer)
    new = state
    for phase in possible:
        own_scene, own = seen_by(phase, scene, new)
        own = call.during(phase, phases.TELL[phase], own_scene, goal, draft, answer, own)
        new = State._make(old if part is None else part for old, part in zip(new, own, strict=True))
    return new


def run(event: Event, goal: Goal, shape: Shape) -> Estimate:
    """One tail from start to end, as a pure function."""
    last = lax.while_loop(
        lambda state: most_of_any_lane(state.phase != DONE),
        lambda state: step(Inline(state.phase), event, goal, state),
        begin(event.scene, shape),
    )
    return conclude(event.scene, goal, last)
