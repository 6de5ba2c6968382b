import os
from pathlib import Path

from eaugjax.cli.process import keep_compilations


def test_the_command_keeps_kernels_in_the_users_cache_unless_told_where(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    keep_compilations()
    (folder,) = (tmp_path / "eaugjax").iterdir()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == str(folder)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = "mine"
    keep_compilations()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == "mine"


def test_empty_kernels_are_deleted_and_a_folder_open_to_others_is_not_used(tmp_path, monkeypatch):
    def cache():
        monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
        keep_compilations()
        return os.environ.get("JAX_COMPILATION_CACHE_DIR")

    folder = Path(cache())
    (folder / "cut").touch()
    (folder / "whole").write_bytes(b"kernel")
    assert cache() and [path.name for path in folder.iterdir()] == ["whole"]
    folder.chmod(0o777)
    assert cache() is None
