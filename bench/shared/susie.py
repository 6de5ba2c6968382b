"""susieR as a peer. It needs Rscript on the path, with the package susieR."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np


def installed():
    return shutil.which("Rscript") is not None


def credible_sets(X, Y, from_products=False, ranges=None, with_factors=False):
    """For each column of Y: the seconds that it took, and its 95% sets as positions of columns.

    ``ranges`` has the start and stop of each response's columns.
    """
    ranges = np.broadcast_to([0, X.shape[1]] if ranges is None else ranges, (Y.shape[1], 2))
    with tempfile.TemporaryDirectory() as folder:
        for name, matrix in {"X": X, "Y": Y, "ranges": (ranges + np.array([1, 0])).T}.items():
            np.asarray(matrix, float).T.tofile(Path(folder) / name)
        sizes = map(str, [*X.shape, Y.shape[1]])
        mode = "products" if from_products else "rows"
        command = ["Rscript", Path(__file__).with_suffix(".R"), folder, *sizes, mode]
        lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        found = []
        for line, (start, stop) in zip(lines.splitlines(), ranges, strict=True):
            number, seconds, *sets = line.split()
            columns = [[int(column) - 1 for column in one.split(",")] for one in sets]
            found.append({"seconds": float(seconds), "sets": columns})
            if with_factors:
                factors = np.fromfile(Path(folder) / number).reshape(len(sets), stop - start)
                found[-1]["log_factors"] = factors
    return found
