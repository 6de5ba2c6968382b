import pytest

import eaugjax as ea
from eaugjax.io.plink import Place
from eaugjax.io.sets import read_genetic_sets, read_gmt

PLACES = {"a": Place("1", 100), "b": Place("1", 200), "c": Place("23", 150)}
SETS = {"one": ["a", "b"], "two": ["b"], "sex": ["c"]}


def read(folder, content, name="sets.txt"):
    def find(name):
        return [name] if name in PLACES else []

    (folder / name).write_text(content)
    if name.endswith(".gmt"):
        return read_gmt(folder / name, None, find)
    return read_genetic_sets(folder / name, None, find, PLACES)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("1 100 200 one\nchr1\t200 300 two\nX 1 150 sex\n", "ranges.txt"),
        (
            "My genes\nchr,start,end,gene\n1,1,100,one\n1,200,200,one\n1,101,999,two\n23,1,999,sex",
            "a.csv",
        ),
        ("chr1\t99\t200\tone\nchr1\t100\t200\ttwo\nchrX\t0\t150\tsex\n", "ucsc.bed"),
        ("one 1 100 a,b\n\ntwo\t1 200 b\nsex X 150 c\n", "regenie.setlist"),
        ("one var a b\none anno x y\none weight 1 2\ntwo var b\nsex\tvar\tc\n", "saige.txt"),
        ('Sets\none,,a,b\ntwo,"x, y",b,\nsex,na,c,\n', "commas.gmt"),
    ],
)
def test_layouts_with_overlapping_sets(content, name, tmp_path):
    assert read(tmp_path, content, name) == SETS


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("1 100 200 one\n1 x 300 two\n1 1 9 three\n", "a.txt", "Line 2"),
        ("1 200 100 one\n", "a.txt", "before its start"),
        ("5 1 999 one\n", "a.txt", "No set"),
        ("one\tna\ta\none\tna\tb\n", "a.gmt", "lines 1 and 2"),
    ],
)
def test_what_is_wrong_is_named(content, name, message, tmp_path):
    with pytest.raises(ea.InputError, match=message):
        read(tmp_path, content, name)
