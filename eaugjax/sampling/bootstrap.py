"""The parametric bootstrap: the paper's Algorithm 1."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from eaugjax._arrays import Seed, key_data, one_of, whole
from eaugjax._memory import require_memory
from eaugjax.sampling.checkpoint import Checkpoint, State
from eaugjax.sampling.laws import Law, bind
from eaugjax.sampling.runner import Runner, describe_model, draw_responses
from eaugjax.sampling.statistic import OfFit, fingerprint, measure, output_of
from eaugjax.solver.model import BlockLasso
from eaugjax.solver.problem import Fit

_FIELDS = tuple(field.name for field in dataclasses.fields(Fit))


class _Fields(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, fit: Fit) -> Fit:
        fields: Any = {name: getattr(fit, name) if name in self.names else None for name in _FIELDS}
        return Fit(**fields)


def bootstrap(
    model: BlockLasso,
    law: Law,
    num_draws: int,
    *,
    seed: Seed = 0,
    keep: Sequence[str] | Callable[[Fit], Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> Any:
    """Draw responses from ``law`` and solve each, on every device there is.

    Args:
        model: the block Lasso to solve.
        law: the law of the response.
        num_draws: how many draws. Draw ``i`` depends on the seed and ``i`` alone.
        seed: an integer or a JAX key.
        keep: names of the fields to keep, the others being None; or a JAX function of one fit,
            whose values are returned in place of the fits.
        checkpoint: a file in which to save the work, and from which to resume it.
        progress: show a progress bar on long work.

    Returns:
        A ``Fit`` of NumPy arrays with a leading axis of draws, or the values of ``keep``.
    """
    total, key, runner = whole(num_draws, "num_draws"), key_data(seed), Runner(model, progress)
    bound = bind(law, model.X)
    if not callable(keep):
        names = _FIELDS if keep is None else [keep] if isinstance(keep, str) else keep
        keep = _Fields(tuple(one_of(name, "Each name in keep", _FIELDS) for name in names))
    shapes, structure = jax.tree.flatten(output_of(keep, model, "keep"))
    require_memory(
        total * sum(shape.size * shape.dtype.itemsize for shape in shapes),
        f"Keeping {total:,} draws",
        "Pass keep= with only the fields or the statistic that you need, or make fewer draws.",
    )
    arrays = [np.empty((total, *shape.shape), shape.dtype) for shape in shapes]

    def describe() -> dict:
        settings = {"law": (type(law), bound), "num_draws": total, "seed": key}
        return {
            "function": "bootstrap",
            "keep": fingerprint(keep, model),
            **settings,
            **describe_model(model),
        }

    def store(_: State, kept: Any, first: int) -> State:
        views = {}
        for index, (array, values) in enumerate(zip(arrays, jax.tree.leaves(kept), strict=True)):
            array[first : first + len(values)] = values
            views[f"kept{index}"] = array[: first + len(values)]
        return views

    runner.checkpoint = Checkpoint(checkpoint, describe)
    with runner:
        if saved := runner.checkpoint.get("bootstrap"):
            store({}, [saved[f"kept{index}"] for index in range(len(arrays))], 0)
        job = runner.job(draw_responses, (bound, key), measure, OfFit(keep))
        runner.stream(job, total, "bootstrap", store, {})
    return jax.tree.unflatten(structure, arrays)
