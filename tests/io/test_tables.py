import bz2
import gzip
import lzma
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cases import table
from hypothesis import given
from hypothesis import strategies as st
from xopen import xopen

import eaugjax as ea
from eaugjax.io import limits, unpack
from eaugjax.io.dataset import load
from eaugjax.io.sources import Request

CLEAN = table().to_csv(index=False)
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": table().to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "decimal commas": table().to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": table().to_csv(index=False, decimal=",").encode(),
    "title": f"Results, spring\n\n{CLEAN}".encode(),
    "padded title": f"Results,,,,,,\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\r\n,,,,,,\r\n\r\n").encode(),
    "stray spaces": CLEAN.replace(",", " , ").encode(),
    "letter case": CLEAN.replace(",y\n", ",Y\n").encode(),
    "write.csv": table().to_csv().encode(),
    "write.table": table().to_csv(sep=" ", index_label=False).encode(),
    "spaces and tabs": CLEAN.replace(",", " ", 9).replace(",", "\t").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


def assert_clean(path, **options):
    data, frame = load(Request(path, "y", **options)), table()
    assert data.groups == ["Größe", "b", "c", "d", "age", "site", "site"]
    np.testing.assert_array_equal(data.y, frame["y"])
    np.testing.assert_array_equal(
        data.X, pd.get_dummies(frame.drop(columns="y"), drop_first=True, dtype=float)
    )


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(name, tmp_path):
    (tmp_path / "data").write_bytes(SAVED[name])
    assert_clean(tmp_path / "data")


def test_excel_parquet_and_zip(tmp_path):
    table().to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1, index=False)
    table().astype({"site": "category"}).to_parquet(tmp_path / "a.parquet")
    table().to_csv(tmp_path / "a.csv.zip", index=False)
    for path in tmp_path.iterdir():
        assert_clean(path)


def test_a_code_page_must_be_named_and_a_mark_of_unicode_outranks_it(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(CLEAN.encode("cp1252"))
    with pytest.raises(ea.InputError, match=r"line 1.*--encoding cp1252"):
        assert_clean(path)
    for encoding in ("cp1252", "utf-8-sig", "utf-16"):
        path.write_bytes(CLEAN.encode(encoding))
        assert_clean(path, encoding="cp1252")


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zst", "csv"])
@pytest.mark.parametrize("name", ["a.gz", "a.csv"])
def test_compression_is_known_by_the_contents(ending, name, tmp_path):
    with xopen(tmp_path / f"packed.{ending}", "wt", threads=0) as file:
        file.write(CLEAN)
    assert_clean((tmp_path / f"packed.{ending}").rename(tmp_path / name))


@given(
    values=st.lists(st.floats(-1e30, 1e30), min_size=3, max_size=9),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (";", ".")]),
)
def test_numbers_survive_a_round_trip(values, style, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    pd.DataFrame({"y": values, "x": 0.25}).to_csv(path, sep=style[0], decimal=style[1], index=False)
    assert load(Request(path, "y")).y.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "needs a header"),
        (b"y,a,a\n1,2,3\n4,5,6\n", "two columns named 'a'"),
        (b"y,a,b\n1,2,3\n4,5\n6,7,8\n", "Line 3 .* has 2 cells"),
        (b"y,a\n1,2\n3,4\n5,oops\n", "'oops' on line 4"),
        (b"y,a\n1,2\n3,4\n5,inf\n", "'inf' on line 4"),
        (b"y;a\n1;1.234\n3;2.500\n", "--decimal"),
        (b"z,a\n1,2\n3,4\n", "no column 'y'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not"),
        (gzip.compress(CLEAN.encode())[:99], "Cannot read"),
        (b"PAR1 and no more", "damaged Parquet"),
    ],
    ids=range(10),
)
def test_bad_files_are_explained(content, message, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ea.InputError, match=message):
        load(Request(tmp_path / "a.csv", "y"))


def test_size_limits(tmp_path, monkeypatch):
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress(CLEAN.encode() + b"\n" * 10**5))
    monkeypatch.setattr(limits, "MOST_CELLS", 100)
    with pytest.raises(ea.InputError, match="too large"):
        load(Request(path, "y"))
    monkeypatch.setattr(limits, "MOST_BYTES", 10**4)
    with pytest.raises(ea.InputError, match="holds more than"):
        load(Request(path, "y"))


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    table().to_excel(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        load(Request(tmp_path / "a.xlsx", "y"))


@pytest.mark.parametrize("row", [b"0,1," * 50 + b"0\n", b"\n", b"0"], ids=["cells", "rows", "line"])
def test_a_stream_is_refused_before_it_is_held(row, tmp_path, monkeypatch):
    block = gzip.compress(row * (2**22 // len(row)))
    (tmp_path / "a.gz").write_bytes(block * 100 + b"the end is damaged, but is never reached")
    monkeypatch.setattr(limits, "MOST_CELLS", 10**7)
    with pytest.raises(ea.InputError, match=r"too large|times its size"):
        load(Request(tmp_path / "a.gz", "y"))


def test_typed_numbers_know_no_decimal_mark_and_hidden_sheets_are_passed_over(tmp_path):
    book = openpyxl.Workbook()
    book.active.sheet_state = "hidden"
    book.active.append(["old", "notes"])
    sheet = book.create_sheet("data")
    book.active = 1
    for row in [["y", "x"], [1.234, "1.234"], [2.5, "2,5"], [1e-7, 1.234], [4, 12.5e20]]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    data = load(Request(tmp_path / "a.xlsx", "y", decimal=","))
    assert data.y.tolist() == [1.234, 2.5, 1e-7, 4]
    assert data.X["x"].tolist() == [1234, 2.5, 1.234, 12.5e20]


def test_parquet_keeps_categories_indexes_and_dates(tmp_path):
    frame = pd.DataFrame(
        {
            "y": np.arange(12.0),
            "grade": pd.Categorical([1, 2, 3, 4] * 3),
            "seen": pd.to_datetime(["1970-01-02", "1970-01-11", "1970-02-01"] * 4),
        },
        index=pd.Index(np.arange(12) ** 2, name="animal"),
    )
    frame.to_parquet(tmp_path / "a.parquet")
    with pytest.warns(ea.EaugjaxWarning, match="animal, labels the rows|holds dates") as warned:
        data = load(Request(tmp_path / "a.parquet", "y"))
    assert list(data.X) == ["grade=2", "grade=3", "grade=4", "seen"] and len(warned) == 2
    assert data.X["seen"][:3].tolist() == [1, 10, 31]


def test_a_response_may_be_two_words(tmp_path):
    table().assign(y=["case", "control"] * 20).to_csv(tmp_path / "a.csv", index=False)
    assert load(Request(tmp_path / "a.csv", "y")).y[:2].tolist() == ["case", "control"]


def test_a_tightly_packed_file_is_refused_once_it_is_heading_past_a_limit(tmp_path, monkeypatch):
    row = ",".join(map(str, range(2000))).encode() + b"\n"
    block = gzip.compress(row * (2**22 // len(row)))
    (path := tmp_path / "a.gz").write_bytes(block * 30)
    monkeypatch.setattr(unpack, "_KEPT_UNCHECKED", 2**25)
    cells = 30 * 2000 * (2**22 // len(row))
    monkeypatch.setattr(limits, "MOST_CELLS", cells // 2)
    with pytest.raises(ea.InputError, match="Going by its first 36 MiB"):
        unpack.read_bytes(path)
    monkeypatch.setattr(limits, "MOST_CELLS", cells * 11 // 10)
    assert unpack.read_bytes(path).count(b"\n") == cells // 2000
