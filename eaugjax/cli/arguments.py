"""The command's options."""

import argparse
import itertools
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from eaugjax._base.choices import ERRORS, FAMILIES, LAM_RULES, MISSING_POLICIES, SCORES, STATISTICS
from eaugjax._version import __version__

_LISTS = ("covariates", "factors", "ignore")
# What takes the place of some flags of PLINK and regenie.
_FOREIGN = {
    **dict.fromkeys(("--bfile", "--pfile", "--bed", "--pgen"), "the genotypes' name with no flag"),
    **dict.fromkeys(("--pheno", "--phenoFile"), "--phenotypes"),
    **dict.fromkeys(("--pheno-name", "--phenoCol"), "--response"),
    **dict.fromkeys(("--covar", "--covarFile"), "--covariate-file"),
    **dict.fromkeys(("--covar-name", "--covarCol"), "--covariates"),
}


class _Noted(argparse.Action):
    """Stores an option's value, and notes that it was given, and any value that it replaces."""

    def __call__(
        self, _: object, found: argparse.Namespace, value: object, flag: str | None = None
    ) -> None:
        name = self.name_for(value)
        before = getattr(found, name)
        if name in found.given and before != value:
            found.replaced = [*found.replaced, f"{flag} {before}"]
        found.given |= {name}
        setattr(found, name, value)

    def name_for(self, value: Any) -> str:
        return self.dest


class _TableOrReport(_Noted):
    """``--out`` may be given once for each."""

    def name_for(self, value: Path) -> str:
        return "report" if value.suffix.lower() in (".html", ".htm") else "out"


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
    add(
        "data",
        type=Path,
        metavar="DATA",
        help="a CSV, TSV, Excel or Parquet file, or a PLINK .bed or .pgen",
    )
    add(
        "more_data",
        type=Path,
        nargs="*",
        metavar="MORE",
        help="further PLINK files, such as each chromosome's",
    )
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
    add("--margin", metavar="LENGTH", help="widen each gene range on both sides, by 10kb say")
    add(
        "--map",
        type=Path,
        metavar="FILE",
        help="a table of each column's chromosome and position, in base pairs or centimorgans",
    )
    add("--maf", type=float, metavar="LEVEL", help="drop variants whose rarer allele is below this")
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
        help="what to do about missing predictors (default: error, but PLINK's calls are filled)",
    )
    add(
        "--phenotypes",
        type=Path,
        metavar="FILE",
        help="a table of the response and covariates, matched to the data by sample id",
    )
    add(
        "--covariate-file",
        dest="covariate_files",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="covariates likewise, once a file; all its columns, unless --covariates names some",
    )
    add(
        "--kinship",
        metavar="FILE",
        help="relatedness: a square table, a file of PLINK, GCTA, KING or SAIGE, or 'estimate'",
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


def _response(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--response", action="append", metavar="NAME", help=text)


def _subjects(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--subjects", metavar="NAME", help="the column that labels rows with correlated errors"
    )


def _responses(parser: argparse.ArgumentParser) -> None:
    _response(parser, "the column to explain")
    add = parser.add_argument
    add(
        "--responses",
        type=_names,
        action="extend",
        metavar="A,B",
        help="several, or all of --phenotypes",
    )
    add(
        "--cis",
        metavar="LENGTH",
        help="test each response on the variants this near it, such as 1Mb",
    )
    add("--case", metavar="VALUE", help="the value of a binary response that counts as a case")
    _subjects(parser)


def _simulation(parser: argparse.ArgumentParser) -> None:
    _response(parser, "a column that is no predictor; only the rows that have it are used")
    _subjects(parser)
    add = parser.add_argument_group("simulation").add_argument
    add("--effects", type=int, default=2, metavar="N", help="groups with an effect (default: 2)")
    add("--signal", type=float, help="the SD that each adds, beside noise with an SD of 1")
    add(
        "--law",
        choices=("gaussian", "t", "laplace", "logistic"),
        help="of the noise (default: gaussian, or logistic for a binary --response)",
    )
    add("--num-draws", type=int, default=300, metavar="N", help="responses (default: 300)")
    add("--seed", type=int, default=0, metavar="N", help="of the random draws (default: 0)")
    add("--tree", nargs="?", const="cluster", help="check the hierarchical test")
    add("--alpha", type=float, default=0.05, help="the level (default: 0.05)")
    add("--errors", choices=ERRORS, default="auto", help="the law that the test assumes")
    parser.set_defaults(coefficients=None)


def _coefficients(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--coefficients",
        type=Path,
        metavar="FILE",
        help="save each column's estimate and interval as a table",
    )
    add("--level", type=float, default=0.95, help="of those intervals (default: 0.95)")


def _findings(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("findings, in the formats of --out").add_argument
    table: Any = {"type": Path, "metavar": "FILE"}
    add("--findings", **table, help="save a row for each finding, with all its members")
    add("--posteriors", **table, help="save each column's posterior and Bayes factor, by finding")
    add("--summary", **table, help="save a row for each response, with its p-value for any effect")


def _output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        type=Path,
        action=_TableOrReport,
        metavar="FILE",
        help="save a .csv, .tsv, .xlsx or .parquet table, or an .html report; give twice for both",
    )
    parser.set_defaults(report=None)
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
        sub.set_defaults(run=run, replaced=[], given=frozenset())
        sub.register("action", None, _Noted)
        return sub

    demo = command("demo", ("demos", "demo"), "run a test on simulated data")
    demo.add_argument(
        "--paper", action="store_true", help="a batch of tiny p-values, by the paper's method"
    )
    test = command("test", ("commands", "test"), "test each group, given all the others")
    _input(test)
    _responses(test)
    _method(test)
    _output(test)
    _findings(test)
    _coefficients(test)
    select = command(
        "select", ("commands", "select"), "select groups, then infer about them given the selection"
    )
    _input(select)
    _response(select, "the column to explain")
    select.add_argument("--sigma", type=float, help="the noise level, if known")
    select.add_argument(
        "--lam", type=float, help="the penalty, chosen without looking at the response"
    )
    _output(select)
    _coefficients(select)
    check = command(
        "calibrate",
        ("commands", "calibrate"),
        "measure errors and power on your design, by simulation",
    )
    _input(check)
    _simulation(check)
    _output(check)
    speed = command(
        "benchmark",
        ("benchmark", "run"),
        "time this machine, and check its answers against float64",
    )
    speed.add_argument("--seconds", type=float, default=2.0, help="spent on each job (default: 2)")
    return parser


def _settle_responses(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    """Leave one name in ``response``, or several in ``responses``."""
    names = list(dict.fromkeys(arguments.response or ()))
    arguments.response = None
    several = getattr(arguments, "responses", None)
    if "responses" in arguments and (several or len(names) > 1 or arguments.cis):
        arguments.responses = names + (several or []) or ["all"]
    elif len(names) > 1:
        parser.error("this command takes one --response")
    elif names:
        arguments.response = names[0]
        arguments.responses = None
    elif "effects" not in arguments:
        parser.error("the following arguments are required: --response")


def _strays(arguments: argparse.Namespace, words: Sequence[str]) -> list[str]:
    """Files stand side by side, but a recent Python takes a word after an option for one more."""
    more = getattr(arguments, "more_data", [])
    if not more or (arguments.data, more[0]) in itertools.pairwise(map(Path, words)):
        return []
    return list(map(str, more))


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    arguments, extra = parser.parse_known_args(argv)
    extra = _strays(arguments, sys.argv[1:] if argv is None else argv) + extra
    if extra:
        message = f"unrecognized arguments: {' '.join(extra)}"
        has_list = any(getattr(arguments, name, None) for name in _LISTS)
        if has_list and not extra[0].startswith("-"):
            message += ". Join the names in a list by commas alone, as in --covariates age,sex"
        hints = [f"For {flag}, give {_FOREIGN[flag]}" for flag in extra if flag in _FOREIGN]
        parser.error(". ".join([message, *hints]))
    if "response" in arguments:
        _settle_responses(parser, arguments)
    return arguments
