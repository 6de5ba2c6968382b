"""Mistakes in the flags, found before anything heavy is imported."""

import argparse
import math

from eaugjax._base.errors import InputError

_POSITIVE = ("sigma", "lam", "seconds")
_PROBABILITIES = ("alpha", "level", "relative_error")
_LEAST_COUNTS = {"num_draws": 20, "max_solves": 1}
_PICTURES = (".png", ".pdf", ".svg")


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
    if "groups" in given and "window" in given:
        raise InputError("Give --groups or --window, not both.")
    if "plot" in given and arguments.plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {arguments.plot} must end in .png, .pdf or .svg.")
