"""The examples in the manual, and the notebooks."""

import doctest
import re
import runpy
import shlex
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import eaugjax as ea
from eaugjax.cli import main
from eaugjax.cli.arguments import build_parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def name(path):
    return path.stem


def examples(page):
    """Each block of code, and the block of output that follows it, if one does."""
    pattern = r"```(python|sh)\n((?:(?!```).)*)```(?:\n\n```text\n(.*?)```)?"
    return re.findall(pattern, page.read_text(), re.DOTALL)


def assert_shows(printed, shown):
    """The lines shown were printed, in that order, with numbers right to the digits shown."""
    number = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e-?\d+)?"

    def same(line, other):
        if re.sub(number, "#", line).split() != re.sub(number, "#", other).split():
            return False
        values = (np.array(re.findall(number, text), float) for text in (line, other))
        return np.allclose(*values, rtol=0.02, atol=0)

    lines = iter(printed.splitlines())
    for line in shown.splitlines():
        assert line in ("", "...") or any(same(line, other) for other in lines), (line, printed)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code, shown in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            for command in re.findall(r"^eaugjax (.*)", code.replace("\\\n", " "), re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0, command
        printed = capsys.readouterr().out
        assert_shows(printed, shown)
        assert shown or language == "sh" or not printed, f"Show the output of:\n{code}"
    plt.close("all")


PUBLIC = {name: getattr(ea, name) for name in ea.__all__ if name not in ("plot", "__version__")}
PUBLIC |= {f"plot.{name}": getattr(ea.plot, name) for name in ea.plot.__all__}


@pytest.mark.parametrize("public", PUBLIC)
@pytest.mark.unoptimised
def test_the_examples_in_help(public):
    names = {"ea": ea, "np": np, "jax": jax, "jnp": jnp}
    example = doctest.DocTestParser().get_doctest(PUBLIC[public].__doc__, names, public, None, 0)
    assert example.examples and doctest.DocTestRunner().run(example).failed == 0
    plt.close("all")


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
@pytest.mark.unoptimised
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EAUGJAX_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2


def test_stored_notebooks_can_be_read_and_their_copies_carry_the_package(tmp_path, monkeypatch):
    build = runpy.run_path(str(ROOT / "notebooks" / "build.py"))["main"]
    monkeypatch.setitem(build.__globals__, "wheel", lambda: {"some.whl": "AAAA"})
    build(tmp_path)
    for path in ROOT.glob("notebooks/*.ipynb"):
        stored, copy = (nbformat.read(own, 4).cells for own in (path, tmp_path / path.name))
        assert sum(bool(cell.get("outputs")) for cell in stored) >= 4
        assert path.stat().st_size < 300_000
        assert 'WHEEL = {"some.whl": "AAAA"}\n' in copy[1].source and copy[2:] == stored[2:]
