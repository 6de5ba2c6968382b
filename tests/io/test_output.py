import openpyxl
import pandas as pd
import pytest

from eaugjax.io.output import write_table

LABELS = ["=1+1", "+a", "-a", "@a", "<b>bold</b>"]
FRAME = pd.DataFrame({"group": LABELS, "log10_p": -2.5})


def test_labels_stay_text(tmp_path):
    for name in ("a.csv", "a.tsv.gz", "a.xlsx", "a.html", "a.parquet"):
        write_table(FRAME, tmp_path / name)
    saved = pd.read_csv(tmp_path / "a.csv")
    assert list(saved["group"]) == ["'=1+1", "'+a", "'-a", "'@a", LABELS[4]]
    assert (saved["log10_p"] == -2.5).all() and saved.equals(
        pd.read_csv(tmp_path / "a.tsv.gz", sep="\t")
    )
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s") for label in LABELS]
    assert "<b>" not in (tmp_path / "a.html").read_text()
    assert pd.read_parquet(tmp_path / "a.parquet").equals(FRAME)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(frame, path, **_):
        path.write_text("half")
        raise OSError("disk full")

    (path := tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fail)
    with pytest.raises(OSError, match="disk full"):
        write_table(FRAME, path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
