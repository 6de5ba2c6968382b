"""``eaugjax demo``: each of the two tests, on simulated data."""

import argparse

import numpy as np

from eaugjax._base.display import text_table
from eaugjax.inference.calls.flat import group_test, group_tests

_RESPONSES = 8


def demo_data(seed: int = 0) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Thirty genes of five correlated columns each, of which gene3 and gene17 matter."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((100, 150)) + np.repeat(rng.standard_normal((100, 30)), 5, axis=1)
    y = 0.25 * X[:, 10:15].sum(1) - 0.15 * X[:, 80:85].sum(1) + rng.standard_normal(100)
    return X, y, [f"gene{column // 5 + 1}" for column in range(150)]


def _default_test() -> None:
    print(
        "Simulated data: 30 genes of 5 correlated columns each. Only gene3 and gene17 matter.\n",
        flush=True,
    )
    print(group_test(*demo_data()))


def _papers_test() -> None:
    print(
        f"Simulated data: 40 rows, 20 groups of 3 columns, and {_RESPONSES} responses.\n"
        "In response k only group k matters, and more so as k grows.\n",
        flush=True,
    )
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 60))
    signals = X.reshape(40, 20, 3).sum(2)[:, :_RESPONSES] * np.linspace(0.7, 1.5, _RESPONSES)
    Y = signals + rng.standard_normal(signals.shape)
    results = group_tests(X, Y, np.arange(60) // 3, statistic="wald")
    found = results.to_frame().query("p_fwer <= 0.05")
    print(text_table(found[["response", "group", "p_value", "log10_p", "relative_error"]]))
    solves = sum(own.num_solves for own in results.values())
    print(f"\nThat took {solves:,} solves of the group Lasso.")


def demo(arguments: argparse.Namespace) -> None:
    if arguments.paper:
        _papers_test()
    else:
        _default_test()
