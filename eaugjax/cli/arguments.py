"""The command's options."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from eaugjax._base.choices import ERRORS, FAMILIES, LAM_RULES, MISSING_POLICIES, SCORES, STATISTICS
from eaugjax._version import __version__

_LISTS = ("covariates", "factors", "ignore")


def _names(text: str) -> list[str]:
    return [name for name in text.split(",") if name.strip()]


def _lam(text: str) -> str | float:
    if text in LAM_RULES or re.fullmatch(r"active=0*[1-9]\d*", text):
        return text
    try:
        return float(text)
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
        help="a table of column and group, gene ranges, or sets as GMT, regenie or SAIGE has them",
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
        help="a table of the response and covariates, matched to the data by sample id",
    )
    add(
        "--covariate-file",
        type=Path,
        metavar="FILE",
        help="covariates likewise; all its columns, unless --covariates names some",
    )
    add(
        "--kinship",
        metavar="FILE",
        help="relatedness: a labelled square table, a .rel or .grm.bin file, or 'estimate'",
    )
    add(
        "--family",
        choices=FAMILIES,
        default="auto",
        help="binomial is logistic; auto takes it for a response with two values",
    )
    add("--id", metavar="NAME", help="the column of sample ids (default: IID)")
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
        help="save the table as .csv, .tsv, .xlsx, .parquet, or an .html report",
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
    add("--scores", choices=SCORES, default="ridge", help="how to de-bias")
    add(
        "--errors",
        choices=ERRORS,
        default="auto",
        help="the law of the errors; auto allows for skew and outliers, wild for unequal variances",
    )
    add(
        "--statistic",
        choices=STATISTICS,
        default="auto",
        help="wald and fitted test the de-biased group Lasso by its bootstrap",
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

    def command(name: str, run: tuple[str, str], text: str) -> argparse.ArgumentParser:
        sub = choices.add_parser(
            name, help=text, description=text.capitalize() + ".", allow_abbrev=False
        )
        sub.set_defaults(run=run)
        return sub

    command("demo", ("commands", "demo"), "run the test on simulated data")
    test = command("test", ("commands", "test"), "test each group, given all the others")
    _input(test)
    _method(test)
    _output(test)
    select = command(
        "select", ("commands", "select"), "select groups, then infer about them given the selection"
    )
    _input(select)
    select.add_argument("--sigma", type=float, help="the noise level, if known")
    select.add_argument(
        "--lam", type=float, help="the penalty, chosen without looking at the response"
    )
    _output(select)
    speed = command(
        "benchmark", ("benchmark", "run"), "measure this machine's devices, and tune their batch"
    )
    speed.add_argument(
        "--seconds", type=float, default=2.0, help="spent on each design (default: 2)"
    )
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    arguments, extra = parser.parse_known_args(argv)
    if extra:
        message = f"unrecognized arguments: {' '.join(extra)}"
        has_list = any(getattr(arguments, name, None) for name in _LISTS)
        if has_list and not extra[0].startswith("-"):
            message += ". Join the names in a list by commas alone, as in --covariates age,sex"
        parser.error(message)
    return arguments
