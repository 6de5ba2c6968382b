"""A small genetic study in the layouts that other programs write."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pgenlib
import pytest
from bed_reader import to_bed
from cases import f_test
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

from eaugjax.cli import main
from eaugjax.inference.data.table import CompactTable
from eaugjax.io.kinship import read_kinship
from eaugjax.io.samples import Samples
from eaugjax.plot.close_up import Locus, close_up

PEOPLE = [f"S{k}" for k in range(90)]
SNPS = [f"rs{k}" for k in range(12)]
CHROMOSOMES = np.repeat([1, 2], 6)
POSITIONS = np.tile([1000, 1100, 1200, 50000, 50100, 50200], 2)
GENES = [("A", 1, 900, 1300), ("B", 1, 49900, 50300), ("C", 2, 900, 1300), ("D", 2, 49900, 50300)]
BEDS = ["chr1.bed", "chr2.bed"]
RNG = np.random.default_rng(0)
X = RNG.binomial(2, 0.4, (90, 12)).astype(float)
Y = pd.DataFrame(RNG.standard_normal((90, 3)), columns=["up", "down", "none"])
Y["up"] += X[:, 4]
Y["down"] -= X[:, 7]
KINSHIP = np.kron(np.eye(30), np.full((3, 3), 0.5)) + 0.5 * np.eye(90)
PAIRS = [(i, j) for i in range(90) for j in range(i + 1)]
RELATED = [pair for pair in PAIRS if KINSHIP[pair]]


def lines(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


ANNOTATIONS = {
    "genes.gtf": lines(
        (f"chr{c}", "src", "gene", start, end, ".", "+", ".", f'gene_id "E{g}"; gene_name "{g}";')
        for g, c, start, end in GENES
    ),
    "genes.gff3": lines(
        (c, "src", "gene", start, end, ".", "+", ".", f"ID=gene:E{g};Name={g}")
        for g, c, start, end in GENES
    ),
    "mart.txt": "Gene name\tChromosome/scaffold name\tGene start (bp)\tGene end (bp)\n"
    + lines(GENES),
    "floats.csv": "gene,chr,start,end\n"
    + "".join(f"{g},{c}.0,{start}.0,{end:e}\n" for g, c, start, end in GENES),
    "genes.loc": lines((k + 1, *gene[1:], "+", gene[0]) for k, gene in enumerate(GENES)),
    "floats.loc": lines(
        (k + 1.0, *map(float, gene[1:]), "+", gene[0]) for k, gene in enumerate(GENES)
    ),
    "genes.annot": lines(
        (g, f"{c}:{start}:{end}", *SNPS[3 * k : 3 * k + 3])
        for k, (g, c, start, end) in enumerate(GENES)
    ),
}
KINSHIPS = {
    "k.grm.sp": lines((*pair, KINSHIP[pair]) for pair in RELATED),
    "k.grm": lines((i + 1, j + 1, 1000, KINSHIP[i, j]) for i, j in PAIRS),
    "k.king": lines(KINSHIP / 2),
    "k.cXX.txt": lines(KINSHIP),
    "k.mtx": f"%%MatrixMarket matrix coordinate real symmetric\n90 90 {len(RELATED)}\n"
    + lines((i + 1, j + 1, KINSHIP[i, j]) for i, j in RELATED),
    "k.kin0": "#IID1\tIID2\tKINSHIP\n"
    + lines((PEOPLE[i], PEOPLE[j], KINSHIP[i, j] / 2) for i, j in RELATED if i != j),
    "gapit.csv": pd.DataFrame(KINSHIP, PEOPLE).to_csv(header=False),
}
TRAITS = lines(
    [("#chr", "start", "end", "phenotype_id", *PEOPLE)]
    + [(c, at, at + 1, name, *Y[name]) for name, c, at in [("up", 1, 50500), ("down", 2, 500)]]
    + [(3, 1, 2, "none", *Y["none"])]
)
FILES = ANNOTATIONS | KINSHIPS | {"traits.bed": TRAITS}


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for chromosome, name in enumerate(BEDS, 1):
        own = chromosome == CHROMOSOMES
        facts = {"sid": np.array(SNPS)[own], "chromosome": CHROMOSOMES[own].astype(str)}
        facts |= {"bp_position": POSITIONS[own], "allele_1": ["T"] * 6, "allele_2": ["C"] * 6}
        to_bed(name, X[:, own], properties=facts | {"iid": PEOPLE, "fid": PEOPLE})
    Y.assign(IID=PEOPLE).to_csv("pheno.csv", index=False)
    for name, text in FILES.items():
        Path(name).write_text(text)
    for name in ("k.grm.id", "k.king.id", "k.mtx.sampleIDs.txt"):
        Path(name).write_text(lines(zip(PEOPLE)))


def run(*more, data=BEDS, phenotypes="pheno.csv", command="test"):
    status = main([command, *data, "--phenotypes", phenotypes, *more, "--out", "out.csv"])
    return pd.read_csv("out.csv") if status == 0 else status


def f_tests(y, columns=X):
    return [f_test(columns, np.asarray(y), range(k, k + 3)) for k in range(0, columns.shape[1], 3)]


@pytest.mark.parametrize("name", ANNOTATIONS)
def test_annotations(name):
    frame = run("--response", "up", "--groups", name)
    assert list(frame["group"]) == list("ABCD")
    np.testing.assert_allclose(frame["p_value"], f_tests(Y["up"]), rtol=1e-6)


@pytest.mark.parametrize("damage", ["", "n/a"])
@pytest.mark.parametrize("name", ["genes.gtf", "genes.gff3", "genes.loc", "genes.annot"])
def test_a_damaged_first_gene_is_named(name, damage, capsys):
    Path(name).write_text(FILES[name].replace("900", damage, 1))
    run("--response", "up", "--groups", name)
    assert f"Line 1 of {name}" in capsys.readouterr().err


def test_one_line_without_an_id_does_not_turn_the_ids_of_magma_into_chromosomes(capsys):
    Path("genes.loc").write_text(FILES["genes.loc"].replace("3\t2\t", "\t2\t"))
    assert run("--response", "up", "--groups", "genes.loc") == 2
    assert "Line 3 of genes.loc should give a gene" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["k.cXX.txt", "gapit.csv"])
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text.replace("1.0", "n/a", 1), "'n/a' on line 1"),
        (lambda text: text.replace("1.0", "", 1), "Line 1 of the kinship"),
        (lambda text: text + 2 * text.splitlines(keepends=True)[-1], "92 rows and 90 columns"),
    ],
    ids=["a word", "an empty cell", "further rows"],
)
def test_a_damaged_kinship_without_a_header_is_refused_for_its_cause(name, damage, cause, capsys):
    Path(name).write_text(damage(FILES[name]))
    assert run("--response", "up", "--kinship", name) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("damage", ["", "n/a"])
@pytest.mark.parametrize("name", ["k.grm.sp", "k.grm", "k.king"])
def test_the_damaged_first_line_of_a_kinship_is_no_title(name, damage, capsys):
    Path(name).write_text(damage + "\t" + FILES[name].split("\t", 1)[1])
    assert run("--response", "up", "--kinship", name) == 2
    assert "Line 1 of" in capsys.readouterr().err


def test_empty_ids_are_not_called_repeats(capsys):
    Y.assign(IID=["", "", *PEOPLE[2:]]).to_csv("pheno.csv", index=False)
    assert run("--response", "up") == 2
    assert "2 rows with no sample id" in capsys.readouterr().err


@pytest.mark.parametrize("corner", ["", "ID"])
def test_the_ids_of_a_kinship_may_look_like_decimals(corner):
    ids = [f"{k // 3}.{k % 3 + 1}" for k in range(90)]
    pd.DataFrame(KINSHIP, ids, ids).to_csv("square.csv", index_label=corner)
    samples = Samples(Path("chr1.fam"), ids[::-1])
    found = read_kinship(Path("square.csv"), samples, None, None)
    np.testing.assert_array_equal(found, KINSHIP[::-1, ::-1])


@pytest.mark.parametrize("name", KINSHIPS)
def test_kinships_equal_a_labelled_square(name):
    pd.DataFrame(KINSHIP, PEOPLE, PEOPLE).to_csv("square.csv")
    family = np.repeat(np.random.default_rng(1).standard_normal(30), 3)
    pd.DataFrame({"IID": PEOPLE, "y": Y["up"] + family}).to_csv("pheno.csv", index=False)
    plain, found = (
        run("--response", "y", "--window", "3", "--kinship", k) for k in ("square.csv", name)
    )
    np.testing.assert_allclose(found["p_value"], plain["p_value"], rtol=1e-3)


def test_a_finding_has_its_place_allele_and_close_up(capsys):
    row = run("--response", "down", "--groups", "genes.gtf").set_index("group").loc["C"]
    assert list(row[["chromosome", "start", "end", "lead_position"]]) == [2, 1000, 1200, 1100]
    assert list(row[["lead", "allele", "other_allele"]]) == ["rs7", "T", "C"]
    assert row["effect_lower"] < -1 < row["effect_upper"] < 0
    assert "for each T in place of C at rs7" in capsys.readouterr().out
    options = ["--response", "down", "--window", "3", "--tree", "--out", "report.html"]
    assert main(["test", *BEDS, "--phenotypes", "pheno.csv", *options]) == 0
    assert Path("report.html").read_text().count("A close-up") == 1


def test_one_run_gives_a_table_and_a_report_with_its_warnings(capsys):
    Path("genes.txt").write_text("2 900 1150 C1\n2 1050 1300 C2\n2 5 6 EMPTY\n")
    assert len(run("--response", "down", "--groups", "genes.txt", "--out", "report.html")) == 2
    page = Path("report.html").read_text()
    assert "hold no column of the data" in page and "given again" not in capsys.readouterr().err
    assert "9 column(s) in no set are adjusted for, and not tested" in page
    assert "C1, C2 share the lead rs7" in page


def test_the_report_of_many_responses_says_which_allele_does_what():
    status = np.where(Y["up"] > 0.8, "ill", "well")
    Y.assign(IID=PEOPLE, status=status).to_csv("pheno.csv", index=False)
    run("--responses", "down,status", "--window", "3", "--out", "report.html")
    page = Path("report.html").read_text()
    assert "each copy of allele in place of other_allele" in page and "in log odds" in page
    assert page.count("<img") == 3  # the overview, and each response's locus


def test_the_command_names_its_own_options(capsys):
    assert run("--response", "up", "--window", "3", "--family", "binomial") == 2
    said = capsys.readouterr().err
    assert "--family binomial needs" in said and "leave --family out" in said


def test_a_close_up_stays_on_its_chromosome():
    locus = Locus("C", "rs6", inside=np.arange(12) == 6, near=CHROMOSOMES == 2)
    locus = locus._replace(positions=POSITIONS)
    figure = close_up(CompactTable.of(pd.DataFrame(X, columns=SNPS)), Y["up"], None, locus)
    assert [label.get_text() for label in figure.axes[1].get_xticklabels()] == SNPS[6:]
    (axis,) = figure.axes[0].child_axes
    marked = [int(label.get_text().replace(",", "")) for label in axis.get_xticklabels()]
    assert marked == list(POSITIONS[6:][axis.get_xticks()]) and marked[-1] == 50200


def test_a_report_tells_of_the_margin_and_gives_the_command(capsys):
    run("--response", "up", "--groups", "genes.gtf", "--margin", "48850bp", "--out", "all.html")
    assert "Each gene has a margin of 48850bp" in capsys.readouterr().out
    assert "--groups genes.gtf --margin 48850bp" in Path("all.html").read_text()


def test_a_tree_over_genes_that_overlap():
    frame = run("--response", "up", "--groups", "genes.gtf", "--margin", "48850bp", "--tree")
    assert list(frame.query("smallest")["lead"]) == ["rs4"]
    spans = frame.set_index("group")[["start", "end"]]
    assert spans.loc[["A", "A & B", "B"]].values.tolist() == [
        [1000, 1000],
        [1100, 50100],
        [50200, 50200],
    ]


def test_the_case_applies_to_the_responses_that_have_it():
    status = np.where(Y["up"] > 0.8, "ill", "well")
    Y.assign(IID=PEOPLE, status=status).to_csv("pheno.csv", index=False)
    frame = run("--responses", "up,status", "--case", "ill", "--window", "3").dropna(subset="lead")
    assert list(frame["case"].fillna("")) == ["", "ill"] and (frame["effect"] > 0).all()


def test_pgen_with_dosages():
    dosages = np.clip(X + np.random.default_rng(2).integers(-4, 5, X.shape) / 16, 0, 2)
    with pgenlib.PgenWriter(b"g.pgen", 90, 12, False, dosage_present=True) as writer:
        for column in dosages.T:
            writer.append_dosages(np.ascontiguousarray(column))
    variants = zip(CHROMOSOMES, POSITIONS, SNPS, "C" * 12, "T" * 12, strict=True)
    Path("g.pvar").write_text(lines([("#CHROM", "POS", "ID", "REF", "ALT"), *variants]))
    Path("g.psam").write_text(lines(zip(["#IID", *PEOPLE])))
    frame = run("--response", "up", "--window", "3", data=["g.pgen"])
    np.testing.assert_allclose(frame["p_value"], f_tests(Y["up"], dosages), rtol=1e-6)
    assert frame["allele"][1] == "T" and frame["effect"][1] > 0


def test_many_responses_each_with_its_own_rows(capsys):
    traits = Y.assign(IID=PEOPLE, constant=1.0)
    traits.loc[:9, "down"] = np.nan
    traits.to_csv("pheno.csv", index=False)
    frame = run("--responses", "all", "--window", "3")
    assert frame.columns[0] == "response" and list(frame["response"][::4]) == list(Y)
    expected = f_tests(Y["up"]) + f_tests(Y["down"][10:], X[10:]) + f_tests(Y["none"])
    np.testing.assert_allclose(frame["p_value"], expected, rtol=1e-6)
    quantiles = stats.cauchy.isf(frame["p_marginal"]).reshape(3, 4)
    combined = stats.false_discovery_control(stats.cauchy.sf(quantiles.mean(1)))
    np.testing.assert_allclose(frame["p_response_fdr"][::4], combined, rtol=1e-6)
    printed = capsys.readouterr()
    assert "constant is not tested" in printed.err and "Tested 3 response(s): 2 with" in printed.out


def test_a_second_response_is_tested_too_and_a_checkpoint_repeats_the_table():
    options = ("--response", "up", "--response", "down", "--tree", "--checkpoint", "work")
    first = run(*options)
    assert set(first["response"]) == {"up", "down"}
    pd.testing.assert_frame_equal(run(*options), first)


def test_cis_from_the_layout_of_tensorqtl(capsys):
    Path("traits.bed.gz").write_bytes(gzip.compress(TRAITS.encode()))
    frame = run("--responses", "all", "--cis", "1kb", "--window", "3", phenotypes="traits.bed.gz")
    expected = f_tests(Y["up"], X[:, 3:6]) + f_tests(Y["down"], X[:, 6:9])
    np.testing.assert_allclose(frame["p_value"], expected, rtol=1e-6)
    assert "none is not tested. No variant lies within 1kb" in capsys.readouterr().err


def test_repeated_measures(capsys):
    visits = pd.concat([Y.assign(IID=PEOPLE)] * 2)
    visits["up"] += 0.1 * np.random.default_rng(3).standard_normal(180)
    visits.to_csv("pheno.csv", index=False)
    frame = run("--response", "up", "--window", "3", "--subjects", "IID")
    of_means = f_tests(visits["up"].groupby(level=0).mean())
    np.testing.assert_allclose(frame["log10_p"], np.log10(of_means), rtol=0.3, atol=0.1)
    assert "90 subjects" in capsys.readouterr().out


def test_calibrate(capsys):
    options = ("--window", "3", "--effects", "1", "--num-draws", "80", "--plot", "rates.png")
    frame = run(*options, command="calibrate")
    assert list(frame["draws"]) == [20] * 4 and frame["power"].min() > 0.8
    assert "family-wise error" in capsys.readouterr().out and Path("rates.png").exists()


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(sorted(FILES)), st.floats(0, 1), st.integers(0, 10**6), st.binary(max_size=6)
)
def test_no_damaged_file_gives_a_traceback(name, place, lost, put):
    whole = FILES[name].encode()
    at = int(place * len(whole))
    Path(name).write_bytes(whole[:at] + put + whole[at + lost :])
    if name == "traits.bed":
        found = run("--responses", "all", "--cis", "1kb", phenotypes=name)
    else:
        found = run("--response", "up", "--groups" if name in ANNOTATIONS else "--kinship", name)
    Path(name).write_bytes(whole)
    assert found == 2 if isinstance(found, int) else found["p_value"].between(0, 1).all()
