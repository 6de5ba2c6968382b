from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eaugjax as ea
from eaugjax.io.kinship import read_kinship
from eaugjax.io.samples import Samples

IDS = ["a", "b", "c", "d", "e"]
MATRIX = (np.eye(5) + np.add.outer(np.arange(5), np.arange(5)) / 16).round(4)
WANTED, ORDER = Samples(Path("data"), ["d", "A", "c"]), [3, 0, 2]
TABLE = pd.DataFrame(MATRIX, IDS, IDS)


def text(rows):
    return "".join("\t".join(map(str, row)) + "\r\n" for row in rows).encode()


SAVED = {
    "k.csv": TABLE.to_csv().encode(),
    "shuffled.csv": TABLE[IDS[::-1]].to_csv(index_label="animal", sep=";", decimal=",").encode(),
    "r.txt": TABLE.to_csv(sep=" ", index_label=False).encode("utf-16"),
    "square.rel": text(MATRIX),
    "square0.rel": text(np.tril(MATRIX)),
    "triangle.rel": text(row[: k + 1] for k, row in enumerate(MATRIX)),
    "k.rel.bin": MATRIX.tobytes(),
    "k.grm.bin": MATRIX[np.tril_indices(5)].astype("<f4").tobytes(),
}


def read(folder, name, content, wanted=WANTED):
    (folder / name).write_bytes(content)
    ids = "#FID\tIID\n" * ("square" in name) + "".join(f"f\t{id_}\n" for id_ in IDS)
    (folder / f"{name.removesuffix('.bin')}.id").write_text(ids)
    return read_kinship(folder / name, wanted, None, None)


@pytest.mark.parametrize("name", SAVED)
def test_samples_are_matched_by_id(name, tmp_path):
    np.testing.assert_array_equal(read(tmp_path, name, SAVED[name]), MATRIX[np.ix_(ORDER, ORDER)])


def test_what_is_wrong_is_named(tmp_path):
    with pytest.raises(ea.InputError, match="wrong size: 20 values"):
        read(tmp_path, "k.rel", text(MATRIX[:4]))
    with pytest.raises(ea.InputError, match="wrong size: 5 rows and 4 columns"):
        read(tmp_path, "k.csv", TABLE[IDS[:4]].to_csv().encode())
    with pytest.raises(ea.InputError, match="lacks 1 of those in the data, z"):
        read(tmp_path, "k.csv", SAVED["k.csv"], Samples(Path("data"), ["a", "z"]))
