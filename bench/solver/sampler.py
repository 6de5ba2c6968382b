"""The differentiable sampler: its speed and memory, and tuned proposals on the reference tails.

python -m bench solver sampler [speed] [means] [tuning]
"""

import json
import sys
import warnings

import jax

import eaugjax as ea
from bench.shared.common import Journal, child, show, sized, timed
from bench.shared.workloads import workload
from bench.solver.speed import draws_a_second
from bench.tails.cases import cases

COMPONENTS = sized(1024, 2)
TUNING, DRAWS = sized((300_000, 700_000), (60_000, 1000))


def speed(name):
    X, groups, beta, sigma, lam = workload(name)
    count = sized(16, 2) * ea.BlockLasso(X, groups, lam).problem.plan.batch

    def compiled(transform, max_steps=20_000):
        model = ea.BlockLasso(X, groups, lam, weights=1.0, max_steps=max_steps)

        def mean_norm(sigma):
            return ea.sample(model, ea.Gaussian(beta, sigma), 0, count).fit.block_norms.mean()

        return jax.jit(transform(mean_norm)).lower(sigma).compile()

    def seconds(function):
        return min(timed(lambda: function(sigma).block_until_ready())[0] for _ in range(4))

    rate = draws_a_second(ea.BlockLasso(X, groups, lam, weights=1.0), ea.Gaussian(beta, sigma))[0]
    gradient = compiled(jax.grad)
    drawing = seconds(compiled(lambda function: function))
    memory = [f.memory_analysis().temp_size_in_bytes for f in (gradient, compiled(jax.grad, 200))]
    return {
        "workload": name,
        "sample / bootstrap, rate": f"{count / drawing / rate:.2f}",
        "gradient / sample, time": f"{seconds(gradient) / drawing:.1f}",
        "gradient's memory, 20,000 / 200 steps": f"{memory[0] / memory[1]:.2f}",
    }


def means(name):
    """What the gradients in lam of two means and of a tail cost, over their values."""
    X, groups, beta, sigma, lam = workload(name)
    law = ea.Gaussian(beta, sigma)
    count = sized(2048, 64)

    def mean_of(function):
        def mean(lam):
            model = ea.BlockLasso(X, groups, lam, weights=1.0)
            return ea.expectation(model, law, function, 0, count).value

        return mean

    def log_p(lam):
        model = ea.BlockLasso(X, groups, lam, weights=1.0)
        return ea.estimate_tail(model, law, lambda fit: fit.block_norms[3], 0.3, 0, 20_000).log_p

    def seconds(function):
        compiled = jax.jit(function).lower(lam).compile()
        return min(timed(lambda: compiled(lam).block_until_ready())[0] for _ in range(2))

    jobs = {
        "a continuous mean": mean_of(lambda fit: fit.block_norms.sum()),
        "a mean with jumps": mean_of(lambda fit: fit.active.sum()),
        "a tail": log_p,
    }
    jobs = list(jobs.items())[: sized(None, 1)]
    return {"workload": name} | {
        job: f"{seconds(jax.grad(value)) / seconds(value):.1f}" for job, value in jobs
    }


def tuning(name, seed):
    """The paper's proposal gets the solves of the tuning too."""
    case = cases()[name]
    event = case.model, ea.Gaussian(), case.statistic, sized(case.threshold, case.threshold / 10)
    options = {"seed": seed, "progress": False}
    paper = ea.Gaussian(sigma=5**0.5)
    start = ea.Mixture([(1 / COMPONENTS, paper)] * COMPONENTS)
    tuned = ea.tune_proposal(*event, start, num_draws=TUNING, **options)
    ours = ea.tail_probability(*event, proposal=tuned, num_draws=DRAWS, **options)
    theirs = ea.tail_probability(*event, proposal=paper, num_draws=TUNING + DRAWS, **options)
    return {
        "tail": name,
        "seed": seed,
        "effective draws, tuned": f"{ours.effective_draws:.0f}",
        "IS(0, 5)": f"{theirs.effective_draws:.1f}",
        "tuned / reference": f"{10 ** (ours.log10_p - case.log10_p):.2f}",
        "its error": f"{ours.relative_error:.0%}",
        "reliable": ours.reliable,
    }


def main(parts):
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    if "speed" in parts:
        names = sized(("small", "medium", "wide"), ("small",))
        show([child(__file__, "--child", "speed", name) for name in names])
    if "means" in parts:
        names = sized(("small", "medium"), ("small",))
        show([child(__file__, "--child", "means", name) for name in names])
    if "tuning" in parts:
        journal = Journal("tuning")
        keys = [
            (name, seed) for name in ("independent", "correlated") for seed in range(sized(2, 1))
        ]
        show([journal.get(str(key), tuning, *key) for key in keys])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps({"speed": speed, "means": means}[sys.argv[2]](sys.argv[3])))
    else:
        main(sys.argv[1:] or ["speed", "means", "tuning"])
