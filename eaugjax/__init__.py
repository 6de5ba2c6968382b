"""Tests for groups of predictors in high dimensions, by estimator augmentation.

The names listed here are public. Every other name in the package is private.
"""

from eaugjax import plot
from eaugjax._errors import EaugjaxWarning, InputError
from eaugjax._version import __version__
from eaugjax.geometry.kkt import is_unique, kkt_map, log_jacobian, recover_noise, tangent_basis
from eaugjax.inference.complete_null import complete_null_test
from eaugjax.inference.flat import group_test, group_tests
from eaugjax.inference.hierarchy import hierarchical_test
from eaugjax.inference.selection import post_selection
from eaugjax.inference.tuning import ActiveGroups
from eaugjax.sampling.bootstrap import bootstrap
from eaugjax.sampling.density import log_density
from eaugjax.sampling.laws import Gaussian, KernelDensity, Laplace, Law, StudentT, Wild
from eaugjax.sampling.mcmc.chains import sample_conditional, sample_unconditional
from eaugjax.sampling.mcmc.target import augmented_target
from eaugjax.sampling.mixture import Mixture
from eaugjax.sampling.tail.probability import tail_probability
from eaugjax.solver.model import BlockLasso
from eaugjax.solver.problem import Fit

__all__ = [
    "ActiveGroups",
    "BlockLasso",
    "EaugjaxWarning",
    "Fit",
    "Gaussian",
    "InputError",
    "KernelDensity",
    "Laplace",
    "Law",
    "Mixture",
    "StudentT",
    "Wild",
    "__version__",
    "augmented_target",
    "bootstrap",
    "complete_null_test",
    "group_test",
    "group_tests",
    "hierarchical_test",
    "is_unique",
    "kkt_map",
    "log_density",
    "log_jacobian",
    "plot",
    "post_selection",
    "recover_noise",
    "sample_conditional",
    "sample_unconditional",
    "tail_probability",
    "tangent_basis",
]
