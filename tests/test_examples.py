"""The examples in the manual, and the notebooks."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from cases import tall
from nbclient import NotebookClient

import eaugjax as ea
from eaugjax.cli import main
from eaugjax.cli.arguments import build_parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def name(path):
    return path.stem


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert namespace["ea"] is ea


def test_command_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, groups = tall()
    names, ids = [f"x{k}" for k in range(12)], [f"id{k}" for k in range(40)]
    traits = pd.DataFrame({"y": y, "age": np.arange(40) % 7, "sex": ["f", "m"] * 20})
    pd.DataFrame(X, columns=names).join(traits).to_csv("data.csv", index=False)
    pd.DataFrame({"column": names, "group": groups}).to_csv("groups.csv", index=False)
    traits.assign(IID=ids).to_csv("traits.tsv", sep="\t", index=False)
    places = {"iid": ids, "chromosome": ["1"] * 12, "bp_position": 30_000 * np.arange(1, 13)}
    to_bed("study.bed", np.digitize(X, [-0.5, 0.5]).astype("int8"), places)
    text = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", " ")
    commands = re.findall(r"^eaugjax ((?:test|select) .*)", text, re.MULTILINE)
    assert len(commands) >= 4
    for command in commands:
        assert main(shlex.split(command, comments=True)) == 0, command


def test_the_reference_is_complete_and_links_resolve():
    api, commands = ((ROOT / "docs" / page).read_text() for page in ("api.md", "commands.md"))
    assert [name for name in (*ea.__all__, *ea.plot.__all__) if name not in api] == []
    for parser in build_parser()._subparsers._group_actions[0].choices.values():
        flags = set(re.findall(r"--[a-z-]+", parser.format_usage()))
        assert [flag for flag in flags if flag not in commands] == []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), link


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=name)
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EAUGJAX_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
