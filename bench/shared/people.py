"""Simulated human genotypes, from the coalescent with recombination (msprime)."""

import numpy as np

from bench.shared.common import OUT

POPULATION = 10_000
RECOMBINATION = 1e-8
MUTATION = 1.25e-8
LEAST_FREQUENCY = 0.02
LOCUS_SNPS = 800
LOCUS_WINDOW = 20_000


def chromosome(people, length, seed):
    """The genotypes (people, SNPs) of the common SNPs, and their positions; kept on disk."""
    path = OUT / f"people-{people}-{length}-{seed}.npz"
    if not path.exists():
        import msprime

        ancestry = msprime.sim_ancestry(
            people,
            population_size=POPULATION,
            sequence_length=length,
            recombination_rate=RECOMBINATION,
            random_seed=seed,
        )
        mutated = msprime.sim_mutations(ancestry, rate=MUTATION, random_seed=seed)
        columns = []
        positions = []
        for variant in mutated.variants():
            derived = (variant.genotypes > 0).astype(np.int8)
            if LEAST_FREQUENCY < derived.mean() < 1 - LEAST_FREQUENCY:
                columns.append(derived[::2] + derived[1::2])
                positions.append(int(variant.site.position))
        OUT.mkdir(exist_ok=True)
        np.savez(path, X=np.column_stack(columns), positions=positions)
    with np.load(path) as stored:
        return stored["X"], stored["positions"]


def locus(people, seed=1):
    """800 neighbouring SNPs, and the window of 20 kb that holds each."""
    X, positions = chromosome(people, 600_000, seed)
    windows = np.unique(positions[:LOCUS_SNPS] // LOCUS_WINDOW, return_inverse=True)[1]
    return X[:, :LOCUS_SNPS].astype(float), windows


def add_effects(X, groups, squares, rng, single=True):
    """Unit noise plus, for each squared z-score, an effect of that size in a group of its own.

    Returns the response and the active groups.
    """
    y = rng.standard_normal(len(X))
    active = []
    for square in squares:
        column = rng.choice(np.flatnonzero(~np.isin(groups, active)))
        columns = [column] if single else np.flatnonzero(groups == groups[column])
        signal = X[:, columns] @ rng.choice([-1.0, 1.0], len(columns))
        signal -= signal.mean()
        y += square**0.5 * signal / np.linalg.norm(signal)
        active.append(int(groups[column]))
    return y, active
