"""What the commands do: read, call the library, and write."""

import argparse
import dataclasses
import functools
import importlib.util
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eaugjax import plot
from eaugjax._base.display import Layout
from eaugjax._base.errors import InputError
from eaugjax._base.extras import require
from eaugjax._base.files import replacing
from eaugjax.cli.summary import layout_for
from eaugjax.inference.calls.flat import group_test
from eaugjax.inference.calls.results import GroupTestResult
from eaugjax.inference.data.settings import ActiveGroups, Settings
from eaugjax.inference.hierarchy.hierarchical import hierarchical_test
from eaugjax.inference.selective.selection import SelectionResult, post_selection
from eaugjax.io.dataset import Dataset, load
from eaugjax.io.grouping import read_tree
from eaugjax.io.kinship import kinship_files
from eaugjax.io.output import check_outputs, write_table
from eaugjax.io.plink import plink_files
from eaugjax.io.report import write_report
from eaugjax.io.sources import Request
from eaugjax.plot.clusters import loci_and_tree
from eaugjax.plot.style import Figure

_DOTS_PER_INCH = 150
_OUTPUTS = ("out", "coefficients", "plot", "checkpoint")


def _fields(kind: type, arguments: argparse.Namespace) -> dict[str, Any]:
    return {field.name: getattr(arguments, field.name) for field in dataclasses.fields(kind)}


def _load(arguments: argparse.Namespace, tree: Path | None = None) -> Dataset:
    """Check the outputs, then read the data."""
    request = Request(**_fields(Request, arguments))
    if arguments.plot:
        require("matplotlib", "--plot")
    inputs = [request.data, request.groups, request.phenotypes, request.covariate_file, tree]
    inputs += plink_files(request.data)
    if request.kinship_file is not None:
        inputs += kinship_files(request.kinship_file)
    check_outputs({f"--{name}": getattr(arguments, name, None) for name in _OUTPUTS}, inputs)
    return load(request)


def _write(
    arguments: argparse.Namespace,
    result: GroupTestResult | SelectionResult,
    layout: Layout,
    draw: Callable[[], Figure],
) -> None:
    @functools.cache
    def figure() -> Figure:
        require("matplotlib", "--plot").use("Agg")
        return draw()

    if arguments.out and arguments.out.suffix.lower() in (".html", ".htm"):
        picture = None
        if importlib.util.find_spec("matplotlib") is not None:
            buffer = io.BytesIO()
            figure().savefig(buffer, format="png", dpi=_DOTS_PER_INCH)
            picture = buffer.getvalue()
        title = f"eaugjax: {arguments.response} in {arguments.data.name}"
        write_report(result, layout, title, picture, arguments.out)
    elif arguments.out:
        write_table(result.to_frame(), arguments.out)
    if arguments.plot:
        with replacing(arguments.plot) as draft:
            figure().savefig(draft, dpi=_DOTS_PER_INCH)
    if figure.cache_info().currsize:
        sys.modules["matplotlib.pyplot"].close(figure())


def _report(
    arguments: argparse.Namespace,
    data: Dataset,
    result: GroupTestResult | SelectionResult,
    draw: Callable[[], Figure],
) -> None:
    """Every process computes, and the first writes."""
    first = jax.process_index() == 0
    layout = layout_for(result, data)
    try:
        if first:
            _write(arguments, result, layout, draw)
        if arguments.coefficients:
            table = result.coefficients(arguments.level)
            if first:
                write_table(table, arguments.coefficients)
    finally:  # a full disk must not cost the result
        if first:
            print(layout)


def _require_disjoint(sets: dict[str, list[int]] | None) -> None:
    positions = [] if sets is None else [k for members in sets.values() for k in members]
    if len(set(positions)) < len(positions):
        raise InputError(
            "--tree needs groups that do not overlap, but some columns are in several sets. "
            "Give a two-column table or --window."
        )


def test(arguments: argparse.Namespace) -> None:
    arguments.progress = not arguments.quiet
    if isinstance(arguments.lam, str) and arguments.lam.startswith("active="):
        arguments.lam = ActiveGroups(int(arguments.lam.removeprefix("active=")))
    options = _fields(Settings, arguments)
    Settings(**options)
    tree = arguments.tree
    tree_file = None if tree in (None, "cluster", "adjacent") else Path(tree)
    data = _load(arguments, tree_file)
    options |= {"covariates": data.covariates, "kinship": data.kinship, "scores": arguments.scores}
    if tree is None:
        flat = group_test(data.X, data.y, data.groups, sets=data.sets, **options)
        style = {"alpha": arguments.alpha, "chromosomes": data.chromosomes}
        _report(arguments, data, flat, functools.partial(plot.p_values, flat, **style))
        return
    _require_disjoint(data.sets)
    if tree_file is not None:
        tree = read_tree(tree_file, arguments.encoding, data.groups)
    options |= {"tree": tree, "alpha": arguments.alpha}
    nested = hierarchical_test(data.X, data.y, data.groups, **options)
    _report(arguments, data, nested, functools.partial(loci_and_tree, nested, data.chromosomes))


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
    _report(
        arguments, data, result, functools.partial(plot.estimates, result, level=arguments.level)
    )


def demo_data(seed: int = 0) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Thirty genes of five correlated columns each, of which gene3 and gene17 matter."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((100, 150)) + np.repeat(rng.standard_normal((100, 30)), 5, axis=1)
    y = 0.25 * X[:, 10:15].sum(1) - 0.15 * X[:, 80:85].sum(1) + rng.standard_normal(100)
    return X, y, [f"gene{column // 5 + 1}" for column in range(150)]


def demo(_: argparse.Namespace) -> None:
    print(
        "Simulated data: 30 genes of 5 correlated columns each. Only gene3 and gene17 matter.\n",
        flush=True,
    )
    print(group_test(*demo_data()))
