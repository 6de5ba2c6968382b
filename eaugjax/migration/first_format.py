"""The fingerprints of format 1."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from eaugjax.inference.debiased.bootstrap import effort_for
from eaugjax.laws.law import Law, bind
from eaugjax.migration import tails
from eaugjax.runtime.checkpoint import Contents, digest
from eaugjax.sampling.bootstrap import bootstrap

_COMPARED = 2048  # draws


def _of_law(law: Law | None, X: np.ndarray) -> tuple:
    return type(law), None if law is None else bind(law, X)


def _of_function(values: list[float]) -> str:
    """It had the first three of today's four points, to four digits."""
    return digest([f"{value:.3e}" for value in values[: len(values) * 3 // 4]])


def _old_fingerprints(today: dict[str, Any], function: str, caller: Any) -> dict[str, str]:
    """Those that were made differently."""
    if function == "group test":
        analysis, _ = caller
        effort = effort_for(analysis.scores, analysis.settings)
        resolved = analysis.settings.shaping() | effort._asdict()
        return {name: digest(value) for name, value in resolved.items()}
    if function == "bootstrap":
        model, law, *_ = caller
        return {"keep": _of_function(today["keep"]), "law": digest(_of_law(law, model.X))}
    call, _ = caller
    lam = None if call.proposal_lam is None else np.asarray(call.proposal_lam, float)
    return {
        "statistic": _of_function(today["statistic"]),
        "law": digest(_of_law(call.law, call.model.X)),
        "proposal": digest((_of_law(call.proposal, call.model.X), lam, call.self_normalised)),
    }


def _repeats_its_draws(old: Contents, function: str, caller: Any) -> bool:
    """Whether the caller's laws give what the file holds."""
    if function == "bootstrap":
        model, law, keep, key = caller
        stored = old.stages["bootstrap"]
        count = min(int(stored["done"]), _COMPARED)
        found = jax.tree.leaves(bootstrap(model, law, count, seed=key, keep=keep, progress=False))
        pairs = ((x, stored[f"kept{k}"][:count]) for k, x in enumerate(found) if x.dtype != bool)
        return all(np.allclose(*pair, rtol=1e-2, atol=30 * model.tol) for pair in pairs)
    call, question = caller
    question = question._replace(checkpoint=None)
    if call.proposal is not None:
        stored = old.stages["importance sampling"]
        count = min(int(stored["done"]), 8 * _COMPARED)
        (found,) = dataclasses.replace(call, num_draws=count, progress=False).answer([question])
        first, second = stored["shown"], found.log_weights
        # The draws are float32. One may lie on the event's edge, and so shift the others' places.
        close = np.isclose(second[: len(first), None], first, rtol=0, atol=1e-3)
        is_stored = np.triu(np.tril(close, 1), -1).any(1)
        return len(is_stored) > 0 and bool((~is_stored).sum() <= 1)
    earlier = tails.finished(old, call)
    if earlier is None:  # nothing of the file is used
        return True
    (found,) = dataclasses.replace(call, progress=False).answer([question])
    gap = abs(found.log10_p * np.log(10) - earlier.log_p)
    return bool(gap < 4 * np.hypot(found.relative_error, earlier.error))


def translated(old: Contents, today: dict[str, Any], function: str, caller: Any) -> dict[str, Any]:
    """An input that the file does not record, or that it shows to be the same, gets today's.

    It recorded a law by its mean ``X @ beta``, whose last bits depend on the BLAS. So where the
    laws alone seem to differ, their draws decide.
    """
    expected = today | _old_fingerprints(today, function, caller)
    differing = {name for name in old.job if old.job[name] != expected.get(name)}
    if differing and differing <= {"law", "proposal"}:
        with warnings.catch_warnings(action="ignore"):
            differing = set() if _repeats_its_draws(old, function, caller) else differing
    return today | dict.fromkeys(differing, "different")
