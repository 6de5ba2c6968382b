"""Mistakes in the flags, found before anything heavy is imported."""

import argparse
import math
import os

from eaugjax._base.errors import InputError, warn

_POSITIVE = ("sigma", "lam", "seconds", "signal")
_PROBABILITIES = ("alpha", "level", "relative_error")
_LEAST_COUNTS = {"num_draws": 20, "max_solves": 1, "effects": 0}
_PICTURES = (".png", ".pdf", ".svg")
_USED_BY = {"ungrouped": ("groups",), "level": ("coefficients",), "alpha": ("tree", "plot", "out")}
_ALWAYS_USED = {("level", "select"), ("alpha", "calibrate")}  # an option, and its command
_FOR_ONE_RESPONSE = {"plot": "--out report.html", "coefficients": "--findings"}  # and for many


def _warn_of_unused(arguments: argparse.Namespace) -> None:
    for option in arguments.replaced:
        warn(f"{option} is not used, since the option is given again.")
    given = {name for name, value in vars(arguments).items() if value}
    given |= {"out"} if "report" in given else set()
    for name, users in _USED_BY.items():
        if name in arguments.given and not given.intersection(users):
            is_used = (name, arguments.run[1]) in _ALWAYS_USED
            if not is_used:
                warn(f"--{name} has no effect without --{' or --'.join(users)}.")


def check_flags(arguments: argparse.Namespace) -> None:
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    for name, value in given.items():
        flag = "--" + name.replace("_", "-")
        if name in _POSITIVE and isinstance(value, float) and not 0 < value < math.inf:
            raise InputError(f"{flag} must be positive and finite, not {value:g}.")
        if name in _PROBABILITIES and not 0 < value < 1:
            raise InputError(f"{flag} must lie strictly between 0 and 1, not {value:g}.")
        if name in _LEAST_COUNTS and value < _LEAST_COUNTS[name]:
            raise InputError(f"{flag} must be at least {_LEAST_COUNTS[name]}, not {value}.")
    if not 0 <= given.get("maf", 0) <= 0.5:
        raise InputError(f"--maf must lie between 0 and 0.5, not {arguments.maf:g}.")
    for name in given.get("covariates", ()):
        if os.sep in name and os.path.isfile(name):
            raise InputError(f"--covariates takes names of columns. Give --covariate-file {name}.")
    if "groups" in given and "window" in given:
        raise InputError("Give --groups or --window, not both.")
    if "plot" in given and arguments.plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {arguments.plot} must end in .png, .pdf or .svg.")
    for name, other in _FOR_ONE_RESPONSE.items():
        if name in given and "responses" in given:
            raise InputError(f"--{name} takes one --response, and no --cis. Give {other} instead.")
    _warn_of_unused(arguments)
