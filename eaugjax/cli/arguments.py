"""The command's options."""

import argparse
from pathlib import Path
from typing import Any

from eaugjax._version import __version__
from eaugjax.cli import benchmark, commands
from eaugjax.inference.errors import ERRORS
from eaugjax.inference.tuning import ActiveGroups
from eaugjax.io.dataset import MISSING_POLICIES


def _names(text: str) -> list[str]:
    return [name for name in text.split(",") if name.strip()]


def _lam(text: str) -> Any:
    try:
        if text.startswith("active="):
            return ActiveGroups(int(text.removeprefix("active=")))
        return text if text in ("scaled", "cv", "cv1se") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError("give a number, scaled, cv, cv1se or active=K") from None


def _input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    listed: Any = {"type": _names, "action": "extend", "default": [], "metavar": "A,B"}
    add("data", type=Path, metavar="DATA", help="a CSV, TSV, Excel, Parquet or PLINK .bed file")
    add("--response", required=True, metavar="NAME", help="the column to explain")
    add(
        "--groups",
        type=Path,
        metavar="FILE",
        help="a table of column and group, or a .gmt file of sets",
    )
    add(
        "--window",
        metavar="N",
        help="group runs of N columns, or with PLINK data of a length such as 100kb",
    )
    add("--covariates", **listed, help="columns to adjust for, neither penalised nor tested")
    add("--factors", **listed, help="columns to treat as categories even if they hold numbers")
    add("--ignore", **listed, help="columns to leave out")
    add(
        "--ungrouped",
        choices=("error", "drop", "single"),
        default="error",
        help="what becomes of columns that --groups omits",
    )
    add(
        "--missing",
        choices=MISSING_POLICIES,
        default="error",
        help="what to do about missing predictors",
    )
    add(
        "--phenotypes",
        type=Path,
        metavar="FILE",
        help="with PLINK data: the table of response and covariates",
    )
    add("--id", metavar="NAME", help="its column of sample ids (default: IID)")
    add("--encoding", help="of text files that are neither UTF-8 nor UTF-16")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, where a file leaves it open",
    )


def _output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="save the table as .csv, .tsv, .xlsx, .parquet or .html",
    )
    add(
        "--coefficients",
        type=Path,
        metavar="FILE",
        help="save each column's estimate and interval likewise",
    )
    add("--level", type=float, default=0.95, help="of those intervals (default: 0.95)")
    add("--plot", type=Path, metavar="FILE", help="save a picture as .png, .pdf or .svg")
    add("--quiet", action="store_true", help="show no progress bar")


def _method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--sigma", type=float, help="the noise level, if known")
    add("--lam", type=_lam, help="a number, scaled (default), cv, cv1se or active=K")
    add("--num-draws", type=int, metavar="N", help="the size of the shared bootstrap")
    add("--seed", type=int, default=0, metavar="N", help="of the random draws (default: 0)")
    add(
        "--tree",
        nargs="?",
        const="cluster",
        help="test hierarchically, over: cluster, adjacent, or a table of each group's clusters",
    )
    add(
        "--alpha",
        type=float,
        default=0.05,
        help="the family-wise level for clusters and the plot (default: 0.05)",
    )
    add("--scores", choices=("ridge", "nodewise"), default="ridge", help="how to de-bias")
    add(
        "--errors",
        choices=ERRORS,
        default="gaussian",
        help="the bootstrap's errors; wild allows unequal variances",
    )
    add(
        "--statistic",
        choices=("wald", "fitted"),
        default="wald",
        help="fitted is the paper's |X_j b_j|",
    )
    add("--no-refine", dest="refine", action="store_false", help="stop at the shared bootstrap")
    add(
        "--relative-error",
        type=float,
        default=0.1,
        metavar="E",
        help="the Monte Carlo error to reach (default: 0.1)",
    )
    add("--max-solves", type=int, metavar="N", help="the budget for refining one group")
    add = parser.add_argument_group("long runs").add_argument
    add("--checkpoint", type=Path, metavar="FILE", help="save the work here, and resume from here")
    add(
        "--cluster",
        choices=("slurm", "mpi"),
        help="join the processes that srun or Open MPI's mpirun started",
    )
    add("--coordinator", metavar="HOST:PORT", help="or join by hand: the address of process 0")
    add("--num-processes", type=int, metavar="N", help="how many processes join")
    add("--process-id", type=int, metavar="K", help="which of them this is, from 0")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="eaugjax",
        description="Test groups of predictors, even with more predictors than samples.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"eaugjax {__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, text: str) -> argparse.ArgumentParser:
        sub = choices.add_parser(
            name, help=text, description=text.capitalize() + ".", allow_abbrev=False
        )
        sub.set_defaults(run=run)
        return sub

    command("demo", commands.demo, "run the test on simulated data")
    test = command("test", commands.test, "test each group, given all the others")
    _input(test)
    _method(test)
    _output(test)
    select = command(
        "select", commands.select, "select groups, then infer about them given the selection"
    )
    _input(select)
    select.add_argument("--sigma", type=float, help="the noise level, if known")
    select.add_argument(
        "--lam", type=float, help="the penalty, chosen without looking at the response"
    )
    _output(select)
    speed = command("benchmark", benchmark.run, "measure solves a second on this machine's devices")
    speed.add_argument(
        "--seconds", type=float, default=2.0, help="spent on each design (default: 2)"
    )
    return parser
