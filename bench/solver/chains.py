"""Effective draws a second given a rare selection: the gradient kernel, a random walk, rejection.

python -m bench solver chains
"""

import warnings

import jax.numpy as jnp
import numpy as np

import eaugjax as ea
from bench.shared.common import show, sized, timed
from bench.solver.speed import draws_a_second


def main():
    rng = np.random.default_rng(0)
    X, groups = rng.standard_normal((100, 500)), np.arange(500) // 5
    model, law = ea.BlockLasso(X, groups, 0.18), ea.Gaussian(0.1 * (groups == 0))
    y = X[:, :25] @ np.full(25, 0.3) + 0.5 * rng.standard_normal(100)
    active = np.asarray(model.solve(y).active)

    # With this selection, the Lasso on the selected columns alone has all its groups active.
    def margin(fit):  # smooth across a group's entry, and above 1 once all have entered
        v = (fit.subgradient + fit.beta / (0.18 * 5**0.5)).reshape(-1, 5)
        return jnp.linalg.norm(v, axis=1).min()

    alone = ea.BlockLasso(X[:, active[groups]], groups[active[groups]], 0.18)
    bound = ea.tail_probability(
        alone,
        ea.Gaussian(mean=X @ law.beta),
        margin,
        1.0,
        relative_error=0.3,
        num_draws=sized(None, 1000),
        progress=False,
    )
    print(f"{active.sum()} active groups; the selection's probability is at most that of\n{bound}")
    rows = []
    for kernel in ("gradient", "random_walk"):
        options = {"kernel": kernel, "warmup": sized(500, 1), "progress": False}
        with warnings.catch_warnings(action="ignore"):
            ea.sample_conditional(model, law, y, sized(4000, 40), **options | {"warmup": 1})
            seconds, chains = timed(
                ea.sample_conditional, model, law, y, sized(4000, 40), **options
            )
        rows.append(
            {
                "method": chains.kernel,
                "R-hat": f"{chains.r_hat:.3f}",
                "effective draws": f"{chains.effective_size:,.0f}",
                "seconds": f"{seconds:.1f}",
                "effective draws a second": f"{chains.effective_size / seconds:.3g}",
            }
        )
    rate = draws_a_second(model, law)[0] * bound.p_value
    show([*rows, {"method": "rejection", "effective draws a second": f"under {rate:.0e}"}])


if __name__ == "__main__":
    main()
