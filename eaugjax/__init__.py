"""Tests for groups of predictors in high dimensions, by estimator augmentation.

The names listed here are public. Every other name in the package is private. They are imported
when first used, so that the command can answer ``--help`` without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING

from eaugjax._version import __version__

if TYPE_CHECKING:
    from eaugjax import plot
    from eaugjax._base.errors import EaugjaxWarning, InputError
    from eaugjax.geometry.kkt import is_unique, kkt_map, log_jacobian, recover_noise, tangent_basis
    from eaugjax.inference.calibration import calibrate
    from eaugjax.inference.calls.complete_null import complete_null_test
    from eaugjax.inference.calls.flat import group_test, group_tests
    from eaugjax.inference.calls.results import GroupTestResult
    from eaugjax.inference.data.settings import ActiveGroups
    from eaugjax.inference.debiased.regions import Region
    from eaugjax.inference.debiased.scores import Scores
    from eaugjax.inference.hierarchy.hierarchical import (
        HierarchyResult,
        hierarchical_test,
        hierarchical_tests,
    )
    from eaugjax.inference.selective.selection import (
        SelectionResult,
        SelectiveRegion,
        post_selection,
    )
    from eaugjax.laws.families import Gaussian, KernelDensity, Laplace, StudentT, Wild
    from eaugjax.laws.law import Law
    from eaugjax.laws.mixture import Mixture
    from eaugjax.sampling.bootstrap import bootstrap
    from eaugjax.sampling.density import log_density
    from eaugjax.sampling.derivatives.expectation import expectation
    from eaugjax.sampling.draws import Draws, debiased, sample
    from eaugjax.sampling.mcmc.algorithm import ConditionalKernel, conditional_kernel
    from eaugjax.sampling.mcmc.chains import Chains, sample_conditional, sample_unconditional
    from eaugjax.sampling.mcmc.chart import Draw
    from eaugjax.sampling.mcmc.target import Target, augmented_target
    from eaugjax.sampling.tail.probability import tail_probabilities, tail_probability
    from eaugjax.sampling.tail.pure import estimate_tail
    from eaugjax.sampling.tail.result import TailResult
    from eaugjax.sampling.tail.tuning import tune_proposal
    from eaugjax.solver.fit import Fit
    from eaugjax.solver.model import BlockLasso

_HOMES = {
    "_base.errors": ("EaugjaxWarning", "InputError"),
    "geometry.kkt": ("is_unique", "kkt_map", "log_jacobian", "recover_noise", "tangent_basis"),
    "inference.calibration": ("calibrate",),
    "inference.hierarchy.hierarchical": (
        "HierarchyResult",
        "hierarchical_test",
        "hierarchical_tests",
    ),
    "inference.debiased.scores": ("Scores",),
    "inference.selective.selection": ("SelectionResult", "SelectiveRegion", "post_selection"),
    "inference.data.settings": ("ActiveGroups",),
    "inference.calls.complete_null": ("complete_null_test",),
    "inference.calls.flat": ("group_test", "group_tests"),
    "inference.debiased.regions": ("Region",),
    "inference.calls.results": ("GroupTestResult",),
    "laws.families": ("Gaussian", "KernelDensity", "Laplace", "StudentT", "Wild"),
    "laws.law": ("Law",),
    "laws.mixture": ("Mixture",),
    "sampling.bootstrap": ("bootstrap",),
    "sampling.density": ("log_density",),
    "sampling.derivatives.expectation": ("expectation",),
    "sampling.draws": ("Draws", "debiased", "sample"),
    "sampling.mcmc.algorithm": ("ConditionalKernel", "conditional_kernel"),
    "sampling.mcmc.chains": ("Chains", "sample_conditional", "sample_unconditional"),
    "sampling.mcmc.chart": ("Draw",),
    "sampling.mcmc.target": ("Target", "augmented_target"),
    "sampling.tail.probability": ("tail_probabilities", "tail_probability"),
    "sampling.tail.pure": ("estimate_tail",),
    "sampling.tail.result": ("TailResult",),
    "sampling.tail.tuning": ("tune_proposal",),
    "solver.fit": ("Fit",),
    "solver.model": ("BlockLasso",),
}

__all__ = [
    "ActiveGroups",
    "BlockLasso",
    "Chains",
    "ConditionalKernel",
    "Draw",
    "Draws",
    "EaugjaxWarning",
    "Fit",
    "Gaussian",
    "GroupTestResult",
    "HierarchyResult",
    "InputError",
    "KernelDensity",
    "Laplace",
    "Law",
    "Mixture",
    "Region",
    "Scores",
    "SelectionResult",
    "SelectiveRegion",
    "StudentT",
    "TailResult",
    "Target",
    "Wild",
    "__version__",
    "augmented_target",
    "bootstrap",
    "calibrate",
    "complete_null_test",
    "conditional_kernel",
    "debiased",
    "estimate_tail",
    "expectation",
    "group_test",
    "group_tests",
    "hierarchical_test",
    "hierarchical_tests",
    "is_unique",
    "kkt_map",
    "log_density",
    "log_jacobian",
    "plot",
    "post_selection",
    "recover_noise",
    "sample",
    "sample_conditional",
    "sample_unconditional",
    "tail_probabilities",
    "tail_probability",
    "tangent_basis",
    "tune_proposal",
]


def __getattr__(name: str) -> object:
    if name == "plot":
        return importlib.import_module("eaugjax.plot")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"eaugjax.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'eaugjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
