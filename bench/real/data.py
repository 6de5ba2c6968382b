"""The real studies' data, and the permutation test of a response's best column."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from bed_reader import open_bed

from bench.shared.workloads import data_file

CIS = 1_000_000


class Geuvadis(NamedTuple):
    """``ranges`` has the start and stop of each gene's SNPs."""

    X: pd.DataFrame
    Y: pd.DataFrame
    covariates: pd.DataFrame
    ranges: np.ndarray

    @property
    def within(self):
        return {gene: range(*own) for gene, own in zip(self.Y, self.ranges, strict=True)}

    def adjusted(self, table):
        """What the intercept and the covariates leave."""
        basis = np.linalg.qr(np.column_stack([np.ones(len(table)), self.covariates]))[0]
        values = np.asarray(table, float)
        return values - basis @ (basis.T @ values)


def geuvadis(table="normal", genes=slice(None)):
    with open_bed(data_file("geuvadis/chr22.bed")) as bed:
        X = pd.DataFrame(bed.read(dtype="int8"), index=bed.iid, columns=bed.sid)
        positions = bed.bp_position
    rows = pd.read_csv(data_file(f"geuvadis/{table}.bed.gz"), sep="\t", index_col=3)[genes]
    covariates = pd.read_csv(data_file("geuvadis/covariates.txt"), sep="\t", index_col=0)
    starts = np.searchsorted(positions, rows["end"] - CIS)
    stops = np.searchsorted(positions, rows["end"] + CIS, "right")
    return Geuvadis(X, rows[X.index].T, covariates[X.index].T, np.column_stack([starts, stops]))


def arabidopsis():
    """The markers and the traits of the lines that have them all, and each marker's chromosome."""
    X, Y = (
        pd.read_csv(data_file(f"{name}.csv"), index_col=0)
        for name in ("arabidopsis", "arabidopsis_traits")
    )
    Y = Y.dropna()
    chromosomes = pd.read_csv(data_file("arabidopsis_map.csv"), index_col=0)["chr"]
    return X.loc[Y.index].fillna(X.mean()), Y, chromosomes


def permutation_p(X, y, draws, seed, adjust=lambda Y: Y):
    """That of the largest correlation. Each permuted response is adjusted again."""

    def unit(columns):
        centred = np.asarray(columns - columns.mean(0), np.float32)
        return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-6)

    permuted = np.random.default_rng(seed).permuted(np.tile(y, (draws, 1)), axis=1)
    best = np.abs(unit(adjust(np.vstack([y, permuted]).T)).T @ unit(X)).max(1)
    return float(np.mean(best >= best[0]))


def geuvadis_permutations(table, genes=slice(None), draws=2000):
    study = geuvadis(table, genes)
    X, Y = study.adjusted(study.X), study.adjusted(study.Y)
    return [
        permutation_p(X[:, start:stop], y, draws, seed, study.adjusted)
        for seed, (y, (start, stop)) in enumerate(zip(Y.T, study.ranges, strict=True))
    ]
