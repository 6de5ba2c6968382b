"""What the commands do: read, call the library, and write."""

import argparse
import dataclasses
import functools
from pathlib import Path
from typing import Any

from eaugjax import plot
from eaugjax._base.errors import InputError
from eaugjax._base.extras import require
from eaugjax.cli.batches import shelf_for
from eaugjax.cli.long_table import partial_name
from eaugjax.cli.many import test_all
from eaugjax.cli.outputs import long_tables, show, show_many
from eaugjax.inference import calibration
from eaugjax.inference.calls.flat import group_test, group_tests
from eaugjax.inference.data.settings import ActiveGroups, Settings
from eaugjax.inference.hierarchy.hierarchical import hierarchical_test, hierarchical_tests
from eaugjax.inference.hierarchy.trees import TreeLike
from eaugjax.inference.selective.selection import post_selection
from eaugjax.io.dataset import Dataset, load
from eaugjax.io.grouping import read_tree
from eaugjax.io.kinship import kinship_files
from eaugjax.io.output import check_outputs
from eaugjax.io.plink import plink_files
from eaugjax.io.responses import as_value
from eaugjax.io.sources import Request
from eaugjax.laws.families import Gaussian, Laplace, StudentT
from eaugjax.migration.many_files import any_file
from eaugjax.plot.clusters import loci_and_tree
from eaugjax.runtime.checkpoint import pinned_options

_OUTPUTS = ("out", "findings", "posteriors", "summary", "coefficients", "plot", "checkpoint")
_LAWS = {"gaussian": Gaussian, "t": StudentT, "laplace": Laplace}


def _fields(kind: type, arguments: argparse.Namespace) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(kind)]
    return {name: getattr(arguments, name) for name in names if name in arguments}


def _tree_file(arguments: argparse.Namespace) -> Path | None:
    tree = getattr(arguments, "tree", None)
    return None if tree is None or tree in ("cluster", "adjacent") else Path(tree)


def _fills_by_means(arguments: argparse.Namespace) -> bool:
    """Whether a checkpoint was begun on data that were filled so."""
    path = getattr(arguments, "checkpoint", None)
    if path is not None and arguments.responses:
        path = any_file(path)
    return pinned_options(path).get("fills_by_means", False)


def _load(arguments: argparse.Namespace) -> Dataset:
    """Check the outputs, then read the data."""
    request = Request(**_fields(Request, arguments), fills_by_means=_fills_by_means(arguments))
    if arguments.plot:
        require("matplotlib", "--plot")
    inputs = [request.groups, request.map, request.phenotypes, *request.covariate_files]
    inputs.append(_tree_file(arguments))
    for path in (request.data, *request.more_data):
        inputs += [path, *plink_files(path)]
    if request.kinship_file is not None:
        inputs += kinship_files(request.kinship_file)
    outputs = {f"--{name}": getattr(arguments, name, None) for name in _OUTPUTS}
    outputs["The report of --out"] = arguments.report
    for name in ("out", "posteriors") if request.responses is not None else ():
        if path := getattr(arguments, name):
            outputs[f"The draft of --{name}"] = partial_name(path)
    check_outputs(outputs, inputs)
    return load(request)


def _tree(arguments: argparse.Namespace, data: Dataset) -> TreeLike:
    path = _tree_file(arguments)
    return arguments.tree if path is None else read_tree(path, arguments.encoding, data.groups)


def test(arguments: argparse.Namespace) -> None:
    arguments.progress = not arguments.quiet
    if isinstance(arguments.lam, str) and arguments.lam.startswith("active="):
        arguments.lam = ActiveGroups(int(arguments.lam.removeprefix("active=")))
    options = _fields(Settings, arguments)
    Settings(**options)
    data = _load(arguments)
    options |= {"scores": arguments.scores, "family": data.family}
    if arguments.responses is None:
        options["case"] = as_value(arguments.case, data.y)
    if arguments.tree is not None:
        data = dataclasses.replace(data, sets=None)  # the tree's leaves are the groups
        options |= {"tree": _tree(arguments, data), "alpha": arguments.alpha}
    elif data.within is None:
        options["sets"] = data.sets
    elif data.sets_overlap:
        raise InputError("--cis cannot test sets that overlap. Add --tree, or give --window.")
    if arguments.responses is not None:
        tests = group_tests if arguments.tree is None else hierarchical_tests
        if arguments.checkpoint is not None:
            options["checkpoint"] = shelf_for(arguments.checkpoint, data, arguments.case)
        with long_tables(arguments) as tables:
            outcome = test_all(tests, data, arguments.case, options, tables, bool(arguments.report))
            show_many(arguments, data, outcome, tables)
    elif arguments.tree is None:
        flat = group_test(data.X, data.y, data.groups, **options, **data.design)
        style = {"alpha": arguments.alpha, "chromosomes": data.chromosomes}
        show(arguments, data, flat, functools.partial(plot.p_values, flat, **style))
    else:
        nested = hierarchical_test(data.X, data.y, data.groups, **options, **data.design)
        show(arguments, data, nested, functools.partial(loci_and_tree, nested, data.chromosomes))


def select(arguments: argparse.Namespace) -> None:
    data = _load(arguments)
    result = post_selection(
        data.X,
        data.y,
        data.groups,
        covariates=data.covariates,
        sigma=arguments.sigma,
        lam=arguments.lam,
        family=arguments.family,
        kinship=data.kinship,
    )
    show(arguments, data, result, functools.partial(plot.estimates, result, level=arguments.level))


def calibrate(arguments: argparse.Namespace) -> None:
    data = _load(arguments)
    law = arguments.law
    if law is None:
        is_binary = arguments.response is not None and len(set(data.y)) == 2
        law = "logistic" if is_binary and arguments.family != "gaussian" else "gaussian"
    names = ("effects", "signal", "num_draws", "seed", "alpha", "errors", "family")
    result = calibration.calibrate(
        data.X,
        data.groups,
        law=_LAWS[law]() if law in _LAWS else law,
        tree=_tree(arguments, data),
        sets=data.sets if arguments.tree is None else None,
        progress=not arguments.quiet,
        **{name: getattr(arguments, name) for name in names},
        **data.design,
    )
    show(arguments, data, result, functools.partial(plot.calibration, result))
