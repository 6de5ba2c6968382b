"""Files as people save them, each beside a clean twin that one edit makes of it."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from eaugjax.cli import main

CASES = Path(__file__).parent / "cases"


def replaced(name, pattern, replacement):
    def edit():
        text, count = re.subn(pattern, replacement, Path(name).read_text(), flags=re.MULTILINE)
        assert count
        Path(name).write_text(text)

    return edit


def rewritten(name, change, separator="\t"):
    """``change`` takes and returns the table, whose cells are text."""

    def edit():
        table = pd.read_csv(name, sep=separator, dtype=str, keep_default_na=False)
        change(table).to_csv(name, sep="\t", index=False)

    return edit


def turned_back():
    for name in ("snps.txt", "expr.txt", "cov.txt"):
        pd.read_csv(name, sep="\t", index_col=0).T.rename_axis("IID").to_csv(name, sep="\t")


def as_text():
    table = pd.read_parquet("expr.bed.parquet")
    table.insert(3, "phenotype_id", table.index)
    table.to_csv("expr.bed.parquet", sep="\t", index=False)


def only_shared(table):
    shared = set(Path("g.fam").read_text().split())
    return table[[*table.columns[:4], *(name for name in table if name in shared)]]


def shifted(table):
    return table.assign(y=table["y"].astype(float) + 100)


def shifted_genes(table):
    return table.assign(**{name: table[name].astype(float) + 100 for name in table.columns[4:]})


# The edit or the flags that make the twin, and words of the case's one warning, if it has any.
TWINS = {
    "autosome_23_as_x": (replaced("expr.bed", r"^X\t.*\n", ""), "GENEX is not tested"),
    "bed_counts_as_status": (rewritten("expr.bed", shifted_genes), None),
    "bed_header_stop": (replaced("expr.bed", r"\tstop\t", "\tend\t"), None),
    "bed_parquet_index": (as_text, None),
    "bed_six_columns": (rewritten("expr.bed", lambda x: x.drop(columns=["gid", "strand"])), None),
    "both_tables_turned": (turned_back, "a variable in each row"),
    "chromosome_zero_padded": (replaced("expr.bed", r"^Chr0?(?=\d)", ""), None),
    "cis_warning_per_gene": (replaced("expr.bed", r"^(?!#|22\t).*\n", ""), "40 responses"),
    "covariates_no_header_words": (replaced("cov.txt", r"\A", "FID\tIID\tsex\tsite\n"), None),
    "dash_missing_genotype": (replaced("data.csv", r"(?<=,)-(?=,)", "NA"), "67 missing cell"),
    "gff_fasta_section": (replaced("genes.gff3", r"##FASTA[\s\S]*", ""), None),
    "gff_name_spaces": (replaced("genes.gff3", " (?=[p12])", "%20"), None),
    "gtf_name_in_quotes": (replaced("genes.gtf", r'description "[^"]*"; ', ""), None),
    "gtf_shared_name": (replaced("genes.gtf", ' gene_name "Y_RNA";', ""), "under its id"),
    "par_variants_lost": (replaced("g.pvar", "^PAR1", "X"), None),
    "psam_comments": (replaced("h.psam", r"^# .*\n", ""), None),
    "ranges_without_names": (
        replaced("regions.bed", r"^(.+)\t(.+)\t(.+)$", r"\g<0>\t\1:\2-\3"),
        None,
    ),
    "real_minus9": (rewritten("pheno.txt", shifted, r"\s+"), None),
    "snp_missing_in_everyone": (["--ignore", "rs6"], "no calls and are left out: rs6"),
    "status_words_and_minus9": (replaced("pheno.txt", "-9$", "NA"), "7 of 80 rows"),
    "table_missing_code": (replaced("data.csv", r"(?<=,)-9(?=,)", "NA"), "55 missing cell"),
    "turned_few_shared": (rewritten("expr.bed", only_shared), "42 sample(s) without a phenotype"),
}


@pytest.fixture
def run(case, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CASES / case, tmp_path / case))

    def run(*more):
        words = shlex.split(Path("command.txt").read_text())[1:]
        status = main([*words, *more, "--out", "out.csv"])
        return pd.read_csv("out.csv") if status == 0 else status

    return run


@pytest.mark.parametrize("case", TWINS)
def test_a_file_gives_the_result_of_its_twin(case, run, capsys):
    twin, warning = TWINS[case]
    found = run()
    errors = capsys.readouterr().err
    assert not errors if warning is None else errors.count(warning) == 1
    expected = run(*twin) if isinstance(twin, list) else twin() or run()
    assert found["group"].tolist() == expected["group"].tolist() and len(found) >= 3
    np.testing.assert_allclose(found["p_value"], expected["p_value"], rtol=1e-6)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("bed_start_after_end", "Line 3 of expr.bed ends at 5000000, before its start"),
        ("cis_kinship_estimate", r"--cis.*--kinship FILE"),
        ("repeated_iid", "--subjects IID"),
        ("score_012", "--family gaussian.*--family binomial"),
        ("turned_ids_differ", r"No id in expr.bed \(D-101-LIVER.*g.fam \(D-101,"),
        ("turned_line_numbers", "'age' for sample S041"),
        ("vcf_advice_dosages", "dosage=DS --make-pgen"),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_cause(words, run, capsys):
    assert run() == 2
    assert re.search(words, capsys.readouterr().err)


def as_a_table(lower):
    """KING's triangle as a labelled square, in a file."""
    ids = pd.read_csv("k.king.id", sep="\t")["IID"]
    half = np.eye(len(ids)) / 4
    half[np.tril_indices(len(ids), -1)] = lower
    pd.DataFrame(half + half.T, ids, ids).to_csv("square.csv")
    return "square.csv"


@pytest.mark.parametrize("case", ["king_matrix"])
def test_kings_triangle_is_read_as_its_square(run):
    estimates = np.array(Path("k.king").read_text().split(), float)
    estimates.tofile("k.king.bin")
    expected = run("--kinship", as_a_table(estimates))["p_value"]
    for found in (run(), run("--kinship", "k.king.bin")):
        np.testing.assert_allclose(found["p_value"], expected, rtol=1e-6)


@pytest.mark.parametrize("case", ["king_matrix"])
def test_kings_estimates_that_make_no_covariance_give_about_the_true_kinships_result(run):
    estimates = np.array(Path("k.king").read_text().split(), float)
    truth = np.round(4 * estimates) / 4
    noisy = np.where(
        truth > 0, estimates, np.random.default_rng(0).uniform(-0.08, 0.03, len(truth))
    )
    noisy.astype(np.float32).tofile("k.king.bin")
    assert run("--kinship", as_a_table(noisy)) == 2
    found, expected = (run("--kinship", file) for file in ("k.king.bin", as_a_table(truth)))
    np.testing.assert_allclose(found["p_value"], expected["p_value"], rtol=0.05)


@pytest.mark.parametrize("case", ["real_minus9"])
@pytest.mark.parametrize(
    ("scale", "decimals", "count", "outcome"),
    [(1, 0, 1, "missing"), (8, 3, 9, "missing"), (8, 3, 1, "refused"), (8, 0, 30, "refused")],
    ids=["apart", "heaped among decimals", "once among decimals", "heaped among whole numbers"],
)
def test_what_minus_nine_means(scale, decimals, count, outcome, run, capsys):
    table = pd.read_csv("pheno.txt", sep=r"\s+")
    table["y"] = np.random.default_rng(0).normal(0, scale, len(table)).round(decimals)
    table.loc[: count - 1, "y"] = -9
    table.to_csv("pheno.txt", sep="\t", index=False)
    assert isinstance(run(), int) == (outcome == "refused")
    words = f"{count} of 80 rows have no y" if outcome == "missing" else "amid its other values"
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("case", ["dash_missing_genotype"])
def test_a_dash_beside_a_plus_is_a_level(run, capsys):
    replaced("data.csv", "(?<=,)H(?=,)", "+")()
    assert len(run()) == 3 and "missing" not in capsys.readouterr().err


@pytest.mark.parametrize("case", ["real_minus9"])
def test_a_bim_file_of_five_columns(run):
    expected = run()
    replaced("g.bim", r"^(\S+\s+\S+)\s+\S+", r"\1")()
    pd.testing.assert_frame_equal(run(), expected)


@pytest.mark.parametrize("case", ["real_minus9"])
def test_kings_own_pairs_need_those_within_families(run, capsys):
    replaced("g.fam", r"^S00[1-4](?=\s)", "F")()
    Path("k.kin0").write_text("FID1 ID1 FID2 ID2 N_SNP Kinship\nS005 S005 S006 S006 9 0.25\n")
    assert run("--kinship", "k.kin0") == 2 and "k.kin beside it" in capsys.readouterr().err
    Path("k.kin").write_text("FID ID1 ID2 N_SNP Kinship\nF S001 S002 9 0.25\n")
    Path("all.kin0").write_text("#IID1 IID2 KINSHIP\nS005 S006 0.25\nS001 S002 0.25\n")
    pd.testing.assert_frame_equal(run("--kinship", "k.kin0"), run("--kinship", "all.kin0"))
