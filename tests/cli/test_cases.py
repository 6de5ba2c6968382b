"""Small made-up inputs of the kinds that people keep, each with its command in ``cases``."""

import shlex
from pathlib import Path

import bed_reader
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eaugjax as ea
from eaugjax.cli import main
from eaugjax.inference.data.table import CompactTable
from eaugjax.io.imputation import filled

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

# The p-values that the same data give from plain files, and words of the warning likewise.
FROM_PLAIN_FILES = {
    "bed_names_merged": ([0.597, 1.95e-05, 0.0118, 0.444], None),
    "covariate_file_twice": ([0.657, 4.96e-06, 0.73, 0.0462], None),
    "covariate_file_unused": ([0.657, 2.27e-10, 0.72, 0.339], None),
    "gene_file_layouts": ([0.139, 0.000105, 0.182, 0.36], None),
    "gene_first_ranges": ([0.159, 1.75e-06, 0.855, 0.763], None),
    "kinship_estimate_few_columns": ([0.0461, 2.59e-17, 0.177, 1.93e-17], None),
    "kinship_grm_gz": ([0.0851, 0.000177, 0.918, 0.845], None),
    "kinship_king": ([0.973, 0.00638, 0.87, 0.0743], None),
    "kinship_sparse": ([0.136, 3.19e-09, 0.309, 0.922], None),
    "kinship_unlabelled": ([0.704, 0.00467, 0.877, 0.178], "order of g.fam"),
    "score_012_gaussian": ([0.325, 3.7e-05, 0.25, 0.285], None),
    "several_beds": ([0.55, 0.000944, 0.79, 0.364], None),
    "status_negated_word": ([0.0618, 2.15e-09, 0.374, 0.744], None),
    "variables_in_rows_second_file": ([0.212, 4.15e-07, 0.126, 0.0305], "a variable in each row"),
    "window_mb": ([0.281, 6.68e-06, 0.45, 0.0257], None),
}


def from_triangle(path, first):
    """The symmetric matrix whose entries are listed by row and column, counted from ``first``."""
    entries = np.loadtxt(path)
    rows, columns = entries[:, :2].T.astype(int) - first
    matrix = np.zeros((rows.max() + 1, rows.max() + 1))
    matrix[rows, columns] = matrix[columns, rows] = entries[:, -1]
    return matrix


def plain_arguments(case):
    """What the case's command means, read from the working folder without the package."""
    people = pd.read_csv("pheno.txt", sep="\t")
    arguments = {"y": people["y"], "groups": np.arange(12) // 3, "covariates": people[["age"]]}
    match case:
        case "several_beds":
            X = np.hstack([bed_reader.open_bed(f"chr{k}.bed").read() for k in (1, 2)])
        case "variables_in_rows_second_file":
            X = pd.read_csv("presence.Rtab", sep="\t", index_col=0).to_numpy().T
        case _:
            X = bed_reader.open_bed("g.bed").read()
    match case:
        case "covariate_file_twice":
            files = [pd.read_csv(name, sep="\t") for name in ("quant.txt", "discrete.txt")]
            arguments["covariates"] = pd.merge(*files)[["PC1", "PC2", "sex"]]
        case "covariate_file_unused":
            components = pd.read_csv("pca.eigenvec", sep="\t")
            arguments["covariates"] = people.merge(components)[["age", "PC1", "PC2", "PC3"]]
        case "kinship_estimate_few_columns":
            arguments["kinship"] = "estimate"
        case "kinship_grm_gz":
            arguments["kinship"] = from_triangle("k.grm.gz", first=1)
        case "kinship_king":
            arguments["kinship"] = 2 * np.loadtxt("k.king")
        case "kinship_sparse":
            arguments["kinship"] = from_triangle("k.grm.sp", first=0)
        case "kinship_unlabelled":
            arguments["kinship"] = np.loadtxt("k.cXX.txt")
        case "score_012_gaussian":
            arguments |= {"y": people["status"], "family": "gaussian"}
        case "status_negated_word":
            arguments["y"] = people["status"] == "T2D"
    return arguments | {"X": X}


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
    frame = run(case, "--statistic", "wald", "--errors", "gaussian")
    np.testing.assert_allclose(frame["statistic"], statistics, atol=1e-3)
    errors = capsys.readouterr().err
    assert not errors if warning is None else warning in errors


@pytest.mark.parametrize("case", FROM_PLAIN_FILES)
def test_against_plain_files(case, run, capsys):
    p_values, warning = FROM_PLAIN_FILES[case]
    found = run(case)["p_value"]
    np.testing.assert_allclose(found, p_values, rtol=0.01)
    errors = capsys.readouterr().err
    assert not errors if warning is None else warning in errors
    expected = ea.group_test(**plain_arguments(case)).to_frame()["p_value"]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_missing_calls_give_the_f_tests_of_the_filled_calls(run, capsys):
    found = run("bed_missing_calls")["p_value"]
    assert "22 missing call(s)" in capsys.readouterr().err
    calls = bed_reader.open_bed("g.bed").read(dtype="int8")
    X = np.asarray(filled(CompactTable(calls.T)), float)
    people = pd.read_csv("pheno.txt", sep="\t")

    def squares(columns):
        design = np.column_stack([np.ones(120), people["age"], columns])
        return np.linalg.lstsq(design, people["y"])[1][0]

    without = np.array([squares(X[:, np.arange(12) // 3 != gene]) for gene in range(4)])
    expected = stats.f.sf((without / squares(X) - 1) * 106 / 3, 3, 106)
    np.testing.assert_allclose(found, expected, rtol=0.01)


@pytest.mark.parametrize(
    ("case", "refused", "words"),
    [
        ("covariate_separates", False, "hba1c separate the cases"),
        ("status_missing_code", True, "9 (6 times), on line(s) 56, 92"),
        ("status_third_word", True, "'Unknown' (3 times). See 'Unknown' on line 42"),
        ("unplaced_snps", False, "no window and each is a group of its own: rs5, rs6"),
    ],
)
def test_the_cause_is_named(case, refused, words, run, capsys):
    assert isinstance(run(case), int) == refused
    assert words in capsys.readouterr().err


def test_the_case_can_be_chosen(run):
    usual = run("status_negated_word")["effect"]["GENEB"]
    turned = run("status_negated_word", "--case", "non-T2D")["effect"]["GENEB"]
    assert usual > 0 and turned == pytest.approx(-usual, rel=1e-3)


def test_options_without_effect_are_named(run, capsys):
    run("window_mb", "--seed", "1", "--seed", "2", "--ungrouped", "drop")
    errors = capsys.readouterr().err
    assert "--seed 1 is not used" in errors and "--ungrouped has no effect" in errors


def test_rare_variants_in_few_cases_against_permutations(run):
    p = run("binary_rare")["p_value"][["G16", "G11", "G17", "G15"]]
    assert (np.abs(np.log(p / [0.0021, 0.0053, 0.0090, 0.074])) < np.log(3)).all()


def test_a_damaged_pgen_is_named(run, capsys):
    assert run("pgen") == 2
    message = capsys.readouterr().err
    assert "Missing: g.pvar, g.psam" in message and "--make-pgen" in message


def test_a_small_lam_is_noted(run):
    assert run("small_lam")["note"].str.contains("too dense for the theory").all()
