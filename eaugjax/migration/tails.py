"""Adaptive tails of formats 1 to 3, which stored each turn of sampling and no result.

An event was cut into parts, each with stages under its own prefix. A part's estimate came from the
last method that sampled it. The numbers here are those of the releases that wrote the files.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from eaugjax.runtime.checkpoint import Contents, Fields, to_fields
from eaugjax.sampling.tail.state import METHODS, Doubt, Estimate
from eaugjax.sampling.tail.weights import WeightSums

_RUNS = 24  # of annealing, in a turn


class Stored(NamedTuple):
    log_p: float
    error: float
    effective: float = 0.0
    method: str = "annealing"
    log_weights: np.ndarray = np.zeros(0)


def _turns(stages: dict[str, Fields], stem: str) -> list[Fields]:
    found: list[Fields] = []
    while f"{stem}{len(found)}" in stages:
        found.append(stages[f"{stem}{len(found)}"])
    return found


def _from_sums(turn: Fields, method: str) -> Stored:
    found = WeightSums(int(turn["count"]), turn["sums"]).average()
    efficiency = max(found.effective_draws, 1) / int(turn["count"])
    widening = 1 if method == "bootstrap" else np.clip(0.1 / efficiency, 1, 2.25) ** 0.5
    error = widening * found.relative_error
    return Stored(found.log_p, error, found.effective_draws, method, turn["shown"])


def _from_runs(logs: np.ndarray, sizes: np.ndarray, widening: float = 1) -> Stored:
    if not np.isfinite(logs).any():
        return Stored(0.0, math.inf)
    shares = sizes / sizes.sum()
    ratios = np.exp(logs - logs.max())
    mean = shares @ ratios
    error = math.sqrt(np.sum((shares * (ratios - mean)) ** 2) * len(logs) / (len(logs) - 1)) / mean
    log_p = logs.max() + math.log(mean)
    return Stored(log_p, widening * error, max(error, 1e-9) ** -2, log_weights=logs)


def _from_tempering(turns: list[Fields]) -> Stored:
    """Turns with a shorter schedule than the last had been dropped."""
    costs = [turn["counts"][0] / len(turn["log_p"]) for turn in turns]
    pairs = zip(turns, costs, strict=True)
    logs = np.concatenate([turn["log_p"] for turn, cost in pairs if cost > 0.9 * costs[-1]])
    return _from_runs(logs, np.ones(len(logs)), 1 + 3 / len(logs))


def _from_annealing(turns: list[Fields], pilot: Fields, smooth: bool, aim: float) -> Stored:
    """The runs' sizes were not stored. They follow from their rule, unless the budget cut them."""
    usual = max(20, (2 if smooth else 10) * len(pilot["schedule"]))
    sizes = [int(usual * (0.08 / np.clip(aim, 0.02, 0.12)) ** 2)]
    logs = np.concatenate([turn["log_p"] for turn in turns])
    for turn in turns[1:]:
        so_far = _from_runs(logs[: _RUNS * len(sizes)], np.repeat(sizes, _RUNS))
        shortfall = 2 if aim == 0 else min(so_far.error / aim, 2)
        by_rule = int(max(sum(sizes) * (1.2 * shortfall**2 - 1), max(sizes) / 2))
        by_cost = sizes[0] * turn["counts"][0] / turns[0]["counts"][0]
        sizes.append(by_rule if abs(by_rule / by_cost - 1) < 0.03 else by_cost)
    return _from_runs(logs, np.repeat(sizes, _RUNS))


def _sum(parts: list[Stored]) -> Stored:
    log_p = float(logsumexp([part.log_p for part in parts]))
    error = math.hypot(*(part.error * math.exp(part.log_p - log_p) for part in parts))
    largest = max(parts, key=lambda part: part.log_p)
    return largest._replace(log_p=log_p, error=error, effective=max(error, 1e-9) ** -2)


def _parts(stages: dict[str, Fields], prefix: str, aim: float) -> list[Stored | None]:
    """The estimate of each part under this prefix, or None for one that has none."""
    if f"{prefix}/loud" in stages and any(name.startswith(f"{prefix}/long/") for name in stages):
        long = _parts(stages, f"{prefix}/long", aim)
        pilot = stages.get(f"{prefix}/short/pilot")
        if pilot is not None and None not in long:
            rough = Stored(float(pilot["log_p"]), 1.0)
            if rough.log_p < _sum(long).log_p + math.log(1e-3):  # type: ignore[arg-type]
                return [*long, rough]
        if pilot is not None or None in _own(stages, prefix, aim):
            return long + _parts(stages, f"{prefix}/short", aim)
    points = sum(
        bool(re.fullmatch(r"points\d+", x)) for x in stages.get(f"{prefix}/design points", ())
    )
    alone = re.compile(re.escape(prefix) + r"/alone\d+/within")
    regions = sum(bool(stages[name]["reached"]) for name in stages if alone.fullmatch(name))
    names = [f"point{k}" for k in range(points)]
    if not names and any(name.startswith(f"{prefix}/region0/") for name in stages):
        names = [f"region{k}" for k in range(regions)]
    if not names:
        return _own(stages, prefix, aim)
    return [part for name in names for part in _own(stages, f"{prefix}/{name}", aim)]


def _own(stages: dict[str, Fields], prefix: str, aim: float) -> list[Stored | None]:
    pilot = stages.get(f"{prefix}/pilot within", stages.get(f"{prefix}/pilot"))
    if pilot is not None:
        runs = _turns(stages, f"{prefix}/runs")
        if not pilot["done"]:
            return [Stored(float(pilot["log_p"]), math.inf)]
        smooth = any(fields.get("smooth", False) for fields in stages.values())
        return [_from_annealing(runs, pilot, smooth, aim) if runs else None]
    if turns := _turns(stages, f"{prefix}/tempering"):
        return [_from_tempering(turns)]
    if turns := _turns(stages, f"{prefix}/radial"):
        return [_from_sums(turns[-1], "importance sampling")]
    turns = _turns(stages, f"{prefix}/plain1.")
    return [_from_sums(turns[-1], "bootstrap") if turns else None]


def _costs(stages: dict[str, Fields]) -> np.ndarray:
    """The solves, and those that did not converge."""
    return sum(
        (fields["counts"] for fields in stages.values() if "counts" in fields), np.zeros(2, int)
    )


def finished(old: Contents, call: Any) -> Stored | None:
    """The result, if the error was met, the budget was spent, or the threshold was out of reach."""
    target = 0 if call.num_draws is not None and call.relative_error is None else call.target
    aim = (0.8 if old.version == 1 else 0.9) * target
    parts = _parts(old.stages, "tail", aim)
    if None in parts:
        return None
    known = [part for part in parts if part is not None]
    found = known[0] if len(known) == 1 else _sum(known)
    is_met = all(part.error <= aim or (part.error == 1 and part.effective == 0) for part in known)
    is_spent = _costs(old.stages)[0] >= 0.75 * call.budget
    gave_up = found.error == math.inf and found.method == "annealing"
    if not (is_met or is_spent or gave_up):
        return None
    if old.version > 1 and found.error < target:
        return found._replace(error=min(1.1 * found.error, target))
    return found


def _as_stage(found: Stored, costs: np.ndarray) -> Fields:
    """A finished estimate in today's form."""
    solves, unconverged = costs
    doubt = Doubt.UNCONVERGED if unconverged > 0.01 * solves else Doubt.NONE
    estimate = Estimate(
        log_p=np.array([found.log_p]),
        relative_error=np.array([found.error]),
        effective_draws=np.array([found.effective]),
        doubt=int(Doubt.UNREACHED if found.error == math.inf else doubt),
        method=METHODS.index(found.method),
        num_solves=solves,
        unconverged=unconverged,
        had_gradient=True,
        log_weights=found.log_weights,
        kept_points=np.zeros((0, 0)),
        kept_log_weights=np.zeros(0),
        kept_units=np.zeros(0, int),
    )
    return to_fields(estimate)


def stages_of(old: Contents, caller: Any) -> tuple[dict[str, Fields], bool]:
    """Today's stages, and whether an estimate is dropped."""
    call, _ = caller
    if call.proposal is None:
        found = finished(old, call)
        if found is None:
            return {}, bool(old.stages)
        return {"tail": _as_stage(found, _costs(old.stages))}, False
    stages = dict(old.stages)
    for name, fields in old.stages.items():
        if "hits" not in fields:  # the weights' tail is then judged by the first of them
            shown = np.sort(fields["shown"])
            stages[name] = fields | {"hits": np.asarray(len(shown)), "largest": shown}
    return stages, False
