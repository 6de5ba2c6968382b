"""--findings, --posteriors, --summary, --map and --maf."""

import re

import numpy as np
import pandas as pd
import pytest

import eaugjax as ea
from eaugjax.cli import main

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.binomial(2, 0.3, (80, 100))).add_prefix("m")
X["m11"], X["m99"] = X["m10"], (np.arange(80) < 3) * 1
Y = pd.DataFrame({"weak": X["m60"], "none": 0, "<strong>": 3 * X["m10"]}) * 1.5
Y += RNG.standard_normal(Y.shape)
MAP = pd.DataFrame({"marker": list(X), "Chr": np.arange(100) // 50 + 1, "cM": np.arange(100) / 2})


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.rename_axis("IID").to_csv("x.csv")
    Y.rename_axis("IID").to_csv("y.csv")
    MAP.to_csv("map.csv", index=False)
    return lambda *words: main(["test", "x.csv", "--phenotypes", "y.csv", "--quiet", *words])


def test_the_tables_are_pythons_with_the_strongest_first(run, tmp_path):
    files = ["--findings", "f.csv", "--posteriors", "p.tsv", "--summary", "s.parquet"]
    assert run("--responses", "all", "--map", "map.csv", "--out", "r.html", *files) == 0
    expected = ea.group_tests(X, Y, list(X))
    summary = expected.summary().sort_values("p_value", ignore_index=True)
    pd.testing.assert_frame_equal(pd.read_parquet("s.parquet"), summary, check_dtype=False)
    found = pd.read_csv("f.csv")
    assert found["members"].tolist() == ["m10,m11", "m60"]
    assert found[["chromosome", "start", "end"]].to_numpy().tolist() == [[1, 5, 5.5], [2, 30, 30]]
    posteriors = pd.read_csv("p.tsv", sep="\t")["posterior"]
    np.testing.assert_allclose(posteriors, expected.posteriors()["posterior"], rtol=1e-6)
    page = (tmp_path / "r.html").read_text()
    assert "<strong>" not in page and page.index("&lt;strong&gt;") < page.index("weak")
    assert re.findall('alt="The locus of (.*?)"', page) == ["&lt;strong&gt;", "weak"]


def test_one_response_has_the_same_tables(run, capsys):
    files = ["--findings", "f.parquet", "--summary", "s.xlsx", "--out", "r.html"]
    assert run("--response", "<strong>", "--map", "map.csv", *files) == 0
    assert list(pd.read_parquet("f.parquet")["members"][0]) == ["m10", "m11"]
    assert pd.read_excel("s.xlsx")["num_findings"].tolist() == [1]
    assert "m10 to m11 at chr1:5.0-5.5 cM" in capsys.readouterr().out


def test_a_map_in_base_pairs_makes_windows(run):
    table = MAP.assign(cM=1000 * np.arange(100) + 1).rename(columns={"cM": "POSITION"})
    table[::-1].iloc[:, ::-1].to_csv("map.csv", sep=";", index=False)
    assert run("--response", "weak", "--map", "map.csv", "--window", "10kb", "--out", "t.csv") == 0
    assert pd.read_csv("t.csv").query("p_fwer < 0.05")["group"].tolist() == ["chr2_w7"]


def test_maf_drops_a_variant_by_either_allele(run):
    X.assign(m98=2 - X["m99"]).rename_axis("IID").to_csv("x.csv")
    for level, count in [("0.02", 98), (str(3 / 160), 100)]:
        assert run("--response", "weak", "--maf", level, "--out", "t.csv") == 0
        assert pd.read_csv("t.csv")["group"].tolist() == list(X)[:count]


@pytest.mark.parametrize(
    ("table", "words", "message"),
    [
        (MAP[1:], [], "no chromosome and position for 1 column"),
        (MAP.drop(columns="Chr"), [], "no column for the chromosomes"),
        (pd.concat([MAP, MAP[:1].assign(cM=9)]), [], "two places"),
        (MAP.astype(str).replace("2", "n/a"), [], "gives no chromosome"),
        (MAP, ["--window", "1Mb"], "positions in base pairs"),
        (MAP, ["--maf", "0.7"], "between 0 and 0.5"),
        (MAP, ["--findings", "map.csv"], "would overwrite"),
    ],
)
def test_bad_input_is_named(table, words, message, run, capsys):
    table.to_csv("map.csv", index=False)
    assert run("--response", "weak", "--map", "map.csv", *words) == 2
    assert message in capsys.readouterr().err
