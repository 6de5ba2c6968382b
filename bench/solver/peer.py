"""Time one peer on a saved workload, in the peer's own Python. Prints one JSON line.

Each peer gets every advantage that we know of: set-up and compilation outside the clock, its
loosest tolerance at which 95% of draws reach a KKT residual of 1e-4, and the better of a cold and
a warm start where it takes one.
"""

import functools
import json
import sys
import time
import warnings

import numpy as np

from bench.shared.workloads import kkt_residual

JAXOPT_BATCH = 64


def adelie(X, groups, penalty):
    import adelie as ad

    first = np.flatnonzero(np.diff(groups, prepend=-1))
    matrix = ad.matrix.dense(np.asfortranarray(X), method="naive", n_threads=1)

    def solve(y, tol, start):
        state = ad.grpnet(
            matrix,
            ad.glm.gaussian(y),
            groups=first,
            penalty=penalty,
            lmda_path=np.array([1.0]),
            intercept=False,
            tol=tol,
            early_exit=False,
            progress_bar=False,
        )
        return state.betas[-1].toarray()[0]

    return solve, 10.0 ** -np.arange(7, 17), [False]


def skglm(X, groups, penalty):
    from skglm.datafits import QuadraticGroup
    from skglm.penalties import WeightedGroupL2
    from skglm.solvers import GroupBCD
    from skglm.utils.data import grp_converter
    from skglm.utils.jit_compilation import compiled_clone

    X = np.asfortranarray(X)
    indices, pointers = grp_converter(np.bincount(groups).tolist(), X.shape[1])
    loss = compiled_clone(QuadraticGroup(pointers, indices))
    term = compiled_clone(WeightedGroupL2(1.0, penalty, pointers, indices))

    def solve(y, tol, start):
        solver = GroupBCD(tol=tol, fit_intercept=False, max_iter=1000)
        return solver._solve(X, y, loss, term, start.copy(), X @ start)[0]

    return solve, penalty.min() * 10.0 ** -np.arange(3.5, 8, 0.5), [False, True]


def celer(X, groups, penalty):
    from celer import celer_path

    X = np.asfortranarray(X)
    sizes = np.bincount(groups).tolist()

    def solve(y, tol, start):
        options = {"groups": sizes, "weights": penalty, "tol": tol, "max_iter": 200}
        return celer_path(X, y, "grouplasso", alphas=[1.0], coef_init=start, **options)[1][:, 0]

    return solve, 10.0 ** -np.arange(4, 14), [False, True]


def jaxopt(X, groups, penalty):
    """Accelerated proximal gradient under ``vmap``, with the step that the curvature allows."""
    import jax
    import jax.numpy as jnp
    from jaxopt import ProximalGradient

    step = len(X) / np.linalg.norm(X, 2) ** 2
    design, weights = jnp.asarray(X), jnp.asarray(penalty)

    def shrink(b, _, scaling):
        lengths = jnp.sqrt(jax.ops.segment_sum(b * b, groups, len(weights)) + 1e-30)
        return b * jnp.maximum(1 - scaling * weights / lengths, 0)[groups]

    def shrink_equal(b, _, scaling):  # much the faster, where all groups have one size
        blocks = b.reshape(len(weights), -1)
        lengths = jnp.sqrt(jnp.sum(blocks**2, axis=1) + 1e-30)
        return (blocks * jnp.maximum(1 - scaling * weights / lengths, 0)[:, None]).ravel()

    @functools.partial(jax.jit, static_argnums=1)
    def solve(Y, tol, start):
        solver = ProximalGradient(
            lambda b, y: jnp.mean((y - design @ b) ** 2) / 2,
            shrink_equal if np.ptp(np.bincount(groups)) == 0 else shrink,
            stepsize=step,
            tol=tol,
            maxiter=5000,
        )
        return jax.vmap(lambda y: solver.run(start, None, y).params)(Y)

    return solve, penalty.min() * 10.0 ** -np.arange(3, 5.1, 0.25), [False, True]


def main(name, path, hopeless="0", seconds=2.0):
    """A peer that is slower than ``hopeless`` at its loosest tolerance is timed only there."""
    warnings.simplefilter("ignore")
    saved = np.load(path)
    X, groups, penalty, Y = (saved[key] for key in ("X", "groups", "penalty", "Y"))
    solve, tolerances, starts = globals()[name](X, groups, penalty)
    batch = JAXOPT_BATCH if name == "jaxopt" else 1

    def solve_some(first, tol, start):
        if batch == 1:
            return [solve(Y[first], tol, start)]
        return list(np.asarray(solve(Y[first : first + batch], float(tol), start)))

    def timed(tol, start, seconds):
        solve_some(0, tol, start)  # compiles
        began, B = time.perf_counter(), []
        while len(B) + batch <= len(Y) and (len(B) < 5 or time.perf_counter() - began < seconds):
            B += solve_some(len(B), tol, start)
        rate = len(B) / (time.perf_counter() - began)
        return rate, np.quantile(kkt_residual(X, groups, penalty, Y[: len(B)], B), 0.95)

    rate = max(timed(tolerances[0], saved["start"] * warm, seconds / 8)[0] for warm in starts)
    if rate < float(hopeless):
        print(json.dumps({"rate": rate, "kkt": 0.0, "bound": True}))
        return

    results = []
    for warm in starts:
        start = saved["start"] * warm
        tol = next((t for t in tolerances if timed(t, start, seconds / 8)[1] <= 1e-4), None)
        results += [timed(tol or tolerances[-1], start, seconds / 3) for _ in range(3)]
    rate, kkt = max(results)
    print(json.dumps({"rate": rate, "kkt": kkt}))


if __name__ == "__main__":
    main(*sys.argv[1:])
