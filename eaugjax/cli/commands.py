"""What the commands do: read, call the library, and write."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eaugjax import plot
from eaugjax._arrays import probability
from eaugjax._errors import InputError
from eaugjax._extras import require
from eaugjax._files import replacing
from eaugjax.inference.flat import group_test
from eaugjax.inference.hierarchy import hierarchical_test
from eaugjax.inference.selection import post_selection
from eaugjax.inference.settings import Settings
from eaugjax.io.dataset import Dataset, Request, load
from eaugjax.io.grouping import read_tree
from eaugjax.io.output import check_outputs, write_table
from eaugjax.io.plink import plink_files


def _fields(kind: Any, arguments: argparse.Namespace) -> dict[str, Any]:
    return {field.name: getattr(arguments, field.name) for field in dataclasses.fields(kind)}


def _join_cluster(arguments: argparse.Namespace) -> None:
    address, count, index = given = (
        arguments.coordinator,
        arguments.num_processes,
        arguments.process_id,
    )
    if arguments.cluster:
        method = "ompi" if arguments.cluster == "mpi" else "slurm"
        try:
            jax.distributed.initialize(address, count, index, cluster_detection_method=method)
        except (KeyError, ValueError) as error:
            raise InputError(
                f"--cluster {arguments.cluster}: start the command with srun or mpirun ({error})."
            ) from None
    elif given != (None, None, None):
        if None in given or ":" not in address or not 0 <= index < count:
            raise InputError(
                "Give --coordinator HOST:PORT, --num-processes N and "
                "--process-id from 0 to N - 1 together."
            )
        jax.distributed.initialize(
            address,
            count,
            index,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )


def _load(arguments: argparse.Namespace, tree: Path | None = None) -> Dataset:
    """Check everything that is cheap to check, then read the data."""
    probability(arguments.level, "--level")
    if arguments.groups and arguments.window:
        raise InputError("Give --groups or --window, not both.")
    if arguments.plot:
        if arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"--plot {arguments.plot} must end in .png, .pdf or .svg.")
        require("matplotlib", "--plot").use("Agg")
    outputs = {
        f"--{name}": getattr(arguments, name, None)
        for name in ("out", "coefficients", "plot", "checkpoint")
    }
    check_outputs(
        outputs,
        [
            arguments.data,
            arguments.groups,
            arguments.phenotypes,
            tree,
            *plink_files(arguments.data),
        ],
    )
    return load(Request(**_fields(Request, arguments)))


def _report(arguments: argparse.Namespace, result: Any, draw: Any) -> None:
    writes = jax.process_index() == 0
    try:
        if arguments.out and writes:
            write_table(result.to_frame(), arguments.out)
        if arguments.coefficients:
            table = result.coefficients(arguments.level)  # every process takes part
            if writes:
                write_table(table, arguments.coefficients)
        if arguments.plot and writes:
            with replacing(arguments.plot) as draft:
                draw(result).savefig(draft, dpi=150)
    finally:  # a full disk must not cost the result
        if writes:
            print(result)


def test(arguments: argparse.Namespace) -> None:
    arguments.progress = not arguments.quiet
    options = _fields(Settings, arguments)
    Settings(**options)
    alpha = probability(arguments.alpha, "--alpha")
    _join_cluster(arguments)
    tree_file = None if arguments.tree in (None, "cluster", "adjacent") else Path(arguments.tree)
    data = _load(arguments, tree_file)
    options |= {"covariates": data.covariates, "scores": arguments.scores}
    if arguments.tree is None:
        result = group_test(data.X, data.y, data.groups, sets=data.sets, **options)
        _report(arguments, result, lambda result: plot.p_values(result, alpha=alpha))
        return
    if data.sets is not None:
        raise InputError(
            "--tree needs groups that do not overlap. Give a two-column table, not a GMT file."
        )
    tree = (
        arguments.tree
        if tree_file is None
        else read_tree(tree_file, arguments.encoding, data.groups)
    )
    _report(
        arguments,
        hierarchical_test(data.X, data.y, data.groups, tree=tree, alpha=alpha, **options),
        plot.tree,
    )


def select(arguments: argparse.Namespace) -> None:
    data = _load(arguments)
    result = post_selection(
        data.X,
        data.y,
        data.groups,
        covariates=data.covariates,
        sigma=arguments.sigma,
        lam=arguments.lam,
    )
    _report(arguments, result, lambda result: plot.estimates(result, level=arguments.level))


def demo(_: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 150)) + np.repeat(rng.standard_normal((100, 30)), 5, axis=1)
    y = 0.25 * X[:, 10:15].sum(1) - 0.15 * X[:, 80:85].sum(1) + rng.standard_normal(100)
    print(
        "Simulated data: 30 genes of 5 correlated columns each. Only gene3 and gene17 matter.\n",
        flush=True,
    )
    print(group_test(X, y, [f"gene{column // 5 + 1}" for column in range(150)], relative_error=0.2))
