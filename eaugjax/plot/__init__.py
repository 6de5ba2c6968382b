"""Pictures of results. Each function returns a matplotlib figure, or draws on the given ``ax``."""

from eaugjax.plot.clusters import tree
from eaugjax.plot.rates import calibration
from eaugjax.plot.samplers import tail_curve, traces, weights
from eaugjax.plot.significance import estimates, p_values, qq

__all__ = ["calibration", "estimates", "p_values", "qq", "tail_curve", "traces", "tree", "weights"]
