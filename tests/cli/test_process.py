import os

from eaugjax.cli.process import keep_compilations


def test_the_command_keeps_kernels_in_the_users_cache_unless_told_where(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    keep_compilations()
    (folder,) = (tmp_path / "eaugjax").iterdir()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == str(folder)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = "mine"
    keep_compilations()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == "mine"
