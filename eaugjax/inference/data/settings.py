"""The checked options of a test."""

import dataclasses
import functools
import importlib.metadata

import jax
import numpy as np

from eaugjax._base.checks import one_of, positive, probability, whole
from eaugjax._base.choices import ERRORS, FAMILIES, LAM_RULES, STATISTICS
from eaugjax._base.errors import InputError
from eaugjax._base.options import option
from eaugjax._base.streams import Seed, key_data
from eaugjax._version import __version__
from eaugjax.runtime.checkpoint import Place

RESTRICTED = "restricted"  # what ``statistic="auto"`` stands for, unless an option needs draws
NORMAL_OR_AUTO = ("auto", "gaussian")  # the errors that the restricted test takes


@dataclasses.dataclass(frozen=True)
class ActiveGroups:
    """Asks for the smallest lam at which ``count`` groups are active, as in the paper.

    Args:
        count: the number of active groups.

    >>> ea.ActiveGroups(3).count
    3
    """

    count: int

    def __post_init__(self) -> None:
        whole(self.count, "ActiveGroups' count")


Lam = float | str | ActiveGroups | None


def _check_lam(lam: Lam) -> Lam:
    if lam is None or isinstance(lam, ActiveGroups):
        return lam
    if not isinstance(lam, str):
        return float(positive(lam, "lam"))
    if lam not in LAM_RULES:
        raise InputError(
            f"lam must be a number, 'scaled', 'cv', 'cv1se' or ActiveGroups(k), not {lam!r}."
        )
    return lam


@functools.cache
def _package_versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in ("jax", "numpy", "scipy")}


def versions() -> dict[str, str]:
    """What a repeat of a run depends on, besides its data and settings."""
    return {
        "eaugjax": __version__,
        **_package_versions(),
        "devices": f"{jax.device_count()} {jax.default_backend()}",
    }


@dataclasses.dataclass(kw_only=True)
class Settings:
    """The options as the user gave them; ``group_test`` describes each.

    Attributes:
        noise_columns: the most columns for each row that the default lam lets noise pull into the
            de-biased fit. It is no option, but a checkpoint may pin it.
    """

    sigma: float | None = None
    lam: Lam = None
    num_draws: int | None = None
    seed: Seed = 0
    errors: str = "auto"
    statistic: str = "auto"
    family: str = "auto"
    refine: bool = True
    relative_error: float = 0.1
    max_solves: int | None = None
    checkpoint: Place | None = None
    progress: bool = True
    noise_columns: float = 0.5

    def __post_init__(self) -> None:
        if self.sigma is not None:
            self.sigma = float(positive(self.sigma, "sigma"))
        self.lam = _check_lam(self.lam)
        if self.num_draws is not None:
            self.num_draws = whole(self.num_draws, "num_draws", least=20)
        if self.max_solves is not None:
            self.max_solves = whole(self.max_solves, "max_solves")
        one_of(self.errors, "errors", ERRORS)
        one_of(self.statistic, "statistic", STATISTICS)
        one_of(self.family, "family", FAMILIES)
        probability(self.relative_error, "relative_error")
        key_data(self.seed)

    @property
    def key(self) -> np.ndarray:
        return key_data(self.seed)

    def shaping(self) -> dict[str, object]:
        """The options that can change a result."""
        others = ("checkpoint", "progress", "noise_columns")
        options = {k: v for k, v in vars(self).items() if k not in others}
        return options | {"seed": self.seed if isinstance(self.seed, int) else self.key.tolist()}

    def bootstrap_option(self, scores: str) -> str | None:
        """An option that only the de-biased test has, if one was given."""
        if self.statistic not in ("auto", RESTRICTED):
            return option("statistic", self.statistic)
        if self.errors not in NORMAL_OR_AUTO:
            return option("errors", self.errors)
        if self.lam is not None:
            return option("lam")
        if scores != "ridge":
            return "theta" if scores == "theta" else option("scores", scores)
        return None

    def linear_option(self, scores: str) -> str | None:
        """An option that only the linear model has, if one was given."""
        if self.sigma is not None:
            return option("sigma")
        if self.errors != "auto":
            return option("errors", self.errors)
        return self.bootstrap_option(scores)
