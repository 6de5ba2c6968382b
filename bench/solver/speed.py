"""Draws a second beside adelie, skglm, celer and jaxopt: same run, same core, same KKT accuracy.

python -m bench solver speed [WORKLOAD ...]
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.shared.common import OUT, child, peer_python, seconds_to_draw, show, sized, timed
from bench.shared.workloads import kkt_residual, workload

PEERS = ("adelie", "skglm", "celer", "jaxopt")
LEAST_LEADS = {"small": 11, "medium": 15, "wide": 17}
ROUNDS = 5
SECONDS = sized(1.5, 0.01)


def matrix_product_rate():
    import jax

    square = jax.device_put(np.ones((1024, 1024), np.float32))
    product = jax.jit(lambda x: jax.numpy.matmul(x, x, precision="highest"))
    return (
        2 * 1024**3 / min(timed(lambda: product(square).block_until_ready())[0] for _ in range(8))
    )


class Work(NamedTuple):
    total: float


def _work(_, solved):
    return solved.solution.work


def draws_a_second(model, law, seconds=SECONDS):
    """The best of four runs, and the time that compiling added to the first."""
    count = 4 * model.problem.plan.batch
    first, second = seconds_to_draw(model, law, count), seconds_to_draw(model, law, count)
    count *= max(round(seconds / second), 1)
    return count / min(seconds_to_draw(model, law, count) for _ in range(4)), first - second


def ours(name):
    import eaugjax as ea
    from eaugjax._base.streams import key_data
    from eaugjax.laws.law import bind
    from eaugjax.runtime.runner import Runner
    from eaugjax.sampling.draws import Source, draw_responses

    X, groups, beta, sigma, lam = workload(name)
    model, law = ea.BlockLasso(X, groups, lam, weights=1.0), ea.Gaussian(beta, sigma)
    rate, compiling = draws_a_second(model, law)
    with Runner(model, progress=False) as runner:
        job = runner.job(draw_responses, Source(bind(law, X), key_data(0)), _work, None)
        total = 4 * runner.size
        work = runner.stream(job, total, "", lambda s, w, _: Work(s.total + w.sum()), Work(0))
    Y = np.load(OUT / f"{name}.npz")["Y"][:128]
    return {
        "rate": rate,
        "compile": compiling,
        "kkt": kkt_residual(X, groups, lam, Y, model.solve(Y).beta).max(),
        "share": rate * 2 * len(X) * float(work.total) / total / matrix_product_rate(),
    }


def peer_rates(name, X, groups, penalty, Y, start, peers=PEERS):
    OUT.mkdir(exist_ok=True)
    np.savez(path := OUT / f"{name}.npz", X=X, groups=groups, penalty=penalty, Y=Y, start=start)
    found = {}
    for peer in peers:
        hopeless = max((other["rate"] for other in found.values()), default=0) / 2
        found[peer] = child(
            Path(__file__).with_name("peer.py"), peer, path, hopeless, python=peer_python(peer)
        )
    return found


def rate_of(peer):
    return "far behind" if "bound" in peer else f"{peer['rate']:,.{int(peer['rate'] < 100)}f}"


def compare(name):
    X, groups, beta, sigma, lam = workload(name)
    Y = X @ beta + sigma * np.random.default_rng(1).standard_normal((2000, len(X)))
    peers = peer_rates(name, X, groups, np.full(groups.max() + 1, lam), Y, beta)
    rounds = [child(__file__, "--ours", name) for _ in range(ROUNDS)]
    one = {key: np.median([found[key] for found in rounds]) for key in rounds[0]}
    return {
        "workload": name,
        **{peer: rate_of(found) for peer, found in peers.items()},
        "eaugjax": f"{one['rate']:,.0f}",
        "over the fastest peer": f"{one['rate'] / max(p['rate'] for p in peers.values()):.1f}",
        "share of product rate": f"{one['share']:.0%}",
        "compile (s)": f"{one['compile']:.1f}",
        "KKT: ours, worst peer": f"{one['kkt']:.1e}, {max(p['kkt'] for p in peers.values()):.1e}",
    }


if __name__ == "__main__":
    if sys.argv[1:2] == ["--ours"]:
        print(json.dumps(ours(sys.argv[2]), default=float))
    else:
        for name in sys.argv[1:] or LEAST_LEADS:
            show([compare(name)], at_least={"over the fastest peer": LEAST_LEADS[name]})
