"""The two experiments of Zhou and Min (2017), sections 4.3 and 4.4, with the default method beside.

    python -m bench paper experiments [--draws 100000] [--repeats 20] [--figures docs/images]

The paper's estimator is self-normalised, so that is the one drawn; the table also has the plain
average of the same weights over all repeats. The default method runs once on each data set, and
its reported error stands in for a coefficient of variation.
"""

import argparse
import warnings
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import eaugjax as ea
from bench.shared.common import OUT, Journal, show, sized
from bench.shared.workloads import PAPER_V, equicorrelated
from bench.tails.cases import sum_of_norms

GROUPS, N, P = np.arange(100) // 10, 30, 100
SETTINGS = {"1-10": (0.0, 0.0), "11-20": (0.5, 0.0), "21-30": (1.0, 0.5)}  # signal and rho


class Debiased(eqx.Module):
    """``|X_1 (b_1 - centre)|`` for the de-biased estimate b."""

    X: np.ndarray
    correction: np.ndarray
    centre: np.ndarray

    def __call__(self, fit):
        b = fit.beta[:10] + self.correction @ fit.subgradient
        return jnp.linalg.norm(self.X @ (b - self.centre))


def data_set(seed, signal, rho):
    """A model at the smallest lam that leaves two groups active, and its fit."""
    rng = np.random.default_rng(seed)
    X = equicorrelated(rng, N, P, 10, rho)
    y = X[:, :20] @ np.tile(signal * PAPER_V, 2) + rng.standard_normal(N)

    def fitted(lam):
        model = ea.BlockLasso(X, GROUPS, lam, weights=1.0)
        return model, model.solve(y)

    high = np.linalg.norm((y @ X).reshape(-1, 10), axis=1).max() / N
    for factor in (0.9, 0.99, 0.999):
        while fitted(high * factor)[1].active.sum() <= 2:
            high *= factor
    return fitted(high)


def question(experiment, index):
    """The arguments of ``tail_probability``, and the paper's proposal."""
    signal, rho = list(SETTINGS.values())[index // 10]
    model, fit = data_set([experiment, index], signal, rho)
    if experiment == 1:
        observed = float(sum_of_norms(fit))
        return (model, ea.Gaussian(), sum_of_norms, observed), ea.Gaussian(sigma=5**0.5)
    beta, first = np.asarray(fit.beta, float), model.X[:, :10]
    correction = float(model.lam) * np.linalg.inv(rho + (1 - rho) * np.eye(10)) @ np.eye(10, P)
    observed = float(Debiased(first, correction, np.zeros(10))(fit))
    bridge = np.where(GROUPS == 0, beta / 2, beta)
    proposal = ea.Mixture([(0.5, ea.Gaussian(beta, 2**0.5)), (0.5, ea.Gaussian(bridge, 2.0))])
    return (model, ea.Gaussian(beta), Debiased(first, correction, beta[:10]), observed), proposal


def algorithm_2(experiment, index, draws, repeats):
    """Each repeat's self-normalised estimate and plain average, from the same draws."""
    event, proposal = question(experiment, index)

    def estimate(seed, self_normalised):
        options = {"seed": seed, "self_normalised": self_normalised, "progress": False}
        with warnings.catch_warnings(action="ignore", category=ea.EaugjaxWarning):
            found = ea.tail_probability(*event, proposal=proposal, num_draws=draws, **options)
        return found.p_value if found.effective_draws else 0.0

    runs = [[estimate(seed, True), estimate(seed, False)] for seed in range(repeats)]
    return {"lam": float(event[0].lam), "statistic": event[3], "runs": runs}


def default(experiment, index):
    found = ea.tail_probability(
        *question(experiment, index)[0], num_draws=sized(None, 1000), progress=False
    )
    return found.log10_p, found.relative_error, found.num_solves, found.reliable


def compare(found, defaults, draws):
    """Each figure as a pair: for the paper's estimator, and for the default method."""
    estimates, plain = np.array([run["runs"] for run in found]).transpose(2, 0, 1)
    log10_p, error, solves, reliable = np.array(defaults, float).T
    mean = estimates.mean(1)
    with np.errstate(all="ignore"):
        cv = (estimates / mean[:, None]).std(1, ddof=1)
        return {
            "log10 p": (np.log10(mean), log10_p),
            "cv": (cv, error),
            "gain": (
                np.log10(np.sqrt((1 - mean) / (draws * mean)) / cv),
                np.log10(np.sqrt((10**-log10_p - 1) / solves) / error),
            ),
            "median ratio": np.median(estimates, axis=1) / 10**log10_p,
            "plain ratio": plain.mean(1) / 10**log10_p,
            "solves": solves,
            "reliable": reliable,
        }


def draw(numbers, first, title, path):
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
    labels = (r"$\log_{10}$ p", "coefficient of variation", r"$\log_{10}$ (bootstrap's cv / cv)")
    for ax, key, label in zip(axes, ("log10 p", "cv", "gain"), labels, strict=True):
        place = np.arange(first, 30) + 1
        ax.bar(place - 0.2, numbers[key][0], 0.4, color="#c8372d", label="the paper's proposal")
        ax.bar(place + 0.2, numbers[key][1], 0.4, color="#1f6fb2", label="the default method")
        ax.set(xlabel="data set", ylabel=label, xticks=[first + 1, *place[4::5]])
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle(title)
    figure.savefig(path, dpi=90)


def summary(found, numbers, rows):
    def span(values, form):
        return f"{np.nanmin(values):{form}} to {np.nanmax(values):{form}}"

    gain = numbers["gain"][0][rows]
    return {
        **{key: span([run[key] for run in found[rows]], ".2f") for key in ("lam", "statistic")},
        "log10 p": span(numbers["log10 p"][1][rows], ".1f"),
        "paper's cv": span(numbers["cv"][0][rows], ".2f"),
        "beats bootstrap": np.sum(gain > 0),
        "by 5 orders": np.sum(gain >= 5),
        "median run / default": span(numbers["median ratio"][rows], ".2g"),
        "plain mean / default": span(numbers["plain ratio"][rows], ".2g"),
        "default's error": span(numbers["cv"][1][rows], ".2f"),
        "its median solves": f"{np.median(numbers['solves'][rows]):,.0f}",
        "reliable": int(numbers["reliable"][rows].sum()),
    }


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--draws", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--figures", type=Path, default=OUT)
    arguments, journal, rows = parser.parse_args(), Journal("paper"), []
    warnings.simplefilter("ignore", ea.EaugjaxWarning)
    size = arguments.draws, arguments.repeats
    for experiment, name, first in [(1, "complete null", 0), (2, "de-biased", 10)]:
        keys = [(experiment, index) for index in range(first, 30)]
        found = [journal.get(str((*key, *size)), algorithm_2, *key, *size) for key in keys]
        defaults = [journal.get(str(key), default, *key) for key in keys]
        numbers = compare(found, defaults, arguments.draws)
        draw(numbers, first, f"The {name} test", arguments.figures / f"paper{experiment}.png")
        for start, sets in zip(
            range(0, len(found), 10), list(SETTINGS)[first // 10 :], strict=True
        ):
            rows.append(
                {"test": name, "setting": sets, **summary(found, numbers, slice(start, start + 10))}
            )
    show(rows, at_least={"reliable": 9})


if __name__ == "__main__":
    main()
