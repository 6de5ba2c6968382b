"""The checked options of a test."""

import dataclasses
import importlib.metadata
import os
from typing import Any

import jax
import numpy as np

from eaugjax._arrays import Seed, key_data, one_of, positive, probability, whole
from eaugjax._version import __version__
from eaugjax.inference.errors import ERRORS
from eaugjax.inference.tuning import check_lam


def versions() -> dict[str, str]:
    """What a repeat of a run depends on, besides its data and settings."""
    packages = {name: importlib.metadata.version(name) for name in ("jax", "numpy", "scipy")}
    return {
        "eaugjax": __version__,
        **packages,
        "devices": f"{jax.device_count()} {jax.default_backend()}",
    }


@dataclasses.dataclass
class Settings:
    sigma: float | None = None
    lam: Any = None
    num_draws: int | None = None
    seed: Seed = 0
    errors: str = "gaussian"
    statistic: str = "wald"
    refine: bool = True
    relative_error: float = 0.1
    max_solves: int | None = None
    checkpoint: str | os.PathLike | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        self.sigma = None if self.sigma is None else float(positive(self.sigma, "sigma"))
        self.lam = check_lam(self.lam)
        self.num_draws = None if self.num_draws is None else whole(self.num_draws, "num_draws", 20)
        self.max_solves = None if self.max_solves is None else whole(self.max_solves, "max_solves")
        one_of(self.errors, "errors", ERRORS)
        one_of(self.statistic, "statistic", ("wald", "fitted"))
        probability(self.relative_error, "relative_error")
        key_data(self.seed)

    @property
    def key(self) -> np.ndarray:
        return key_data(self.seed)

    def shaping(self) -> dict[str, Any]:
        """The options that can change a result."""
        options = {k: v for k, v in vars(self).items() if k not in ("checkpoint", "progress")}
        return options | {"seed": self.seed if isinstance(self.seed, int) else self.key.tolist()}
