"""Run each kind of sampler, and print the results. Arguments: [ADDRESS PROCESS]."""

import json
import sys

import jax
import numpy as np
from cases import GROUPS, design, sparse_beta

import eaugjax as ea


def first(fit):
    return fit.beta[0]


def total(fit):
    return fit.block_norms.sum()


def coefficients(fit):
    return fit.beta[:4]


def run():
    model, law = ea.BlockLasso(design(8), GROUPS, 0.15), ea.Gaussian(sparse_beta())
    given = ea.tail_probability(
        model, law, first, 1.0, proposal=ea.Gaussian(sparse_beta(), 1.3), num_draws=9000
    )
    adaptive = [
        ea.tail_probability(model, law, total, 4.0, relative_error=0.15),
        ea.tail_probability(model, ea.Laplace(sparse_beta()), total, 4.5, relative_error=0.15),
        *ea.tail_probabilities(model, law, coefficients, [1.8, 1.0, 1.0, 1.2], relative_error=0.15),
    ]
    return {
        "devices": jax.device_count(),
        "draws": np.asarray(ea.bootstrap(model, law, 9000, keep=first)).tolist(),
        "given": given.log10_p,
        "adaptive": [[tail.log10_p * np.log(10), tail.relative_error] for tail in adaptive],
    }


if __name__ == "__main__":
    if sys.argv[1:]:
        address, process = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(
            address,
            2,
            process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    print(json.dumps(run()))
