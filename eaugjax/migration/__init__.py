"""Checkpoints of formats 1 to 3, turned into today's. No other code knows of those formats.

A file is migrated in memory as it is opened, and is rewritten only if work is added to it.

| Format | What differs |
| --- | --- |
| 3 | An adaptive tail is a row of stages, from which its result follows |
| 2 | Also, the default test is a stage for each set, and its tree compared all pairs of columns |
| 1 | Also, "auto" meant the de-biased test with normal errors, and jobs had other fingerprints |

In all three, a missing call was its variant's mean, repeats that nobody declared were taken as
independent rows, and the default lam took no account of the number of rows. A job that was begun so
goes on so.
"""

from typing import Any

from eaugjax._base.errors import warn
from eaugjax.migration import first_format, tails, tests
from eaugjax.migration.many_files import files_of as files_of
from eaugjax.runtime.checkpoint import Contents

_NO_BOUND = 1e9  # JSON has no infinity


def pinned_options(version: int) -> dict[str, Any]:
    """What a test's options meant in this format, where that is not what they mean today."""
    pinned: dict[str, Any] = {"fills_by_means": True, "ignores_repeats": True}
    pinned["settings"] = {"noise_columns": _NO_BOUND}
    if version == 1:
        auto = {"statistic": "wald", "errors": "gaussian", "family": "gaussian"}
        return pinned | {"auto": auto, "always_draw": True}
    return pinned | {"tree_of_all_pairs" if version == 2 else "tree_of_any_groups": True}


def todays_job(old: Contents, today: dict[str, Any], function: str, caller: Any) -> dict[str, Any]:
    """The file's job, with today's fingerprint for each input that is the ``caller``'s."""
    return first_format.translated(old, today, function, caller) if old.version == 1 else old.job


def todays_stages(old: Contents, function: str, caller: Any, path: object) -> dict:
    """Of a file that is known to be the ``caller``'s. Streams of draws are as they were."""
    if function == "bootstrap":
        return old.stages
    convert = tails.stages_of if function == "tail_probability" else tests.stages_of
    stages, is_cut_short = convert(old, caller)
    if is_cut_short:
        warn(
            f"{path} holds an unfinished estimate by a method that has since been replaced. "
            "That estimate starts again."
        )
    return stages
