"""Small made-up inputs of the kinds that people keep, each with its command in ``cases``."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from eaugjax.cli import main

# The root of 3 F for each of the four genes, from NumPy's least squares.
WITH_AGE = [1.192, 3.879, 2.461, 1.490]
WITHOUT_AGE = [2.122, 2.184, 2.518, 1.550]
# The statistics, and words of the warning if there must be one.
EXPECTED = {
    "annotation3": (WITH_AGE, None),
    "case_control_zero": ([1.458, 2.799, 1.944, 2.514], "12 zeros are missing"),
    "covariate_minus9": ([1.312, 3.648, 2.139, 1.391], "8 row(s)"),
    "duplicate_rsid": (WITH_AGE, None),
    "fam_phenotype": (WITHOUT_AGE, None),
    "gene_ranges": (WITH_AGE, None),
    "genes_in_rows": (WITHOUT_AGE, "a variable in each row"),
    "gmt_dupname": (WITHOUT_AGE, "lines 1 and 5"),
    "gmt_no_description": (WITHOUT_AGE, "no descriptions"),
    "mixed_ws_header": (WITH_AGE, None),
    "no_header": (WITHOUT_AGE, None),
    "raw_suffix": (WITHOUT_AGE, None),
    "saige_group": (WITH_AGE, None),
    "separate_covariates": (WITH_AGE, None),
    "setlist": (WITH_AGE, None),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(case, *more):
        monkeypatch.chdir(Path(__file__).parent / "cases" / case)
        words = shlex.split(Path("command.txt").read_text())[1:]
        status = main([*words, *more, "--out", str(tmp_path / "out.csv")])
        return pd.read_csv(tmp_path / "out.csv", index_col="group") if status == 0 else status

    return run


@pytest.mark.parametrize("case", EXPECTED)
def test_against_f_statistics(case, run, capsys):
    statistics, warning = EXPECTED[case]
    frame = run(case, "--statistic", "wald", "--errors", "gaussian", "--family", "gaussian")
    np.testing.assert_allclose(frame["statistic"], statistics, atol=1e-3)
    errors = capsys.readouterr().err
    assert not errors if warning is None else warning in errors


def test_rare_variants_in_few_cases_against_permutations(run):
    p = run("binary_rare")["p_value"][["G16", "G11", "G17", "G15"]]
    assert (np.abs(np.log(p / [0.0021, 0.0053, 0.0090, 0.074])) < np.log(3)).all()


def test_pgen_files_are_named(run, capsys):
    assert run("pgen") == 2 and "--make-bed" in capsys.readouterr().err


def test_a_small_lam_is_noted(run):
    assert run("small_lam")["note"].str.contains("too dense for the theory").all()
