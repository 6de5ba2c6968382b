import ast
import subprocess
import sys
from pathlib import Path

import eaugjax as ea

ROOT = Path(ea.__file__).parent
# From the bottom up. A module may import from its own layer and from those before it.
LAYERS = ["_version", "_base", "solver", "geometry", "laws", "runtime", "sampling"]
LAYERS += [
    f"inference.{name}"
    for name in ("data", "statistics", "default", "debiased", "calls", "hierarchy", "selective")
]
LAYERS += ["inference.calibration", "migration", "io", "plot", "cli"]


def layer_of(module):
    (place,) = (k for k, name in enumerate(LAYERS) if f"{module}.".startswith(f"eaugjax.{name}."))
    return place


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_take_nothing_private():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py", ROOT / "__main__.py"}:
        own = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        for name in (name for name in imports_of(path) if name.startswith("eaugjax.")):
            assert layer_of(name) <= layer_of(own), (own, name)
            last = name.rsplit(".", 1)[1]
            assert not last.startswith("_") or last.endswith("__"), (own, name)


def test_neither_test_imports_the_other():
    for path in (ROOT / "inference" / "debiased").glob("*.py"):
        assert not [name for name in imports_of(path) if "inference.default" in name], path


def test_tests_mirror_the_package():
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert [name for name in folders - {Path("release")} if not (ROOT / name).is_dir()] == []


def test_every_public_name_resolves_and_changes_no_setting():
    program = (
        "import jax; before = dict(jax.config.values); import eaugjax as ea;"
        "assert all(getattr(ea, name) is not None for name in ea.__all__);"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_command_starts_without_the_slowest_imports():
    program = (
        "import sys, eaugjax.cli.commands;"
        "assert not {'scipy.stats', 'scipy.optimize', 'optax', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
