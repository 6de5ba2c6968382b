"""Every public name, argument and flag of each release is still there, in its place."""

import json

import pytest
import released

pytestmark = pytest.mark.unoptimised

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=released.JOBS)
def then(request):
    return json.loads((released.STORED / request.param / "surface.json").read_text())


@pytest.fixture(scope="module")
def today():
    return released.surface()


def assert_calls_still_work(old, new, where):
    """Old arguments keep their kind, position and default, and new ones may be left out."""
    if old is None:
        return
    old_names = [name for name, _, _ in old]
    for position, (name, kind, optional) in enumerate(old):
        assert [name, kind] in [argument[:2] for argument in new], (where, name)
        assert not optional or [name, kind, True] in new, (where, name)
        if kind in POSITIONAL:
            assert new[position][0] == name, (where, name)
    assert all(optional for name, _, optional in new if name not in old_names), where


def test_names_and_their_arguments(then, today):
    for name, arguments in then["names"].items():
        assert_calls_still_work(arguments, today["names"][name], name)


def test_what_the_calls_return(then, today):
    for kind, members in then["objects"].items():
        for name, arguments in members.items():
            assert_calls_still_work(arguments, today["objects"][kind][name], (kind, name))


def test_commands_and_flags(then, today):
    for command, flags in then["flags"].items():
        for flag, old in flags.items():
            new = today["flags"][command][flag]
            assert new["nargs"] == old["nargs"], (command, flag)
            assert set(old["choices"]) <= set(new["choices"]), (command, flag)
