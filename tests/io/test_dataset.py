import bed_reader
import numpy as np
import pandas as pd
import pytest
from cases import table

import eaugjax as ea
from eaugjax.io.dataset import load
from eaugjax.io.sources import Request

MAP = "column,group\nGröße,1.0\nb,2.5\nc,1.0\nd,2.5\nage,1.0\nsite,s\n"


@pytest.fixture
def read(tmp_path):
    def read(frame, groups=None, ending="csv", **options):
        frame.to_csv(tmp_path / "data.csv", index=False)
        if groups:
            options["groups"] = tmp_path / f"groups.{ending}"
            options["groups"].write_text(groups, encoding="utf-8")
        return load(Request(tmp_path / "data.csv", "y", **options))

    return read


@pytest.mark.parametrize(
    "groups",
    [
        MAP,
        MAP.split("\n", 1)[1],
        MAP.replace("age", " AGE ").replace(",", "\t"),
        f"My groups\n{MAP}",
        MAP.replace("\n", ",remark\n"),
    ],
    ids=["plain", "no header", "untidy", "title", "extra column"],
)
def test_maps_with_float_labels_in_cycles(read, groups):
    assert read(table(), groups).groups == ["1.0", "2.5", "1.0", "2.5", "1.0", "s", "s"]


def test_a_column_in_two_groups_or_in_none(read):
    with pytest.raises(ea.InputError, match="'b' in two groups"):
        read(table(), MAP + "b,s\n")
    with pytest.raises(ea.InputError, match=r"data lack: 'e' \(line 8\)"):
        read(table(), MAP + "e,s\n")
    short = MAP.replace("b,2.5\n", "")
    with pytest.raises(ea.InputError, match="in no group: 'b'"):
        read(table(), short)
    assert "b" not in read(table(), short, ungrouped="drop").X
    assert read(table(), short, ungrouped="single").groups[1] == "b"


def test_gmt_sets_and_windows(read):
    data = read(table(), "one\t\tb\tc\ntwo\tabout\tc\tsite\n", "gmt")
    assert data.sets == {"one": [1, 2], "two": [2, 5, 6]} and data.groups[2] == "one & two"
    data = read(table(), window="2", covariates=["site", "age"])
    assert data.groups == ["Größe..b"] * 2 + ["c..d"] * 2 and data.covariates.shape == (40, 3)


@pytest.mark.parametrize("ids", [[f"m{k}" for k in range(40)], range(40)])
def test_an_id_column_is_pointed_out(read, ids):
    with pytest.warns(ea.EaugjaxWarning, match="'id' .* taken for an id"):
        assert read(table().assign(id=ids)).X.shape == (40, 7)


def test_missing_cells(read):
    frame = table()
    frame.loc[[0, 1], "y"] = np.nan
    with pytest.warns(ea.EaugjaxWarning, match="2 of 40 rows have no y"):
        assert len(read(frame).y) == 38
    frame = table()
    frame.loc[3, ["b", "site"]] = np.nan
    with pytest.raises(ea.InputError, match=r"'b' on line 5, 'site' on line 5.*impute"):
        read(frame)
    for policy, shape in [("drop-rows", (39, 7)), ("drop-columns", (40, 4)), ("impute", (40, 7))]:
        with pytest.warns(ea.EaugjaxWarning, match="missing cell"):
            data = read(frame, missing=policy)
        assert data.X.shape == shape
    column = np.asarray(data.X)[:, list(data.X.columns).index("b")]
    np.testing.assert_allclose(np.delete(column, 3), frame["b"].dropna(), rtol=1e-6)
    # The guess is that of a ridge regression on the other columns, from the 39 known cells.
    others = np.asarray(data.X)[:, np.array(data.X.columns) != "b"]
    Z = (others - others.mean(0)) / others.std(0)
    centred = (frame["b"] - frame["b"].mean()).fillna(0).to_numpy()
    slopes = np.linalg.solve(Z.T @ Z + 0.25 * 7 * np.eye(6), Z.T @ centred) * 40 / 39
    assert column[3] == pytest.approx(frame["b"].mean() + Z[3] @ slopes)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_plink_samples_are_matched_by_id(tmp_path, encoding):
    genotypes = np.random.default_rng(0).integers(0, 3, (10, 6)).astype(float)
    properties = {
        "iid": [f"0{k}" for k in range(10)],
        "chromosome": list("111122"),
        "bp_position": [100, 900, 1500, 1600, 100, 200],
    }
    bed_reader.to_bed(tmp_path / "g.bed", genotypes, properties=properties)
    for path in (tmp_path / "g.bim", tmp_path / "g.fam"):
        path.write_text(path.read_text() + "  \n\n", encoding=encoding)
    order = [7, 2, 9, 0, 4, 5, 1, 3]
    pd.DataFrame({"IID": [f"0{k}" for k in order], "y": order}).to_csv(
        tmp_path / "p.txt", sep=" ", index=False
    )
    request = Request(tmp_path / "g.bed", "y", phenotypes=tmp_path / "p.txt", window="1kb")
    with pytest.warns(ea.EaugjaxWarning, match="2 sample"):
        data = load(request)
    np.testing.assert_array_equal(data.X, genotypes[data.y.astype(int)])
    assert data.groups == ["chr1_w1"] * 2 + ["chr1_w2"] * 2 + ["chr2_w1"] * 2
    (tmp_path / "g.bed").write_bytes(b"l\x1b\x01\0")
    with pytest.raises(ea.InputError, match="damaged"):
        load(request)


@pytest.mark.parametrize("spelling", ["North", "north.", "\uff4eorth"])
def test_labels_that_look_alike_are_pointed_out(read, spelling):
    frame = table().assign(site=["north", "south"] * 19 + [spelling, "A+"])
    with pytest.warns(ea.EaugjaxWarning, match="levels of column 'site'.*'north'"):
        assert read(frame).groups.count("site") == 3
    with pytest.warns(ea.EaugjaxWarning, match="group labels.*'north'"):
        read(table(), MAP.replace("b,2.5", "b,north").replace("d,2.5", f"d,{spelling}"))
