"""Sharing the default test's responses out over all devices, of this process and of the others."""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from eaugjax._base.errors import InputError
from eaugjax.inference.calls.analysis import Analysis
from eaugjax.inference.calls.stored import findings_of, records_of
from eaugjax.inference.default.findings import Findings
from eaugjax.runtime.checkpoint import to_fields
from eaugjax.runtime.devices import exchange


class Assignment(NamedTuple):
    """Responses for one device, and the call that gives their findings there."""

    analyses: list[Analysis]
    work: Callable[[jax.Device], list[Findings]]


def _as_plain(findings: Findings) -> dict:
    fields = {k: v for record in records_of(findings) for k, v in to_fields(record).items()}
    return {name: [array.tolist(), array.dtype.str] for name, array in fields.items()}


def _from_plain(plain: dict) -> Findings:
    return findings_of({name: np.array(*array) for name, array in plain.items()})


def _on_own_devices(tasks: list[Assignment]) -> dict[int, list[Findings]]:
    """The tasks are dealt to all devices in turn. A thread feeds each of this process's."""
    devices = jax.devices()

    def run(place: int) -> dict[int, list[Findings]]:
        device = devices[place]
        with jax.default_device(device):
            return {k: tasks[k].work(device) for k in range(place, len(tasks), len(devices))}

    own = [k for k, device in enumerate(devices) if device.process_index == jax.process_index()]
    with ThreadPoolExecutor(len(own)) as pool:
        return {index: found for part in pool.map(run, own) for index, found in part.items()}


def run_tasks(tasks: list[Assignment]) -> list[list[Findings]]:
    """Every process calls this with the same tasks, and gets the findings of them all."""
    if jax.process_count() == 1 and min(len(tasks), jax.device_count()) <= 1:
        return [task.work(jax.local_devices()[0]) for task in tasks]
    if jax.process_count() == 1:
        found = _on_own_devices(tasks)
        return [found[index] for index in range(len(tasks))]

    message: dict | str
    try:
        message = {k: list(map(_as_plain, own)) for k, own in _on_own_devices(tasks).items()}
    except InputError as error:  # the others must hear of it, or they would wait for ever
        message = str(error)
    told: dict[str, list[dict]] = {}
    for other in map(json.loads, exchange(json.dumps(message).encode())):
        if isinstance(other, str):
            raise InputError(other)
        told |= other
    return [list(map(_from_plain, told[str(index)])) for index in range(len(tasks))]
