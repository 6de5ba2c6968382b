"""Calls and public names of the releases.

Run as ``python tests/released.py COMMIT``, with that commit's package first on PYTHONPATH, this
file writes ``release/stored/COMMIT``. The tests then hold today's package to what was written.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from cases import GROUPS, design, sparse_beta, tall, wide

import eaugjax as ea

STORED = Path(__file__).parent / "release" / "stored"
# A checkpoint fingerprints every bit of y, and the last bits of X @ beta or of exp(y) differ
# between processors. So the responses are kept as the releases saw them.
RESPONSES = json.loads((STORED / "responses.json").read_text())
FIRST = "8e94ce9"  # wrote checkpoint format 1
SECOND = "5c307a7"  # wrote checkpoint format 2
THIRD = "4845df8"  # wrote checkpoint format 3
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


def _either(fit):
    """Two regions on an orthogonal design."""
    return jnp.maximum(fit.block_norms[0], 1.5 * fit.beta[-1])


def _rounded_size(fit):
    return jnp.floor(4 * size(fit))


def _far_tail(statistic, threshold, law, **options):
    model = ea.BlockLasso(6 * np.eye(36), np.arange(36) // 3, 0.3)
    found = ea.tail_probability(model, law, statistic, threshold, relative_error=0.15, **options)
    return {"log10_p": [found.log10_p], "relative_error": [found.relative_error]}


def _table(result):
    columns = ["group", "statistic", "log10_p", "relative_error", "p_fwer"]
    frame = result.to_frame()
    # A cluster that was not tested has no values. These are what the releases wrote for it.
    if "tested" in frame:
        frame.loc[~frame["tested"] & frame["log10_p"].isna(), columns[1:]] = [0.0, 0.0, 0.0, 1.0]
    return frame[columns].to_dict("list")


def _tall():
    X, _, groups = tall()
    return X, np.array(RESPONSES["tall"]), groups


def _wide(copy=0.0):
    X, _, groups = wide(copy=copy)
    return X, np.array(RESPONSES["wide"]), groups


def _skewed():
    X, _, groups = wide()
    return X, np.array(RESPONSES["skewed"]), groups


def _binary():
    X, y, groups = wide()
    return X, y > 0, groups


_ROUGH = {"num_draws": 2100, "relative_error": 0.3}
_SAMPLERS = {
    "bootstrap": _bootstrap,
    "proposal": lambda **more: _tail(proposal=MIXTURE, num_draws=9000, **more),
    "adaptive": lambda **more: _tail(relative_error=0.2, **more),
}
DEFAULT_TESTS = {
    "default": lambda **more: _table(ea.group_test(*_wide(copy=0.9), **more)),
    "default_binary": lambda **more: _table(ea.group_test(*_binary(), **more)),
    "default_exact": lambda **more: _table(ea.group_test(*_tall(), **more)),
    "default_tree": lambda **more: _table(ea.hierarchical_test(*_wide(copy=0.999), **more)),
    "default_exact_tree": lambda **more: _table(ea.hierarchical_test(*_tall(), **more)),
}
JOBS = {
    FIRST: _SAMPLERS
    | {
        "group_test": lambda **more: _table(ea.group_test(*_wide(), **_ROUGH, **more)),
        "hierarchical_test": lambda **more: _table(
            ea.hierarchical_test(*_tall(), **_ROUGH, **more)
        ),
    },
    SECOND: _SAMPLERS
    | DEFAULT_TESTS
    | {
        "wald": lambda **more: _table(ea.group_test(*_wide(), statistic="wald", **_ROUGH, **more)),
        "wald_skewed": lambda **more: _table(
            ea.group_test(*_skewed(), statistic="wald", refine=False, num_draws=400, **more)
        ),
    },
}
JOBS[THIRD] = JOBS[SECOND] | {
    "one_region": lambda **more: _far_tail(lambda fit: fit.beta[0], 0.6, ea.Gaussian(), **more),
    "two_regions": lambda **more: _far_tail(_either, 0.7, ea.Gaussian(), **more),
    "tempered": lambda **more: _far_tail(size, 2.0, ea.Gaussian(), **more),
    "annealed": lambda **more: _far_tail(_rounded_size, 8, ea.Laplace(), **more),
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


def _unit_of_work(commit, name):
    """The class and method that a release calls once for each batch, or for each set."""
    if commit == FIRST:
        from eaugjax.sampling.runner import Runner

        return Runner, "_count"
    from eaugjax.runtime.checkpoint import Checkpoint
    from eaugjax.runtime.runner import Runner

    return (Checkpoint, "once") if name in DEFAULT_TESTS else (Runner, "_count")


def _interrupt(commit, name, path, units):
    """Run a job until it reaches so many units of work. Returns how many it reached."""
    owner, method = _unit_of_work(commit, name)
    original = getattr(owner, method)
    calls = []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == units:
            raise KeyboardInterrupt
        return original(*arguments)

    setattr(owner, method, counted)
    try:
        JOBS[commit][name](checkpoint=path)
    except KeyboardInterrupt:
        pass
    finally:
        setattr(owner, method, original)
    return len(calls)


def record(commit):
    folder = STORED / commit
    folder.mkdir()
    results = {}
    for name, job in JOBS[commit].items():
        units = _interrupt(commit, name, folder / f"{name}.finished.npz", None)
        results[name] = job(checkpoint=folder / f"{name}.finished.npz")
        early = 14 if (commit, name) == (FIRST, "adaptive") else 2
        if units >= early:
            _interrupt(commit, name, folder / f"{name}.early.npz", early)
        if units > 6 and name not in DEFAULT_TESTS:
            _interrupt(commit, name, folder / f"{name}.late.npz", units - 1)
    (folder / "results.json").write_text(json.dumps(results) + "\n")
    (folder / "surface.json").write_text(json.dumps(surface()) + "\n")


if __name__ == "__main__":
    record(sys.argv[1])
