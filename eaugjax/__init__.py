from eaugjax._errors import EaugjaxWarning, InputError
from eaugjax.geometry.kkt import is_unique, kkt_map, log_jacobian, recover_noise, tangent_basis
from eaugjax.sampling.bootstrap import bootstrap
from eaugjax.sampling.density import log_density
from eaugjax.sampling.laws import Gaussian, KernelDensity, Laplace, Law, StudentT, Wild
from eaugjax.sampling.mixture import Mixture
from eaugjax.sampling.tail.probability import TailResult, tail_probability
from eaugjax.solver.model import BlockLasso
from eaugjax.solver.problem import Fit
