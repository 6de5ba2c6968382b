"""Calls and public names of the release, commit 8e94ce9.

Run with that commit's package first on PYTHONPATH, this file writes ``release/stored``. The tests
then hold today's package to what was written.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
from cases import GROUPS, design, sparse_beta, tall, wide

import eaugjax as ea

STORED = Path(__file__).parent / "release" / "stored"
MODEL = ea.BlockLasso(design(8), GROUPS, 0.15)
MIXTURE = ea.Mixture([(0.3, ea.Gaussian(sparse_beta())), (0.7, ea.Gaussian(sigma=1.8))])


def size(fit):
    return abs(fit.beta).sum()


def _bootstrap(**options):
    values = ea.bootstrap(MODEL, ea.StudentT(sparse_beta()), 4500, keep=size, **options)
    return {"values": values[::50].tolist()}


def _tail(**options):
    found = ea.tail_probability(MODEL, ea.Gaussian(), size, 5.0, **options)
    return {"log10_p": [found.log10_p], "relative_error": [found.relative_error]}


def _table(result):
    columns = ["group", "statistic", "log10_p", "relative_error", "p_fwer"]
    return result.to_frame()[columns].to_dict("list")


JOBS = {
    "bootstrap": _bootstrap,
    "proposal": lambda **more: _tail(proposal=MIXTURE, num_draws=9000, **more),
    "adaptive": lambda **more: _tail(relative_error=0.2, **more),
    "group_test": lambda **more: _table(
        ea.group_test(*wide(), num_draws=2100, relative_error=0.3, **more)
    ),
    "hierarchical_test": lambda **more: _table(
        ea.hierarchical_test(*tall(), num_draws=2100, relative_error=0.3, **more)
    ),
}


def arguments(function):
    """The name and kind of each argument, in order, and whether it may be left out."""
    return [
        [argument.name, argument.kind.name, argument.default is not argument.empty]
        for argument in inspect.signature(function).parameters.values()
    ]


def members(value):
    """The public attributes of an object, with the arguments of those that are methods."""
    found = {}
    for name in dir(value):
        if not name.startswith("_") and name not in dir(tuple):
            member = getattr(type(value), name, None)
            found[name] = arguments(member) if inspect.isfunction(member) else None
    return found


def returned_objects():
    """One object of each kind that a public call returns."""
    X, y, groups = tall()
    flat = ea.group_test(X, y, groups, refine=False)
    chosen = ea.post_selection(X, y, groups)
    law = ea.Gaussian()
    fixed = ea.BlockLasso(design(8), GROUPS, 0.4)
    target = ea.augmented_target(fixed, law, np.sin(np.arange(8)))
    return {
        "model": MODEL,
        "law": law,
        "fit": MODEL.solve(np.ones(8)),
        "group_test": flat,
        "region": flat.region(0),
        "hierarchical_test": ea.hierarchical_test(X, y, groups, refine=False),
        "post_selection": chosen,
        "selective region": chosen.region(0),
        "tail": ea.tail_probability(MODEL, law, size, 1.0, proposal=law, num_draws=500),
        "target": target,
        "draw": target.to_estimate(target.initial_position),
    }


def flags():
    """For each command, its flags with the values that they accept."""
    from eaugjax.cli.arguments import build_parser

    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        name: {
            flag: {"nargs": action.nargs, "choices": list(action.choices or ())}
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, parser in commands.items()
    }


def surface():
    from eaugjax.sampling.mcmc.chains import Chains

    named = {name: getattr(ea, name) for name in ea.__all__}
    named |= {f"plot.{name}": getattr(ea.plot, name) for name in ea.plot.__all__}
    errors = (ea.InputError, ea.EaugjaxWarning)
    objects = {name: members(value) for name, value in returned_objects().items()}
    objects["chains"] = dict.fromkeys(field.name for field in dataclasses.fields(Chains))
    objects["chains"]["to_arviz"] = arguments(Chains.to_arviz)
    return {
        "names": {
            name: arguments(value) if callable(value) and value not in errors else None
            for name, value in named.items()
        },
        "objects": objects,
        "flags": flags(),
    }


def _interrupt(job, path, batches):
    """Run a job of the release until it has solved so many batches. Returns how many it solved."""
    from eaugjax.sampling.runner import Runner

    count, calls = Runner._count, []

    def counted(runner, bad):
        calls.append(None)
        if len(calls) == batches:
            raise KeyboardInterrupt
        count(runner, bad)

    Runner._count = counted
    try:
        job(checkpoint=path)
    except KeyboardInterrupt:
        pass
    finally:
        Runner._count = count
    return len(calls)


def record():
    results = {}
    for name, job in JOBS.items():
        batches = _interrupt(job, STORED / f"{name}.finished.npz", None)
        results[name] = job(checkpoint=STORED / f"{name}.finished.npz")
        _interrupt(job, STORED / f"{name}.early.npz", 2 if name != "adaptive" else 14)
        if batches > 6:
            _interrupt(job, STORED / f"{name}.late.npz", batches - 1)
    (STORED / "results.json").write_text(json.dumps(results) + "\n")
    (STORED / "surface.json").write_text(json.dumps(surface()) + "\n")


if __name__ == "__main__":
    record()
