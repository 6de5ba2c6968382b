"""The parametric bootstrap: the paper's Algorithm 1."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from eaugjax._base.checks import one_of, whole
from eaugjax._base.memory import require_memory
from eaugjax._base.streams import Seed, key_data
from eaugjax.laws.law import Law, bind_to_model, describe_law
from eaugjax.runtime.checkpoint import Checkpoint
from eaugjax.runtime.runner import Runner, describe_model, require_host
from eaugjax.sampling.draws import Source, draw_responses
from eaugjax.sampling.statistic import OfFit, fingerprint, measure, output_of
from eaugjax.solver.fit import Fit
from eaugjax.solver.model import BlockLasso

_FIELDS = ("beta", "subgradient", "active", "converged", "kkt_residual", "sigma", "y")


class _Fields(eqx.Module):
    """Keeps some fields of a fit."""

    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def named(cls, keep: Sequence[str] | None) -> "_Fields":
        if keep is None:
            return cls(_FIELDS)
        names = [keep] if isinstance(keep, str) else keep
        for name in names:
            one_of(name, "Each name in keep", (*_FIELDS, "block_norms"))
        return cls(tuple("beta" if name == "block_norms" else name for name in names))

    def __call__(self, fit: Fit) -> Fit:
        dropped: dict[str, Any] = {name: None for name in _FIELDS if name not in self.names}
        return dataclasses.replace(fit, **dropped)


class _Stored(eqx.Module):
    """What ``keep`` returns, less the parts of a fit that follow from the seed and the model."""

    keep: Callable[[Fit], PyTree]

    def __call__(self, fit: Fit) -> PyTree:
        kept = self.keep(fit)
        if not isinstance(kept, Fit):
            return kept
        return dataclasses.replace(kept, y=None if kept.y is fit.y else kept.y, penalty=None)


class _Kept(NamedTuple):
    kept: list[np.ndarray]  # each leaf of what is kept, for the draws so far


def _responses(runner: Runner, source: Source, total: int) -> np.ndarray:
    y = np.empty((total, runner.problem.n), runner.model.dtype)
    for first in range(0, total, runner.size):
        indices = runner.devices.split(first + np.arange(runner.size, dtype=np.uint32))
        drawn = runner.devices.gather(runner.call(draw_responses, source, indices)[0])
        y[first : first + runner.size] = drawn[: total - first]
    return y


def bootstrap(
    model: BlockLasso,
    law: Law,
    num_draws: int,
    *,
    seed: Seed = 0,
    keep: Sequence[str] | Callable[[Fit], PyTree] | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> PyTree:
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

    >>> model = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)
    >>> ea.bootstrap(model, ea.Gaussian(), 10).beta.shape
    (10, 4)
    """
    require_host(law, seed)
    total = whole(num_draws, "num_draws")
    key = key_data(seed)
    runner = Runner(model, progress)
    bound = bind_to_model(law, model)
    wanted = keep if callable(keep) else _Fields.named(keep)
    function = _Stored(wanted)
    in_full, stored = (output_of(own, model, "keep") for own in (wanted, function))
    redraws = isinstance(in_full, Fit) and in_full.y is not None and stored.y is None
    shapes, structure = jax.tree.flatten(stored)
    require_memory(
        total * sum(shape.size * shape.dtype.itemsize for shape in jax.tree.leaves(in_full)),
        f"Keeping {total:,} draws",
        "Pass keep= with only the fields or the statistic that you need, or make fewer draws.",
    )
    arrays = [np.empty((total, *shape.shape), shape.dtype) for shape in shapes]

    def describe() -> dict[str, object]:
        return {
            "function": "bootstrap",
            "keep": fingerprint(function, model),
            "law": describe_law(law),
            "num_draws": total,
            "seed": key,
            **describe_model(model),
        }

    def store(_: _Kept, kept: PyTree, first: int) -> _Kept:
        filled = []
        for array, values in zip(arrays, jax.tree.leaves(kept), strict=True):
            array[first : first + len(values)] = values
            filled.append(array[: first + len(values)])
        return _Kept(filled)

    runner.checkpoint = Checkpoint(checkpoint, describe, caller=(model, law, function, key))
    with runner:
        saved = runner.checkpoint.get("bootstrap", _Kept)
        if saved is not None:
            store(saved, saved.kept, 0)
        job = runner.job(draw_responses, Source(bound, key), measure, OfFit(function))
        runner.stream(job, total, "bootstrap", store, _Kept([]))
    found = jax.tree.unflatten(structure, arrays)
    return dataclasses.replace(found, y=_responses(runner, job.before, total)) if redraws else found
